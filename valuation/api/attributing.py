"""What moved the hedge target, or the market risk benefit, between two stored runs."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

import pandas as pd

from valuation.api.reading import StoreUrl, caption_of, open_run
from valuation.errors import InputError
from valuation.inputs.experience import ReasonsLike, ReturnsLike
from valuation.risk.attribution.revaluation import ALL_STEPS, STEPS
from valuation.risk.attribution.roll_forward import LINES
from valuation.run.attribution import (
    HEDGE_TARGET,
    MATURITY,
    OTHER,
    RISK_BENEFIT,
    Attribution,
    Completed,
    Question,
)
from valuation.run.cluster.driver import open_cluster
from valuation.run.defaults import TIMEOUT
from valuation.store.database import Store
from valuation.store.queries import StoredRun, find_run, list_runs, listing

if TYPE_CHECKING:
    from distributed import Client

# Up to this many policies are revalued in about the time that local workers take to start.
_POLICIES_IN_PROCESS = 10_000
_REASON = "exit_reason"


def attribute(
    since: str | None = None,
    *,
    by: str | Sequence[str] = (),
    index_returns: ReturnsLike | None = None,
    exit_reasons: ReasonsLike | None = None,
    policies: str | None = None,
    measure: str = HEDGE_TARGET,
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
    and residual, which add up to closing. With `index_returns`, by index or in a file, there is
    also transactions. `by` takes product, any segment, and exit_reason: maturity, other, or a
    policy's own in `exit_reasons`. `policies` names a step, and lists the policies behind it.

    `measure="market_risk_benefit"` gives that column instead, rolled forward through issuances,
    interest, attributed_fees, benefit_payments, rates, equity_markets, volatility, behaviour,
    assumptions, own_credit and residual.

    By default the runs are the latest complete one and the one before it. `attrs` holds `since`,
    `run_id`, `notes`, and the `exits` by reason. The other arguments are those of `value`.
    """
    names = [name.strip() for name in (by.split(",") if isinstance(by, str) else by)]
    names = list(dict.fromkeys(filter(None, names)))
    segments = [name for name in names if name not in ("product", _REASON)]
    added = {"reclassified": bool(segments), "transactions": index_returns is not None}
    steps = [step for step in ALL_STEPS if step in STEPS or added[step]]
    measure = str(measure).replace("-", "_")
    if measure == RISK_BENEFIT:
        steps = [line for line in LINES if added.get(line, True)]
        if _REASON in names:
            raise InputError(f"the roll-forward has no line of exits to split by {_REASON}")
    elif measure != HEDGE_TARGET:
        raise InputError(
            f"there is no measure {measure}; there are: {HEDGE_TARGET}, {RISK_BENEFIT}"
        )
    if policies is not None and policies not in steps:
        needs = {
            "reclassified": " without --by a segment",
            "transactions": " without --index-returns" * (measure == HEDGE_TARGET),
        }
        raise InputError(
            f"there is no step {policies}{needs.get(policies, '')}; the steps are: {listing(steps)}"
        )
    opened, later = open_run(store, run_id)
    earlier = _run_before(opened, later) if since is None else find_run(opened, since)
    if earlier.valuation_date > later.valuation_date:
        raise InputError(
            f"run {earlier.run_id} ({earlier.valuation_date}) is after run {later.run_id} "
            f"({later.valuation_date}): --since takes the earlier one, and --run-id the later"
        )
    opened.patience = timeout
    found = Attribution(
        opened, (earlier, later), Question(segments, policies, index_returns, exit_reasons, measure)
    )
    small = later.policies_valued <= _POLICIES_IN_PROCESS
    with ExitStack() as stack:
        completed: Completed = lambda task, items: enumerate(map(task, items))  # noqa: E731
        if not small or (workers, scheduler, client) != (None, None, None):
            cluster = stack.enter_context(
                open_cluster(client=client, scheduler=scheduler, workers=workers, timeout=timeout)
            )
            cluster.ready()
            completed = cluster.completed
        found.complete(completed, progress or (lambda *_: None))
    exits = _exits(found) if measure == HEDGE_TARGET else {}
    if policies is None:
        frame = _by_step(found, names, segments, steps, list(exits))
    else:
        frame = _by_policy(found, segments, policies)
    frame.columns = [*frame.columns[:-1], measure]
    frame.attrs = {
        "since": earlier.run_id,
        "since_date": str(earlier.valuation_date),
        "run_id": later.run_id,
        "valuation_date": str(later.valuation_date),
        "notes": found.notes(),
        "run_notes": list(caption_of(opened, later).notes),
        "exits": exits,
    }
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


def _exits(found: Attribution) -> dict[str, float]:
    totals = defaultdict(float, {MATURITY: 0.0})
    for steps in found.postings.sums.values():
        for reason, amount in steps["exits"].items():
            totals[reason] += amount
    return {each: totals[each] for each in [*sorted(totals.keys() - {OTHER}), OTHER]}


def _by_step(
    found: Attribution, names: list[str], segments: list[str], steps: list[str], reasons: list[str]
) -> pd.DataFrame:
    """Every group has every row."""
    keys, by_reason = [name for name in names if name != _REASON], _REASON in names
    labels = list(found.groups)
    totals = defaultdict[tuple[str, ...], Counter[tuple[str, str]]](Counter)
    for (product, group), amounts in sorted(found.postings.sums.items()):
        values = dict(zip(segments, labels[group], strict=True)) | {"product": product}
        total = totals[tuple(values[name] for name in keys)]
        for step, parts in amounts.items():
            total.update({(step, ""): sum(parts.values())})
            total.update({(step, reason): each for reason, each in parts.items() if reason})
    lines = [
        (step, reason)
        for step in steps
        for reason in (reasons if by_reason and step == "exits" else [""])
    ]
    groups = sorted(totals) if keys else [()]
    rows = [(*key, *line, float(totals[key][line])) for key in groups for line in lines]
    frame = pd.DataFrame(rows, columns=[*map(_column, keys), "step", _REASON, "hedge_target"])
    return frame if by_reason else frame.drop(columns=_REASON)


def _by_policy(found: Attribution, segments: list[str], step: str) -> pd.DataFrame:
    listed = found.postings.policies()
    labels = pd.DataFrame(list(found.groups), columns=list(map(_column, segments)))
    own = labels.take(listed["group"].to_numpy()).reset_index(drop=True)
    frame = pd.concat([listed[["policy_id", "product"]], own], axis=1).assign(step=step)
    if step == "exits":
        frame[_REASON] = listed[_REASON]
    return frame.assign(hedge_target=listed["amount"])


def _column(segment: str) -> str:
    return (
        f"segment_{segment}"
        if segment in ("policy_id", "step", HEDGE_TARGET, RISK_BENEFIT)
        else segment
    )
