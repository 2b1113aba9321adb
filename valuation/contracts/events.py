"""What each term does to a contract's state: the one statement of its mechanics, compiled.

A state is a tuple in the order of `records.AMOUNTS`. Its amounts are all numbers or all lanes, so a
path applies these functions to itself and a grid to its nodes. Claims and fees are in the state's
own units. What an empty account cannot pay takes it below 0, which means no more than empty: a grid
then keeps a smooth density through ruin. docs/riders.md states each rule in words.
"""

from typing import Any

from valuation.contracts.records import (
    BASE_FEE,
    DEATH_RATCHET,
    DEATH_ROLL_UP,
    DOLLAR_FOR_DOLLAR,
    EXERCISE,
    IGNORED,
    LAST_DEATH,
    MATURITY,
    ON_ACCOUNT,
    ON_BALANCE,
    ON_GREATER,
    PREMIUM,
    PRO_RATA,
    RATCHET,
    RENEWAL,
    RIDER_FEE,
    ROLL_UP,
    WITHDRAWAL,
)
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined
from valuation.numerics.elementary import small_exp
from valuation.numerics.lanes import Lanes, if_above, lanes_of, larger, smaller

Amount = Any  # a number, or lanes
State = tuple[Amount, Amount, Amount, Amount, Amount, Amount]

SMALLEST_REMAINDER = 1e-3  # of a withdrawal; less of the balance than this is paid with it
# Lanes of `turning_points`: where the account runs out, which changes a claim or a fee and leaves
# the next state smooth; and where it equals what is promised on an exercise or at maturity.
ONLY_IN_CASH, PROMISE = (0, 1, 6), 5


@inlined
def opening_state(contract: Record) -> State:
    return (
        contract.account,
        contract.benefit_base,
        contract.death_benefit_base,
        contract.withdrawal_balance,
        contract.roll_up_base,
        contract.bonus_base,
    )


@inlined
def with_account(state: State, account: Amount) -> State:
    return account, state[1], state[2], state[3], state[4], state[5]


@inlined
def lapse_base(contract: Record, state: State) -> Amount:
    """What the account is divided by to give the moneyness that lapse follows."""
    return state[3] if contract.has_term else state[1]


@inlined
def death_benefit(contract: Record, state: State) -> Amount:
    """The insurer's cost of a death, for a contract that pays on one."""
    shortfall = larger(state[2] - larger(state[0], 0.0), 0.0)
    return if_above(state[0], 0.0, shortfall, 0.0) if contract.ends_when_empty else shortfall


@inlined
def base_fee_share(contract: Record) -> float:
    """Of the account, on each of its dates."""
    return contract.base_fee * contract.base_fee_years


@inlined
def fee_due(contract: Record, state: State, years: float) -> Amount:
    """The rider fee and the death fee for so many years, whether or not the account can pay."""
    account, base, death_base, balance, _, _ = state
    if contract.fee_on == ON_ACCOUNT:
        base = account
    elif contract.fee_on == ON_GREATER:
        base = larger(account, base)
    elif contract.fee_on == ON_BALANCE:
        base = balance
    return (contract.rider_fee * years) * base + (contract.death_fee * years) * death_base


@inlined
def take_fee(state: State, due: Amount) -> tuple[State, Amount]:
    """The state, and the fee that is collected: no more than the account holds."""
    return with_account(state, state[0] - due), larger(smaller(due, state[0]), 0.0)


@inlined
def roll_up(contract: Record, state: State, rise: float) -> State:
    """The bases after growth of `rise` times the amount that the roll-up is a rate on."""
    account, base, death_base, balance, rolled, bonus = state
    if contract.greater_of:
        rolled = rolled + rise * (bonus if contract.simple else rolled)
        raised, followed = larger(base, rolled), larger(death_base, rolled)
    else:
        raised = base + rise * (bonus if contract.simple else base)
        followed = death_base + rise * (bonus if contract.simple else death_base)
    death_base = followed if contract.death_follows_base else death_base
    balance = balance + (raised - base) if contract.balance_steps_up else balance
    return account, raised, death_base, balance, rolled, bonus


