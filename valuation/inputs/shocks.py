"""Shocks: instant moves of the market or of assumptions, from a file or the run file's rows."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from valuation.errors import InputError
from valuation.inputs import limits
from valuation.inputs.cells.format import Format
from valuation.inputs.locations import shown
from valuation.inputs.names import DECIMALS_HINT, find_column, nearest, simplified, suggestion
from valuation.inputs.runfile.kinds import tenor_years
from valuation.inputs.tables.sheet import open_small, read_sheet, require_columns
from valuation.risk.measures import ACCOUNT_BUCKET
from valuation.risk.shocks import Basis, Shocks

_REMARKS = ("description", "comment", "note", "remark", "label", "unnamed", "indexlevel")
_TOTALS = ("total", "totals", "subtotal", "grandtotal")
RETURN_BOUNDS = -1.0, 3.0
_BOUNDS = {
    "rate": (-0.2, 0.2),
    "volatility": (-0.9, 0.9),
    "rate_volatility": (-0.05, 0.05),
    "mortality": (-1.0, 4.0),
    "lapse": (-1.0, 4.0),
    "mass_lapse": (0.0, 1.0),
}
_RATE_AT = re.compile(r"rate[_ ]?(\d.*[a-z])", re.I)
_LIKE_ANOTHER_MOVE = re.compile("rate|vol|yield|interest|curve|sigma|^ir$|^iv$|mortal|longev|lapse")

NO_ACCOUNT_MOVE = (
    "the shocks move several indices, and do not say how an account in no fund moves: "
    f"add a column `{ACCOUNT_BUCKET}` with its return to the shocks"
)


def read_shocks(location: str, indices: tuple[str, ...], format: Format) -> list[dict[str, Any]]:
    """The file's rows, as the run file would write them out."""
    file, moves = shown(location), _moves(indices)
    table = open_small(location, ["scenario", *moves], format)
    places = require_columns(location, table, ["scenario"])
    found = {name: find_column(name, table.header, file) for name in moves}
    given = {name: at for name, at in found.items() if at is not None}
    others = {
        name.strip(): at
        for at, name in enumerate(table.header)
        if at not in (places | given).values()
        and name.strip()
        and not simplified(name).startswith(_REMARKS)
    }
    given |= {name: others.pop(name) for name in list(others) if _tenor(name)}
    if alias := _account_alias([*given, *others], indices):
        given |= require_columns(location, table, [alias])
    # A column that is left out is 0, so a misspelt one must not be passed over.
    if unknown := [name for name in others if name != alias]:
        raise InputError(f"{file}: {_unknown_move(unknown[0], indices)}")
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
        least, most = _bounds(name, indices)
        values = sheet.numbers(name)
        sheet.refuse((values < least) | (values > most), name, _out_of_bounds(least, most))
        columns[name] = values.tolist()
    return [
        {"scenario": name} | {move: values[row] for move, values in columns.items()}
        for row, name in enumerate(names)
    ]


