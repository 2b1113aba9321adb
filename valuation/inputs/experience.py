"""What happened between two runs, beyond their inforces: index returns, and reasons for exits."""

import math
import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from valuation.errors import InputError
from valuation.inputs.cells.format import Format
from valuation.inputs.locations import shown
from valuation.inputs.names import DECIMALS_HINT, find_column, listed, simplified, suggestion
from valuation.inputs.shocks import RETURN_BOUNDS
from valuation.inputs.tables import MemoryTable, open_table
from valuation.inputs.tables.frames import arrow_table
from valuation.inputs.tables.sheet import open_small, read_sheet, require_columns
from valuation.risk.attribution.revaluation import IndexReturns
from valuation.risk.measures import ACCOUNT_BUCKET

ReturnsLike: TypeAlias = Mapping[str, float] | pd.Series | str | os.PathLike[str]
ReasonsLike: TypeAlias = Mapping[str, str] | pd.Series | pd.DataFrame | str | os.PathLike[str]

_LEAST, _MOST = RETURN_BOUNDS
_NOT_A_RETURN = f"is not a return between {_LEAST:g} and {_MOST:g}; {DECIMALS_HINT}"


def read_index_returns(
    given: ReturnsLike, indices: tuple[str, ...], format: Format
) -> IndexReturns:
    """Every index needs one, as a missing return taken for 0 would be booked as transactions."""
    names = (*indices, ACCOUNT_BUCKET)
    if isinstance(given, str | os.PathLike):
        source, returns = shown(os.fspath(given)), _returns_in(os.fspath(given), names, format)
    else:
        source, returns = "index returns", _checked(dict(given), names)
    if missing := [name for name in indices or names if name not in returns]:
        raise InputError(f"{source}: no return for {listed(missing)}; give 0 where there was none")
    alone = returns[indices[0]] if len(indices) == 1 else math.nan
    by_index = np.array([returns[name] for name in indices])
    return IndexReturns(by_index, returns.get(ACCOUNT_BUCKET, alone))


def _checked(given: dict[Any, Any], names: tuple[str, ...]) -> dict[str, float]:
    returns = {}
    for name, each in given.items():
        if name not in names:
            near = suggestion(str(name), names)
            raise InputError(f"index returns: {name!r} is not an index of the earlier run; {near}")
        try:
            returns[name] = float(each)
        except (TypeError, ValueError):
            returns[name] = math.nan
        if not _LEAST <= returns[name] <= _MOST:
            raise InputError(f"index returns: {name} = {each} {_NOT_A_RETURN}")
    return returns


def _returns_in(location: str, names: tuple[str, ...], format: Format) -> dict[str, float]:
    """The columns `index` and `return`, or one row with a column for each index."""
    table, file = open_small(location, ["index", "return", *names], format), shown(location)
    found = {name: find_column(name, table.header, file) for name in names}
    if columns := {name: at for name, at in found.items() if at is not None}:
        sheet = read_sheet(location, table, columns, format).settled(columns)
        if len(sheet.cells) > 1:
            raise InputError(f"{file}: has {len(sheet.cells)} rows; give one, for the whole period")
        labels, numbered = list(columns), list(columns)
    else:
        columns = require_columns(location, table, ["index", "return"])
        sheet = read_sheet(location, table, columns, format)
        known = {simplified(name): name for name in names} | {name: name for name in names}
        labels = [known.get(text, known.get(simplified(text), "")) for text in sheet.texts("index")]
        sheet = sheet.take(np.array(labels) != "").settled(["return"])
        labels, numbered = [label for label in labels if label], ["return"]
        sheet.refuse(pd.Index(labels).duplicated(), "index", "is there twice")
    returns: list[float] = []
    for name in numbered:
        values = sheet.numbers(name)
        sheet.refuse((values < _LEAST) | (values > _MOST), name, _NOT_A_RETURN)
        returns += values.tolist()
    return dict(zip(labels, returns, strict=True))


def read_exit_reasons(given: ReasonsLike, format: Format) -> "pd.Series[str]":
    """By policy id, from a table with the columns `policy_id` and `reason`, or a mapping."""
    wanted = ["policy_id", "reason"]
    if isinstance(given, str | os.PathLike):
        location = os.fspath(given)
        table = open_table(location, [*wanted, "exit_reason"], encoding=format.encoding)
    else:
        if not isinstance(given, pd.DataFrame):
            given = pd.DataFrame(list(given.items()), columns=wanted)
        location, table = "exit reasons", MemoryTable(arrow_table(given))
    if find_column("exit_reason", table.header, shown(location)) is not None:
        wanted[1] = "exit_reason"
    columns = require_columns(location, table, wanted)
    if not table.pieces(1):  # nobody left
        return pd.Series([], dtype=object)
    sheet = read_sheet(location, table, columns, format)
    frame = pd.DataFrame({"id": sheet.texts(wanted[0]), "reason": sheet.texts(wanted[1])})
    stated = frame["reason"] != ""
    sheet.refuse((stated & (frame["id"] == "")).to_numpy(), "policy_id", "is empty")
    kept = frame[stated].drop_duplicates()
    twice = kept["id"].duplicated().reindex(frame.index, fill_value=False)
    sheet.refuse(twice.to_numpy(), "policy_id", "has another reason in an earlier row")
    return kept.set_index("id")["reason"]
