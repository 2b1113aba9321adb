"""The hedge target under instant moves of the market."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from valuation.report import charts
from valuation.report.canvas import FULL, HALF
from valuation.report.contents import Contents
from valuation.report.tables import Table, amounts, decimals_of, scale_of, words
from valuation.report.text import move, number

_CHARTED = 12
_LISTED = 300
_GRID_ROWS, _GRID_COLUMNS = 41, 11
_NO_MOVE = "no move"


def shocks(contents: Contents) -> dict[str, Any] | None:
    if contents.shocks.empty:
        return None
    frame = _described(contents)
    changes, many = frame["change"], len(frame) > _CHARTED
    shown = _largest(frame, _CHARTED).sort_values("change", ascending=False) if many else frame
    return {
        "count": len(frame),
        "worst": {"name": changes.idxmax(), "change": changes.max()},
        "chart": charts.bars(shown["change"], HALF if many else FULL, changes=True),
        "ranked": charts.ranked(changes, "Shocks, in order of change", _CHARTED) if many else None,
        "grid": _grid(frame),
        "table": _table(shown),
    }


def shock_list(contents: Contents) -> dict[str, Any] | None:
    """An appendix, where there are too many shocks for their own section."""
    if len(contents.shocks) <= _CHARTED:
        return None
    listed = _largest(_described(contents), _LISTED)
    return {"count": len(contents.shocks), "listed": len(listed), "table": _table(listed)}


def _described(contents: Contents) -> pd.DataFrame:
    given = {str(row["scenario"]): row for row in contents.run.configuration["shocks"]}
    frame = contents.shocks.set_index("scenario")
    frame["indices"] = [_index_moves(given[name]) for name in frame.index]
    frame["market"] = [_market_moves(given[name]) for name in frame.index]
    return frame


def _largest(frame: pd.DataFrame, count: int) -> pd.DataFrame:
    return frame[frame.index.isin(frame["change"].abs().nlargest(count).index)]


def _index_moves(shock: Mapping[str, Any]) -> str:
    returns = {
        name: f"{move(100 * each)}%" if round(each, 9) else ""
        for name, each in shock.items()
        if name not in ("scenario", "rate", "volatility")
    }
    if len(returns) > 1 and len(set(returns.values())) == 1:
        returns = {"every index": next(iter(returns.values()))}
    return ", ".join(f"{name}\xa0{each}" for name, each in returns.items() if each)


def _market_moves(shock: Mapping[str, Any]) -> str:
    moves = (
        ("rates", 10_000 * shock.get("rate", 0), "bp"),
        ("volatility", 100 * shock.get("volatility", 0), "pt"),
    )
    return ", ".join(f"{name} {move(size)}\xa0{unit}" for name, size, unit in moves if size)


def _table(frame: pd.DataFrame) -> Table:
    pairs = zip(frame["indices"], frame["market"], strict=True)
    moves = [", ".join(filter(None, pair)) or _NO_MOVE for pair in pairs]
    figures = amounts(
        frame[["hedge_target", "change", "delta"]], "After the shock", strong="change"
    )
    return Table([words("Shock", list(frame.index)), words("Moves", moves, "remark"), figures])


def _grid(frame: pd.DataFrame) -> dict[str, Any] | None:
    """Index moves against moves of rates and volatility, if the shocks fill most of such a grid."""
    rows, columns = frame["indices"].unique(), frame["market"].unique()
    changes = frame.groupby(["indices", "market"])["change"].first().to_dict()
    fits = 1 < len(rows) <= _GRID_ROWS and 1 < len(columns) <= _GRID_COLUMNS
    if not fits or len(changes) < max(0.75 * len(rows) * len(columns), 4):
        return None
    largest = frame["change"].abs().max() or 1.0
    size, unit = scale_of(largest)
    decimals = decimals_of(largest / size)

    def cell(change: float | None) -> dict[str, Any]:
        label = "–" if change is None else number(change / size, decimals, signed=True)
        return {"label": label, "heat": (change or 0) / largest}

    return {
        "unit": unit,
        "columns": [each or _NO_MOVE for each in columns],
        "rows": {
            row or _NO_MOVE: [cell(changes.get((row, column))) for column in columns]
            for row in rows
        },
    }
