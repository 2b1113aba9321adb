"""Excel workbooks. Cells become the text that a CSV file would hold, with nothing rounded."""

import hashlib
import io
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from valuation.errors import InputError
from valuation.inputs.locations import reaching, read_whole, shown
from valuation.inputs.names import listed, suggestion
from valuation.inputs.tables.base import (
    HEADER_SEARCH_ROWS,
    Cells,
    Piece,
    header_score,
    labels_of,
    row_pieces,
)
from valuation.numerics.arrays import Ints

_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Worksheet:
    location: str
    digest: str  # keeps a workbook that was saved again out of the cache
    sheet: str
    header_row: int
    header: tuple[str, ...] = field(compare=False)

    @classmethod
    def open(cls, location: str, expected: frozenset[str], sheet: str | None) -> "Worksheet":
        """Without `sheet`, the one sheet whose header has the most of the expected names."""
        content = read_whole(location)
        with _workbook(location, content) as book:
            names = [each.title for each in book.worksheets]
            if sheet is not None and sheet not in names:
                raise InputError(
                    f"{shown(location)}: no sheet is named {sheet!r}; {suggestion(sheet, names)}"
                )
            headers = {
                name: _header(book[name], expected) for name in names if sheet in (None, name)
            }
        scores = {name: header_score(row, expected) for name, (_, row) in headers.items()}
        best = [name for name, score in scores.items() if score == max(scores.values())]
        if len(best) > 1:
            raise InputError(
                f"{shown(location)}: the table could be on any of the sheets {listed(best)}: "
                "name one with `sheet`, or save it as a file of its own"
            )
        number, row = headers[best[0]]
        return cls(location, hashlib.sha256(content).hexdigest(), best[0], number, tuple(row))

    def spelt_columns(self) -> range:
        return range(len(self.header))

    def pieces(self, size: int) -> list[Piece]:
        return row_pieces(len(_body(self)[1]), size)

    def read(self, piece: Piece, columns: Mapping[str, int]) -> Cells:
        table, rows = _body(self)
        table = table[piece.start : piece.stop]
        return Cells(
            {name: table.column(at).combine_chunks() for name, at in columns.items()},
            labels_of(self.header, columns),
            rows[piece.start : piece.stop],
            point_is_decimal=False,
        )


@contextmanager
def _workbook(location: str, content: bytes) -> Iterator[Any]:
    import openpyxl  # slow to import, and seldom needed

    with reaching(location), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
        yield openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)


def _rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # some writers state a wrong size, which would cut rows off
    for number, row in enumerate(sheet.iter_rows(), start=1):
        yield number, [_text(cell) for cell in row]


def _header(sheet: Any, expected: frozenset[str]) -> tuple[int, list[str]]:
    rows = islice(_rows(sheet), HEADER_SEARCH_ROWS)
    return max(rows, key=lambda each: header_score(each[1], expected), default=(1, []))


@lru_cache(maxsize=1)
def _body(file: Worksheet) -> tuple[pa.Table, Ints]:
    """The filled rows below the header, and their numbers. A sheet can only be read whole."""
    schema = pa.schema([(str(at), pa.string()) for at in range(len(file.header))])
    batches, numbers = [], []
    with _workbook(file.location, read_whole(file.location)) as book:
        below = islice(_rows(book[file.sheet]), file.header_row, None)
        filled = ((number, row) for number, row in below if any(map(str.strip, row)))
        while rows := list(islice(filled, _ROWS_AT_ONCE)):
            numbers += [number for number, _ in rows]
            columns = [
                [row[at] if at < len(row) else "" for _, row in rows] for at in range(len(schema))
            ]
            batches.append(pa.record_batch(columns, schema=schema))
    return pa.Table.from_batches(batches, schema), np.array(numbers, dtype=np.int64)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, date):
        return value.isoformat()[:10]
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if abs(value) >= 1e15:  # Excel has dropped the digits after the fifteenth
        return f"{value:.14E}"
    if value == int(value):
        padded = re.fullmatch("0+", cell.number_format or "")  # an id shown with leading zeros
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    # A fourth decimal shows that the point of 1.234 does not mark thousands.
    return repr(value) + "0" * bool(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", repr(value)))
