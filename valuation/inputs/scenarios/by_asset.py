"""The American Academy of Actuaries' layout: a CSV file an asset, and a row a scenario.

The first column is today: 1 for a fund, and today's yield for a Treasury file.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from valuation.errors import InputError
from valuation.inputs.cells.format import Format
from valuation.inputs.cells.numbers import to_numbers
from valuation.inputs.locations import content_hash, shown
from valuation.inputs.names import listed, refuse, suggestion
from valuation.inputs.scenarios.base import (
    CELLS_AT_ONCE,
    SHORT_RATE,
    ScenarioSet,
    faults,
    require_within_limits,
)
from valuation.inputs.tables import CsvFile, Piece
from valuation.inputs.tables.sheet import Sheet
from valuation.numerics.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class _Asset:
    name: str
    table: CsvFile
    format: Format
    pieces: tuple[tuple[Piece, range], ...] = ()  # each with the scenarios that it holds

    @property
    def scenarios(self) -> int:
        return self.pieces[-1][1].stop

    @property
    def months(self) -> int:
        return sum(map(bool, self.table.header)) - 1

    def sheet(self, piece: Piece) -> Sheet:
        places = {str(at): at for at in range(self.months + 1)}
        return Sheet(shown(self.table.location), self.table.read(piece, places), self.format)

    def values(self, sheet: Sheet) -> Floats:
        """Shape (scenarios, columns); NaN where a cell holds no number."""
        columns = list(sheet.cells.columns.values())
        return to_numbers(pa.concat_arrays(columns), self.format)[0].reshape(len(columns), -1).T


@dataclass(frozen=True, eq=False, kw_only=True)
class _AssetSet(ScenarioSet):
    assets: list[_Asset]

    def _fill(self, values: Floats, start: int, stop: int) -> None:
        months = values.shape[1]
        for at, asset in enumerate(self.assets):
            for piece, held in asset.pieces:
                first, last = max(start, held.start), min(stop, held.stop)
                if first >= last:
                    continue
                rows = asset.values(asset.sheet(piece))[first - held.start : last - held.start]
                # A month earns the semi-annual yield that stands at its start.
                values[first - start : last - start, :, at] = (
                    2 * np.log1p(rows[:, :months] / 2)
                    if asset.name == SHORT_RATE
                    else rows[:, 1 : months + 1]
                )


def open_by_asset(
    files: Mapping[str, str], indices: tuple[str, ...], format: Format
) -> ScenarioSet:
    known = [*indices, SHORT_RATE]
    problems = [
        f"{name!r} is not an index or {SHORT_RATE}; {suggestion(name, known)}"
        for name in files
        if name not in known
    ]
    if missing := [index for index in indices if index not in files]:
        problems.append(
            f"there is no file for the index {listed(missing)}; name each index's file, as in "
            f'scenarios = {{ {missing[0]} = "US.csv" }}'
        )
    refuse("scenarios", problems if files or problems else ["no file is named"])
    assets = [_open(name, files[name], format) for name in known if name in files]
    if len({asset.scenarios for asset in assets}) > 1:
        counts = listed(f"{shown(each.table.location)} has {each.scenarios}" for each in assets)
        raise InputError(f"scenarios: the files must have as many rows as each other: {counts}")
    shortest = min(assets, key=lambda asset: asset.months)
    return _AssetSet(
        names=tuple(str(number + 1) for number in range(assets[0].scenarios)),
        months=shortest.months,
        shortest=f"{shown(shortest.table.location)}: every scenario",
        indices=indices,
        has_short_rate=SHORT_RATE in files,
        input_hashes={f"scenarios.{name}": content_hash(file) for name, file in files.items()},
        assets=assets,
    )


def _open(name: str, location: str, format: Format) -> _Asset:
    table = CsvFile.open(location, None, format.encoding)
    asset, pieces, count = _Asset(name, table, format), [], 0
    require_within_limits(shown(location), 0, asset.months)
    for piece in table.pieces(CELLS_AT_ONCE // len(table.header)):
        sheet = asset.sheet(piece)
        if not len(sheet.cells):
            continue
        if not count:
            asset = replace(asset, format=sheet.settled(map(str, range(12))).format)
        _check(name, sheet, asset.values(sheet), count)
        pieces.append((piece, range(count, count := count + len(sheet.cells))))
        require_within_limits(sheet.file, count, 0)
    return replace(asset, pieces=tuple(pieces))


def _check(name: str, sheet: Sheet, values: Floats, before: int) -> None:
    def refuse_cells(bad: Bools, cause: str) -> None:
        if bad.any():
            row, month = np.argwhere(bad)[0]
            where = f"in scenario {before + row + 1}, month {month}"
            sheet.refuse(np.arange(len(bad)) == row, str(month), f"{where}, {cause}")

    refuse_cells(np.isnan(values), "is not a number; files of one asset have no header or gaps")
    if name != SHORT_RATE:
        refuse_cells(values[:, :1] != 1, "is not 1, as the first column of a fund's file must be")
    for bad, cause in faults(name, values):
        refuse_cells(bad, cause)
