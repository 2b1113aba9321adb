"""One contract's dates in order, each with what happens on it, for compiled code."""

import math

import numpy as np

from valuation.contracts.clock import JUST_BEFORE
from valuation.contracts.dates import SAME_DATE
from valuation.contracts.records import MATURITY, PREMIUM, RECURRING
from valuation.numerics.arrays import Floats, Ints, Record, Records
from valuation.numerics.compiled import kernel, subroutine


def most_dates(contracts: Records) -> int:
    """Room enough for the dates of any of these contracts."""
    a_year = 12 + contracts["premiums_a_year"]
    return int(np.max((contracts["years_left"] + 1) * a_year, initial=0)) + 2


@subroutine
def list_dates(contract: Record, times: Floats, events: Ints) -> int:
    """Fill in each date's time and its events as bits, and return how many there are.

    The last is the contract's end. Times never fall, and two dates can have the same.
    """
    month, stride = _first_month(contract)
    premium, count, final = contract.first_premium, 0, contract.last_event
    while True:
        tenure = month / 12 if stride else math.inf
        due = premium / contract.premiums_a_year if premium <= contract.last_premium else math.inf
        happens = 0
        if due < tenure + SAME_DATE:
            happens, premium = PREMIUM, premium + 1
        if tenure < due + SAME_DATE:
            happens, month = happens | _recurring(contract, month), month + stride
        tenure = min(tenure, due)
        if tenure > contract.maturity_tenure + SAME_DATE:
            break
        time = tenure - contract.duration  # as in `Clock.time_of`
        time = min(
            time if time > SAME_DATE else contract.soonest, contract.years_left - JUST_BEFORE
        )
        if tenure > contract.maturity_tenure - SAME_DATE:
            time = contract.years_left
        if time > contract.end - SAME_DATE:
            # Those who die as the table ends get nothing that is dated that day.
            final |= happens if final == MATURITY and time < contract.end + SAME_DATE else 0
            break
        if happens:
            times[count], events[count] = max(time, times[count - 1] if count else 0.0), happens
            count += 1
    times[count], events[count] = contract.end, final
    return count + 1


@subroutine
def _first_month(contract: Record) -> tuple[int, int]:
    """The first month with an event, and a stride that meets all the others; 0 without any."""
    first, stride = 1 << 30, 0
    for kind in range(RECURRING):
        apart, month = contract.months_apart[kind], contract.first_month[kind]
        if apart > 0:
            first, stride = min(first, month), math.gcd(stride, apart)
    return first, stride


@subroutine
def _recurring(contract: Record, month: int) -> int:
    happens = 0
    for kind in range(RECURRING):
        apart = contract.months_apart[kind]
        if apart and contract.first_month[kind] <= month <= contract.last_month[kind]:
            happens |= (apart == 1 or np.uint32(month) % np.uint32(apart) == 0) << kind
    return happens


@kernel
def _list_all(contracts: Records, times: Floats, events: Ints, counts: Ints) -> None:
    for row in range(len(contracts)):
        counts[row] = list_dates(contracts[row], times[row], events[row])


def timetables(contracts: Records) -> tuple[Floats, Ints, Ints]:
    """Times and events (policies, dates), padded with the end and no event; and each count."""
    times = np.repeat(contracts["end"][:, None], most_dates(contracts), axis=1)
    events, counts = np.zeros(times.shape, np.int64), np.zeros(len(contracts), np.int64)
    _list_all(contracts, times, events, counts)
    width = counts.max(initial=1)
    return times[:, :width].copy(), events[:, :width].copy(), counts
