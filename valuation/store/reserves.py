"""The reserve stage's rows. Tasks add to their block of scenarios until it holds the whole book."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from valuation.errors import RunError
from valuation.numerics.arrays import Floats, Ints
from valuation.store import schema
from valuation.store.bulk import prepare_insert
from valuation.store.database import Store
from valuation.store.partitions import VALUE_STAGE, Mark, commit_with_mark
from valuation.store.runs import RunHandle, lock_run

RESERVE_STAGE = "reserve"

_DOUBLES = "<f8"

Rows = Sequence[Mapping[str, Any]]


@dataclass(frozen=True, eq=False, kw_only=True)
class LedgerPart:
    """What some policies add to a block. `rows` turns the block's total into its scenarios."""

    block: int
    parts: int  # that make up the book
    ledger: Floats
    errors: Floats  # with model points, draws of their error; kept until the tails are known
    rows: Callable[[Floats], pa.Table]


def rejected_rows(store: Store, run: RunHandle, start: int, stop: int) -> Ints:
    """The rows of the inforce, from `start` up to `stop`, that the valuation stage rejected."""
    table = schema.rejections.c
    query = sa.select(table.inforce_row).where(
        table.run_key == run.key, table.inforce_row >= start, table.inforce_row < stop
    )
    return np.array(store.read(lambda connection: connection.scalars(query).all()), dtype=np.int64)


def valued_figures(
    store: Store, run: RunHandle, start: int, stop: int, names: Sequence[str]
) -> tuple[Ints, Floats]:
    """The valued rows from `start` up to `stop`, rising, and their figures (rows, names)."""
    table = schema.policies.c
    query = sa.select(table.inforce_row, *(table[name] for name in names)).where(
        table.run_key == run.key, table.inforce_row >= start, table.inforce_row < stop
    )

    def read(connection: sa.Connection) -> list[tuple[Any, ...]]:
        lock_run(connection, run, shared=True)
        return list(map(tuple, connection.execute(query.order_by(table.inforce_row))))

    found = np.array(store.read(read), dtype=float).reshape(-1, 1 + len(names))
    return found[:, 0].astype(np.int64), found[:, 1:]


def commit_ledger(store: Store, run: RunHandle, mark: Mark, part: LedgerPart) -> bool:
    """Add `part` with its mark, exactly once. The last part replaces the ledger with its rows."""
    table, key = schema.ledgers, {"run_key": run.key, "block": part.block}
    dialect = sqlite if store.location.file else postgresql
    this = (table.c.run_key == run.key) & (table.c.block == part.block)

    def add(connection: sa.Connection) -> None:
        empty = dialect.insert(table).values(parts=0, contents=b"", **key)
        connection.execute(empty.on_conflict_do_nothing())
        stored = sa.select(table.c.parts, table.c.contents).where(this).with_for_update()
        parts, contents = connection.execute(stored).one()
        total = np.concatenate([part.errors.ravel(), part.ledger.ravel()])
        if parts:
            total += np.frombuffer(contents, _DOUBLES)
        if parts + 1 == part.parts:
            total, ledger = np.split(total, [part.errors.size])
            rows = part.rows(ledger.reshape(part.ledger.shape))
            prepare_insert(store, schema.scenarios, rows, {"run_key": run.key})(connection)
        contents = total.astype(_DOUBLES, copy=False).tobytes()
        connection.execute(table.update().where(this).values(parts=parts + 1, contents=contents))

    return commit_with_mark(store, run, mark, [add], started=time.perf_counter())


def stored_losses(
    store: Store, run: RunHandle, *, scenarios: Ints, blocks: int, points: int | None
) -> dict[str, Floats]:
    """Each column of losses, in the order of `scenarios`.

    Raises RunError unless each holds all the model `points`, or without any every valued policy.
    """
    table, marks = schema.scenarios, schema.partitions.c
    names = [each.name for each in table.c if each.name.endswith("_loss")]
    losses = sa.select(*(table.c[name] for name in names)).where(table.c.run_key == run.key)
    losses = losses.order_by(table.c.scenario)
    counts = sa.select(marks.stage, sa.func.sum(marks.policies_valued))
    counts = counts.where(marks.run_key == run.key).group_by(marks.stage)
    rows, totals = store.read(lambda on: (on.execute(losses).all(), on.execute(counts).all()))
    policies = {stage: int(count) for stage, count in totals}
    wanted = policies[VALUE_STAGE] if points is None else points
    if len(rows) != len(scenarios) or policies[RESERVE_STAGE] != wanted * blocks:
        raise RunError(
            f"{wanted:,} policies were {'valued' if points is None else 'chosen'}, but "
            f"{policies[RESERVE_STAGE] // blocks:,} projected, along {len(rows):,} of "
            f"{len(scenarios):,} scenarios"
        )
    columns = np.array([tuple(row) for row in rows])[scenarios.argsort().argsort()].T
    return dict(zip(names, columns, strict=True))


def stored_errors(store: Store, run: RunHandle, block: int) -> Floats:
    """The sum of a finished block's `LedgerPart.errors`, flat."""
    query = sa.select(schema.ledgers.c.contents).filter_by(run_key=run.key, block=block)
    return np.frombuffer(store.read(lambda on: on.scalar(query)) or b"", _DOUBLES)


def has_reserves(store: Store, run: RunHandle) -> bool:
    query = sa.select(sa.exists().where(schema.reserves.c.run_key == run.key))
    return bool(store.read(lambda connection: connection.scalar(query)))


def store_reserves(
    store: Store, run: RunHandle, *, tails: Rows, volatilities: Rows, points: Rows
) -> None:
    """All at once, in place of the ledgers. A second client of the run finds the same rows."""
    dialect = sqlite if store.location.file else postgresql
    tables = {
        schema.reserves: tails,
        schema.volatilities: volatilities,
        schema.model_points: points,
    }

    def write(connection: sa.Connection) -> None:
        lock_run(connection, run, shared=True)
        for table, rows in tables.items():
            if rows:
                insert = dialect.insert(table).on_conflict_do_nothing()
                connection.execute(insert, [{"run_key": run.key, **row} for row in rows])
        connection.execute(schema.ledgers.delete().filter_by(run_key=run.key))

    store.write(write)
