"""Tables in which any bad cell is an error: shocks, curves, mortality and scenarios."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from valuation.errors import InputError
from valuation.inputs.cells.dates import Dates, to_dates
from valuation.inputs.cells.format import CHOICES, Clues, Format, settle
from valuation.inputs.cells.numbers import to_numbers
from valuation.inputs.cells.text import EMPTY_WORDS, flags, is_text, to_text
from valuation.inputs.locations import require_small, shown, size_of
from valuation.inputs.names import find_column, listed
from valuation.inputs.tables import Cells, TableFile, open_table
from valuation.numerics.arrays import Bools, Floats

_ALL_ROWS = 1 << 40


@dataclass(frozen=True, eq=False)
class Sheet:
    file: str
    cells: Cells
    format: Format

    def __post_init__(self) -> None:
        for index, fault in self.cells.faults.items():
            raise InputError(f"{self.file} row {self.cells.rows[index]}: {fault}")

    def settled(self, numbers: Iterable[str], dates: Iterable[str] = ()) -> "Sheet":
        clues = self.cells.clues(list(numbers), list(dates))
        return replace(self, format=own_format(self.file, clues, self.format))

    def take(self, rows: Bools) -> "Sheet":
        columns = {name: column.filter(rows) for name, column in self.cells.columns.items()}
        return replace(self, cells=replace(self.cells, columns=columns, rows=self.cells.rows[rows]))

    def emptied(self, words: Iterable[str]) -> "Sheet":
        """With the cells that hold one of these words, in any case, made empty."""
        columns = {
            name: pc.if_else(_is_among(column, words), "", column) if is_text(column) else column
            for name, column in self.cells.columns.items()
        }
        return replace(self, cells=replace(self.cells, columns=columns))

    def filled(self, names: Iterable[str]) -> Bools:
        """The rows in which any of these columns is not empty."""
        empty = [_is_among(self.cells.columns[name], EMPTY_WORDS) for name in names]
        return ~np.logical_and.reduce(empty)

    def refuse(self, bad: Bools, name: str, cause: str) -> None:
        if bad.any():
            raise InputError(f"{self.file} {self.cells.cite(name, int(bad.argmax()))}: {cause}")

    def texts(self, name: str) -> list[str]:
        return to_text(self.cells.columns[name]).to_pylist()

    def numbers(self, name: str, *, allow_empty: bool = False) -> Floats:
        values, unreadable = to_numbers(self.cells.columns[name], self.format)
        self.refuse(unreadable, name, "is not a number")
        if not allow_empty:
            self.refuse(np.isnan(values), name, "is empty")
        return values

    def dates(self, name: str, latest_year: int) -> Dates:
        values, _ = to_dates(self.cells.columns[name], self.format, latest_year)
        self.refuse(np.isnat(values), name, "is not a date")
        return values


def _is_among(column: pa.Array, words: Iterable[str]) -> Bools:
    return flags(pc.is_in(pc.ascii_lower(to_text(column)), pa.array(words)))


def own_format(file: str, clues: Clues, given: Format) -> Format:
    """[format] describes the inforce, so for other files it settles only what they leave open."""
    own = {key: clues.winner(*choices) or getattr(given, key) for key, choices in CHOICES.items()}
    return settle(file, clues, given.model_copy(update=own))


def open_small(
    location: str, expected: Iterable[str], format: Format, sheet: str | None = None
) -> TableFile:
    require_small(location, size_of(location))
    return open_table(location, expected, encoding=format.encoding, sheet=sheet)


def require_columns(location: str, table: TableFile, names: Iterable[str]) -> dict[str, int]:
    places = {name: find_column(name, table.header, shown(location)) for name in names}
    if missing := [name for name, at in places.items() if at is None]:
        raise InputError(
            f"{shown(location)}: no column {' or '.join(missing)}; "
            f"its columns are {listed(filter(None, table.header))}"
        )
    return {name: at for name, at in places.items() if at is not None}


def read_sheet(location: str, table: TableFile, columns: dict[str, int], format: Format) -> Sheet:
    pieces = table.pieces(_ALL_ROWS)
    if not pieces or not len(cells := table.read(pieces[0], columns)):
        raise InputError(f"{shown(location)}: there are no rows below the header")
    return Sheet(shown(location), cells, format)
