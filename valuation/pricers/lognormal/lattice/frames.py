"""A frame through one period: its amounts follow the events, which make cash flows payable.

Within a period an account is linear in Y, so each cash flow is piecewise linear in Y, with a kink
wherever an amount that is taken can empty the account.
"""

from valuation.contracts import events
from valuation.contracts.dates import SAME_DATE
from valuation.contracts.events import State
from valuation.contracts.records import BASE_FEE, ON_ACCOUNT, RIDER_FEE, WITHDRAWAL
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.elementary import small_exp
from valuation.pricers.lognormal.lattice.layout import kink_at, slice_at

_FUNDED = 1e100  # a frame's own account: the nodes have the real ones


@inlined
def state_of(frame: Record) -> State:
    return (
        _FUNDED,
        frame.benefit_base,
        frame.death_benefit_base,
        frame.withdrawal_balance,
        frame.roll_up_base,
        frame.bonus_base,
    )


@inlined
def set_state(frame: Record, state: State) -> None:
    frame.benefit_base, frame.death_benefit_base = state[1], state[2]
    frame.withdrawal_balance, frame.roll_up_base, frame.bonus_base = state[3], state[4], state[5]


@inlined
def _take(work: Record, frame: Record, amount: float) -> Record:
    """Raise `zero` by an amount in Y, and return its new kink."""
    frame.zero += amount
    kink = kink_at(work.kinks, work.period.kinks)
    work.period.kinks += 1
    kink.zero, kink.withdrawn, kink.death_slope = frame.zero, 0.0, 0.0
    kink.claim_slope = kink.claim_step = kink.fee_slope = kink.empty_slope = kink.empty_step = 0.0
    return kink


@inlined
def _add_base_fee(period: Record, part: Record, per_y: float, zero: float) -> None:
    part.base_fees = per_y
    period.base_fee_slope += per_y
    period.base_fee_level -= per_y * zero
    period.base_fee_lag += per_y * part.lag


@inlined
def _dated(contract: Record, work: Record, frame: Record, part: Record) -> None:
    """Fees and a withdrawal, in the order of `events.on_date`."""
    period, state, value = work.period, state_of(frame), part.value
    kink = kink_at(work.kinks, period.kinks - 1)
    if part.events & BASE_FEE:
        rate = events.base_fee_share(contract)
        _add_base_fee(period, part, value * rate * part.growth * frame.kept, frame.zero)
        frame.kept *= 1 - rate
    if part.events & RIDER_FEE:
        rate = contract.rider_fee * contract.rider_fee_years * (contract.fee_on == ON_ACCOUNT)
        fixed = events.fee_due(contract, events.with_account(state, 0.0), contract.rider_fee_years)
        per_y = value * part.growth * frame.kept
        period.fee_slope += rate * per_y
        period.fee_level += value * fixed - rate * per_y * frame.zero
        period.fixed_fees += value * fixed
        part.fees = value * fixed + rate * per_y * work.account
        frame.kept *= 1 - rate
        kink.fee_slope += per_y if fixed > 0 else rate * per_y
        if fixed > 0:
            kink = _take(work, frame, fixed / (part.growth * frame.kept))
            kink.fee_slope = -per_y * (1 - rate)
    if part.events & WITHDRAWAL:
        years, growth = contract.withdrawal_years, part.growth * frame.kept
        paid = events.withdrawal_due(contract, state, contract.withdrawal_rate, years)
        if_empty = events.withdrawal_due(contract, state, contract.empty_withdrawal_rate, years)
        kink.claim_slope -= value * growth
        kink.claim_step += value * (if_empty - paid)
        kink.withdrawn, kink.deaths, part.claims = paid / growth, period.death_level, value * paid
        _take(work, frame, paid / growth).claim_slope = value * growth
        set_state(frame, events.withdraw(contract, state, paid)[0])
        frame.lasts = 1.0 * (frame.withdrawal_balance > 0 or not contract.has_term)


