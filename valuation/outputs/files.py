"""Write tables to Parquet, CSV, JSON or xlsx, a page at a time. Text stays text in each."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from valuation.errors import InputError, RunError
from valuation.numerics.zones import is_zoned, zoned_text
from valuation.outputs.captions import Caption
from valuation.outputs.columns import Total

_FORMATS = ("parquet", "csv", "json", "xlsx")
_SQLITE_MAGIC = b"SQLite format 3\0"
_FORMULA = r"^[=+\-@\t\r]"
_SIGNED_NUMBER = r"^[+\-][0-9.]+%?$"


def write_file(
    pages: Iterable[pa.Table],
    path: Path,
    file_format: str | None = None,
    *,
    caption: Caption | None = None,
    total: Total = False,
) -> int:
    """The format is the suffix unless given. The file appears only when whole. Returns the rows.

    Only a workbook has a place for `caption` and `total`.
    """
    suffix = path.suffix.lower().lstrip(".")
    if file_format and suffix in _FORMATS and file_format != suffix:
        raise InputError(f"--format {file_format} contradicts the name {path}: change one of them")
    write = writer(file_format or suffix, caption, total)
    rows = 0

    def counted() -> Iterator[pa.Table]:
        nonlocal rows
        for page in pages:
            rows += len(page)
            yield page

    with whole_file(path) as file:
        write(counted(), file)
    return rows


def write_workbook(
    sheets: Mapping[str, pd.DataFrame],
    path: Path,
    caption: Caption | None,
    total: Mapping[str, Total] = {},
) -> None:
    """A sheet for each frame. One that `total` names ends in a row of totals."""
    from valuation.outputs import workbook

    require_workbook(path)
    tables = {name: (arrow_pages(frame), total.get(name, False)) for name, frame in sheets.items()}
    with whole_file(path) as file:
        workbook.write(file, tables, caption, footed=True)


def require_workbook(path: Path) -> None:
    if path.suffix.lower() != ".xlsx":
        raise InputError(f"several tables need a workbook: end the name {path} in .xlsx")


def arrow_pages(frame: pd.DataFrame) -> Iterator[pa.Table]:
    yield pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()


@contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` only once it is whole."""
    unfinished = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        _refuse_database(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with unfinished.open("wb") as file:
                yield file
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}") from None


def _refuse_database(path: Path) -> None:
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(_SQLITE_MAGIC)) == _SQLITE_MAGIC:
                raise InputError(f"{path} is a SQLite database, and is never written over")


def writer(
    file_format: str, caption: Caption | None = None, total: Total = False
) -> Callable[[Iterator[pa.Table], BinaryIO], None]:
    xlsx = partial(_xlsx, caption=caption, total=total)
    writers: dict[str, Any] = dict(zip(_FORMATS, (_parquet, _csv, _json, xlsx), strict=True))
    if file_format not in writers:
        raise InputError(
            f"cannot write the format '{file_format}': end the file's name in "
            + ", ".join(f".{name}" for name in writers)
        )
    return writers[file_format]


def _parquet(pages: Iterator[pa.Table], file: BinaryIO) -> None:
    import pyarrow.parquet as pq

    first = next(pages)
    with pq.ParquetWriter(file, first.schema) as parquet:
        for page in chain([first], pages):
            parquet.write_table(page)


def _csv(pages: Iterator[pa.Table], file: BinaryIO) -> None:
    import pyarrow.csv

    for number, page in enumerate(pages):
        names = _defused(pa.array(page.column_names, pa.string())).to_pylist()
        safe = pa.table([_defused(column) for column in page.columns], names=names)
        options = pyarrow.csv.WriteOptions(include_header=number == 0)
        pyarrow.csv.write_csv(safe, file, options)


def _defused(column: Any) -> Any:
    """CSV has no types, so an apostrophe marks the text that a spreadsheet would run."""
    if is_zoned(column):
        return zoned_text(column.combine_chunks())
    if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        return column
    formula = pc.and_not(
        pc.match_substring_regex(column, _FORMULA), pc.match_substring_regex(column, _SIGNED_NUMBER)
    )
    if not pc.any(formula).as_py():
        return column
    return pc.if_else(formula, pc.utf8_replace_slice(column, 0, 0, "'"), column)


def _json(pages: Iterator[pa.Table], file: BinaryIO) -> None:
    file.write(b"[")
    separator = "\n"
    for page in pages:
        for row in page.to_pylist():
            text = json.dumps(row, default=lambda moment: moment.isoformat(), allow_nan=False)
            file.write((separator + text).encode())
            separator = ",\n"
    file.write(b"\n]\n")


def _xlsx(pages: Iterator[pa.Table], file: BinaryIO, caption: Caption | None, total: Total) -> None:
    from valuation.outputs import workbook

    # A program that reads this sheet would count a row of totals as one more result.
    workbook.write(file, {"results": (pages, total)}, caption, footed=False)
