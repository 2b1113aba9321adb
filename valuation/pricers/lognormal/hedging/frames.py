"""Where each sheet's levels have come to since their stage began.

The lattice's nodes and levels are fixed through a stage, while the amounts that they stand for move
with fees, withdrawals and roll-up. This follows those amounts to each month's start.
"""

import math

import numpy as np

from valuation.contracts import events
from valuation.contracts import records as r
from valuation.contracts.dates import SAME_DATE
from valuation.contracts.timetable import timetables
from valuation.numerics.arrays import Floats, Ints, Record, Records
from valuation.numerics.compiled import kernel, subroutine
from valuation.pricers.hedge_tables import MARGIN

# A course is a state, of which the account is GROWTH times the stage's first, less TAKEN.
_TAKEN, _GROWTH, _WITHDRAWN = r.ACCOUNT, len(r.AMOUNTS), len(r.AMOUNTS) + 1
_FUNDED = 1e6  # an account that nothing empties
_UNCONDITIONAL = r.BASE_FEE | r.RIDER_FEE | r.ROLL_UP | r.DEATH_ROLL_UP | r.WITHDRAWAL


@subroutine
def _state(course: Floats, account: float) -> events.State:
    return account, course[1], course[2], course[3], course[4], course[5]


@subroutine
def _move(course: Floats, state: events.State, growth: float, taken: float, paid: float) -> None:
    for amount in range(1, len(state)):
        course[amount] = state[amount]
    course[_TAKEN], course[_GROWTH] = course[_TAKEN] * growth + taken, course[_GROWTH] * growth
    course[_WITHDRAWN] += paid


@subroutine
def _accrue(contract: Record, course: Floats, start: float, stop: float, rate: float) -> None:
    growth, state = math.exp((rate - contract.charge) * (stop - start)), _state(course, _FUNDED)
    state, fee, paid = events.roll_up_between(contract, state, start, stop), 0.0, 0.0
    if contract.rider_fee_years == 0:
        fee = events.fee_due(contract, events.with_account(state, 0.0), stop - start)
    years = stop - max(start, contract.withdrawals_from)
    if contract.withdrawal_years == 0 and years > 0:
        paid = events.withdrawal_due(contract, state, contract.withdrawal_rate, years)
        state = events.withdraw(contract, state, paid)[0]
    _move(course, state, growth, (fee + paid) * (1 + growth) / 2, paid)


@subroutine
def _pass_date(contract: Record, course: Floats, happens: int) -> None:
    state, kept, paid = _state(course, _FUNDED), 1.0, 0.0
    if happens & r.BASE_FEE:
        kept -= events.base_fee_share(contract)
    if happens & r.RIDER_FEE and contract.fee_on in (r.ON_ACCOUNT, r.ON_GREATER):
        kept *= 1 - contract.rider_fee * contract.rider_fee_years
    if happens & r.WITHDRAWAL:
        paid = contract.withdrawal_rate * contract.withdrawal_years * state[r.BASE]
    state = events.on_date(contract, happens & _UNCONDITIONAL, state, 0.0)[0]
    _move(course, state, kept, kept * _FUNDED - state[r.ACCOUNT], paid)


@subroutine
def _follow(
    contract: Record,
    times: Floats,
    happens: Ints,
    rates: Floats,
    courses: Floats,
    date: int,
    start: float,
    stop: float,
) -> int:
    """Take the courses from `start`, before that `date`, to `stop`. Returns the next date."""
    while True:
        due = date < len(times) and stop > 0 and times[date] < stop + SAME_DATE
        until = min(times[date] if due else stop, stop, start + 1.0)
        for course in range(len(courses) if until > start else 0):
            _accrue(contract, courses[course], start, until, rates[int(6 * (start + until))])
        start = max(start, until)
        if due and times[date] < start + SAME_DATE:
            for course in range(len(courses)):
                _pass_date(contract, courses[course], happens[date])
            date += 1
        elif start >= stop:
            return date


@subroutine
def _sort(levels: Records) -> None:
    for place in range(1, len(levels)):
        while place and levels[place].level < levels[place - 1].level:
            a, b = levels[place], levels[place - 1]
            a.level, a.base, b.level, b.base = b.level, b.base, a.level, a.base
            a.zero, a.row, b.zero, b.row = b.zero, b.row, a.zero, a.row
            place -= 1


@subroutine
def _write(contract: Record, courses: Floats, sheet: Record, levels: Records) -> None:
    sheet.per_account, sheet.empty = 1 / courses[0, _GROWTH], math.inf
    scales = sheet.second == r.DEATH_BASE and contract.death_cut == r.PRO_RATA
    sheet.withdrawn = (sheet.withdrawn - courses[0, _WITHDRAWN]) * scales
    if math.exp(sheet.log_first + (MARGIN - 1) * sheet.spacing) < levels[0].zero:
        sheet.empty = 0.0
    for place in range(len(levels)):
        level, course = levels[place], courses[place]
        level.base, level.level = course[r.BASE], course[sheet.second] / course[r.BASE]
        level.zero += course[_TAKEN] / course[_GROWTH]
    _sort(levels)


@kernel
def _place_all(
    contracts: Records,
    times: Floats,
    happens: Ints,
    rates: Floats,
    starts: Floats,
    sheets: Records,
    levels: Records,
    room: Floats,
) -> None:
    shared = room[:1]  # a path that nothing resets, which has the amounts without levels
    for policy in range(len(contracts)):
        contract, dates = contracts[policy], (times[policy], happens[policy], rates)
        _move(shared[0], events.opening_state(contract), 0.0, 0.0, 0.0)
        start, first_date, time, date = -1.0, 0, 0.0, 0
        for month in range(sheets.shape[1]):
            sheet = sheets[policy, month]
            if not sheet.levels:
                break
            own = levels[sheet.first_level : sheet.first_level + sheet.levels]
            courses = room[1 : 1 + sheet.levels]
            if starts[policy, month] > start:
                time = starts[policy, month]
                first_date = _follow(
                    contract, dates[0], dates[1], rates, shared, first_date, max(start, 0.0), time
                )
                start, date = time, first_date
                for place in range(len(own)):
                    for amount in range(1, len(r.AMOUNTS)):
                        courses[place, amount] = shared[0, amount] / shared[0, r.BASE]
                    if sheet.second and start > 0:
                        courses[place, sheet.second] = own[place].level
                    courses[place, _TAKEN] = courses[place, _WITHDRAWN] = 0.0
                    courses[place, _GROWTH] = 1.0
            date, time = (
                _follow(contract, dates[0], dates[1], rates, courses, date, time, month / 12),
                max(time, month / 12),
            )
            _write(contract, courses, sheet, own)


def place_levels(
    contracts: Records, rates: Floats, starts: Floats, sheets: Records, levels: Records
) -> None:
    """Complete what `sheets.open_sheets` began. `sheets` and `starts` are (policies, months).

    `contracts` have a base of 1, and `rates` are each month's forward rate.
    """
    times, happens, _ = timetables(contracts)
    room = np.zeros((1 + sheets["levels"].max(), _WITHDRAWN + 1))
    _place_all(contracts, times, happens, rates, starts, sheets, levels, room)
