"""Expected cash flows by year, summed by segment."""

import numpy as np
import pyarrow as pa

from valuation.contracts import Policies
from valuation.numerics.arrays import Floats
from valuation.pricers.results import YEARLY
from valuation.risk.totals import Groups

# The store's name for each of YEARLY.
COLUMNS = (
    *("death_claims", "living_claims", "fees"),
    *("death_claims_value", "living_claims_value", "fee_value"),
    "in_force",
)
_MOST_CELLS = 4_000_000  # of `Prices.by_year`: 32 MB


def years_of(policies: Policies) -> int:
    """Years enough for every policy's cash flows."""
    return int(np.max(policies.years_left, initial=0.0)) + 1


def most_at_once(policies: Policies) -> int:
    """How many of these policies' cash flows are held at a time."""
    return _MOST_CELLS // (years_of(policies) * len(YEARLY))


def cash_flow_rows(groups: Groups, counts: Floats, by_year: Floats) -> pa.Table:
    """A row for each group and year, up to the last year in which that group has any figure."""
    order, present = np.argsort(groups.codes, kind="stable"), np.flatnonzero(groups.sizes)
    members = np.split(order, np.cumsum(groups.sizes[present])[:-1])
    sums = np.array([np.tensordot(counts[rows], by_year[rows], 1) for rows in members])
    filled = np.any(sums, axis=2)
    group, year = np.nonzero(np.flip(np.logical_or.accumulate(np.flip(filled, 1), axis=1), 1))
    amounts = dict(zip(COLUMNS, sums[group, year].T, strict=True))
    return pa.table({"segments": groups.labels.take(present[group]), "year": year + 1, **amounts})