@inlined
def roll_up_death_base(state: State, rise: float) -> State:
    return state[0], state[1], state[2] * (1 + rise), state[3], state[4], state[5]


@inlined
def roll_up_between(contract: Record, state: State, start: float, stop: float) -> State:
    """Continuous roll-up from one time to another, at most two years later."""
    years = min(stop, contract.roll_up_until) - start
    if years > 0:
        compound = small_exp(contract.roll_up_force * years) - 1
        state = roll_up(contract, state, contract.roll_up * years if contract.simple else compound)
    years = min(stop, contract.death_roll_up_until) - start
    if years > 0:
        state = roll_up_death_base(state, small_exp(contract.death_roll_up_force * years) - 1)
    return state


@inlined
def withdrawal_due(contract: Record, state: State, rate: float, years: float) -> Amount:
    """The guaranteed withdrawal for so many years; a term's last is what is left of the balance."""
    due, balance = (rate * years) * state[1], state[3]
    if not contract.has_term:
        return due
    leeway = SMALLEST_REMAINDER if contract.withdrawal_years else 0.0
    return if_above(due * (1 + leeway), balance, balance, due)


@inlined
def withdraw(contract: Record, state: State, paid: Amount) -> tuple[State, Amount]:
    """The state after the policyholder is paid this much, and the insurer's part of it."""
    account, base, death_base, balance, rolled, bonus = state
    held = larger(account, 0.0)
    if contract.death_cut == PRO_RATA:
        death_base = death_base * kept_pro_rata(held, paid)
    elif contract.death_cut == DOLLAR_FOR_DOLLAR:
        death_base = larger(death_base - paid, 0.0)
    state = account - paid, base, death_base, larger(balance - paid, 0.0), rolled, bonus
    return state, larger(paid - held, 0.0)


@inlined
def kept_pro_rata(account: Amount, paid: Amount) -> Amount:
    """The share of the account that a withdrawal leaves."""
    return 1.0 - paid / larger(larger(account, paid), 1e-300)


@inlined
def pay_premium(contract: Record, state: State) -> State:
    account, base, death_base, balance, rolled, bonus = state
    account, credit = larger(account, 0.0) + contract.premium, contract.premium_credit
    return account, base + credit, death_base + credit, balance, rolled + credit, bonus + credit


@inlined
def ratchet(contract: Record, state: State) -> State:
    account, base, death_base, balance, rolled, bonus = state
    death_base = larger(death_base, account) if contract.death_follows_base else death_base
    balance = larger(balance, account) if contract.balance_steps_up else balance
    bonus = if_above(account, base, account, bonus)
    return account, larger(base, account), death_base, balance, rolled, bonus


@inlined
def _ratchets(contract: Record, events: int, state: State) -> State:
    if events & RATCHET:
        state = ratchet(contract, state)
    if events & DEATH_RATCHET:
        state = state[0], state[1], larger(state[2], state[0]), state[3], state[4], state[5]
    return state


