"""Fees and withdrawals that end no step: half of each stretch of them is taken at either end of it.

The account then errs as much one way as the other, so the error is of second order. Each half keeps
the discounting and the decrements of its own dates.
"""

import math

from valuation.contracts import records as r
from valuation.contracts.dates import SAME_DATE
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.pointers import floats, integers
from valuation.pricers.lognormal.shared.layout import AFTER, BEFORE, ONE_EACH, SMALL_EVENTS, code_of
from valuation.pricers.lognormal.shared.weights import (
    TINY,
    decay,
    force_of_lapse,
    force_of_mortality,
    present_value,
)

_FEES = r.RIDER_FEE | r.BASE_FEE
_SOONEST = 0.2  # years
_QUARTER = 0.25
_STRETCHES = (12, 6, 3)  # months
_CENTRE = 0.6  # of the merged dates' mean lag
_BIRTHDAY = 0.03  # of the force of mortality: what its jump does to a weight between two others
_ORDINARY_DRIFT = 0.02  # a year, by which the amount that a fee is on changes


@inlined
def _is_even(work: Record, first: int, last: int) -> int:
    """The events between two dates, if they are small and the same read backward; otherwise 0."""
    times, events, found = floats(work.times), integers(work.events), 0
    for date in range(first + 1, last):
        mirror = first + last - date
        offset = times[date] + times[mirror] - times[first] - times[last]
        if events[date] != events[mirror] or abs(offset) > SAME_DATE:
            return 0
        found |= events[date]
    return 0 if found & ~(_FEES | r.WITHDRAWAL) else found


@inlined
def _is_harmless(contract: Record, work: Record, merged: int, years: float) -> bool:
    rules, withdraws = work.rules, merged & r.WITHDRAWAL
    if withdraws and contract.has_term:
        return False
    if years < _QUARTER + SAME_DATE:
        return work.refinement <= 2
    if work.deaths_only:  # whose maps would double in number with half years
        return years == 1 and work.time > years / 2 and work.refinement <= 1
    lapse = force_of_lapse(contract, work, work.time + years / 2) * work.multiplier_range
    force = lapse + _ORDINARY_DRIFT + (rules.merged_withdrawals if withdraws else 0.0)
    change = force * years * work.refinement
    dying = force_of_mortality(work, contract.life_row, contract.life_position + work.time)
    return (
        work.exposure * (change * change + _BIRTHDAY * min(dying, 1.0) * years) < rules.merged_fees
    )


@subroutine
def next_date(contract: Record, work: Record, date: int, count: int, longest: float) -> int:
    """The date that ends the stretch which starts now: `date`, unless some can be merged."""
    times = floats(work.times)
    if date == 0 or work.time < _SOONEST * work.refinement or work.step_count == 0:
        return date
    month = round(12 * (work.time + contract.duration))
    for months in _STRETCHES:
        years, last = months / 12, date
        if month % months or years > 2 * longest + SAME_DATE:
            continue
        while last < count - 1 and times[last] < work.time + years - SAME_DATE:
            last += 1
        if last < count - 1 and last > date and times[last] < work.time + years + SAME_DATE:
            merged = _is_even(work, date - 1, last)
            if merged and _is_harmless(contract, work, merged, years):
                return last
    return date


@inlined
def _deaths_at(step: Record, time: float) -> float:
    """The present value a year of 1 on death, taken as linear through the step."""
    years = step.stop - step.start
    share = (time - step.start) / years - 0.5
    return (step.deaths + share * (12 * step.late_deaths - 6 * step.deaths)) / years


@subroutine
def merge(
    contract: Record,
    work: Record,
    steps: tuple[Record, Record, Record],
    first: int,
    last: int,
    kept: float,
) -> None:
    """The dates between `first` and `last`.

    `steps` are the one that `first` ends, the next, and the one that `last` ends.
    `kept` is the shift's integral between them, which is in their weights but is no decrement.
    """
    (before, after, step), times, events = steps, floats(work.times), integers(work.events)
    years, opening, closing = step.stop - before.stop, work.opening_value, present_value(work)
    fading = (math.log(opening / (closing + TINY)) - kept) / years
    lapse = force_of_lapse(contract, work, before.stop + years / 2) * work.middle_multiplier
    lapse += work.partial_force * (step.stop < contract.withdrawals_from)
    counts, lags, claims, fees = 0, (0.0, TINY), (0.0, 0.0, TINY), (0.0, 0.0, TINY)
    for date in range(first + 1, last):
        for kind in range(len(SMALL_EVENTS)):
            counts += ONE_EACH[kind] if events[date] & SMALL_EVENTS[kind] else 0
        share, lag = min(max((first + last) / 2 - date + 0.5, 0.0), 1.0), times[date] - before.stop
        lags = lags[0] + share * lag, lags[1] + share
        if share and events[date] & r.WITHDRAWAL:
            left = decay(fading * lag)[0]
            claims = claims[0] + share * left, claims[1] + share / left, claims[2] + share
        if share and events[date] & _FEES:
            left = decay((fading + lapse) * lag)[0]
            fees = fees[0] + share * left, fees[1] + share / left, fees[2] + share
    before.code |= code_of(counts, AFTER)
    step.code |= code_of(counts, BEFORE)
    before.later_lag = step.earlier_lag = lags[0] / lags[1]
    if work.deaths_only:  # whose claims are what merging hides, which is most at the stretch's ends
        lag = lags[0] / lags[1] * _CENTRE
        staying = decay((lapse - kept / years) * lag)[0]
        before.later_claim = _deaths_at(after, after.start + lag) * staying
        step.earlier_claim = _deaths_at(step, step.stop - lag) / staying
    else:
        before.later_claim, step.earlier_claim = (
            opening * claims[0] / claims[2],
            closing * claims[1] / claims[2],
        )
        before.later_fee, step.earlier_fee = (
            opening * fees[0] / fees[2],
            closing * fees[1] / fees[2],
        )
