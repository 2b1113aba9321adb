"""The book's value: how it moved, and how it splits."""

from typing import Any

import pandas as pd

from valuation.report import charts
from valuation.report.canvas import HALF
from valuation.report.contents import Contents
from valuation.report.tables import (
    VALUES,
    Table,
    amounts,
    heading,
    largest_rows,
    totals_table,
)
from valuation.risk.measures import GREEKS

_CHARTED_PRODUCTS = 10
_LISTED_PRODUCTS = 50
_LISTED_SEGMENT_VALUES = 20


def movement(contents: Contents) -> dict[str, Any] | None:
    if contents.movement is None:
        return None
    steps = contents.movement.steps
    return {
        "since": contents.movement.since,
        "notes": contents.movement.notes,
        "opening": steps.iloc[0],
        "closing": steps.iloc[-1],
        "chart": charts.waterfall(steps.rename(heading)),
        "table": Table([amounts(steps.to_frame().T)]),
    }


def products(contents: Contents) -> dict[str, Any]:
    split = contents.splits["product"]
    charted = split.nlargest(_CHARTED_PRODUCTS, "guarantee_cost")
    return {
        "charted": len(charted),
        "cost_and_fees": charts.cost_and_fee_bars(charted),
        "hedge_target": charts.bars(charted["hedge_target"], HALF),
        **_listed("Product", split, _LISTED_PRODUCTS),
    }


def segments(contents: Contents) -> list[dict[str, Any]] | None:
    splits = ((name, split) for name, split in contents.splits.items() if name != "product")
    return [_listed(name, split, _LISTED_SEGMENT_VALUES) for name, split in splits] or None


def _listed(name: str, split: pd.DataFrame, limit: int) -> dict[str, Any]:
    rows = largest_rows(split, "guarantee_cost", limit)
    table = totals_table(name, rows, values=VALUES, greeks=GREEKS)
    return {"name": name, "count": len(split), "cut": len(split) > limit, "table": table}
