"""Insert Arrow tables quickly: COPY on PostgreSQL, many rows a statement on SQLite."""

import io
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import sqlalchemy as sa

from valuation.store.database import Store

Insert = Callable[[sa.Connection], None]

_SQLITE_PARAMETERS = 999  # the most that every build of SQLite takes in one statement


def prepare_insert(
    store: Store, table: sa.Table, rows: pa.Table, constants: Mapping[str, int | str]
) -> Insert:
    """Convert `rows` now, so that the transaction that calls the result only inserts them.

    `constants` are columns with the same value in every row.
    """
    if not len(rows):
        return lambda connection: None
    target = f"{table.name} ({', '.join([*constants, *rows.column_names])})"
    columns = [_without_nul(column.combine_chunks()) for column in rows.columns]
    prepare = _prepare_values if store.location.file else _prepare_copy
    return prepare(target, list(constants.values()), columns)


def _without_nul(column: pa.Array) -> pa.Array:
    """PostgreSQL's text cannot hold NUL, and both stores should hold the same."""
    return pc.replace_substring(column, "\0", "\ufffd") if column.type == pa.string() else column


def _prepare_copy(target: str, constants: list[int | str], columns: list[pa.Array]) -> Insert:
    columns = [*(pa.repeat(value, len(columns[0])) for value in constants), *columns]
    text = io.BytesIO()
    rows = pa.table(columns, names=[str(number) for number in range(len(columns))])
    pyarrow.csv.write_csv(rows, text, pyarrow.csv.WriteOptions(include_header=False))

    def insert(connection: sa.Connection) -> None:
        statement = f"COPY {target} FROM STDIN (FORMAT csv, ENCODING 'UTF8')"
        with _cursor(connection) as cursor, cursor.copy(statement) as copy:
            copy.write(text.getbuffer())

    return insert


def _prepare_values(target: str, constants: list[int | str], columns: list[pa.Array]) -> Insert:
    shared, width = len(constants), len(columns)
    cells: list[Any] = [None] * (len(columns[0]) * width)
    for number, column in enumerate(columns):
        cells[number::width] = _python_values(column).tolist()
    # A bare ? takes the next number, so only the constants need numbering.
    row = ",".join([*(f"?{number + 1}" for number in range(shared)), *"?" * width])
    step = (_SQLITE_PARAMETERS - shared) // width * width
    whole = len(cells) - len(cells) % step

    def insert(connection: sa.Connection) -> None:
        for start, stop, size in ((0, whole, step), (whole, len(cells), width)):
            _cursor(connection).executemany(
                f"INSERT INTO {target} VALUES " + ",".join([f"({row})"] * (size // width)),
                (constants + cells[at : at + size] for at in range(start, stop, size)),
            )

    return insert


def _python_values(column: pa.Array) -> np.ndarray:
    if pa.types.is_dictionary(column.type):
        return _python_values(column.dictionary)[column.indices.to_numpy()]
    # A null number becomes NaN, which SQLite stores as NULL.
    return column.to_numpy(zero_copy_only=False)


def _cursor(connection: sa.Connection) -> Any:
    """The driver's own cursor, which is inside the connection's transaction."""
    return connection.connection.cursor()
