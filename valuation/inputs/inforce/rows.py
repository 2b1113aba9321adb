"""A partition's cells, with the first reason for which each row is rejected."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from valuation.contracts.dates import NO_DATE
from valuation.inputs import limits
from valuation.inputs.cells.dates import to_dates
from valuation.inputs.cells.numbers import to_numbers
from valuation.inputs.cells.text import flags, joined, look_up, to_text
from valuation.inputs.columns import ALTERNATIVES
from valuation.inputs.inforce.partition import Partition
from valuation.numerics.arrays import Bools, Dates, Floats, Ints
from valuation.risk.book import REJECTED_SCHEMA

EMPTY, UNKNOWN = -1, -2
_LONGEST_QUOTE = 60


def choices(column: pa.Array, names: Sequence[str]) -> Ints:
    """Each cell's place among `names`, where case matters only if it tells two of them apart."""
    folded = [name.casefold() for name in names]
    places = {name: at for at, name in enumerate(folded) if folded.count(name) == 1}
    exact = {name: at for at, name in enumerate(names)} | {"": EMPTY}
    return look_up(column, lambda text: exact.get(text, places.get(text.casefold(), UNKNOWN)))


class Rows:
    """Every array has one entry a row. `among` limits a check to the rows that use the column."""

    def __init__(self, partition: Partition) -> None:
        self.partition = partition
        self.cells = partition.read()
        self.valid = np.ones(len(self.cells), dtype=bool)
        self._reasons: list[tuple[Ints, pa.Array]] = []
        for index, fault in self.cells.faults.items():
            self._record(np.array([index]), f": {fault}")

    def __len__(self) -> int:
        return len(self.valid)

    def __contains__(self, name: str) -> bool:
        return name in self.cells.columns

    def either(self, name: str) -> str:
        """A date's column, or the one that the file has in its place."""
        return name if name in self else ALTERNATIVES[name]

    def reject(self, bad: Bools | Ints, name: str | None, cause: str) -> None:
        """`bad` is a mask or indices. The reason quotes the row's cell in the column `name`."""
        rows = np.flatnonzero(bad) if bad.dtype == bool else bad.astype(np.int64)
        if not len(rows := rows[self.valid[rows]]):
            return
        if name is None or name not in self:
            self._record(rows, f", {name}: {cause}" if name else f": {cause}")
            return
        cells = _printable(to_text(self.cells.columns[name].take(rows)), _LONGEST_QUOTE)
        quoted = pc.if_else(
            pc.equal(cells, ""), "", pc.binary_join_element_wise(" '", cells, "'", "")
        )
        self._record(rows, f", {self.cells.labels[name]}", quoted, f": {cause}")

    def _record(self, rows: Ints, *parts: str | pa.Array) -> None:
        numbers = pa.array(self.cells.rows[rows]).cast(pa.string())
        reasons = pc.binary_join_element_wise(f"{self.partition.path} row ", numbers, *parts, "")
        self._reasons.append((rows, reasons))
        self.valid[rows] = False

    def rejected(self, ids: pa.Array) -> pa.Table:
        if not self._reasons:
            return REJECTED_SCHEMA.empty_table()
        rows = np.concatenate([rows for rows, _ in self._reasons])
        reasons = pa.concat_arrays([reasons for _, reasons in self._reasons])
        columns = [self.partition.start + rows, _printable(ids.take(rows)), reasons]
        return pa.table(columns, schema=REJECTED_SCHEMA).sort_by("row")

    def text(self, name: str) -> pa.Array:
        text = to_text(self.cells.columns[name])
        too_long = pc.binary_length(text).to_numpy() > limits.MAX_TEXT_LENGTH
        self.reject(too_long, name, f"is longer than {limits.MAX_TEXT_LENGTH} bytes")
        if b"\0" in joined(text):
            self.reject(flags(pc.match_substring(text, "\0")), name, "holds a NUL character")
        return text

    def choice(self, name: str, names: Sequence[str]) -> Ints:
        if name not in self:
            return np.full(len(self), EMPTY)
        return choices(self.cells.columns[name], names)

    def number(self, name: str, among: Bools | bool = True) -> Floats:
        """NaN where the cell is empty or the column absent."""
        if name not in self:
            return np.full(len(self), np.nan)
        values, unreadable = to_numbers(self.cells.columns[name], self.partition.format)
        self.reject(unreadable & among, name, "is not a number")
        return values

    def amount(self, name: str, among: Bools | bool = True) -> Floats:
        values = self.number(name, among)
        self.reject((values < 0) & among, name, "is negative")
        self.reject((values > limits.MAX_AMOUNT) & among, name, f"is above {limits.MAX_AMOUNT:g}")
        return values

    def require(self, name: str, values: Floats, among: Bools | bool = True) -> Floats:
        self.reject(np.isnan(values) & among, name, "is missing")
        return values

    def dates(self, name: str, latest_year: int, among: Bools | bool = True) -> Dates:
        """NO_DATE where the cell is empty or the column absent."""
        if name not in self:
            return np.full(len(self), NO_DATE)
        dates, unreadable = to_dates(self.cells.columns[name], self.partition.format, latest_year)
        order = (self.partition.format.date_order or "").replace("_", " ")
        cause = f"is not a date with the {order}" if order else "is not a date"
        self.reject(unreadable & among, name, cause)
        return dates


def _printable(text: pa.Array, length: int = limits.MAX_TEXT_LENGTH) -> pa.Array:
    return pc.replace_substring(pc.utf8_slice_codeunits(text, 0, length), "\0", "\ufffd")
