"""How one policy's number arose."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from valuation.api.reading import StoreUrl, caption_of, open_run
from valuation.api.stores import locate
from valuation.api.unstored import log_notes, run_file_caption
from valuation.errors import InputError
from valuation.inputs import (
    DateLike,
    RawPolicy,
    RunFileLike,
    Setup,
    load_run_file,
    plan_inforce,
    read_partition,
    read_raw_policy,
    setup_from_json,
)
from valuation.risk.audit.explanation import Fact, explain_policy, facts
from valuation.risk.book import Batch, Book
from valuation.risk.states import restore_batch
from valuation.run.shares import earlier_run, with_shares
from valuation.store.database import Store
from valuation.store.lookup import find_policy, find_reasons
from valuation.store.queries import StoredRun, stored_setup
from valuation.store.shares import read_shares

_TYPES = {"section": "string", "item": "string", "year": "Int64", "value": float, "text": "string"}
_SAME_VALUE = 1e-8  # of the policy's size


def explain(
    policy_id: str,
    run_file: RunFileLike | None = None,
    *,
    inforce: Any = None,
    valuation_date: DateLike = None,
    store: StoreUrl = None,
    run_id: str | None = None,
) -> pd.DataFrame:
    """One policy of a stored run, or of `run_file` if one is given, from its inputs to its Greeks.

    A row is one `item` of a `section`, with a number in `value` or else `text`; decrements and
    cash flows also have a `year`. A rejected policy has the section `rejected`, and no figures.
    `inforce` is the path or table that takes, or took, the place of the run file's own.
    """
    policy_id = str(policy_id).strip()
    if run_file is None:
        if valuation_date is not None:
            raise InputError(
                "a stored run has its own valuation date: give a run file to change it"
            )
        opened, run = open_run(store, run_id)
        found, caption = _from_store(policy_id, inforce, opened, run), caption_of(opened, run)
    elif store is None and run_id is None:
        setup = load_run_file(run_file, inforce=inforce, valuation_date=valuation_date)
        log_notes(setup.notes)
        found = _from_run_file(policy_id, setup)
        caption = run_file_caption(run_file, setup.valuation_date)
    else:
        raise InputError("a policy comes from a run file or from a stored run: give only one")
    return caption.stamp(pd.DataFrame(list(found), columns=list(Fact._fields)).astype(_TYPES))


def _from_run_file(policy_id: str, setup: Setup) -> Iterator[Fact]:
    raw = read_raw_policy(setup, plan_inforce(setup), policy_id)
    yield from facts("source", {"policy_id": policy_id, **_origin(setup, raw)})
    yield from facts("input", raw.cells)
    book = read_partition(setup, raw.partition)
    batches = [each.take(np.flatnonzero(each.rows == raw.row)) for each in book.batches]
    rejected = book.rejected.filter(book.rejected["row"].to_numpy() == raw.row)
    # Valued as a run would, which also rejects a policy that breaks its pricer.
    if reasons := setup.valuer().value(Book(1, batches, rejected)).rejected["reason"].to_pylist():
        yield from _rejection(reasons)
    else:
        batch = next(each for each in batches if len(each.rows))
        yield from _explained(setup, _with_earlier_share(setup, batch))


def _with_earlier_share(setup: Setup, batch: Batch) -> Batch:
    location = locate(None, setup.store)
    earlier = earlier_run(setup, location)
    return with_shares(batch, read_shares(Store(location), earlier)) if earlier else batch


def _from_store(policy_id: str, inforce: Any, store: Store, run: StoredRun) -> Iterator[Fact]:
    valued = find_policy(store, run, policy_id)
    reasons = [] if valued else find_reasons(store, run, policy_id)
    setup = setup_from_json(stored_setup(store, run), inforce=inforce)
    raw = _unchanged_row(setup, run, policy_id)
    source = {"policy_id": policy_id, "run_id": run.run_id, "package_version": run.package_version}
    yield from facts("source", source | _origin(setup, raw))
    yield from facts("input", raw.cells if raw else {})
    if valued is None:
        yield from _rejection(reasons)
        return
    product, state = valued
    batch = restore_batch(state, setup.products[product], setup.valuation_date)
    stored = state["hedge_target"][0].as_py()
    for fact in _explained(setup, batch):
        yield fact
        if (fact.section, fact.item) == ("value", "hedge_target"):
            yield from facts("value", _against_store(batch, fact.value or 0.0, stored))


def _explained(setup: Setup, batch: Batch) -> Iterator[Fact]:
    return explain_policy(batch, setup.valuer().measurer, setup.valuation_date)


def _unchanged_row(setup: Setup, run: StoredRun, policy_id: str) -> RawPolicy | None:
    """The policy's cells, only if the inforce is still byte for byte what the run read."""
    try:
        plan = plan_inforce(setup)
        if setup.input_hashes | plan.input_hashes == run.input_hashes:
            return read_raw_policy(setup, plan, policy_id)
    except InputError:
        pass
    return None


def _origin(setup: Setup, raw: RawPolicy | None) -> dict[str, str]:
    origin = {"valuation_date": setup.valuation_date.isoformat(), "inforce": setup.inforce}
    if raw is None:
        gone = "the inforce has changed or is out of reach, so its cells are not shown"
        return origin | {"note": f"{gone}; all else is from what the run stored"}
    return origin | {"row": f"{raw.partition.path} row {raw.file_row}"}


def _rejection(reasons: list[str]) -> Iterator[Fact]:
    return (Fact("rejected", "reason", text=reason) for reason in reasons)


def _against_store(batch: Batch, value: float, stored: float) -> dict[str, Any]:
    size = np.maximum(batch.policies.account, batch.policies.benefit_base) * batch.counts
    if abs(value - stored) <= _SAME_VALUE * (size.item() + abs(stored)):
        return {"stored_hedge_target": stored}
    differs = (
        "these figures were priced again by the installed release, a simulated policy on more "
        "paths, and differ from the run's"
    )
    return {"stored_hedge_target": stored, "note": differs}
