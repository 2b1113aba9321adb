"""What happens to paths between two dates, given each one's return over the step.

Deaths, lapses and discounting are one weight a path. Within a step the account follows a Brownian
bridge, and its distance from a kink or a band's edge is taken as uniform, with the mean and
variance that the bridge has over the step. That is exact without volatility, and otherwise leaves
an error of second order in the step, even from a kink, where a ratchet puts many paths.
"""

import numpy as np

from valuation.contracts import events
from valuation.contracts.dates import SAME_DATE
from valuation.contracts.events import State, with_account
from valuation.contracts.records import ACCOUNT, BALANCE, DEATH_BASE, DOLLAR_FOR_DOLLAR, ON_ACCOUNT
from valuation.numerics.arrays import Floats, Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.lanes import (
    Lanes,
    clip,
    if_above,
    larger,
    load,
    repeat,
    smaller,
    sqrt,
    store,
)
from valuation.pricers.stepping import paths as p
from valuation.pricers.stepping.paths import add, load_state, store_state

_TINY = 1e-100  # stands for no money in a divisor
_HIGHEST_MONEYNESS = 1e4
_NARROWEST = 1e-9  # range of moneyness within a step
_GAUSS = 0.15**0.5  # the outer nodes of the three-point Gauss-Legendre rule on a width of 1


@subroutine
def flow(contract: Record, step: Record, edges: Floats, paths: Floats) -> None:
    """Take `paths` to just before the events at the step's stop. `edges` is `LapseBasis.edges`."""
    if _draws(contract, step) or _charges_bases(contract):
        for row in range(len(paths)):
            _grow_and_pay_out(contract, step, paths, row)
    else:
        for row in range(len(paths)):
            _grow(contract, step, paths, row)
    for row in range(len(paths)):
        above = _above_lowest(contract, edges, paths, row) if len(edges) else repeat(0.0)
        store(paths, row, p.MULTIPLIER, step.lowest_multiplier + above)
    for row in range(len(paths)):
        _decrement(contract, step, paths, row)
    for row in range(len(paths)):
        _collect(contract, step, paths, row)


@inlined
def _draws(contract: Record, step: Record) -> bool:
    return contract.withdrawal_years == 0 and step.start > contract.withdrawals_from - SAME_DATE


@inlined
def _charges_bases(contract: Record) -> bool:
    """Whether a continuous fee is more than the part of `charge` that is a rate on the account."""
    on_a_base = contract.fee_on != ON_ACCOUNT or contract.death_fee > 0
    return contract.rider_fee_years == 0 and on_a_base


@inlined
def _exponential(x: Lanes) -> tuple[Lanes, Lanes]:
    """exp(x) and its mean over (0, x), by series and doubling."""
    u = larger(x, -17.0) * 0.125  # below this the series turns up again
    square = u * u
    mean = (1.0 + 0.5 * u) + square * (1 / 6 + u * (1 / 24))
    mean += (square * square) * (1 / 120 + u * (1 / 720))
    end = 1.0 + u * mean
    for _ in range(3):
        mean *= 0.5 + 0.5 * end
        end *= end
    return end, mean


@inlined
def _moved(origin: State, change: State, share: Lanes) -> State:
    a, b, c, d, e, f = origin
    return (
        a + share * change[0],
        b + share * change[1],
        c + share * change[2],
        d + share * change[3],
        e,
        f,
    )


@inlined
def _change(start: State, stop: State) -> State:
    return _moved(stop, start, -1.0)


@inlined
def _drift(contract: Record, step: Record, paths: Floats, row: int) -> Lanes:
    charge = contract.charge * (step.stop - step.start)
    return load(paths, row, p.INTEREST) - charge - 0.5 * load(paths, row, p.VARIANCE)


@inlined
def _grow(contract: Record, step: Record, paths: Floats, row: int) -> None:
    """Where nothing leaves the account but a rate on it."""
    state, variance = load_state(paths, row, p.STATE), load(paths, row, p.VARIANCE)
    move = _drift(contract, step, paths, row) + load(paths, row, p.SHOCK)
    account, (growth, mean_growth) = state[ACCOUNT], _exponential(move)
    closing = events.roll_up_between(contract, state, step.start, step.stop)
    closing = with_account(closing, account * growth)
    change, mean = _change(state, closing), account * (1.0 + variance * (1 / 12)) * mean_growth
    halfway, funded = with_account(_moved(state, change, 0.5), mean), if_above(account, 0, 1, 0)
    store_state(paths, row, p.STATE, closing)
    store_state(paths, row, p.CHANGE, change)
    store_state(paths, row, p.MEAN, halfway)
    store(paths, row, p.SHARE, repeat(1.0))
    store(paths, row, p.FUNDED, funded)
    store(paths, row, p.UNPAID, repeat(0.0))
    store(paths, row, p.EMPTY_CLAIM, (1.0 - funded) * events.death_benefit(contract, halfway))
    store(paths, row, p.SCATTER, 2.0 * variance * mean * mean)


