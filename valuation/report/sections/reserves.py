"""Losses over real-world scenarios, with the hedge and without."""

from typing import Any

import pandas as pd

from valuation.report import charts
from valuation.report.contents import Contents
from valuation.report.tables import Column, Group, Table, amounts, words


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
    names = ["unhedged", "unhedged_standard_error", "hedged", "hedged_standard_error"]
    money = amounts(tails[names])
    columns = [
        Column("Std error", each.cells, "number quiet") if name.endswith("error") else each
        for name, each in zip(names, money.columns, strict=True)
    ]
    return Table([words("Level", list(tails.index)), Group(money.unit, columns)])


def _statistics(losses: pd.DataFrame) -> Table:
    rows = {"Mean": losses.mean(), "Standard deviation": losses.std(), "Greatest": losses.max()}
    return Table([words("Loss", list(rows)), amounts(pd.DataFrame(rows).T)])
