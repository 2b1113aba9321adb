"""Where one policy's steps end.

A step's error is of third order, and in proportion to the *exposure*: the most that a base of 1
then in force is worth today. So steps lengthen as its cube root falls.
"""

import math

from valuation.contracts import records as r
from valuation.contracts.dates import SAME_DATE
from valuation.contracts.timetable import list_dates
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.pointers import floats, integers
from valuation.pricers.lognormal.shared.coupling import longest_stable
from valuation.pricers.lognormal.shared.layout import (
    COUNTING,
    OWN_DATE,
    PAYS_BASE,
    code_of,
    step_at,
)
from valuation.pricers.lognormal.shared.merging import merge, next_date
from valuation.pricers.lognormal.shared.rules import NEAR_RUIN
from valuation.pricers.lognormal.shared.weights import (
    TINY,
    force_of_lapse,
    integrate,
    present_value,
    rate_variance,
    set_coupling,
    snap,
)

_RESETS = r.RATCHET | r.RENEWAL
_SHORT = 0.26  # years between dates, in which a change of rates is only averaged
_MOST_SLACK = 4.0  # by which a small exposure lengthens steps
_USUAL_DEVIATION, _KINK_YEARS = 0.15, 2.0
_OUTLOOK = 15.0  # years of a base's growth beyond the discount that an error now is carried through
_BENDING = 1.2  # of the variance, as a force
_SMOOTHED = 2.0  # years by which a flow's kinks have been smoothed, on average


@inlined
def _next_change(contract: Record, work: Record, date: float, is_short: bool) -> float:
    """The next time, up to `date`, at which a step must end."""
    time, stop, forces = work.time + SAME_DATE, date, floats(work.lapse_forces)
    year = int(contract.duration + time) + 1
    while year < work.lapse_years and forces[year] == forces[year - 1]:
        year += 1
    if year < work.lapse_years:
        stop = min(stop, year - contract.duration)
    if work.counting:
        stop = min(stop, math.floor(time) + 1.0)
    if not is_short or contract.withdrawal_years == 0:
        for change in (contract.withdrawals_from, contract.roll_up_until):
            stop = min(stop, change) if change > time else stop
    piece = work.piece + 1
    while not is_short and floats(work.starts)[piece] < stop:
        if floats(work.starts)[piece] > time and floats(work.knots)[piece]:
            stop = floats(work.starts)[piece]
        piece += 1
    return date if stop > date - SAME_DATE else stop


@inlined
def _next_kink(contract: Record, work: Record, date: int, count: int) -> None:
    """From this date on, the first with a kink at the base, and the longest step before it."""
    times, events, rules = floats(work.times), integers(work.events), work.rules
    while date < count - 1 and not events[date] & _RESETS:
        date += 1
    pays = events[date] & r.MATURITY and (work.pays_base or contract.balance_at_maturity)
    steps = rules.steps_to_ratchet * (date < count - 1)
    steps = rules.steps_to_payment if pays or events[date] & r.RENEWAL else steps
    work.kink, years = times[date], times[date] - work.reset
    # A kink's time value goes as its deviation, and its error matters as its cube root.
    deviation = math.sqrt(floats(work.variances + work.own)[work.piece] * min(years, _KINK_YEARS))
    factor = (0.67 + 0.33 * min(deviation / _USUAL_DEVIATION, 3.0)) / work.slack
    steps = max(steps * factor, rules.first_steps if steps and work.step_count == 0 else 0.0)
    work.kink_step = years / steps if steps else math.inf


@inlined
def _longest_step(contract: Record, work: Record) -> float:
    """From now. Once the first years are past, the rules' answer holds until the next review."""
    if work.time < _SMOOTHED or work.longest == 0 or work.piece != work.longest_piece:
        work.longest, work.longest_piece = _by_the_rules(contract, work), work.piece
    return min(work.longest, work.kink_step / work.refinement)


@subroutine
def _by_the_rules(contract: Record, work: Record) -> float:
    rules, time, piece = work.rules, work.time, work.piece
    withdrawing = time > contract.withdrawals_from - SAME_DATE
    spread = work.multiplier_range + work.middle_multiplier * withdrawing
    lapse = force_of_lapse(contract, work, time + SAME_DATE) * spread
    rolling = contract.roll_up_force if time < contract.roll_up_until else 0.0
    speed = abs(floats(work.forwards)[piece] - contract.charge - rolling)
    longest = max(rules.first_step, rules.step_growth * time)
    own = floats(work.variances + work.own)[piece]
    longest = min(longest, rules.force_step * work.slack / (lapse + speed / 2 + _BENDING * own))
    smoothed = time + _SMOOTHED
    if work.kink_step < math.inf:
        smoothed = min(work.kink - work.reset, smoothed if contract.pays_death else math.inf)
    if withdrawing and contract.withdrawal_years == 0:
        speed += contract.withdrawal_rate / work.lowest**2  # a low account spreads less, too
    variance = own * smoothed
    longest = min(longest, rules.drift_step * work.slack * math.sqrt(variance) / (speed + TINY))
    if work.moments:
        of_rate = rate_variance(work, time + 1.0) + abs(floats(work.covariances + work.own)[piece])
        longest = min(longest, rules.coupled_step * math.sqrt(variance / (of_rate + TINY)) / 2)
        longest = min(longest, longest_stable(work, own, of_rate))
        longest = min(longest, rules.rate_step * work.slack / work.rate_volatility)
    return min(longest, rules.longest_step) / work.refinement


