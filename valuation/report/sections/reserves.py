"""Losses over real-world scenarios, with the hedge and without."""

from typing import Any

import pandas as pd

from valuation.report import charts
from valuation.report.contents import Contents
from valuation.report.tables import Column, Group, Table, amounts, heading, words
from valuation.report.text import counted

_FINAL = {
    "hedge_target": "hedge_target",
    "unhedged": "unhedged",
    "unhedged_standard_error": "standard error",
    "unhedged_sampling_error": "sampling error",
    "hedged": "hedged",
    "hedged_standard_error": "standard error",
    "hedged_sampling_error": "sampling error",
}
_GREATEST = {"unhedged_greatest": "unhedged", "hedged_greatest": "hedged"}


def reserves(contents: Contents) -> dict[str, Any] | None:
    if contents.scenarios.empty or contents.reserves.empty:
        return None
    losses = contents.scenarios[["unhedged_loss", "hedged_loss"]]
    losses.columns = pd.Index(["unhedged", "hedged"])
    unhedged, hedged = losses.to_numpy(float).T
    tails = contents.reserves.sort_values("level")
    tails = tails.assign(hedge_target=contents.totals["hedge_target"])
    sampled = bool(tails.filter(like="sampling").any(axis=None))
    tails.index = pd.Index([f"CTE{100 * level:g}" for level in tails["level"]])
    return {
        "count": len(losses),
        "settings": contents.run.configuration.get("reserve"),
        "first": tails.iloc[0],
        "spread_left": hedged.std() / unhedged.std() if unhedged.max() > unhedged.min() else None,
        "tails": _tail_table(tails, sampled),
        "sampled": sampled,
        "note": contents.reserve_note,
        "volatilities": _volatility_table(contents.volatilities),
        "statistics": _statistics(losses),
        "distributions": charts.loss_distributions(losses, tails.iloc[0]),
        "effectiveness": charts.hedge_effectiveness(unhedged, hedged),
    }


def _volatility_table(volatilities: pd.DataFrame) -> Table | None:
    if volatilities.empty:
        return None
    columns = [
        Column(heading(name), [f"{each:.1%}" for each in volatilities[name]])
        for name in ("realised", "implied")
    ]
    span = counted(int(volatilities["months"].max()), "month")
    names = words("Index", list(volatilities["index_name"]))
    return Table([names, Group(f"Volatility over the first {span}", columns)])


def _tail_table(tails: pd.DataFrame, sampled: bool) -> Table:
    shown = [name for name in _FINAL if sampled or "sampling" not in name]
    money = amounts(tails[[*shown, *_GREATEST]].rename(columns=_FINAL | _GREATEST))
    final, greatest = money.columns[: len(shown)], money.columns[len(shown) :]
    unit = money.unit.lower()
    groups = [
        Group(f"Hedge target, and CTE of the loss, {unit}", final),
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
