"""Excel workbooks. Cells become the text that a CSV file would hold, with nothing rounded."""

import hashlib
import io
import re
import shutil
import warnings
import zipfile
from collections.abc import Generator, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from valuation.errors import InputError
from valuation.inputs.locations import BLOCK_BYTES, reaching, read_whole, shown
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

_Rows = Generator[tuple[int, list[str]], None, None]  # each with its number

_ROWS_AT_ONCE = 20_000
_UNSAVED = "\0"  # stands for a formula with no saved value; no cell can hold it
_FORMULA_END = re.compile(rb"f>(?<=[/:]f>)")
# Strict Open XML is the usual format under other names, which openpyxl does not know.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/(main|relationships)")
_USUAL = rb"http://schemas.openxmlformats.org/\1/2006/\2"
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')


@dataclass(frozen=True)
class Worksheet:
    location: str
    digest: str  # keeps a workbook that was saved again out of the cache
    sheet: str
    header_row: int
    from_1904: bool
    header: tuple[str, ...] = field(compare=False)

    @classmethod
    def open(cls, location: str, expected: frozenset[str], sheet: str | None) -> "Worksheet":
        """Without `sheet`, the one sheet whose header has the most of the expected names."""
        content = _content(location)
        with _workbook(location, content) as book:
            names = [each.title for each in book.worksheets]
            if not names:
                raise InputError(f"{shown(location)}: the workbook has no sheet of cells")
            from_1904 = book.epoch.year == 1904
            if sheet is not None and sheet not in names:
                raise InputError(
                    f"{shown(location)}: no sheet is named {sheet!r}; {suggestion(sheet, names)}"
                )
            placeholders = _placeholders(content)
            headers = {
                name: _header(_rows(location, content, book[name], placeholders), expected)
                for name in names
                if sheet in (None, name)
            }
        scores = {name: header_score(row, expected) for name, (_, row) in headers.items()}
        best = [name for name, score in scores.items() if score == max(scores.values())]
        if len(best) > 1:
            raise InputError(
                f"{shown(location)}: the table could be on any of the sheets {listed(best)}: "
                "name one with `sheet`, or save it as a file of its own"
            )
        number, row = headers[best[0]]
        if _UNSAVED in row:
            raise InputError(f"{shown(location)}: {_unsaved(row.index(_UNSAVED), number)}")
        return cls(
            location, hashlib.sha256(content).hexdigest(), best[0], number, from_1904, tuple(row)
        )

    def spelt_columns(self) -> range:
        return range(len(self.header))

    def pieces(self, size: int) -> list[Piece]:
        return row_pieces(len(_body(self)[1]), size)

    def read(self, piece: Piece, columns: Mapping[str, int]) -> Cells:
        table, rows = _body(self)
        table, rows = table[piece.start : piece.stop], rows[piece.start : piece.stop]
        cells: dict[str, pa.Array] = {}
        faults: dict[int, str] = {}
        for name, at in columns.items():
            column = table.column(at).combine_chunks()
            unsaved = pc.equal(column, _UNSAVED)
            faults |= {i: _unsaved(at, rows[i]) for i in pc.indices_nonzero(unsaved).to_pylist()}
            cells[name] = pc.if_else(unsaved, "", column)
        return Cells(
            cells,
            labels_of(self.header, columns),
            rows,
            faults,
            point_is_decimal=False,
            from_1904=self.from_1904,
        )


def _unsaved(column: int, row: int) -> str:
    from openpyxl.utils import get_column_letter

    return (
        f"the cell {get_column_letter(column + 1)}{row} is a formula with no saved value; "
        "open the file in a spreadsheet program and save it"
    )


def _content(location: str) -> bytes:
    content = read_whole(location)
    with reaching(location), zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError(
                f"{shown(location)}: a zip archive that is not an .xlsx workbook; unzip it, "
                "or compress a CSV file with gzip instead"
            )
        links = [name for name in archive.namelist() if name.endswith("workbook.xml.rels")]
        strict = any(_STRICT.search(archive.read(name)) for name in links)
        return _with_usual_names(archive) if strict else content


def _with_usual_names(archive: zipfile.ZipFile) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as usual:
        for name in archive.namelist():
            with archive.open(name) as part, usual.open(name, "w", force_zip64=True) as copy:
                copy.write(_STRICT.sub(_USUAL, part.read(BLOCK_BYTES)))  # they stand at the top
                shutil.copyfileobj(part, copy)
    return content.getvalue()


@contextmanager
def _workbook(location: str, content: bytes, *, formulas: bool = False) -> Iterator[Any]:
    import openpyxl  # slow to import, and seldom needed

    with reaching(location), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
        yield openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=not formulas)


def _numbered(sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # some writers state a wrong size, which would cut rows off
    return enumerate(sheet.iter_rows(), start=1)


def _placeholders(content: bytes) -> tuple[int | None, ...]:
    """What a formula that was never calculated can read as; nothing if there are no formulas."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:

        def holds(part: str, pattern: re.Pattern[bytes]) -> bool:
            with archive.open(part) as file:
                block = b""
                while more := file.read(BLOCK_BYTES):
                    if pattern.search(block := block[-100:] + more):
                        return True
            return False

        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        if not any(holds(part, _FORMULA_END) for part in parts):
            return ()
        # Some writers save 0 for every formula, and mark the workbook as still to be calculated.
        stale = any(holds(part, _NEVER_CALCULATED) for part in parts if "workbook" in part)
    return (None, 0) if stale else (None,)


def _rows(location: str, content: bytes, sheet: Any, placeholders: tuple[int | None, ...]) -> _Rows:
    """openpyxl gives values or formulas, so a second reader follows once a cell is in doubt."""
    from openpyxl.cell.read_only import EMPTY_CELL

    formulas = None
    with ExitStack() as stack:
        for number, row in _numbered(sheet):
            texts = [_text(cell) for cell in row]
            doubtful = [
                at
                for at, cell in enumerate(row)
                # The type "str" is that of a formula whose saved value is empty text.
                if cell is not EMPTY_CELL and cell.value in placeholders and cell.data_type != "str"
            ]
            if doubtful:
                if formulas is None:
                    book = stack.enter_context(_workbook(location, content, formulas=True))
                    formulas = _numbered(book[sheet.title])
                written = next(cells for place, cells in formulas if place == number)
                for at in doubtful:
                    texts[at] = _UNSAVED if written[at].data_type == "f" else texts[at]
            yield number, texts


def _header(rows: _Rows, expected: frozenset[str]) -> tuple[int, list[str]]:
    with closing(rows):
        first = islice(rows, HEADER_SEARCH_ROWS)
        return max(first, key=lambda each: header_score(each[1], expected), default=(1, []))


@lru_cache(maxsize=1)
def _body(file: Worksheet) -> tuple[pa.Table, Ints]:
    """The filled rows below the header, and their numbers. A sheet can only be read whole."""
    schema = pa.schema([(str(at), pa.string()) for at in range(len(file.header))])
    batches, numbers = [], []
    content = _content(file.location)
    with _workbook(file.location, content) as book:
        read = _rows(file.location, content, book[file.sheet], _placeholders(content))
        below = islice(read, file.header_row, None)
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
