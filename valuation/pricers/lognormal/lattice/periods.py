"""One period: the market and mortality over it, and what a frame's events make payable in it.

Within a period an account is linear in Y, so each cash flow is piecewise linear in Y, with a kink
wherever an amount that is taken can empty the account.
"""

import math

from valuation.contracts import events
from valuation.contracts.dates import SAME_DATE
from valuation.contracts.events import State
from valuation.contracts.records import BASE_FEE, ON_ACCOUNT, RIDER_FEE, WITHDRAWAL
from valuation.numerics.arrays import Floats, Ints, Record, Records
from valuation.numerics.compiled import subroutine
from valuation.numerics.elementary import small_exp
from valuation.numerics.lanes import Lanes, get, lane, lanes_of, put, repeat
from valuation.pricers.lognormal.lattice.layout import (
    BASE_FEE_MOMENTS,
    CLAIM_MOMENTS,
    DEATH_MOMENTS,
    FEE_MOMENTS,
    VALUE,
    WEIGHT_0,
    WEIGHT_1,
    WEIGHT_2,
    Setting,
)

FUNDED_ACCOUNT = 1e100  # in a frame's state: the nodes have the real accounts
_LONGEST_MIDPOINT = 0.26  # years over which a continuous flow is valued at its middle


@subroutine
def state_of(frame: Record) -> State:
    return (
        FUNDED_ACCOUNT,
        frame.benefit_base,
        frame.death_benefit_base,
        frame.withdrawal_balance,
        frame.roll_up_base,
        frame.bonus_base,
    )


@subroutine
def set_state(frame: Record, state: State) -> None:
    _, frame.benefit_base, frame.death_benefit_base, frame.withdrawal_balance = state[:4]
    frame.roll_up_base, frame.bonus_base = state[4:]


@subroutine
def alive(now: Record) -> float:
    return now.first_alive + now.second_alive - now.first_alive * now.second_alive


@subroutine
def survival(mortality: Floats, row: int, start: float, stop: float) -> float:
    """Between two positions in the table, at most a year apart."""
    year, last = max(int(start), 0), mortality.shape[1] - 1
    after = max(stop - year - 1, 0.0)
    hazard = mortality[row, min(year, last)] * (stop - start - after)
    hazard += mortality[row, min(year + 1, last)] * (after if after > SAME_DATE else 0.0)
    return small_exp(-hazard) if hazard < 0.5 else math.exp(-hazard)


@subroutine
def _move_on(
    contract: Record, setting: Setting, variances: Floats, now: Record, stop: float
) -> float:
    """Returns the variance of the account's log return."""
    start = time = now.time
    piece, interest, spread, variance = now.piece, 0.0, 0.0, 0.0
    while True:
        end = min(setting.starts[piece + 1], stop)
        interest += setting.forwards[piece] * (end - time)
        spread += setting.spreads[piece] * (end - time)
        variance += variances[piece] * (end - time)
        if end == stop:
            break
        piece, time = piece + 1, end
    now.time, now.piece = stop, piece
    now.discount *= small_exp(-interest)
    now.spread_discount *= small_exp(-spread)
    now.growth *= small_exp(interest - contract.charge * (stop - start))
    at = contract.life_position
    now.first_alive *= survival(setting.mortality, contract.life_row, at + start, at + stop)
    if contract.second_row >= 0:
        at = contract.second_position
        now.second_alive *= survival(setting.mortality, contract.second_row, at + start, at + stop)
    return variance


@subroutine
def weights_now(now: Record) -> Lanes:
    """The moments of a payment of 1 to each survivor, but for its lag and its year."""
    amount = alive(now)
    value = amount * now.discount
    return lanes_of((value, value, value, amount, value * now.spread_discount, value, amount, 0.0))