@inlined
def _review(contract: Record, work: Record) -> None:
    """The exposure. A base that resets can grow as the account does, which undoes discounting."""
    drawn = contract.withdrawal_rate * max(work.time - contract.withdrawals_from, 0.0)
    growth = max(work.interest - contract.charge * work.time - drawn, 0.0) * work.resets
    rolling = contract.roll_up_force * (work.time < contract.roll_up_until)
    growth += max(rolling - floats(work.forwards)[work.piece], 0.0) * min(
        contract.end - work.time, _OUTLOOK
    )
    regained = work.shifted - work.sure_lapses + growth
    if work.deaths_only and contract.death_cut != r.IGNORED:
        regained -= 2 * drawn  # the death base falls, and so must the account to be below it
    work.exposure, work.reviewed = present_value(work) * math.exp(regained), work.time
    work.longest, work.slack = 0.0, min((work.exposure + TINY) ** (-1 / 3), _MOST_SLACK)


@inlined
def _steps_to(
    contract: Record, work: Record, address: int, time: float, is_short: bool, turn: int
) -> bool:
    """Add the steps from now to `time`; False if there is no room."""
    together = 2 if work.moments else 1
    while work.step_count + together <= work.most_steps:
        if work.time > work.reviewed + 1:
            _review(contract, work)
        start, stop = work.time, _next_change(contract, work, time, is_short)
        parts = math.ceil((stop - start) / (together * _longest_step(contract, work)) - 0.05)
        stop = start + (stop - start) / parts if parts > 1 else stop
        for half in range(together):
            step = step_at(address, work.step_count)
            integrate(contract, work, step, stop if half == together - 1 else (start + stop) / 2)
            step.code, step.turn = COUNTING * work.counting, turn
            if work.step_count:
                snap(step, step_at(address, work.step_count - 1))
            work.step_count += 1
        if work.moments:
            set_coupling(work, step_at(address, work.step_count - 2), step)
        if stop >= time:
            return True
        work.longest *= is_short
    return False


@subroutine
def plan_steps(contract: Record, work: Record, policy: int, address: int) -> int:
    """Write the steps from `address` on, and return their number, or -1 if there is no room."""
    times, events = floats(work.times), integers(work.events)
    count, is_joint = list_dates(contract, times, events), contract.second_row >= 0
    work.time = work.shifted = work.sure_lapses = work.interest = work.reset = work.reviewed = 0.0
    work.first_value, work.second_value, work.both_value = 1.0, 1.0 * is_joint, -1.0 * is_joint
    work.piece, work.step_count, work.own = 0, 0, 8 * work.pieces * policy
    work.kink, work.lowest = -1.0, 1.0
    for point in range(policy * work.sizes, (policy + 1) * work.sizes):
        work.lowest = max(min(work.lowest, floats(work.accounts)[point]), NEAR_RUIN)
    date, anniversary = 0, 12 * int(contract.duration + SAME_DATE)
    while work.hands_over and work.reset == 0:  # the lattice has come as far as the first reset
        integrate(contract, work, step_at(address, 0), times[date])
        work.reset, date = work.time if events[date] & _RESETS else 0.0, date + 1
    if work.hands_over:
        regained, work.shifted = math.exp(work.shifted), 0.0
        work.first_value *= regained
        work.second_value *= regained
        work.both_value *= regained
    _review(contract, work)
    while date < count and work.exposure > work.rules.last_exposure / work.refinement**2:
        if times[date] > work.kink:
            _next_kink(contract, work, date, count)
        last = date
        if date < count - 1 and not events[date] & _RESETS:
            last = next_date(contract, work, date, count, _longest_step(contract, work))
        before, shifted, happens = work.step_count - 1, work.shifted, events[last]
        month = math.ceil(12 * (times[last] + contract.duration) - 0.3) - anniversary
        work.opening_value, is_short = present_value(work), times[last] - work.time < _SHORT
        if not _steps_to(
            contract,
            work,
            address,
            times[last],
            is_short or last > date,
            month * (count > contract.end),
        ):
            return -1
        step, pays = step_at(address, work.step_count - 1), work.pays_base and happens & r.MATURITY
        step.code |= code_of(happens, OWN_DATE) | (PAYS_BASE if pays else 0)
        if last > date:
            around = step_at(address, before), step_at(address, before + 1), step
            merge(contract, work, around, date - 1, last, work.shifted - shifted)
        date, work.reset = last + 1, work.time if happens & _RESETS else work.reset
        if month % 12 == 0 and date < count:
            _review(contract, work)
    return work.step_count
