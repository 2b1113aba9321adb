"""One `valuation run` as a user starts it, with what it recorded of itself."""

import json
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import sqlalchemy as sa

from benchmarks.timing import time_python
from valuation.store.location import Location


@dataclass(frozen=True, eq=False)
class Run:
    run_file: Path
    store: str
    policies: int
    seconds: float  # from the start of the process to its exit
    stages: dict[str, float]  # seconds to `plan`, to `value`, and their `total`
    partitions: pd.DataFrame  # policies_valued, read_seconds, price_seconds, write_seconds
    client_memory: int
    worker_memory: list[int]


def time_run(
    run_file: Path, policies: int, store: str, workers: int, environment: Mapping[str, str]
) -> Run:
    """Runs into an empty store, and fails unless every policy is accounted for there."""
    command = ["-m", "valuation", "run", run_file, "--workers", workers]
    # Not as a flag, which would show a password to every user of the machine.
    process = time_python(command, run_file.parent, {**environment, "VALUATION_STORE": store})
    (run,) = query(store, "SELECT * FROM runs").itertuples()
    (stored,) = query(store, "SELECT COUNT(*) AS n FROM policy_results")["n"]
    accounted = run.policies_valued + run.policies_rejected
    if not policies == run.policies_read == accounted or stored != run.policies_valued:
        raise RuntimeError(
            f"of {policies} policies, {run.policies_read} were read, {run.policies_valued} valued, "
            f"{run.policies_rejected} rejected and {stored} stored"
        )
    return Run(
        run_file=run_file,
        store=store,
        policies=policies,
        seconds=process.seconds,
        stages=json.loads(run.timings) if isinstance(run.timings, str) else run.timings,
        partitions=query(store, "SELECT * FROM stored_partitions WHERE stage = 'value'"),
        client_memory=process.memory,
        worker_memory=process.child_memory[:workers],
    )


def query(store: str, sql: str) -> pd.DataFrame:
    with _engine(store).connect() as connection:
        return pd.read_sql(sa.text(sql), connection)


@contextmanager
def scratch_schema(url: str) -> Iterator[str]:
    """The URL of a new PostgreSQL schema, which is dropped afterwards."""
    name, engine = f"benchmark_{uuid.uuid4().hex}", _engine(url)
    with engine.begin() as connection:
        connection.execute(sa.schema.CreateSchema(name))
    try:
        within = engine.url.update_query_dict({"options": f"-csearch_path={name}"})
        yield within.render_as_string(hide_password=False)
    finally:
        with engine.begin() as connection:
            connection.execute(sa.schema.DropSchema(name, cascade=True))


def _engine(store: str) -> sa.Engine:
    return sa.create_engine(Location.choose(store).url, poolclass=sa.NullPool)