@inlined
def _grow_and_pay_out(contract: Record, step: Record, paths: Floats, row: int) -> None:
    """Under continuous withdrawals or fees on a base.

    They are taken at once, at the moment from which money grows as much as it does on average
    from a moment within the step.
    """
    state, years = load_state(paths, row, p.STATE), step.stop - step.start
    rolled = events.roll_up_between(contract, state, step.start, step.stop)
    account, roll_up = state[ACCOUNT], _change(state, rolled)
    drift, shock = _drift(contract, step, paths, row), load(paths, row, p.SHOCK)
    due = due_if_empty = fee = repeat(0.0)
    share = repeat(1.0)
    if _draws(contract, step):
        a, b, c, _, e, f = _moved(state, roll_up, 0.5)
        endless, empty_rate = (a, b, c, repeat(np.inf), e, f), contract.empty_withdrawal_rate
        due = events.withdrawal_due(contract, endless, contract.withdrawal_rate, years)
        due_if_empty = events.withdrawal_due(contract, endless, empty_rate, years)
        due = if_above(account, 0.0, due, due_if_empty)
        if contract.has_term:
            share = smaller(state[BALANCE] / larger(due - roll_up[BALANCE], _TINY), 1.0)
            due, due_if_empty = due * share, if_above(1.0, share, due * share, due_if_empty)
            drift, shock, roll_up = drift * share, shock * sqrt(share), p.scaled(roll_up, share)
            rolled = _moved(rolled, _change(rolled, state), 1.0 - share)
    move, variance = drift + shock, load(paths, row, p.VARIANCE) * share
    (growth, mean_growth), convexity = _exponential(move), 1.0 + variance * (1 / 12)
    mean_growth *= convexity
    if _charges_bases(contract):
        halfway = with_account(_moved(state, roll_up, 0.5), account * mean_growth)
        if _draws(contract, step):
            halfway, _ = events.withdraw(contract, halfway, 0.5 * due)
        halfway, _ = events.take_fee(halfway, 0.5 * _outflow(contract, halfway, years, 0.0 * due))
        fee = _outflow(contract, halfway, years, account * sqrt(move * move + 2.0 * variance))
        fee *= share

    available = account * growth / mean_growth
    funded = smaller(available / (due + fee + _TINY), 1.0)
    funded *= 1.0 - 0.5 * clip(move, -1.0, 1.0) * (1.0 - funded)
    unpaid = (1.0 - funded) * due_if_empty
    closing = emptied = empty = with_account(rolled, available - 0.5 * fee)
    if _draws(contract, step):
        emptied, _ = events.withdraw(contract, closing, funded * due)
        empty, _ = events.withdraw(contract, with_account(emptied, repeat(0.0)), 0.5 * unpaid)
        closing, _ = events.withdraw(contract, closing, funded * due + unpaid)
        if contract.death_cut == DOLLAR_FOR_DOLLAR:
            closing = _less_lost_roll_up(contract, state, rolled, closing)
    closing = with_account(closing, larger(available - due - fee, 0.0) * mean_growth)
    emptied, change = _moved(emptied, roll_up, funded - 1.0), _change(state, closing)
    mean = larger(account * convexity + change[ACCOUNT] * (0.5 * convexity - move * (1 / 12)), 0.0)
    empty = with_account(_moved(empty, roll_up, 0.5 * (funded - 1.0)), repeat(0.0))
    store_state(paths, row, p.STATE, closing)
    store_state(paths, row, p.CHANGE, change)
    store_state(paths, row, p.MEAN, with_account(_moved(state, _change(state, emptied), 0.5), mean))
    store(paths, row, p.SHARE, share)
    store(paths, row, p.FUNDED, funded)
    store(paths, row, p.UNPAID, unpaid)
    store(paths, row, p.EMPTY_CLAIM, (1.0 - funded) * events.death_benefit(contract, empty))
    store(paths, row, p.SCATTER, 2.0 * variance * mean * mean)


@inlined
def _less_lost_roll_up(contract: Record, state: State, rolled: State, closing: State) -> State:
    """What was taken from the death base through the step did not compound for all of it."""
    if contract.simple and contract.death_follows_base:
        return closing
    rise = rolled[DEATH_BASE] / larger(state[DEATH_BASE], _TINY) - 1.0
    lost = 0.5 * rise * (rolled[DEATH_BASE] - closing[DEATH_BASE])
    account, base, death_base, balance, roll_up_base, bonus = closing
    return account, base, larger(death_base - lost, 0.0), balance, roll_up_base, bonus


