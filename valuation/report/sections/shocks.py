"""The hedge target under instant moves of the market."""

from collections.abc import Collection, Mapping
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
_OTHER_MOVES = {
    "rate": ("rates", 10_000, "\xa0bp"),
    "volatility": ("volatility", 100, "\xa0pt"),
    "rate_volatility": ("rate volatility", 10_000, "\xa0bp"),
    "mortality": ("mortality", 100, "%"),
    "lapse": ("lapse", 100, "%"),
    "mass_lapse": ("mass lapse", 100, "%"),
}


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
    indices = contents.run.configuration.get("market", {}).get("volatility", {})
    frame["indices"] = [_index_moves(given[name], indices) for name in frame.index]
    frame["market"] = [_other_moves(given[name], indices) for name in frame.index]
    return frame


def _largest(frame: pd.DataFrame, count: int) -> pd.DataFrame:
    return frame[frame.index.isin(frame["change"].abs().nlargest(count).index)]


def _index_moves(shock: Mapping[str, Any], indices: Collection[str]) -> str:
    returns = {
        name: f"{move(100 * each)}%" if round(each, 9) else ""
        for name, each in shock.items()
        if name in indices or (name != "scenario" and not _is_other(name))
    }
    if len(returns) > 1 and len(set(returns.values())) == 1 and returns.keys() >= set(indices):
        returns = {"every index": next(iter(returns.values()))}
    return ", ".join(f"{name}\xa0{each}" for name, each in returns.items() if each)


def _is_other(name: str) -> bool:
    return name in _OTHER_MOVES or name.lower().startswith("rate")


def _other_moves(shock: Mapping[str, Any], indices: Collection[str]) -> str:
    given = {name: size for name, size in shock.items() if name not in indices and _is_other(name)}
    moves = [
        f"{label} {move(scale * given[name])}{unit}"
        for name, (label, scale, unit) in _OTHER_MOVES.items()
        if given.get(name)
    ]
    curve = sorted(10_000 * size for name, size in given.items() if name not in _OTHER_MOVES)
    if any(curve):
        moves.append(f"rates by tenor {move(curve[0])} to {move(curve[-1])}\xa0bp")
    return ", ".join(moves)


def _table(frame: pd.DataFrame) -> Table:
    pairs = zip(frame["indices"], frame["market"], strict=True)
    moves = [", ".join(filter(None, pair)) or _NO_MOVE for pair in pairs]
    names = [name for name in ("hedge_target", "change", "increase", "delta") if name in frame]
    figures = amounts(frame[names], "After the shock", strong="change")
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
