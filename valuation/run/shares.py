"""Attributed shares that a run takes from an earlier one, and the note on those that it sets."""

import shlex
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from valuation.errors import InputError
from valuation.risk.book import Batch
from valuation.store.database import Store
from valuation.store.location import Location
from valuation.store.queries import StoredRun, find_run

if TYPE_CHECKING:  # the commands that read a store start sooner without the pricers
    from valuation.inputs import Setup

_KEY = "market_risk_benefit.shares_from"


def earlier_run(setup: "Setup", location: Location) -> StoredRun | None:
    """The run that `shares_from` names. Raises InputError unless its shares can serve."""
    basis = setup.risk_benefit
    if basis is None or basis.shares_from is None:
        return None
    try:
        run = find_run(Store.open(location, upgrade=False), basis.shares_from)
    except InputError as error:
        raise InputError(f"{_KEY}: {error}") from None
    theirs = run.configuration.get("market_risk_benefit")
    if theirs is None:
        cause = "has no [market_risk_benefit], and so no shares"
    elif run.valuation_date > setup.valuation_date:
        cause = f"is at {run.valuation_date}, which is after this run's date"
    elif theirs["base_fees"] != basis.base_fees:
        cause = f"has base_fees = {str(theirs['base_fees']).lower()}: its shares are of other fees"
    else:
        return run
    raise InputError(f"{_KEY}: run {run.run_id} {cause}")


def with_shares(batch: Batch, earlier: pa.Table) -> Batch:
    """`earlier` is `store.shares.read_shares`. A policy's own cell comes first."""
    places = pc.index_in(earlier["policy_id"], value_set=batch.ids)
    found = places.is_valid()
    shares = np.full(len(batch.rows), np.nan)
    shares[places.filter(found).to_numpy()] = earlier["attributed_share"].filter(found).to_numpy()
    own = shares if batch.shares is None else batch.shares
    return replace(batch, shares=np.where(np.isnan(own), shares, own))


def new_shares_note(count: int, run_id: str) -> str:
    policies = "1 policy" if count == 1 else f"{count:,} policies"
    return (
        f"the attributed share of {policies} was set today, as if at issue. To keep it, give a "
        f"later run --shares-from {shlex.quote(run_id)}"
    )
