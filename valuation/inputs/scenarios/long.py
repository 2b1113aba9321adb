"""Scenario files with a row for each scenario and month, in any order."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from valuation.errors import InputError
from valuation.inputs import limits
from valuation.inputs.cells.format import Clues, Format
from valuation.inputs.cells.text import distinct
from valuation.inputs.locations import content_hash, hive_keys, shown
from valuation.inputs.names import find_column, simplified
from valuation.inputs.scenarios.base import (
    CELLS_AT_ONCE,
    SHORT_RATE,
    ScenarioSet,
    faults,
    require_within_limits,
)
from valuation.inputs.tables import Piece, TableFile, open_table
from valuation.inputs.tables.sheet import Sheet, own_format, require_columns
from valuation.numerics.arrays import Bools, Floats, Ints

_KEYS = ("scenario", "month")


@dataclass(frozen=True, eq=False)
class _Part:
    file: str
    table: TableFile
    piece: Piece
    places: dict[str, int]
    format: Format
    scenarios: range = range(0)  # from the first to the last that it has rows of

    def read(self) -> Sheet:
        return Sheet(self.file, self.table.read(self.piece, self.places), self.format)


@dataclass(frozen=True, eq=False, kw_only=True)
class _LongSet(ScenarioSet):
    parts: list[_Part]

    def _fill(self, values: Floats, start: int, stop: int) -> None:
        places = {name: at for at, name in enumerate(self.names[start:stop])}
        for part in self.parts:
            if part.scenarios.start >= stop or part.scenarios.stop <= start:
                continue
            sheet = part.read()
            names, codes = distinct(sheet.cells.columns["scenario"])
            scenario = np.array([places.get(name, -1) for name in names])[codes]
            month = sheet.numbers("month").astype(np.int64) - 1
            wanted = (scenario >= 0) & (month < values.shape[1])
            sheet, cells = sheet.take(wanted), (scenario[wanted], month[wanted])
            for at, name in enumerate([*self.indices, SHORT_RATE][: values.shape[2]]):
                values[*cells, at] = sheet.numbers(name)


def has_long_header(name: str, location: str, format: Format) -> bool:
    table = open_table(location, _KEYS, encoding=format.encoding, keys=hive_keys(name))
    return "month" in map(simplified, table.header)


def open_long(files: Mapping[str, str], indices: tuple[str, ...], format: Format) -> ScenarioSet:
    parts = [part for each in files.items() for part in _parts(*each, indices, format)]
    subject = shown(next(iter(files.values()))) if len(files) == 1 else "the scenario files"
    if len({SHORT_RATE in part.places for part in parts}) > 1:
        raise InputError(f"{subject}: some files have {SHORT_RATE} and some do not")
    order: dict[str, int] = {}
    # Only the pages that are written to take memory.
    seen = np.zeros((limits.MAX_SCENARIOS, limits.MAX_SCENARIO_MONTHS), dtype=bool)
    checked = []
    for part in parts:
        if len(scenario := _check(part.read(), order, seen)):
            checked.append(replace(part, scenarios=range(scenario.min(), scenario.max() + 1)))
    if not order:
        raise InputError(f"{subject}: there are no scenarios")
    names = tuple(order)
    lengths = seen[: len(names)].sum(axis=1)
    for name, length, months in zip(names, lengths, seen, strict=False):
        if not months[:length].all():
            raise InputError(
                f"{subject}: scenario {name!r} has a gap, with no month {months.argmin() + 1}"
            )
    return _LongSet(
        names=names,
        months=int(lengths.min()),
        shortest=f"{subject}: scenario {names[lengths.argmin()]!r}",
        indices=indices,
        has_short_rate=SHORT_RATE in checked[0].places,
        input_hashes={name: content_hash(location) for name, location in files.items()},
        parts=checked,
    )


def _parts(name: str, location: str, indices: tuple[str, ...], format: Format) -> list[_Part]:
    file, wanted = shown(location), [*_KEYS, *indices]
    table = open_table(location, wanted, encoding=format.encoding, keys=hive_keys(name))
    pieces = table.pieces(CELLS_AT_ONCE // 10)
    if not pieces:
        return []
    places = require_columns(location, table, wanted)
    if (rate := find_column(SHORT_RATE, table.header, file)) is not None:
        places[SHORT_RATE] = rate
    else:
        _refuse_misspelt_rate(file, table, places)
    spelt = {
        key: at for key, at in places.items() if key != "scenario" and at in table.spelt_columns()
    }
    clues = Clues()
    for piece in pieces if spelt else ():
        clues.add(table.read(piece, spelt).clues(list(spelt), []))
        if clues.winner(".", ","):
            break  # a later cell with the other mark is refused as not a number
    return [_Part(file, table, piece, places, own_format(file, clues, format)) for piece in pieces]


def _refuse_misspelt_rate(file: str, table: TableFile, places: Mapping[str, int]) -> None:
    for at, name in enumerate(table.header):
        if at not in places.values() and re.search(r"(?i:(\b|_)rates?(\b|_))|Rate", name):
            raise InputError(
                f"{file}: the column {name!r} would not be used; name it {SHORT_RATE} if it is the "
                "continuous short rate, or leave it out"
            )


def _check(sheet: Sheet, order: dict[str, int], seen: Bools) -> Ints:
    """Refuses any bad cell, marks the months in `seen`, and gives each row's scenario."""
    names, codes = distinct(sheet.cells.columns["scenario"])
    sheet.refuse(np.array([not name for name in names], dtype=bool)[codes], "scenario", "is empty")
    scenario = np.array([order.setdefault(name, len(order)) for name in names], dtype=int)[codes]
    months = sheet.numbers("month")
    sheet.refuse((months < 1) | (months % 1 != 0), "month", "is not one of 1, 2, 3, ...")
    require_within_limits(sheet.file, len(order), months.max(initial=0))
    cell = scenario * seen.shape[1] + months.astype(np.int64) - 1
    again = np.ones(len(cell), dtype=bool)
    again[np.unique(cell, return_index=True)[1]] = False
    sheet.refuse(again | seen.ravel()[cell], "month", "is there twice for its scenario")
    seen.ravel()[cell] = True
    for name in sheet.cells.columns:
        for bad, cause in [] if name in _KEYS else faults(name, sheet.numbers(name)):
            if bad.any():
                at = bad.argmax()
                sheet.refuse(
                    bad, name, f"in scenario {names[codes[at]]!r}, month {months[at]:g}, {cause}"
                )
    return scenario