def build_shocks(
    rows: list[dict[str, Any]],
    indices: tuple[str, ...],
    problems: list[str],
    notes: list[str],
    *,
    has_funds: bool,
) -> Shocks:
    alias = _account_alias({name for row in rows for name in row} - {"scenario"}, indices)
    if alias:
        notes.append(f"the market has no index, so the shocks' {alias!r} is each account's return")
    names = tuple(str(row.get("scenario", "")) for row in rows)
    if "" in names or len(set(names)) < len(names):
        problems.append("shocks: each needs a `scenario` name of its own")
    known = (*indices, alias or ACCOUNT_BUCKET, *_BOUNDS)
    valid = [_valid_moves(at, row, known, indices, problems) for at, row in enumerate(rows)]
    returns = np.array([[row.pop(index, 0.0) for index in indices] for row in valid], dtype=float)
    account = np.array([row.get(alias or ACCOUNT_BUCKET, np.nan) for row in valid], dtype=float)
    rate, volatility, mass_lapse = (
        np.array([row.get(move, 0.0) for row in valid], dtype=float)
        for move in ("rate", "volatility", "mass_lapse")
    )
    curves = [_by_tenor(at, row, problems) for at, row in enumerate(valid)]
    if len({tuple(curve) for curve in curves if curve}) > 1:
        notes.append(
            "the shocks give different tenors: a tenor that a shock leaves out follows that "
            "shock's others, so write 0 where a rate must not move"
        )
    bases = tuple(
        Basis(
            row.get("mortality", 0.0),
            row.get("lapse", 0.0),
            tuple(curve.items()) if any(curve.values()) else (),
            row.get("rate_volatility", 0.0),
        )
        for row, curve in zip(valid, curves, strict=True)
    )
    implied = returns[:, 0] if len(indices) == 1 else np.where(returns.any(axis=1), np.nan, 0.0)
    account = np.where(np.isnan(account), implied, account)
    if not has_funds:  # so no account is in one, though a lone index lends its name to their delta
        returns[:] = account[:, None]
        problems += [f"shocks: {NO_ACCOUNT_MOVE}"] * bool(np.isnan(account).any())
    return Shocks(names, returns, rate, volatility, account, mass_lapse, bases)


def _valid_moves(
    at: int,
    row: Mapping[str, Any],
    known: tuple[str, ...],
    indices: tuple[str, ...],
    problems: list[str],
) -> dict[str, float]:
    valid = {}
    for move in sorted(row.keys() - {"scenario"}):
        least, most = _bounds(move, indices)
        if move not in known and not _tenor(move):
            problems.append(f"shocks[{at}]: {_unknown_move(move, indices)}")
        elif isinstance(row[move], str) or not least <= row[move] <= most:
            problems.append(f"shocks[{at}].{move}: {row[move]!r} {_out_of_bounds(least, most)}")
        else:
            valid[move] = row[move]
    return valid


def _by_tenor(at: int, moves: Mapping[str, float], problems: list[str]) -> dict[float, float]:
    given = sorted((tenor, name) for name in moves if (tenor := _tenor(name)))
    problems += [
        f"shocks[{at}]: {first} and {second} are the same tenor"
        for (tenor, first), (other, second) in pairwise(given)
        if tenor == other
    ]
    return {tenor: moves[name] for tenor, name in given}


def _tenor(name: str) -> float | None:
    """The years in `rate_10Y` or `rate_6M`."""
    years = tenor_years(match[1]) if (match := _RATE_AT.fullmatch(name)) else None
    return years if years and years <= limits.MAX_TENOR_YEARS else None


def _bounds(move: str, indices: tuple[str, ...]) -> tuple[float, float]:
    """An index keeps its name, even if that is also the name of another kind of move."""
    if move in indices:
        return RETURN_BOUNDS
    return _BOUNDS.get("rate" if _tenor(move) else move, RETURN_BOUNDS)


def _moves(indices: tuple[str, ...]) -> tuple[str, ...]:
    return (*indices, ACCOUNT_BUCKET, *_BOUNDS)


def _account_alias(names: Iterable[str], indices: tuple[str, ...]) -> str | None:
    """With no index, a lone column of returns is the account's, whatever its name."""
    returns = [name for name in names if name not in _BOUNDS and not _tenor(name)]
    if indices or len(returns) != 1 or returns == [ACCOUNT_BUCKET]:
        return None
    name = simplified(returns[0])
    misspelt = _LIKE_ANOTHER_MOVE.search(name) or nearest(name, _BOUNDS, 0.7)
    return None if misspelt else returns[0]


def _unknown_move(name: str, indices: tuple[str, ...]) -> str:
    near = suggestion(name, (*_moves(indices), "rate_10Y"))
    return (
        f"the column {name!r} is not an index, account, rate, volatility, mortality, lapse, "
        f"mass_lapse, rate_volatility or a rate at a tenor; {near}"
    )


def _out_of_bounds(least: float, most: float) -> str:
    return f"is not a move between {least:g} and {most:g}; {DECIMALS_HINT}"
