"""What every kind of table file offers."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import pyarrow as pa

from valuation.inputs.cells.dates import date_clues
from valuation.inputs.cells.format import Clues
from valuation.inputs.cells.numbers import number_clues
from valuation.inputs.cells.text import to_text
from valuation.inputs.names import simplified
from valuation.numerics.arrays import Ints

HEADER_SEARCH_ROWS = 50


@dataclass(frozen=True)
class Piece:
    """A run of rows. `start` and `stop` count bytes in a CSV file, and rows in the others."""

    start: int
    stop: int
    first_row: int  # as a spreadsheet numbers it; in Parquet the first is 1


@dataclass(frozen=True, eq=False)
class Cells:
    """Some columns of a piece, as the file holds them, without its blank rows."""

    columns: dict[str, pa.Array]
    labels: Mapping[str, str]  # each column's name in the file
    rows: Ints  # each row's number in the file
    faults: dict[int, str] = field(default_factory=dict)  # by index: why a row is malformed
    point_is_decimal: bool = True  # unless the cells show otherwise
    from_1904: bool = False  # a workbook says what its day numbers count from

    def __len__(self) -> int:
        return len(self.rows)

    def cite(self, name: str, index: int) -> str:
        cell = to_text(self.columns[name][index : index + 1])[0].as_py()
        return f"row {self.rows[index]}, {self.labels[name]} {cell[:60]!r}"

    def clues(self, numbers: list[str], dates: list[str]) -> Clues:
        clues = Clues()
        if self.from_1904:
            clues.note("excel_1904", 1, "the workbook")
        for name, column in self.columns.items():

            def cite(index: int, name: str = name) -> str:
                return self.cite(name, index)

            if name in numbers:
                clues.add(number_clues(column, self.point_is_decimal, cite))
            if name in dates:
                clues.add(date_clues(column, cite))
        return clues


class TableFile(Protocol):
    """A small, picklable description of a file, from which any piece can be read."""

    @property
    def header(self) -> tuple[str, ...]: ...

    def spelt_columns(self) -> Container[int | None]:
        """The places of the columns whose meaning can depend on a format."""

    def pieces(self, size: int) -> list[Piece]:
        """The whole file, in runs of at most `size` rows."""

    def read(self, piece: Piece, columns: Mapping[str, int]) -> Cells:
        """`columns` gives the names wanted and their places in the header."""


def row_pieces(rows: int, size: int) -> list[Piece]:
    return [Piece(start, min(start + size, rows), start + 1) for start in range(0, rows, size)]


def header_score(row: list[str], expected: frozenset[str]) -> tuple[int, int]:
    """The header is the first row with the most expected names that is not a lone title."""
    names = {simplified(cell) for cell in row if cell.strip()}
    return len(names & expected), min(len(names), 2)


def labels_of(header: tuple[str, ...], columns: Mapping[str, int]) -> dict[str, str]:
    return {name: header[at].strip() or f"column {at + 1}" for name, at in columns.items()}