@inlined
def on_date(
    contract: Record, events: int, state: State, guaranteed: float
) -> tuple[State, Amount, Amount, Amount]:
    """One date's events in order: the new state, the claim, the fee, and the share that goes on.

    On an exercise or at maturity, `guaranteed` is what each unit of the base is then worth.
    """
    claim = fee = 0.0 * state[0]
    lasts = claim + 1.0
    if events & BASE_FEE:
        state = with_account(state, state[0] * (1 - base_fee_share(contract)))
    if events & RIDER_FEE:
        state, fee = take_fee(state, fee_due(contract, state, contract.rider_fee_years))
    if events & ROLL_UP:
        state = roll_up(contract, state, contract.roll_up)
    if events & DEATH_ROLL_UP:
        state = roll_up_death_base(state, contract.death_roll_up)
    if contract.ratchet_first:
        state = _ratchets(contract, events, state)
    if events & WITHDRAWAL:
        years, account = contract.withdrawal_years, state[0]
        usual = withdrawal_due(contract, state, contract.withdrawal_rate, years)
        if_empty = withdrawal_due(contract, state, contract.empty_withdrawal_rate, years)
        state, claim = withdraw(contract, state, if_above(account, 0.0, usual, if_empty))
        state = with_account(state, account - usual)
        lasts = if_above(state[3], 0.0, lasts, 0.0) if contract.has_term else lasts
    if events & PREMIUM:
        state = pay_premium(contract, state)
    if events & RENEWAL:
        claim += larger(state[1] - larger(state[0], 0.0), 0.0)
        state = ratchet(contract, with_account(state, larger(state[0], state[1])))
    if not contract.ratchet_first:
        state = _ratchets(contract, events, state)
    if events & (EXERCISE | MATURITY):
        promised = state[3] if contract.balance_at_maturity else guaranteed * state[1]
        gain = promised - larger(state[0], 0.0)
        leaving = if_above(gain, 0.0, lasts, 0.0) * (
            1.0 if events & MATURITY else contract.exercise_rate
        )
        claim, lasts = claim + leaving * gain, lasts - leaving
    if events & LAST_DEATH and contract.pays_death:
        claim += lasts * death_benefit(contract, state)
    return state, claim, fee, lasts * (0.0 if events & (MATURITY | LAST_DEATH) else 1.0)


@inlined
def turning_points(
    contract: Record, events: int, state: State, guaranteed: float, roll_up_left: float
) -> Lanes:
    """The opening accounts at which `on_date` has a kink or a jump, and -1 in the other lanes.

    A grid integrates across them exactly. `state` is of numbers; its own account is not read.
    `roll_up_left` is the growth still to come after the date: a base that ratchets above what the
    roll-up base will ever be leaves the value kinked there.
    """
    kept = 1 - base_fee_share(contract) if events & BASE_FEE else 1.0
    years = contract.rider_fee_years if events & RIDER_FEE else 0.0
    rate, opening_base = contract.rider_fee * years, state[1]
    fixed = fee_due(contract, with_account(state, 0.0), years)
    if events & ROLL_UP:
        state = roll_up(contract, state, contract.roll_up)
    if events & DEATH_ROLL_UP:
        state = roll_up_death_base(state, contract.death_roll_up)
    years = contract.withdrawal_years if events & WITHDRAWAL else 0.0
    paid = withdrawal_due(contract, state, contract.withdrawal_rate, years)
    earlier = 0.0 if contract.ratchet_first else paid  # withdrawn before a ratchet
    _, base, death_base, balance, rolled, _ = state
    raises = events & (RATCHET | RENEWAL)
    raises_death = events & DEATH_RATCHET or (raises and contract.death_follows_base)
    promised = balance - paid if contract.balance_at_maturity else guaranteed * base
    after_fees = lanes_of(
        (
            0.0,
            paid if paid > 0 else -1.0,
            base + earlier if raises else -1.0,
            balance if raises and contract.balance_steps_up and roll_up_left == 1 else -1.0,
            death_base + earlier * (contract.death_cut == IGNORED)
            if contract.pays_death and (raises_death or events & LAST_DEATH)
            else -1.0,
            promised + paid if events & (EXERCISE | MATURITY) else -1.0,
            -1.0,
            rolled * roll_up_left + earlier if raises and roll_up_left > 1 else -1.0,
        )
    )
    before = after_fees + fixed
    if contract.fee_on == ON_ACCOUNT:
        before = before / (1 - rate)
    elif contract.fee_on == ON_GREATER:
        before = larger(before, (before - rate * opening_base) / (1 - rate))
    # A stepped-up balance and a roll-up base are never both on a grid, which leaves a lane for
    # this.
    greater = opening_base if contract.fee_on == ON_GREATER and rate > 0 else -1.0
    of_fees = lanes_of((-1.0, -1.0, -1.0, greater, -1.0, -1.0, 0.0, greater))
    return if_above(0.0, after_fees, of_fees, before) / kept
