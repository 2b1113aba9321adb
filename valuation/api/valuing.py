"""Check a book, value it, and write samples to start from."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from valuation.api.reading import caption_of, run_totals
from valuation.api.stores import StoreUrl, locate
from valuation.errors import InputError
from valuation.inputs import DateLike, RunFileLike, load_run_file, plan_inforce
from valuation.run.census import take_census
from valuation.run.cluster.driver import open_cluster
from valuation.run.defaults import DEMO_FOLDER, DEMO_POLICIES, REPORT_FILE, TIMEOUT
from valuation.run.job import new_run_id, notes, run_job
from valuation.run.reserve_plan import plan_reserve
from valuation.run.shares import earlier_run
from valuation.store.database import Store
from valuation.store.queries import StoredRun, find_run, stream_view
from valuation.store.sampling_error import total_standard_error

if TYPE_CHECKING:
    from distributed import Client


_MOST_SHOCKED_IN_DEMO = 100_000  # its shocks triple the time of a run
_DEMO_MARKER = ".valuation-demo"  # only a folder that has this is ever written over


@dataclass(frozen=True, eq=False)
class RunSummary:
    """A complete run. `totals` has a row for each product; `store` shows no password."""

    run_id: str
    store: str
    valuation_date: date
    policies_read: int
    policies_valued: int
    policies_rejected: int
    totals: pd.DataFrame
    reserves: pd.DataFrame | None = None  # a row for each level, where the run has scenarios
    standard_error: float | None = None  # of the total hedge target, where policies were simulated
    volatilities: pd.DataFrame | None = None  # of the scenarios, realised and implied, by index


@dataclass(frozen=True, eq=False)
class BookCheck:
    """What a run would do. `rejected` holds the first 10,000 of the rejected policies."""

    store: str
    valuation_date: date
    policies_read: int
    policies_rejected: int
    partitions: int
    shocks: int
    methods: pd.DataFrame  # product, model, method, policies
    rejected: pd.DataFrame  # inforce_row, policy_id, reason
    notes: tuple[str, ...]
    readings: tuple[str, ...] = ()  # the curve and each mortality table as read, for people


def value(
    run_file: RunFileLike,
    *,
    inforce: Any = None,
    valuation_date: DateLike = None,
    shares_from: str | None = None,
    store: StoreUrl = None,
    run_id: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: "Client | None" = None,
    timeout: float = TIMEOUT,
    progress: Callable[[str, int, int], None] | None = None,
) -> RunSummary:
    """Value a book and store the results, as `valuation run` does.

    `run_file` is a path, or a mapping with a run file's content. `inforce`, a path or a pandas or
    Arrow table, `valuation_date` and `shares_from` replace its own. The id of an unfinished run
    resumes it.

    Work goes to an existing Dask `client`, to a `scheduler`, or else to `workers` local processes.
    `timeout` is the seconds to wait for a scheduler, a worker or a database that has gone.
    `progress` is called with the stage, the partitions done and their number.

    Raises InputError if nothing was stored, and RunError if the run could not finish.
    """
    setup = load_run_file(
        run_file, inforce=inforce, valuation_date=valuation_date, shares_from=shares_from
    )
    location = locate(store, setup.store)
    with open_cluster(client=client, scheduler=scheduler, workers=workers, timeout=timeout) as on:
        opened, run_id = run_job(
            setup, location, on, run_id=run_id, timeout=timeout, progress=progress or _silent
        )
    run = find_run(opened, run_id)
    return RunSummary(
        run_id=run.run_id,
        store=str(location),
        valuation_date=run.valuation_date,
        policies_read=run.policies_read,
        policies_valued=run.policies_valued,
        policies_rejected=run.policies_rejected,
        totals=caption_of(opened, run).stamp(run_totals(opened, run, "product")),
        reserves=_view(opened, run, "reserves") if setup.scenarios else None,
        volatilities=_view(opened, run, "path_volatilities") if setup.scenarios else None,
        standard_error=total_standard_error(opened, run),
    )


def _view(store: Store, run: StoredRun, name: str) -> pd.DataFrame:
    (page,) = stream_view(store, run, name)
    return caption_of(store, run).stamp(page.drop_columns("run_id").to_pandas())


def _silent(stage: str, done: int, total: int) -> None:
    pass


def check(
    run_file: RunFileLike,
    *,
    inforce: Any = None,
    valuation_date: DateLike = None,
    shares_from: str | None = None,
    store: StoreUrl = None,
) -> BookCheck:
    """Validate the run file, every policy and the store. Nothing is priced or written."""
    setup = load_run_file(
        run_file, inforce=inforce, valuation_date=valuation_date, shares_from=shares_from
    )
    location = locate(store, setup.store)
    Store(location).require_usable()
    earlier_run(setup, location)
    plan = plan_inforce(setup)
    reserve = plan_reserve(setup, plan)
    census = take_census(setup, plan)
    methods = [
        (product, setup.products[product].model.kind, method, count)
        for (product, method), count in sorted(census.methods.items())
    ]
    return BookCheck(
        store=str(location),
        valuation_date=setup.valuation_date,
        policies_read=plan.rows,
        policies_rejected=census.rejected_count,
        partitions=len(plan.partitions),
        shocks=len(setup.shocks.names) if setup.shocks else 0,
        methods=pd.DataFrame(methods, columns=["product", "model", "method", "policies"]),
        rejected=census.rejected.to_pandas().rename(columns={"row": "inforce_row"}),
        notes=tuple(notes(setup, plan, reserve)),
        readings=setup.readings,
    )


def demo(
    folder: str | os.PathLike[str] = DEMO_FOLDER,
    *,
    policies: int = DEMO_POLICIES,
    mix: str = "demo",
    store: StoreUrl = None,
    workers: int | None = None,
    client: "Client | None" = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> RunSummary:
    """Write a sample book into `folder`, the same each time, value it, and put its report there.

    A book of over 100,000 policies is valued without shocks and key rates.
    """
    from valuation.api.reporting import write_report
    from valuation.samples import write_book

    marker = Path(folder) / _DEMO_MARKER
    patterns = ("*.toml", "*.csv", "*.parquet", REPORT_FILE)
    inputs = (file for pattern in patterns for file in marker.parent.glob(pattern))
    if not marker.exists() and (found := next(inputs, None)):
        raise InputError(f"{folder} holds {found.name}, which is not a demo's: choose a new folder")
    small = policies <= _MOST_SHOCKED_IN_DEMO
    run_file = write_book(folder, policies, mix=mix, shocks=small, key_rates=small)
    marker.touch()
    run_id = new_run_id("demo")
    summary = value(
        run_file, store=store, run_id=run_id, workers=workers, client=client, progress=progress
    )
    write_report(Path(folder) / REPORT_FILE, store=locate(store), run_id=run_id)
    return summary


def init(folder: str | os.PathLike[str]) -> Path:
    """Write a commented starter run file with sample inputs, and return its path."""
    from valuation.samples import write_starter

    return write_starter(folder)
