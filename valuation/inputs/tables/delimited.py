"""CSV files, with any of the usual delimiters, encodings and line ends."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import mode

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from valuation.errors import InputError
from valuation.inputs.cells.text import flags, to_text
from valuation.inputs.limits import MAX_CELL_CHARACTERS
from valuation.inputs.locations import BLOCK_BYTES, open_unpacked, shown
from valuation.inputs.tables.base import HEADER_SEARCH_ROWS, Cells, Piece, header_score, labels_of
from valuation.inputs.tables.encodings import detect_encoding
from valuation.inputs.tables.quotes import Quotes

_DELIMITERS = ",;\t|"
_HEAD_BYTES = 1 << 18
_END_OF_FILE = "\x1a"  # left by DOS and mainframe transfers
_TOO_LONG = f"a cell is longer than the limit of {MAX_CELL_CHARACTERS:,} characters"


@dataclass(frozen=True)
class CsvFile:
    location: str
    encoding: str
    delimiter: str
    line_end: str
    header: tuple[str, ...]
    body_start: int  # in bytes
    body_row: int

    @classmethod
    def open(cls, location: str, expected: frozenset[str] | None, given: str | None) -> "CsvFile":
        """`expected` holds simplified column names, or is None for a file without a header."""
        encoding = detect_encoding(shown(location), lambda: _blocks(location, 0), given)
        head = next(_blocks(location, 0), b"")[:_HEAD_BYTES].decode(encoding, "ignore")
        mark = head[: len(head) - len(head.lstrip("\ufeff"))]
        lines = io.StringIO(head[len(mark) :], newline="").readlines()
        candidates = [row for each in _DELIMITERS for row in _first_rows(lines, each)]
        if not any(cell.strip() for row, *_ in candidates for cell in row):
            cause = _TOO_LONG if _has_long_line(lines) else "the file is empty"
            raise InputError(f"{shown(location)}: {cause}")
        if expected is None:
            delimiter = next((each for each in ";\t|" if each in head), ",")
            rows = [row for row, each, *_ in candidates if each == delimiter]
            width = max(_filled_width(row) for row in rows)
            header, number, line = [f"column {at + 1}" for at in range(width)], 0, 0
        else:
            header, delimiter, number, line = max(
                candidates, key=lambda each: (header_score(each[0], expected), -each[2])
            )
        body = [row for row, each, at, _ in candidates if each == delimiter and at > number]
        header = header + [""] * _spare_cells(body, len(header))
        line_end = "\r" if lines[max(line - 1, 0)].endswith("\r") else "\n"
        start = len((mark + "".join(lines[:line])).encode(encoding))
        return cls(location, encoding, delimiter, line_end, tuple(header), start, number + 1)

    def spelt_columns(self) -> range:
        return range(len(self.header))

    def pieces(self, size: int) -> list[Piece]:
        """Cuts at line ends that are outside quotes."""
        width = len(self.line_end.encode(self.encoding))
        unit = np.dtype(f"{'>' if self.encoding.endswith('be') else '<'}u{width}")
        cuts, offset, rows = [self.body_start], self.body_start, 0
        quotes = Quotes(self.delimiter)
        for block in _blocks(self.location, self.body_start):
            units = np.frombuffer(block, unit)
            ends = np.flatnonzero(units == ord(self.line_end))
            ends = quotes.outside(units, ends)
            cuts += (offset + (ends[(size - 1 - rows) % size :: size] + 1) * width).tolist()
            offset, rows = offset + len(block), rows + len(ends)
        return [
            Piece(start, stop, self.body_row + number * size)
            for number, (start, stop) in enumerate(zip(cuts, [*cuts[1:], offset], strict=True))
            if stop > start
        ]

    def read(self, piece: Piece, columns: Mapping[str, int]) -> Cells:
        with open_unpacked(self.location) as file:
            file.seek(piece.start)
            content = file.read(piece.stop - piece.start)
        text = content.decode(self.encoding, "replace").rstrip(_END_OF_FILE)
        table, faults = self._regular_rows(text), dict[int, str]()
        if table is None:
            table, faults = self._irregular_rows(text, piece.first_row)
        kept = _filled_rows(table)
        if faults:
            kept = np.union1d(kept, list(faults))
        return Cells(
            {name: table.column(at).combine_chunks().take(kept) for name, at in columns.items()},
            labels_of(self.header, columns),
            piece.first_row + kept,
            {int(np.searchsorted(kept, index)): fault for index, fault in faults.items()},
            point_is_decimal=self.delimiter == ",",
        )

    def _regular_rows(self, text: str) -> pa.Table | None:
        """The quick way, for text in which every line is one row as wide as the header."""
        names = [str(at) for at in range(len(self.header))]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text.encode()),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        longest = (pc.max(pc.binary_length(column)).as_py() or 0 for column in table.columns)
        if max(longest) > MAX_CELL_CHARACTERS:
            return None
        lines = text.count(self.line_end) + (not text.endswith(self.line_end))
        spaced_quotes = f'{self.delimiter} "' in text
        return table if len(table) == lines and not spaced_quotes else None

    def _irregular_rows(self, text: str, first_row: int) -> tuple[pa.Table, dict[int, str]]:
        width, faults = len(self.header), {}
        named = _filled_width(self.header)
        rows: list[list[str]] = []
        lines, row_start = io.StringIO(text, newline=""), 0
        try:
            for row in csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True):
                if any(self._holds_rows(cell) for cell in row if self.line_end in cell):
                    raise csv.Error
                if max(map(len, row), default=0) > MAX_CELL_CHARACTERS:
                    raise csv.Error
                if _filled_width(row) and not named <= len(row) <= width:
                    faults[len(rows)] = f"has {len(row)} cells, but the header has {width}"
                rows.append((row + [""] * width)[:width])
                row_start = lines.tell()
        except csv.Error:
            cause = self._why_unreadable(text[row_start : lines.tell()])
            raise InputError(
                f"{shown(self.location)} row {first_row + len(rows)}: {cause}"
            ) from None
        columns = [pa.array([row[at] for row in rows], pa.string()) for at in range(width)]
        return pa.table(columns, names=[str(at) for at in range(width)]), faults

    def _why_unreadable(self, row: str) -> str:
        later_lines = row.partition(self.line_end)[2]
        if len(row) > MAX_CELL_CHARACTERS and (
            _has_long_line(row.split(self.line_end)) or not self._holds_rows(later_lines)
        ):
            return _TOO_LONG
        return "a quotation mark is not closed, and takes in the rows after it"

    def _holds_rows(self, cell: str) -> bool:
        return cell.count(self.delimiter) >= len(self.header) - 1


def _has_long_line(lines: list[str]) -> bool:
    return any(len(line) > MAX_CELL_CHARACTERS for line in lines)


def _filled_width(row: Sequence[str]) -> int:
    return max((at + 1 for at, cell in enumerate(row) if cell.strip()), default=0)


def _spare_cells(rows: list[list[str]], width: int) -> int:
    """The empty cells that some writers put at the end of every row but the header.

    A spare cell on only some rows is another matter: an unquoted 1,000 has pushed them along.
    """
    widths = [len(row) for row in rows if 0 < _filled_width(row) <= width]
    return max(mode(widths) - width, 0) if widths and width not in widths else 0


def _blocks(location: str, start: int) -> Iterator[bytes]:
    with open_unpacked(location) as file:
        file.seek(start)
        while block := file.read(BLOCK_BYTES):
            yield block


def _first_rows(lines: list[str], delimiter: str) -> Iterator[tuple[list[str], str, int, int]]:
    """Each row with its delimiter, its number and the number of its last line."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for number, row in enumerate(islice(reader, HEADER_SEARCH_ROWS), start=1):
            yield row, delimiter, number, reader.line_num
    except csv.Error:
        return


def _filled_rows(table: pa.Table) -> np.ndarray:
    blank = np.arange(len(table))
    for column in table.columns:
        blank = blank[flags(pc.equal(to_text(column.combine_chunks().take(blank)), ""))]
        if not len(blank):
            break
    return np.delete(np.arange(len(table)), blank)
