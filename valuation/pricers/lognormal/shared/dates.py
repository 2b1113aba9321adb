"""What the dates of one map do at any point, by the contract's own events."""

from typing import NamedTuple

import numpy as np

from valuation.contracts import events
from valuation.contracts import records as r
from valuation.contracts.events import State
from valuation.numerics.arrays import Floats, Ints, Record, Records
from valuation.numerics.compiled import inlined, kernel
from valuation.numerics.lanes import LANES, if_above, store
from valuation.pricers.lognormal.shared.cohorts import Cohort
from valuation.pricers.lognormal.shared.layout import (
    AFTER,
    BEFORE,
    CASH,
    MERGED,
    OWN_DATE,
    PAYS_BASE,
    parts_of,
    small_counts,
)

# Of a point: before the map, a death's cost and the account; and after it, where the point is, the
# share that goes on, and the base. The map's cash flows follow.
DEATH_COST, ACCOUNT, MONEYNESS, LEVEL, LASTS, BASE, FLOWS = range(7)
_YEARS_APART = {
    r.WITHDRAWAL: "withdrawal_years",
    r.RIDER_FEE: "rider_fee_years",
    r.BASE_FEE: "base_fee_years",
}


class _Dates(NamedTuple):
    """In order."""

    terms: Records
    happening: Ints
    months: Ints  # from the map's own date
    guaranteed: float  # what a base of 1 is worth at maturity
    second: int


def _dates_of(cohort: Cohort, code: int) -> _Dates:
    """A date in the middle of a merged stretch is half at each end: its period is halved."""
    terms, halved, parts = cohort.terms, cohort.terms, parts_of(code)
    found, middles = {0: parts[OWN_DATE]}, set()
    for part, sign in ((BEFORE, -1), (AFTER, 1)):
        for event, count in small_counts(parts[part]).items():
            years = terms[_YEARS_APART[event]][0]
            halved[_YEARS_APART[event]] = years / 2
            for number in range(1, (count + 1) // 2 + 1):
                month = sign * number * round(12 * years)
                found[month] = found.get(month, 0) | event
                middles |= {month} if 2 * number > count else set()
    months = sorted(found)
    contracts = np.concatenate([halved if month in middles else terms for month in months])
    happening = np.array([found[month] for month in months])
    return _Dates(
        contracts, happening, np.array(months), float(code & PAYS_BASE > 0), cohort.second
    )


@inlined
def _state_at(contract: Record, second: int, u: float, level: float) -> State:
    death_base = level if second == r.DEATH_BASE else 1.0
    balance = level if second == r.BALANCE else 0.0
    return u * balance if contract.has_term else u, 1.0, death_base, balance, 1.0, 1.0


@kernel
def _find_kinks(dates: _Dates, levels: Floats, found: Floats) -> None:
    for row in range(len(levels)):
        state = _state_at(dates.terms[0], dates.second, 0.0, levels[row])
        per_account = 1 / events.lapse_base(dates.terms[0], state)
        for date in range(len(dates.terms)):
            contract, happens = dates.terms[date], dates.happening[date]
            turns = events.turning_points(contract, happens, state, dates.guaranteed, 1.0)
            turns = if_above(0.0, turns, -1.0, turns - state[0])  # with what has been taken before
            store(found, row, date * LANES, turns * per_account)
            state = events.on_date(contract, happens, state, dates.guaranteed)[0]


def kinks(cohort: Cohort, code: int, levels: Floats) -> Floats:
    """The moneyness at which a map has a kink or a jump, shape (levels, any)."""
    dates = _dates_of(cohort, code)
    found = np.zeros((len(levels), len(dates.terms) * LANES))
    _find_kinks(dates, levels, found)
    return found[:, (found > 0).any(axis=0)]


@kernel
def _follow(dates: _Dates, u: Floats, levels: Floats, out: Floats) -> None:
    terms, months, deaths_only = dates.terms[0], dates.months, dates.second == r.DEATH_BASE
    for point in range(len(u)):
        state, lasts = _state_at(terms, dates.second, u[point], levels[point]), 1.0
        opening = cost = events.death_benefit(terms, state) * terms.pays_death
        out[point, DEATH_COST], out[point, ACCOUNT] = cost, state[0]
        for date in range(len(months)):
            contract, happens = dates.terms[date], dates.happening[date]
            base_fee = max(state[0], 0.0) * events.base_fee_share(contract)
            state, claim, fee, goes_on = events.on_date(contract, happens, state, dates.guaranteed)
            at = FLOWS + (OWN_DATE + np.sign(months[date])) * (CASH // MERGED)
            if not deaths_only or happens & r.LAST_DEATH:
                out[point, at] += lasts * claim
                out[point, at + 1] += lasts * fee
                out[point, at + 2] += lasts * base_fee if happens & r.BASE_FEE else 0.0
            lasts *= goes_on
            if deaths_only:  # what a death costs until the next date, beyond what the steps count
                cost = lasts * events.death_benefit(terms, state)
                years = (months[min(date + 1, len(months) - 1)] - months[date]) / 12
                part = BEFORE if months[date] < 0 else AFTER
                out[point, FLOWS + part * (CASH // MERGED)] += cost * years
        if deaths_only:
            out[point, FLOWS + BEFORE * (CASH // MERGED)] += opening * months[0] / 12
            out[point, FLOWS + AFTER * (CASH // MERGED)] -= cost * months[-1] / 12
        out[point, MONEYNESS] = state[0] / events.lapse_base(terms, state) if lasts else 0.0
        out[point, LEVEL] = state[2 if deaths_only else 3] / state[1] if dates.second else 1.0
        out[point, LASTS], out[point, BASE] = lasts, state[1]


def follow(cohort: Cohort, code: int, u: Floats, levels: Floats) -> Floats:
    """Points through a map, in units of the base before it; shape (points, FLOWS + CASH)."""
    out = np.zeros((len(u), FLOWS + CASH))
    _follow(_dates_of(cohort, code), u, levels, out)
    return out
