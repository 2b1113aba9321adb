"""Shocks: instant moves of the market, from a file or from rows in the run file."""

from collections import Counter
from typing import Any

import numpy as np

from valuation.errors import InputError
from valuation.inputs import limits
from valuation.inputs.cells.format import Format
from valuation.inputs.locations import shown
from valuation.inputs.names import DECIMALS_HINT, find_column, simplified, suggestion
from valuation.inputs.tables.sheet import open_small, read_sheet, require_columns
from valuation.risk.shocks import Shocks

_REMARKS = ("description", "comment", "note", "remark", "label", "unnamed", "indexlevel")
_TOTALS = ("total", "totals", "subtotal", "grandtotal")
_RETURN_BOUNDS = -1.0, 3.0
_BOUNDS = {"rate": (-0.2, 0.2), "volatility": (-0.9, 0.9)}


def read_shocks(location: str, indices: tuple[str, ...], format: Format) -> list[dict[str, Any]]:
    """The file's rows, as the run file would write them out."""
    file, moves = shown(location), (*indices, *_BOUNDS)
    table = open_small(location, ["scenario", *moves], format)
    places = require_columns(location, table, ["scenario"])
    found = {name: find_column(name, table.header, file) for name in moves}
    given = {name: at for name, at in found.items() if at is not None}
    for at, name in enumerate(table.header):
        # A column that is left out is 0, so a misspelt one must not be passed over.
        remark = not name.strip() or simplified(name).startswith(_REMARKS)
        if at not in (places | given).values() and not remark:
            raise InputError(f"{file}: {_unknown_move(name, indices)}")
    sheet = read_sheet(location, table, places | given, format).settled(given)
    if len(sheet.cells) > limits.MAX_SHOCKS:
        raise InputError(f"{file}: has more shocks than the limit of {limits.MAX_SHOCKS}")
    names = sheet.texts("scenario")
    sheet.refuse(np.array(names) == "", "scenario", "is empty")
    totals = np.array([simplified(name) in _TOTALS for name in names])
    sheet.refuse(totals, "scenario", "is a row of totals, not a shock: delete or rename it")
    counts = Counter(names)
    sheet.refuse(np.array([counts[name] > 1 for name in names]), "scenario", "is there twice")
    columns = {}
    for name in given:
        least, most = _BOUNDS.get(name, _RETURN_BOUNDS)
        values = sheet.numbers(name)
        sheet.refuse((values < least) | (values > most), name, _out_of_bounds(name))
        columns[name] = values.tolist()
    return [
        {"scenario": name} | {move: values[row] for move, values in columns.items()}
        for row, name in enumerate(names)
    ]


def build_shocks(
    rows: list[dict[str, Any]], indices: tuple[str, ...], problems: list[str]
) -> Shocks:
    moves = (*indices, *_BOUNDS)
    names = tuple(str(row.get("scenario", "")) for row in rows)
    if "" in names or len(set(names)) < len(names):
        problems.append("shocks: each needs a `scenario` name of its own")
    values = np.zeros((len(rows), len(moves)))
    for at, row in enumerate(rows):
        for move in sorted(row.keys() - {"scenario"}):
            least, most = _BOUNDS.get(move, _RETURN_BOUNDS)
            if move not in moves:
                problems.append(f"shocks[{at}]: {_unknown_move(move, indices)}")
            elif isinstance(row[move], str) or not least <= row[move] <= most:
                problems.append(f"shocks[{at}].{move}: {row[move]!r} {_out_of_bounds(move)}")
            else:
                values[at, moves.index(move)] = row[move]
    return Shocks(names, values[:, :-2].copy(), values[:, -2].copy(), values[:, -1].copy())


def _unknown_move(name: str, indices: tuple[str, ...]) -> str:
    known = [*indices, *_BOUNDS]
    return f"the column {name!r} is not an index, rate or volatility; {suggestion(name, known)}"


def _out_of_bounds(move: str) -> str:
    least, most = _BOUNDS.get(move, _RETURN_BOUNDS)
    return f"is not a move between {least:g} and {most:g}; {DECIMALS_HINT}"