@subroutine
def _quadratic(start: Lanes, middle: Lanes, end: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Coefficients in the lag, which runs from -1/2 to 1/2."""
    return middle, end - start, 2.0 * (end + start) - 4.0 * middle


@subroutine
def pass_period(
    contract: Record,
    setting: Setting,
    variances: Floats,
    cells: Floats,
    now: Record,
    period: Record,
    stop: float,
) -> None:
    """Move `now` to `stop`, and write what all frames share."""
    start = period.start = now.time
    period.length = stop - start
    period.year_end = (math.floor(start + SAME_DATE) + 1 - start) / period.length
    weights, lives, growth = weights_now(now), alive(now), now.growth
    period.early_variance = _move_on(contract, setting, variances, now, (start + stop) / 2)
    middle_weights, middle_lives, middle_growth = weights_now(now), alive(now), now.growth
    period.late_variance = _move_on(contract, setting, variances, now, stop)
    period.alive_0, period.alive_1, period.alive_2 = _quadratic(lives, middle_lives, alive(now))
    period.growth_0, period.growth_1, period.growth_2 = _quadratic(
        growth, middle_growth, now.growth
    )
    constant, linear, square = _quadratic(weights, middle_weights, weights_now(now))
    put(cells, WEIGHT_0, constant)
    put(cells, WEIGHT_1, linear)
    put(cells, WEIGHT_2, square)


@subroutine
def _at(cells: Floats, period: Record, lag: float, late: float) -> tuple[Lanes, float]:
    """The moments of a payment of 1, of which the share `late` is after the year's end; and G."""
    weights = get(cells, WEIGHT_0) + lag * (get(cells, WEIGHT_1) + lag * get(cells, WEIGHT_2))
    weights *= lanes_of((1.0, lag, lag * lag, 1.0, 1.0, late, late, 0.0))
    return weights, period.growth_0 + lag * (period.growth_1 + lag * period.growth_2)


@subroutine
def _add(cells: Floats, moments: int, more: Lanes) -> None:
    put(cells, moments, get(cells, moments) + more)


@subroutine
def _take(period: Record, kinks: Records, frame: Record, amount: float) -> Record:
    """Raise `zero` by an amount in Y, and return its new kink."""
    frame.zero += amount
    kink = kinks[period.kinks]
    period.kinks += 1
    kink.zero, kink.withdrawn, kink.death_slope = frame.zero, 0.0, 0.0
    kink.claim_slope = kink.claim_step = kink.fee_slope = kink.empty_slope = kink.empty_step = 0.0
    return kink


@subroutine
def _dated(
    contract: Record,
    cells: Floats,
    period: Record,
    kinks: Records,
    frame: Record,
    happens: int,
    time: float,
    account: float,
) -> None:
    """Fees and a withdrawal, in the order of `events.on_date`. `account` is a typical one."""
    share = (time - period.start) / period.length
    weights, growth = _at(cells, period, share - 0.5, 1.0 * (share > period.year_end + SAME_DATE))
    state, value, kink = state_of(frame), lane(weights, VALUE), kinks[period.kinks - 1]
    if happens & BASE_FEE:
        rate = events.base_fee_share(contract)
        period.base_fee_slope += value * rate * growth * frame.kept
        period.base_fee_level -= value * rate * growth * frame.kept * frame.zero
        _add(cells, BASE_FEE_MOMENTS, weights)
        frame.kept *= 1 - rate
    if happens & RIDER_FEE:
        rate = contract.rider_fee * contract.rider_fee_years * (contract.fee_on == ON_ACCOUNT)
        fixed = events.fee_due(contract, events.with_account(state, 0.0), contract.rider_fee_years)
        per_y = value * growth * frame.kept
        period.fee_slope += rate * per_y
        period.fee_level += value * fixed - rate * per_y * frame.zero
        period.fixed_fee_share += value * fixed
        _add(cells, FEE_MOMENTS, weights * (fixed + rate * account))
        frame.kept *= 1 - rate
        kink.fee_slope += per_y if fixed > 0 else rate * per_y
        if fixed > 0:
            kink = _take(period, kinks, frame, fixed / (growth * frame.kept))
            kink.fee_slope = -per_y * (1 - rate)
    if happens & WITHDRAWAL:
        years, growth = contract.withdrawal_years, growth * frame.kept
        paid = events.withdrawal_due(contract, state, contract.withdrawal_rate, years)
        if_empty = events.withdrawal_due(contract, state, contract.empty_withdrawal_rate, years)
        kink.claim_slope -= value * growth
        kink.claim_step += value * (if_empty - paid)
        kink.withdrawn, kink.deaths = paid / growth, period.death_level
        _take(period, kinks, frame, paid / growth).claim_slope = value * growth
        _add(cells, CLAIM_MOMENTS, weights * paid)
        set_state(frame, events.withdraw(contract, state, paid)[0])
        frame.lasts = 1.0 * (frame.withdrawal_balance > 0 or not contract.has_term)


@subroutine
def _continuous(
    contract: Record,
    cells: Floats,
    period: Record,
    kinks: Records,
    frame: Record,
    start: float,
    years: float,
    account: float,
) -> None:
    """What accrues over a short time without a date, valued at its middle."""
    state, paid, if_empty = state_of(frame), 0.0, 0.0
    middle = events.roll_up_between(contract, state, start, start + years / 2)
    if contract.withdrawal_years == 0 and start > contract.withdrawals_from - SAME_DATE:
        paid = events.withdrawal_due(contract, middle, contract.withdrawal_rate, years)
        if contract.has_term and paid >= middle[3]:
            years, frame.lasts = years * paid / (contract.withdrawal_rate * years * middle[1]), 0.0
            middle = events.roll_up_between(contract, state, start, start + years / 2)
        if_empty = paid * contract.empty_withdrawal_rate / contract.withdrawal_rate
        middle = events.withdraw(contract, middle, paid / 2)[0]
    share = years / period.length
    lag = (start + years / 2 - period.start) / period.length - 0.5
    late = min(max((lag + 0.5 - period.year_end) / (share + 1e-300) + 0.5, 0.0), 1.0)
    weights, growth = _at(cells, period, lag, late)
    value, growth, kink = lane(weights, VALUE), growth * frame.kept, kinks[period.kinks - 1]
    fixed = 0.0
    if contract.rider_fee_years == 0:
        fixed = events.fee_due(contract, events.with_account(middle, 0.0), years)
    taken = (paid + fixed) / growth
    zero, fee = frame.zero + taken / 2, value * growth * contract.account_fee * years

    period.zero += share * zero
    period.zero_slope += 12 * share * (lag * zero + share * taken / 12)
    period.lapse_base += share * events.lapse_base(contract, middle) / growth
    period.fee_slope += fee
    period.fee_level += value * fixed - fee * zero
    period.fixed_fee_share += value * fixed
    _add(cells, FEE_MOMENTS, weights * (fixed + contract.account_fee * years * account))
    if contract.base_fee_years == 0:
        period.base_fee_slope += value * growth * contract.base_fee * years
        period.base_fee_level -= value * growth * contract.base_fee * years * zero
        _add(cells, BASE_FEE_MOMENTS, weights * years)
    lives = period.alive_0 + lag * (period.alive_1 + lag * period.alive_2)
    dying = -share * (period.alive_1 + 2 * lag * period.alive_2) / (lives + 1e-300)
    kink.deaths = period.death_level + value * dying * middle[2] / 2
    if contract.pays_death:
        _add_deaths(period, value * dying, lag, middle[2], growth, zero)
        _add(cells, DEATH_MOMENTS, weights * dying)

    if taken > 1e-9 * zero:
        # Both flows fade with survival and discount, which their ramps leave out.
        fading = -share * lane(get(cells, WEIGHT_1), VALUE) * if_empty / 12
        later = _take(period, kinks, frame, taken)
        kink.claim_slope -= value * if_empty / taken
        later.claim_slope, later.claim_step = value * if_empty / taken, -fading
        kink.claim_step += fading
        kink.fee_slope += value * fixed / taken + fee / 2
        later.fee_slope = fee / 2 - value * fixed / taken
        kink.empty_slope -= share / taken
        later.empty_slope = share / taken
        kink.withdrawn, later.death_slope = paid / growth, value * dying * growth / 2
        kink.death_slope += later.death_slope
        _add(cells, CLAIM_MOMENTS, weights * paid)
    else:
        period.fee_level -= value * fixed
        kink.fee_slope += fee
        kink.empty_step += share
        kink.death_slope += value * dying * growth
    state = events.withdraw(contract, middle, paid / 2)[0] if paid > 0 else middle
    set_state(frame, events.roll_up_between(contract, state, start + years / 2, start + years))


@subroutine
def _add_deaths(
    period: Record, value: float, lag: float, death_base: float, growth: float, zero: float
) -> None:
    period.death_level += value * death_base
    period.death_level_lag += value * death_base * lag
    period.death_slope += value * growth
    period.death_slope_lag += value * growth * lag
    period.death_zero += value * growth * zero
    period.death_zero_lag += value * growth * zero * lag


@subroutine
def follow_frame(
    contract: Record,
    cells: Floats,
    now: Record,
    period: Record,
    kinks: Records,
    frame: Record,
    times: Floats,
    happenings: Ints,
    refinement: float,
) -> int:
    """Take the frame through the period, and return the first date that is not within it."""
    for moments in (CLAIM_MOMENTS, FEE_MOMENTS, DEATH_MOMENTS, BASE_FEE_MOMENTS):
        put(cells, moments, repeat(0.0))
    period.zero = period.zero_slope = period.lapse_base = period.fixed_fee_share = 0.0
    period.fee_slope = period.fee_level = period.base_fee_slope = period.base_fee_level = 0.0
    period.death_level = period.death_slope = period.death_zero = 0.0
    period.death_level_lag = period.death_slope_lag = period.death_zero_lag = 0.0
    period.kinks = 0
    _take(period, kinks, frame, 0.0)
    opening = period.growth_0 - period.growth_1 / 2 + period.growth_2 / 4
    base = events.lapse_base(contract, state_of(frame)) / (opening * frame.kept)
    death_base = frame.death_benefit_base / (opening * frame.kept)

    time, stop, date = period.start, now.time, now.date
    while time < stop - SAME_DATE / 2:
        if times[date] < time + SAME_DATE / 2:
            if frame.lasts:
                _dated(contract, cells, period, kinks, frame, happenings[date], time, now.account)
            date += 1
        left = min(times[date], stop) - time
        years = left / math.ceil(left * min(refinement, 8.0) / _LONGEST_MIDPOINT)
        if frame.lasts:
            _continuous(contract, cells, period, kinks, frame, time, years, now.account)
        time += years

    if not frame.lasts:  # the means above cover only the time for which it lasted
        lasted = 0.0
        for at in range(period.kinks):
            lasted += kinks[at].empty_step + kinks[at].empty_slope * kinks[at].zero
        period.zero += (1 - lasted) * frame.zero
        period.lapse_base = period.lapse_base / lasted if lasted > 1e-9 else base
        period.zero_slope = 0.0
        kinks[period.kinks - 1].empty_step += 1 - lasted
    closing = now.growth * frame.kept
    period.lapse_base_move = events.lapse_base(contract, state_of(frame)) / closing - base
    period.death_move = frame.death_benefit_base / (closing * death_base + 1e-300) - 1
    return date
