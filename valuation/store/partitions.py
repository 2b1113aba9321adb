"""Commit a task's results with its completion mark: exactly once, however often it runs."""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import pyarrow as pa
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from valuation.risk.valuer import BookResults, ProductResults
from valuation.store import schema
from valuation.store.bulk import Insert, prepare_insert
from valuation.store.database import Store
from valuation.store.runs import RunHandle, lock_run, now

VALUE_STAGE = "value"


@dataclass(frozen=True, kw_only=True)
class Mark:
    """What one task did."""

    stage: str
    partition_number: int
    policies_valued: int
    policies_rejected: int
    read_seconds: float
    price_seconds: float


def finished_partitions(store: Store, run: RunHandle, stage: str) -> set[int]:
    marks = schema.partitions.c
    query = sa.select(marks.partition_number).where(marks.run_key == run.key, marks.stage == stage)
    return store.read(lambda connection: set(connection.scalars(query)))


def is_finished(store: Store, run: RunHandle, stage: str, number: int) -> bool:
    """Asked before the work, which also shows early that a worker has the right store."""

    def look(connection: sa.Connection) -> bool:
        lock_run(connection, run, shared=True)
        return bool(connection.scalar(sa.select(sa.exists().where(_mark(run, stage, number)))))

    return store.read(look)


def _mark(run: RunHandle, stage: str, number: int) -> sa.ColumnElement[bool]:
    marks = schema.partitions.c
    return sa.and_(marks.run_key == run.key, marks.stage == stage, marks.partition_number == number)


def commit_partition(
    store: Store, run: RunHandle, mark: Mark, results: BookResults | None = None
) -> bool:
    """Store the mark and the results, or nothing. False if the mark was there already."""
    started = time.perf_counter()
    inserts = _inserts(store, run, mark.partition_number, results) if results else []
    return commit_with_mark(store, run, mark, inserts, started=started)


def commit_with_mark(
    store: Store, run: RunHandle, mark: Mark, inserts: Sequence[Insert], *, started: float
) -> bool:
    """`started` is the `time.perf_counter()` from which the write is timed."""
    marks = schema.partitions
    dialect = sqlite if store.location.file else postgresql
    claim = dialect.insert(marks).values(
        run_key=run.key, write_seconds=0.0, finished_at=now(), **asdict(mark)
    )
    this = _mark(run, mark.stage, mark.partition_number)

    def commit(connection: sa.Connection) -> bool:
        lock_run(connection, run, shared=True)
        # A twin that is still writing makes this wait, and then find the mark taken.
        counted = connection.execution_options(preserve_rowcount=True)
        if not counted.execute(claim.on_conflict_do_nothing()).rowcount:
            return False
        for insert in inserts:
            insert(connection)
        seconds = time.perf_counter() - started
        connection.execute(marks.update().where(this).values(write_seconds=seconds))
        return True

    return store.write(commit)


def _inserts(store: Store, run: RunHandle, number: int, results: BookResults) -> Sequence[Insert]:
    key: dict[str, int | str] = {"run_key": run.key}
    rejected = results.rejected.rename_columns({"row": "inforce_row"})
    inserts = [prepare_insert(store, schema.rejections, rejected, key)]
    if results.products:
        inserts.append(prepare_insert(store, schema.policies, _policy_rows(results), key))
    for each in results.products:
        constants = dict(key, partition_number=number, product=each.product)
        inserts += [
            prepare_insert(store, schema.totals, each.totals, constants),
            prepare_insert(store, schema.greeks, each.greeks, constants),
            prepare_insert(store, schema.shocks, each.shocks, constants),
            prepare_insert(store, schema.profiles, each.profiles, constants),
            _states_insert(run, each),
        ]
        asked = (
            (schema.shock_deltas, each.shock_deltas),
            (schema.cash_flows, each.cash_flows),
            (schema.risk_benefits, each.risk_benefits),
        )
        inserts += [prepare_insert(store, table, rows, constants) for table, rows in asked if rows]
    return inserts


def _states_insert(run: RunHandle, results: ProductResults) -> Insert:
    row = {
        "run_key": run.key,
        "first_row": results.policies["inforce_row"][0].as_py(),
        "product": results.product,
        "contents": results.states,
    }

    def insert(connection: sa.Connection) -> None:
        connection.execute(schema.states.insert(), row)

    return insert


def _policy_rows(results: BookResults) -> pa.Table:
    """Every product's policies in key order, in which a B-tree fills fastest."""
    tables = [
        each.policies.append_column(
            "product", pa.repeat(each.product, len(each.policies)).dictionary_encode()
        )
        for each in results.products
    ]
    return pa.concat_tables(tables, promote_options="default").sort_by("inforce_row")
