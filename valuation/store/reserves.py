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


@dataclass(frozen=True, eq=False, kw_only=True)
class LedgerPart:
    """What some policies add to a block. `rows` turns the block's total into its scenarios."""

    block: int
    parts: int  # that make up the book
    ledger: Floats
    rows: Callable[[Floats], pa.Table]


def rejected_rows(store: Store, run: RunHandle, start: int, stop: int) -> Ints:
    """The rows of the inforce, from `start` up to `stop`, that the valuation stage rejected."""
    table = schema.rejections.c
    query = sa.select(table.inforce_row).where(
        table.run_key == run.key, table.inforce_row >= start, table.inforce_row < stop
    )
    return np.array(store.read(lambda connection: connection.scalars(query).all()), dtype=np.int64)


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
        total = part.ledger
        if parts:
            total = total + np.frombuffer(contents, _DOUBLES).reshape(total.shape)
        if parts + 1 < part.parts:
            contents = total.astype(_DOUBLES, copy=False).tobytes()
            connection.execute(
                table.update().where(this).values(parts=parts + 1, contents=contents)
            )
            return
        connection.execute(table.delete().where(this))
        prepare_insert(store, schema.scenarios, part.rows(total), {"run_key": run.key})(connection)

    return commit_with_mark(store, run, mark, [add], started=time.perf_counter())


def stored_losses(
    store: Store, run: RunHandle, *, scenarios: int, blocks: int
) -> dict[str, Floats]:
    """Each column of losses, once every valued policy is known to be in every scenario."""
    table, marks = schema.scenarios, schema.partitions.c
    names = [each.name for each in table.c if each.name.endswith("_loss")]
    losses = sa.select(*(table.c[name] for name in names)).where(table.c.run_key == run.key)
    counts = sa.select(marks.stage, sa.func.sum(marks.policies_valued))
    counts = counts.where(marks.run_key == run.key).group_by(marks.stage)
    rows, totals = store.read(lambda on: (on.execute(losses).all(), on.execute(counts).all()))
    policies = {stage: int(count) for stage, count in totals}
    if len(rows) != scenarios or policies[RESERVE_STAGE] != policies[VALUE_STAGE] * blocks:
        raise RunError(
            f"{policies[VALUE_STAGE]:,} policies were valued, but "
            f"{policies[RESERVE_STAGE] // blocks:,} projected, along {len(rows):,} of "
            f"{scenarios:,} scenarios"
        )
    return dict(zip(names, np.array([tuple(row) for row in rows]).T, strict=True))


def store_reserves(store: Store, run: RunHandle, rows: Sequence[Mapping[str, Any]]) -> None:
    """A row for each level. A run that is taken up again finds the same ones."""
    dialect = sqlite if store.location.file else postgresql
    insert = dialect.insert(schema.reserves).on_conflict_do_nothing()

    def write(connection: sa.Connection) -> None:
        lock_run(connection, run, shared=True)
        connection.execute(insert, [{"run_key": run.key, **row} for row in rows])

    store.write(write)
