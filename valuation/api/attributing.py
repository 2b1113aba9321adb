"""What moved the hedge target between two stored runs."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from valuation.api.reading import StoreUrl, open_run
from valuation.errors import InputError
from valuation.risk.attribution.revaluation import STEPS
from valuation.run.attribution import Completed, attribute_runs
from valuation.run.cluster.driver import open_cluster
from valuation.run.defaults import TIMEOUT
from valuation.store.database import Store
from valuation.store.queries import StoredRun, find_run, list_runs, listing

if TYPE_CHECKING:
    from distributed import Client

# Up to this many policies are revalued in about the time that local workers take to start.
_POLICIES_IN_PROCESS = 10_000


def attribute(
    since: str | None = None,
    *,
    by: str | Sequence[str] = (),
    store: StoreUrl = None,
    run_id: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: "Client | None" = None,
    timeout: float = TIMEOUT,
    progress: Callable[[str, int, int], None] | None = None,
) -> pd.DataFrame:
    """The `hedge_target` in each `step` from the run `since` to the run `run_id`.

    The steps are opening, time, index_moves, rates, volatility, assumptions, new_business, exits
    and residual, which add up to closing. `by="product"` gives them for each product. By default
    the runs are the latest complete one and the one before it; `attrs` holds `since`, `run_id` and
    `notes`. No input file is read. The other arguments are those of `value`.
    """
    names = [name.strip() for name in (by.split(",") if isinstance(by, str) else by)]
    if unknown := [name for name in names if name not in ("product", "")]:
        raise InputError(f"an attribution has no grouping {unknown[0]}; it has: product")
    opened, later = open_run(store, run_id)
    earlier = _run_before(opened, later) if since is None else find_run(opened, since)
    if earlier.valuation_date > later.valuation_date:
        raise InputError(
            f"run {earlier.run_id} ({earlier.valuation_date}) is after run {later.run_id} "
            f"({later.valuation_date}): --since takes the earlier one, and --run-id the later"
        )
    opened.patience = timeout
    small = later.policies_valued <= _POLICIES_IN_PROCESS
    with ExitStack() as stack:
        completed: Completed = lambda task, items: enumerate(map(task, items))  # noqa: E731
        if not small or (workers, scheduler, client) != (None, None, None):
            cluster = stack.enter_context(
                open_cluster(client=client, scheduler=scheduler, workers=workers, timeout=timeout)
            )
            cluster.ready()
            completed = cluster.completed
        found = attribute_runs(opened, (earlier, later), completed, progress or (lambda *_: None))
    frame = _frame(found.steps, by_product="product" in names)
    frame.attrs = {"since": earlier.run_id, "run_id": later.run_id, "notes": found.notes}
    return frame


def _run_before(store: Store, later: StoredRun) -> StoredRun:
    runs = list_runs(store)
    before = [
        ((run.valuation_date, run.finished_at), run)
        for run in runs
        if run.finished_at and later.finished_at
        if (run.valuation_date, run.finished_at) < (later.valuation_date, later.finished_at)
    ]
    if not before:
        held = listing([f"{run.run_id} ({run.status}, {run.valuation_date})" for run in runs])
        raise InputError(
            f"there is no complete run before {later.run_id} in {store.location}; "
            f"its runs are: {held}"
        )
    return max(before, key=lambda pair: pair[0])[1]


def _frame(steps: dict[str, list[float]], *, by_product: bool) -> pd.DataFrame:
    money = np.array(list(steps.values())).reshape(len(steps), len(STEPS))
    if not by_product:
        return pd.DataFrame({"step": STEPS, "hedge_target": money.sum(axis=0)})
    products = [product for product in steps for _ in STEPS]
    return pd.DataFrame(
        {"product": products, "step": STEPS * len(steps), "hedge_target": money.ravel()}
    )
