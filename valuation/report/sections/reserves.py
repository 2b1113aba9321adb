"""Losses over real-world scenarios, with the hedge and without."""

from typing import Any

import pandas as pd

from valuation.report import charts
from valuation.report.contents import Contents
from valuation.report.tables import Group, Table, amounts, words

_TAIL_HEADINGS = {
    "unhedged": "unhedged",
    "unhedged_standard_error": "standard error",
    "hedged": "hedged",
    "hedged_standard_error": "standard error",
    "unhedged_greatest": "unhedged",
    "hedged_greatest": "hedged",
}


def reserves(contents: Contents) -> dict[str, Any] | None:
    if contents.scenarios.empty or contents.reserves.empty:
        return None
    losses = contents.scenarios[["unhedged_loss", "hedged_loss"]]
    losses.columns = pd.Index(["unhedged", "hedged"])
    unhedged, hedged = losses.to_numpy(float).T
    tails = contents.reserves.sort_values("level")
    tails.index = pd.Index([f"CTE{100 * level:g}" for level in tails["level"]])
    return {
        "count": len(losses),
        "settings": contents.run.configuration.get("reserve"),
        "first": tails.iloc[0],
        "spread_left": hedged.std() / unhedged.std() if unhedged.max() > unhedged.min() else None,
        "tails": _tail_table(tails),
        "statistics": _statistics(losses),
        "distributions": charts.loss_distributions(losses, tails.iloc[0]),
        "effectiveness": charts.hedge_effectiveness(unhedged, hedged),
    }


def _tail_table(tails: pd.DataFrame) -> Table:
    money = amounts(tails[list(_TAIL_HEADINGS)].rename(columns=_TAIL_HEADINGS))
    final, greatest = money.columns[:4], money.columns[4:]
    unit = money.unit.lower()
    groups = [
        Group(f"CTE of the loss, {unit}", final),
        Group(f"CTE of the greatest accumulated loss, {unit}", greatest),
    ]
    return Table([words("Level", list(tails.index)), *groups])


def _statistics(losses: pd.DataFrame) -> Table:
    figures = {
        "mean": losses.mean(),
        "standard_deviation": losses.std(),
        "best": losses.min(),
        "median": losses.median(),
        "worst": losses.max(),
    }
    return Table([words("Loss", ["Unhedged", "Hedged"]), amounts(pd.DataFrame(figures))])
