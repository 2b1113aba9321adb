"""The client's side of a run: plan, hand out what the store lacks, and complete."""

import hashlib
import json
import logging
import math
import secrets
import shlex
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from typing import Any

from valuation.errors import InputError, RunError, ValuationError
from valuation.inputs import Plan, Setup, plan_inforce, setup_to_json
from valuation.run.cluster.driver import Cluster
from valuation.run.cluster.remote import package_version
from valuation.run.reserve import ReserveTask, take_tails
from valuation.run.reserve_plan import ReservePlan, plan_reserve
from valuation.run.reserve_points import OfferTask, choose_points
from valuation.run.shares import earlier_run, new_shares_note
from valuation.run.tasks import ValueTask
from valuation.store.database import Store
from valuation.store.location import Location
from valuation.store.partitions import VALUE_STAGE, finished_partitions
from valuation.store.queries import StoredRun
from valuation.store.reserves import RESERVE_STAGE, has_reserves
from valuation.store.runs import (
    NOT_FINGERPRINTED,
    NewRun,
    RunHandle,
    begin_run,
    complete_run,
    fail_run,
)
from valuation.store.shares import count_set_today

# Called with a label, the partitions that are done, and their number.
Progress = Callable[[str, int, int], None]

log = logging.getLogger("valuation")

# Below this, a worker's own cohort tables cost more than sharing the policies saves.
_SMALLEST_SHARE = 2_000
_LONGEST_RUN_ID = 200


def run_job(
    setup: Setup,
    location: Location,
    cluster: Cluster,
    *,
    run_id: str | None,
    timeout: float,
    progress: Progress,
) -> tuple[Store, str]:
    """Value the book, or what is left of it. Returns the store and the run's id."""
    started = time.perf_counter()
    run_id = _checked(str(run_id)) if run_id is not None else new_run_id(str(setup.valuation_date))
    earlier = earlier_run(setup, location)
    plan = plan_inforce(setup, cluster.map)
    reserve = plan_reserve(setup, plan, cluster.map)
    store = Store.open(location, create=True)
    if size := smaller_partitions(plan, threads := cluster.ready()):
        setup = replace(setup, partition_size=size)
        plan = plan_inforce(setup, cluster.map)
    run = begin_run(store, _new_run(run_id, setup, plan, reserve, earlier))
    with _failure_recorded(cluster, store, run):
        if run.partition_size != setup.partition_size:  # a resumed run keeps its partitions
            plan = plan_inforce(replace(setup, partition_size=run.partition_size), cluster.map)
        for note in notes(setup, plan, reserve):
            log.info("Note: %s", note)
        log.info("Run %s: %s policies, into %s", run_id, f"{plan.rows:,}", location)
        planned = time.perf_counter()
        store.patience = timeout
        task = ValueTask(setup, location, run, timeout, earlier)
        project = ReserveTask(setup, reserve, location, run, timeout) if reserve else None
        if project and threads > len(plan.partitions):  # a worker would be idle meanwhile
            cluster.start(project.warm_up, plan.partitions[0])
        run_stage(cluster, store, run, VALUE_STAGE, task, plan.partitions, progress)
        valued = time.perf_counter()
        timings = {"plan": planned - started, "value": valued - planned}
        if project:
            _project(cluster, store, project, plan, progress)
            timings[RESERVE_STAGE] = time.perf_counter() - valued
        timings["total"] = time.perf_counter() - started
        complete_run(store, run, {name: round(each, 3) for name, each in timings.items()})
    if setup.risk_benefit and (count := count_set_today(store, run_id)):
        log.info("Note: %s", new_shares_note(count, run_id))
    return store, run_id


def _project(
    cluster: Cluster, store: Store, task: ReserveTask, plan: Plan, progress: Progress
) -> None:
    setup, run, points = task.setup, task.run, None
    if has_reserves(store, run):
        return
    if count := setup.reserve.model_points:
        points = choose_points(
            cluster, OfferTask(setup, task.location, run, task.timeout, count), plan
        )
    run_stage(cluster, store, run, RESERVE_STAGE, task, task.plan.pieces(plan, points), progress)
    take_tails(store, run, setup, task.plan, points)


def run_stage(
    cluster: Cluster,
    store: Store,
    run: RunHandle,
    stage: str,
    task: Callable[[Any], None],
    partitions: Sequence[Any],
    progress: Progress,
) -> None:
    """Run `task` on each partition that has no mark. The task commits the mark, by position."""
    finished = finished_partitions(store, run, stage)
    if finished:
        log.info("%d of %d partitions are already stored", len(finished), len(partitions))
    left = [each for number, each in enumerate(partitions) if number not in finished]
    progress(stage, len(finished), len(partitions))
    with closing(cluster.completed(task, left)) as results:
        for done, _ in enumerate(results, len(finished) + 1):
            progress(stage, done, len(partitions))


def smaller_partitions(plan: Plan, threads: int) -> int | None:
    """The partition size that spreads a small book over idle threads; None if there are none."""
    shares = min(threads, plan.rows // _SMALLEST_SHARE)
    return math.ceil(plan.rows / shares) if shares > len(plan.partitions) else None


def notes(setup: Setup, plan: Plan, reserve: ReservePlan | None = None) -> list[str]:
    """What users should know about how their files were understood."""
    return [*setup.notes, *plan.notes, *(reserve.notes if reserve else ())]


def new_run_id(prefix: str) -> str:
    return f"{prefix}-{secrets.token_hex(4)}"


def _checked(run_id: str) -> str:
    if not run_id.strip() or not run_id.isprintable() or len(run_id) > _LONGEST_RUN_ID:
        raise InputError(f"a run id is 1 to {_LONGEST_RUN_ID} printable characters")
    return run_id


def _new_run(
    run_id: str, setup: Setup, plan: Plan, reserve: ReservePlan | None, earlier: StoredRun | None
) -> NewRun:
    # The configuration holds the content of the small files, so only the large need their hashes.
    settings = {
        key: each for key, each in setup.configuration.items() if key not in NOT_FINGERPRINTED
    }
    hashes = plan.input_hashes
    if reserve:  # whose stored sums also follow the order of the indices
        hashes, settings["indices"] = hashes | reserve.input_hashes, setup.market.indices
    if earlier:  # another run may since have taken its id
        settings["shares"] = earlier.started_at.isoformat()
    inputs = json.dumps([settings, hashes], sort_keys=True)
    return NewRun(
        run_id=run_id,
        valuation_date=setup.valuation_date,
        package_version=package_version(),
        fingerprint=hashlib.sha256(inputs.encode()).hexdigest(),
        policies_read=plan.rows,
        partitions=len(plan.partitions),
        partition_size=setup.partition_size,
        segments=list(setup.segments),
        configuration=setup.configuration,
        input_hashes=setup.input_hashes | hashes,
        setup=setup_to_json(setup),
    )


@contextmanager
def _failure_recorded(cluster: Cluster, store: Store, run: RunHandle) -> Iterator[None]:
    resume = f"To resume, run the same command with --run-id {shlex.quote(run.run_id)}"
    try:
        yield
    except BaseException as error:
        cause = "interrupted" if isinstance(error, KeyboardInterrupt) else str(error)
        cluster.stop()  # first, as a worker may hold the store's lock
        store.patience = store.lock_patience = 0.0
        with suppress(ValuationError):  # the store may be what failed
            fail_run(store, run, cause or type(error).__name__)
        if isinstance(error, ValuationError):
            raise RunError(f"{cause}\n{resume}") from None
        log.warning(resume)
        raise
