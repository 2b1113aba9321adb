"""Parquet, CSV and xlsx files behind one interface."""

from collections.abc import Iterable, Mapping

from valuation.errors import InputError
from valuation.inputs.locations import open_unpacked, shown
from valuation.inputs.names import simplified
from valuation.inputs.tables.base import Cells, Piece, TableFile
from valuation.inputs.tables.columnar import MemoryTable, ParquetFile
from valuation.inputs.tables.delimited import CsvFile
from valuation.inputs.tables.workbook import Worksheet

__all__ = ["Cells", "CsvFile", "MemoryTable", "Piece", "TableFile", "open_table"]


def open_table(
    location: str,
    expected: Iterable[str],
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    keys: Mapping[str, str | None] | None = None,
) -> TableFile:
    """Tells the kind of file by its content. The `expected` column names find its header."""
    with open_unpacked(location) as file:
        magic = file.read(4)
    names = frozenset(map(simplified, expected))
    if not magic:
        raise InputError(f"{shown(location)}: the file is empty (0 bytes); write or copy it again")
    if magic == b"PAR1" or shown(location).endswith((".parquet", ".pq")):
        return ParquetFile.open(location, keys or {})
    if magic == b"PK\x03\x04":
        return Worksheet.open(location, names, sheet)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(
            f"{shown(location)}: an .xls or password-protected workbook; save it as .xlsx or CSV"
        )
    return CsvFile.open(location, names, encoding)
