"""Parquet files, and tables that are already in memory."""

import hashlib
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO
from uuid import uuid4

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from valuation.errors import InputError
from valuation.inputs.cells.text import joined, plain, to_text
from valuation.inputs.locations import open_file, reaching, shown
from valuation.inputs.tables.base import Cells, Piece, labels_of, row_pieces

_BATCH_ROWS = 25_000
_BUFFER_BYTES = 1 << 20


@dataclass(frozen=True, eq=False)
class MemoryTable:
    """The rows of a table from `offset` on."""

    table: pa.Table
    offset: int = 0

    @property
    def header(self) -> tuple[str, ...]:
        return tuple(self.table.column_names)

    def spelt_columns(self) -> set[int]:
        return _spelt(self.table.schema)

    def pieces(self, size: int) -> list[Piece]:
        return row_pieces(len(self.table), size)

    def only(self, piece: Piece) -> "MemoryTable":
        return MemoryTable(self.table[piece.start : piece.stop], piece.start)

    def read(self, piece: Piece, columns: Mapping[str, int]) -> Cells:
        table = self.table[piece.start - self.offset : piece.stop - self.offset]
        return Cells(
            {name: plain(table.column(at)) for name, at in columns.items()},
            labels_of(self.header, columns),
            piece.first_row + np.arange(len(table)),
        )

    def __reduce__(self) -> tuple[type["MemoryTable"], tuple[pa.Table, int]]:
        # A pickled slice would carry the whole table's buffers; `take` copies only its own rows.
        return MemoryTable, (self.table.take(np.arange(len(self.table))), self.offset)


@dataclass(frozen=True, eq=False)
class ParquetFile:
    location: str
    schema: pa.Schema
    keys: Mapping[str, str | None]  # columns that the file's folders give
    instants: frozenset[str]  # INT96 columns, which hold UTC without saying so
    rows: int
    opening: str = field(default_factory=lambda: uuid4().hex)  # tells cursors apart

    @classmethod
    def open(cls, location: str, keys: Mapping[str, str | None]) -> "ParquetFile":
        with _reading(location), open_file(location) as file:
            reader = _reader(file)
            schema = reader.schema_arrow.remove_metadata()
            instants = [each.name for each in reader.schema if each.physical_type == "INT96"]
            keys = {key: text for key, text in keys.items() if key not in schema.names}
            return cls(location, schema, keys, frozenset(instants), reader.metadata.num_rows)

    @property
    def header(self) -> tuple[str, ...]:
        return (*self.schema.names, *self.keys)

    def spelt_columns(self) -> set[int]:
        return _spelt(self.schema) | set(range(len(self.schema), len(self.header)))

    def pieces(self, size: int) -> list[Piece]:
        return row_pieces(self.rows, size)

    def read(self, piece: Piece, columns: Mapping[str, int]) -> Cells:
        names = {name: self.header[at] for name, at in columns.items()}
        count = piece.stop - piece.start
        with _reading(self.location):
            table = _read_rows(self, tuple(sorted(set(names.values()) - set(self.keys))), piece)
            arrays = {name: self._column(table, stored, count) for name, stored in names.items()}
        return Cells(arrays, names, piece.first_row + np.arange(count))

    def _column(self, table: pa.Table, name: str, count: int) -> pa.Array:
        if name in self.keys:
            return pa.repeat(pa.scalar(self.keys[name], pa.string()), count)
        column = plain(table.column(name))
        if name in self.instants and column.type.tz is None:
            return column.cast(pa.timestamp(column.type.unit, "UTC"))
        return column


def table_hash(table: pa.Table) -> str:
    """SHA-256 of a table's content, however it is cut into chunks."""
    digest = hashlib.sha256(repr(table.column_names).encode())
    for start in range(0, len(table), _BATCH_ROWS):
        for column in table[start : start + _BATCH_ROWS].columns:
            cells = plain(column)
            if pa.types.is_floating(cells.type):
                digest.update(cells.to_numpy(zero_copy_only=False).tobytes())
            else:
                digest.update(joined(to_text(cells)))
    return digest.hexdigest()


def _spelt(schema: pa.Schema) -> set[int]:
    settled = pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_date
    return {at for at, kind in enumerate(schema.types) if not any(test(kind) for test in settled)}


@contextmanager
def _reading(location: str) -> Iterator[None]:
    with reaching(location):
        try:
            yield
        except (pa.ArrowInvalid, OSError) as error:
            if isinstance(error, OSError) and "checksum" not in str(error):
                raise
            raise InputError(
                f"{shown(location)}: the Parquet file is cut short or damaged; write or copy it "
                f"again ({error})"
            ) from None


def _reader(file: IO[bytes]) -> pq.ParquetFile:
    # In nanoseconds, INT96 timestamps after 2262 wrap round without a word.
    return pq.ParquetFile(
        file,
        coerce_int96_timestamp_unit="ms",
        buffer_size=_BUFFER_BYTES,
        pre_buffer=False,
        page_checksum_verification=True,
    )


class _Cursor:
    """Reads a file forward, a batch at a time, from the row group that holds `start`."""

    def __init__(self, file: ParquetFile, columns: tuple[str, ...], start: int) -> None:
        self.key = file.opening, columns
        self.handle = open_file(file.location)
        reader = _reader(self.handle)
        sizes = [reader.metadata.row_group(at).num_rows for at in range(reader.num_row_groups)]
        self.group_starts = np.cumsum([0, *sizes])
        first = self._group_of(start)
        self.position = int(self.group_starts[first])
        self.batches = (
            batch
            for group in range(first, len(sizes))
            for batch in reader.iter_batches(_BATCH_ROWS, [group], list(columns), use_threads=False)
        )
        self.pending: pa.RecordBatch | None = None

    def _group_of(self, row: int) -> int:
        return int(np.searchsorted(self.group_starts, row, side="right")) - 1

    def leads_to(self, row: int) -> bool:
        return self.position <= row and self._group_of(self.position) == self._group_of(row)

    def read(self, start: int, stop: int) -> pa.Table:
        kept = []
        while self.position < stop:
            batch = self.pending or next(self.batches)
            used = min(len(batch), stop - self.position)
            if self.position + used > start:
                kept.append(batch[max(start - self.position, 0) : used])
            self.pending, self.position = batch[used:], self.position + used
        return pa.Table.from_batches(kept)

    def __del__(self) -> None:
        if hasattr(self, "handle"):
            self.handle.close()


_last = threading.local()


def _read_rows(file: ParquetFile, columns: tuple[str, ...], piece: Piece) -> pa.Table:
    """A row group can only be read from its start, so a thread carries on where it stopped.

    Otherwise the pieces of one giant row group would take time in the square of their number.
    """
    cursor: _Cursor | None = vars(_last).pop("cursor", None)
    if not (cursor and cursor.key == (file.opening, columns) and cursor.leads_to(piece.start)):
        cursor = _Cursor(file, columns, piece.start)
    table = cursor.read(piece.start, piece.stop)
    if piece.stop not in cursor.group_starts:
        _last.cursor = cursor
    return table
