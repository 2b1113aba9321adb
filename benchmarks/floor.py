"""The floor: start two workers, read a book, and insert a 16-column row a policy into SQLite.

`python floor.py BOOK.parquet NEW.db`. It prices nothing and imports nothing of valuation.
"""

import sqlite3
import sys
from contextlib import closing

import pyarrow as pa
import pyarrow.parquet as pq
from distributed import Client, LocalCluster

_TEXTS = ("policy_id", "product", "region", "sex")
_NUMBERS = 12
_WIDTH = len(_TEXTS) + _NUMBERS
_PARAMETERS = 999 // _WIDTH * _WIDTH  # of one statement: whole rows, as many as the store takes


def copy_rows(group: int, book: str, database: str) -> None:
    table = pq.ParquetFile(book).read_row_group(group)
    amounts = [column for column in table.columns if column.type == pa.float64()]
    texts = [table[name].to_pylist() for name in _TEXTS]
    # Through the buffer, as to_numpy would import pandas.
    numbers = [memoryview(each.chunk(0).buffers()[1]).cast("d").tolist() for each in amounts]
    cells: list[object] = [None] * (len(table) * _WIDTH)
    for number, column in enumerate([*texts, *(numbers * _NUMBERS)[:_NUMBERS]]):
        cells[number::_WIDTH] = column[: len(table)]
    whole, marks = len(cells) - len(cells) % _PARAMETERS, f"({','.join('?' * _WIDTH)})"
    with closing(sqlite3.connect(database, timeout=600)) as connection, connection:
        connection.execute("BEGIN IMMEDIATE")
        for start, stop, size in ((0, whole, _PARAMETERS), (whole, len(cells), _WIDTH)):
            connection.executemany(
                f"INSERT INTO results VALUES {','.join([marks] * (size // _WIDTH))}",
                (cells[at : at + size] for at in range(start, stop, size)),
            )


def main(book: str, database: str) -> None:
    names = [*(f"{name} TEXT" for name in _TEXTS), *(f"value_{n} REAL" for n in range(_NUMBERS))]
    with closing(sqlite3.connect(database)) as connection:
        connection.execute("PRAGMA page_size = 16384")  # the store's
        connection.execute(f"CREATE TABLE results ({', '.join(names)})")
    groups = range(pq.ParquetFile(book).num_row_groups)
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        Client(cluster) as client,
    ):
        client.gather(client.map(copy_rows, groups, book=book, database=database))


if __name__ == "__main__":
    main(*sys.argv[1:])