@inlined
def _outflow(contract: Record, mean: State, years: float, width: Lanes) -> Lanes:
    """The continuous fees that `charge` does not already take."""
    fees = _mean_fee(contract, mean, width, years)
    return fees - (contract.account_fee * years) * larger(mean[ACCOUNT], 0.0)


@inlined
def _above_lowest(contract: Record, edges: Floats, paths: Floats, row: int) -> Lanes:
    """The mean multiplier of lapse less the lowest: each edge adds for the time spent above it."""
    mean, change = load_state(paths, row, p.MEAN), load_state(paths, row, p.CHANGE)
    base = larger(events.lapse_base(contract, mean), mean[ACCOUNT] * (1 / _HIGHEST_MONEYNESS))
    per_base = 1.0 / (base + _TINY)
    moneyness = mean[ACCOUNT] * per_base
    rise = change[ACCOUNT] - moneyness * events.lapse_base(contract, change)
    width = sqrt(rise * rise + load(paths, row, p.SCATTER)) * per_base + _NARROWEST
    top = (moneyness + 0.5 * _NARROWEST) + 0.5 * width  # an account on an edge is above it
    jumps = slopes = repeat(0.0)
    for edge in range(len(edges)):
        reach = top - edges[edge, 0]
        above = smaller(larger(reach, 0.0), width)
        jumps += above * edges[edge, 1]
        slopes += (above * edges[edge, 2]) * (reach - 0.5 * above)
    return (jumps + slopes) * (1.0 / width)


@inlined
def _decrement(contract: Record, step: Record, paths: Floats, row: int) -> None:
    """Age the weight, and pay the withdrawals that the account cannot."""
    share, funded = load(paths, row, p.SHARE), load(paths, row, p.FUNDED)
    weight, lapsing = load(paths, row, p.WEIGHT), share * funded if contract.withdraws else share
    force = share * (load(paths, row, p.INTEREST) + step.mortality)
    force += lapsing * (step.lapse * load(paths, row, p.MULTIPLIER) + step.partial)
    staying, mean = _exponential(-1.0 * force)
    unpaid = weight * load(paths, row, p.UNPAID)
    add(paths, row, p.LIVING_CLAIMS, unpaid * (mean + funded * (staying - mean)))
    store(paths, row, p.EXPOSURE, weight * share * mean)
    store(paths, row, p.LAG, smaller(force * (1 / 12), 0.5) * funded * funded)
    weight = if_above(1.0, share, 0.0, weight) * staying
    if step.partial > 0:  # these cut the amounts, and not the number in force
        kept, _ = _exponential(-step.partial * lapsing)
        store_state(paths, row, p.STATE, p.scaled(load_state(paths, row, p.STATE), kept))
        weight /= kept
    store(paths, row, p.WEIGHT, weight)


@inlined
def _collect(contract: Record, step: Record, paths: Floats, row: int) -> None:
    """Continuous fees, and death claims."""
    years, change = step.stop - step.start, load_state(paths, row, p.CHANGE)
    mean = _moved(load_state(paths, row, p.MEAN), change, -1.0 * load(paths, row, p.LAG))
    exposure, scatter = load(paths, row, p.EXPOSURE), load(paths, row, p.SCATTER)
    funded, rise = exposure * load(paths, row, p.FUNDED), change[ACCOUNT]
    if contract.base_fee_years == 0:
        add(paths, row, p.BASE_FEES, funded * mean[ACCOUNT] * (contract.base_fee * years))
    if _charges_bases(contract):
        width = sqrt(rise * rise + scatter)
        add(paths, row, p.FEES, funded * _mean_fee(contract, mean, width, years))
    elif contract.account_fee > 0:
        add(paths, row, p.FEES, funded * events.fee_due(contract, mean, years))
    if contract.pays_death:
        apart = rise - change[DEATH_BASE]
        low, high = _either_side(mean, sqrt(apart * apart + scatter))
        sides = events.death_benefit(contract, low) + events.death_benefit(contract, high)
        claim = funded * ((5 / 18) * sides + (8 / 18) * events.death_benefit(contract, mean))
        claim += exposure * load(paths, row, p.EMPTY_CLAIM)
        add(paths, row, p.DEATH_CLAIMS, step.mortality * claim)


@inlined
def _either_side(mean: State, width: Lanes) -> tuple[State, State]:
    """With `mean`, the nodes for an account that is uniform across `width`."""
    reach = smaller(_GAUSS * width, 0.99 * larger(mean[ACCOUNT], 0.0))
    return with_account(mean, mean[ACCOUNT] - reach), with_account(mean, mean[ACCOUNT] + reach)


@inlined
def _mean_fee(contract: Record, mean: State, width: Lanes, years: float) -> Lanes:
    low, high = _either_side(mean, width)
    sides = events.fee_due(contract, low, years) + events.fee_due(contract, high, years)
    return (5 / 18) * sides + (8 / 18) * events.fee_due(contract, mean, years)