@inlined
def _continuous(contract: Record, work: Record, frame: Record, part: Record) -> None:
    """What accrues over a slice without a date, valued at its middle."""
    period, state, start, years = work.period, state_of(frame), part.start, part.years
    share, lag, value, growth, dying = (
        part.share,
        part.lag,
        part.value,
        part.growth * frame.kept,
        part.dying,
    )
    middle, paid, fixed = (
        events.roll_up_between(contract, state, start, start + years / 2),
        0.0,
        0.0,
    )
    if contract.withdrawal_years == 0 and start > contract.withdrawals_from - SAME_DATE:
        paid = events.withdrawal_due(contract, middle, contract.withdrawal_rate, years)
        if contract.has_term and paid >= middle[3]:  # the slice ends with the balance
            left, frame.lasts = paid / (contract.withdrawal_rate * years * middle[1]), 0.0
            middle = events.roll_up_between(contract, state, start, start + years * left / 2)
            left = paid / (contract.withdrawal_rate * years * middle[1])
            years, share, lag, dying = (
                years * left,
                share * left,
                lag - share * (1 - left) / 2,
                dying * left,
            )
            value *= small_exp(part.fading * (1 - left) / 2)
            growth *= small_exp(part.rising * (left - 1) / 2)
        middle = events.withdraw(contract, middle, paid / 2)[0]
    if contract.rider_fee_years == 0:
        fixed = events.fee_due(contract, events.with_account(middle, 0.0), years)
    per_growth, kink = 1 / growth, kink_at(work.kinks, period.kinks - 1)
    taken = (paid + fixed) * per_growth
    zero, fee, deaths = (
        frame.zero + taken / 2,
        value * growth * contract.account_fee * years,
        value * dying,
    )

    period.zero += share * zero
    period.zero_slope += share * (12 * lag * zero + share * taken)
    period.lapse_base += share * events.lapse_base(contract, middle) * per_growth
    period.fee_slope += fee
    period.fee_level -= fee * zero
    part.fees = fee * work.account
    if work.books and contract.base_fee_years == 0:
        _add_base_fee(period, part, value * growth * contract.base_fee * years, zero)
    if contract.pays_death:
        part.deaths, kink.deaths = deaths, period.death_level + deaths * middle[2] / 2
        period.death_level += deaths * middle[2]
        period.death_level_lag += deaths * middle[2] * lag
        period.death_slope += deaths * growth
        period.death_slope_lag += deaths * growth * lag
        period.death_zero += deaths * growth * zero
        period.death_zero_lag += deaths * growth * zero * lag

    if taken > 1e-9 * zero:
        later, per_y = _take(work, frame, taken), 1 / taken
        part.claims = (
            value * paid * contract.empty_withdrawal_rate / (contract.withdrawal_rate + 1e-300)
        )
        fading = part.claims * part.fading * (years / part.years) / 12  # which a ramp leaves out
        later.claim_slope, later.claim_step = part.claims * per_y, -fading
        kink.claim_slope -= later.claim_slope
        kink.claim_step += fading
        part.fees += value * fixed
        period.fee_level += value * fixed
        period.fixed_fees += value * fixed
        later.fee_slope = fee / 2 - value * fixed * per_y
        kink.fee_slope += fee / 2 + value * fixed * per_y
        later.empty_slope, later.death_slope = share * per_y, deaths * growth / 2
        kink.empty_slope -= later.empty_slope
        kink.death_slope += later.death_slope
        kink.withdrawn = paid * per_growth
        middle = events.withdraw(contract, middle, paid / 2)[0] if paid > 0 else middle
    else:
        kink.fee_slope += fee
        kink.empty_step += share
        kink.death_slope += deaths * growth
    set_state(frame, events.roll_up_between(contract, middle, start + years / 2, start + years))


@subroutine
def follow_frame(contract: Record, work: Record, frame: Record) -> None:
    """Take the frame through the period's slices, and write the period's sums and kinks."""
    period = work.period
    period.zero = period.zero_slope = period.lapse_base = period.fixed_fees = 0.0
    period.fee_slope = period.fee_level = 0.0
    period.base_fee_slope = period.base_fee_level = period.base_fee_lag = 0.0
    period.death_level = period.death_slope = period.death_zero = 0.0
    period.death_level_lag = period.death_slope_lag = period.death_zero_lag = 0.0
    period.kinks, opening = 0, 1 / (period.opening_growth * frame.kept)
    _take(work, frame, 0.0)
    base, death_base = (
        events.lapse_base(contract, state_of(frame)) * opening,
        frame.death_benefit_base * opening,
    )
    claims = claims_lag = claims_square = fees = fees_lag = fees_square = 0.0
    for number in range(period.slices):
        part = slice_at(work.slices, number)
        part.claims = part.fees = part.deaths = part.base_fees = 0.0
        if frame.lasts and part.events:
            _dated(contract, work, frame, part)
        elif frame.lasts:
            _continuous(contract, work, frame, part)
        square = part.lag * part.lag + part.share * part.share * (1 / 12)
        claims, claims_lag = claims + part.claims, claims_lag + part.claims * part.lag
        fees, fees_lag = fees + part.fees, fees_lag + part.fees * part.lag
        claims_square, fees_square = (
            claims_square + part.claims * square,
            fees_square + part.fees * square,
        )
    per_claim, per_fee = 1 / (claims + 1e-300), 1 / (fees + 1e-300)
    period.claims, period.claims_lag, period.claims_square = (
        claims,
        claims_lag * per_claim,
        claims_square * per_claim,
    )
    period.fees, period.fees_lag, period.fees_square = (
        fees,
        fees_lag * per_fee,
        fees_square * per_fee,
    )

    if not frame.lasts:  # the means above cover only the time for which it lasted
        lasted = 0.0
        for number in range(period.kinks):
            kink = kink_at(work.kinks, number)
            lasted += kink.empty_step + kink.empty_slope * kink.zero
        period.lapse_base = period.lapse_base / lasted if lasted > 1e-9 else base
        period.zero, period.zero_slope = period.zero + (1 - lasted) * frame.zero, 0.0
        kink_at(work.kinks, period.kinks - 1).empty_step += 1 - lasted
    closing = 1 / (work.growth * frame.kept)
    period.lapse_base_move = events.lapse_base(contract, state_of(frame)) * closing - base
    period.death_move = frame.death_benefit_base * closing / (death_base + 1e-300) - 1
