"""A run's life in the store: begun or resumed, then failed or complete, and at last deleted."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from valuation.errors import InputError, RunError
from valuation.risk.isolation import PRICING_FAILED
from valuation.store import schema
from valuation.store.database import Store
from valuation.urls import hide_secrets

# Settings that say where things are, or how work is cut, and so cannot change a result.
NOT_FINGERPRINTED = ("store", "partition_size", "inforce", "scenarios")

_runs = schema.runs


@dataclass(frozen=True)
class RunHandle:
    key: int
    run_id: str
    partition_size: int
    started_at: datetime  # tells this run from one with the same key in another store


@dataclass(frozen=True, kw_only=True)
class NewRun:
    """A run can be resumed only with the same `fingerprint` and `package_version`."""

    run_id: str
    valuation_date: date
    package_version: str
    fingerprint: str
    policies_read: int
    partitions: int
    partition_size: int
    segments: list[str]
    configuration: dict[str, Any]
    input_hashes: dict[str, str]
    setup: str


def now() -> datetime:
    """UTC with no zone, which both databases store alike."""
    return datetime.now(UTC).replace(tzinfo=None)


def begin_run(store: Store, new: NewRun) -> RunHandle:
    """Record a new run, or take up the one with its id if the inputs are the same."""
    values = vars(new)
    dialect = sqlite if store.location.file else postgresql
    insert = dialect.insert(_runs).values(status="running", started_at=now(), **values)

    def begin(connection: sa.Connection) -> RunHandle:
        connection.execute(insert.on_conflict_do_nothing())
        stored = connection.execute(_runs.select().where(_runs.c.run_id == new.run_id)).one()
        if changes := _changes(stored._asdict(), values):
            resume = "Restore the inputs to resume it, or use"
            advice = "Use" if stored.status == "complete" else resume
            raise InputError(
                f"run {new.run_id} is already in the store ({stored.status}), and since then "
                f"{'; '.join(changes)}. {advice} another --run-id"
            )
        failed = (_runs.c.run_key == stored.run_key) & (_runs.c.status == "failed")
        connection.execute(_runs.update().where(failed).values(status="running", error=None))
        return RunHandle(stored.run_key, stored.run_id, stored.partition_size, stored.started_at)

    return store.write(begin)


def _changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    if old["package_version"] != new["package_version"]:
        return [f"valuation changed from {old['package_version']} to {new['package_version']}"]
    if old["fingerprint"] == new["fingerprint"]:
        return []
    # The hashes name the inforce and the scenarios, and moving or cutting them changes nothing.
    changes = dict.fromkeys(
        f"{name} {_what_became_of(name, old[part], new[part])}"
        for part in ("configuration", "input_hashes")
        for name in sorted({*old[part], *new[part]})
        if old[part].get(name) != new[part].get(name) and name not in NOT_FINGERPRINTED
    )
    return list(changes)[:10] or ["the inputs changed"]


def _what_became_of(name: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    return "was added" if name not in old else "changed" if name in new else "was taken out"


def lock_run(connection: sa.Connection, run: RunHandle, *, shared: bool = False) -> str:
    """The run's status, with its row held until the transaction ends."""
    query = sa.select(_runs.c.status).where(
        _runs.c.run_key == run.key, _runs.c.started_at == run.started_at
    )
    status = connection.scalar(query.with_for_update(read=shared, key_share=shared))
    if status is None:
        raise RunError(
            f"run {run.run_id} is not in the store: either it was deleted, or the store's URL "
            "leads a worker to another database than it leads the client"
        )
    return str(status)


def fail_run(store: Store, run: RunHandle, error: str) -> None:
    unfinished = (_runs.c.run_key == run.key) & (_runs.c.status != "complete")
    update = _runs.update().where(unfinished).values(status="failed", error=hide_secrets(error))
    store.write(lambda connection: connection.execute(update))


def complete_run(store: Store, run: RunHandle, timings: Mapping[str, float]) -> None:
    """Check that every policy is accounted for, sum the totals, and let the views show the run."""

    def complete(connection: sa.Connection) -> str | None:
        if lock_run(connection, run) == "complete":
            return None
        if not _count_valued(connection, run) and (failure := _pricing_failure(connection, run)):
            # Nothing shows that the pricers work. If the run is resumed, they are tried again.
            _delete_rows(connection, run.key, keep=schema.runs)
            return failure
        for table in schema.metadata.sorted_tables:
            if "sums" in table.info:
                _sum_partitions(connection, table, run)
        connection.execute(
            _runs.update()
            .where(_runs.c.run_key == run.key)
            .values(
                status="complete",
                error=None,
                finished_at=now(),
                timings={**timings, **_task_seconds(connection, run)},
            )
        )
        return None

    if failure := store.write(complete):
        raise RunError(f"not one policy was valued, and {failure}")


def _pricing_failure(connection: sa.Connection, run: RunHandle) -> str | None:
    reason = schema.rejections.c.reason
    query = sa.select(reason).filter_by(run_key=run.key).where(reason.startswith(PRICING_FAILED))
    return connection.scalar(query.limit(1))


def _count_valued(connection: sa.Connection, run: RunHandle) -> int:
    query = sa.text(
        "SELECT policies_read, policies_valued, policies_rejected FROM runs WHERE run_id = :run_id"
    )
    read, valued, rejected = connection.execute(query, {"run_id": run.run_id}).one()
    if read != valued + rejected:
        raise RunError(
            f"{read:,} policies were read, but {valued:,} valued and {rejected:,} rejected"
        )
    return int(valued)


def _sum_partitions(connection: sa.Connection, table: sa.Table, run: RunHandle) -> None:
    sums = table.info["sums"]
    keys = [each for each in table.c if each.name not in (*sums, "partition_number")]
    parts = (table.c.run_key == run.key) & (table.c.partition_number != schema.WHOLE_BOOK)
    summed = (sa.func.sum(table.c[name]) for name in sums)
    query = sa.select(sa.literal(schema.WHOLE_BOOK), *keys, *summed).where(parts).group_by(*keys)
    names = ["partition_number", *(each.name for each in keys), *sums]
    connection.execute(table.insert().from_select(names, query))
    connection.execute(table.delete().where(parts))


def _task_seconds(connection: sa.Connection, run: RunHandle) -> dict[str, float]:
    marks, steps = schema.partitions.c, ("read", "price", "write")
    sums = (sa.func.sum(marks[f"{step}_seconds"]) for step in steps)
    query = sa.select(marks.stage, *sums).where(marks.run_key == run.key).group_by(marks.stage)
    return {
        f"{stage}_{step}": round(each, 3)
        for stage, *seconds in connection.execute(query)
        for step, each in zip(steps, seconds, strict=True)
    }


def delete_run(store: Store, run_id: str) -> None:
    """Remove a run and all that it stored, in one transaction."""

    def delete(connection: sa.Connection) -> None:
        query = sa.select(_runs.c.run_key).where(_runs.c.run_id == run_id)
        key = connection.scalar(query.with_for_update())
        if key is not None:
            _delete_rows(connection, key)

    store.write(delete)


def _delete_rows(connection: sa.Connection, key: int, keep: sa.Table | None = None) -> None:
    for table in schema.metadata.sorted_tables:
        if table is not keep:
            connection.execute(table.delete().where(table.c.run_key == key))
