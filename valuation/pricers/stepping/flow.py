"""What happens between two dates to lanes of paths, given each path's return over the step.

Deaths, lapses and discounting are one weight a path. Within a step the account follows a Brownian
bridge, and its distance from a kink or a band's edge is taken as uniform, with the mean and
variance that the bridge has over the step. That is exact without volatility, and otherwise leaves
an error of second order in the step, even from a kink, where a ratchet puts many paths.
"""

from typing import NamedTuple

import numpy as np

from valuation.contracts import events
from valuation.contracts.dates import SAME_DATE
from valuation.contracts.events import State, with_account
from valuation.contracts.records import ACCOUNT, BALANCE, DEATH_BASE, ON_ACCOUNT
from valuation.numerics.arrays import Floats, Record
from valuation.numerics.compiled import inlined
from valuation.numerics.lanes import Lanes, clip, if_above, larger, repeat, smaller, sqrt

_TINY = 1e-100  # stands for no money in a divisor
_HIGHEST_MONEYNESS = 1e4
_NARROWEST = 1e-9  # range of moneyness within a step
_GAUSS = 0.15**0.5  # the outer nodes of the three-point Gauss-Legendre rule on a width of 1


class Flows(NamedTuple):
    """Present values over one step."""

    death_claims: Lanes
    living_claims: Lanes
    fees: Lanes
    account: Lanes  # its integral over time, on which a continuous base fee is a rate
    deaths: Lanes  # of 1 on each


class _Passage(NamedTuple):
    """How the amounts pass through a step, before partial withdrawals."""

    closing: State
    mean: State  # while the account lasts
    empty: State  # and the mean after that
    rise: Lanes  # of the account
    share: Lanes  # of the step, until the balance is used up
    funded: Lanes  # of that share, until the account is empty
    unpaid: Lanes  # continuous withdrawals that fall to the insurer


@inlined
def opening(contract: Record) -> tuple[State, Lanes]:
    """The state and the weight of paths on the valuation date."""
    a, b, c, d, e, f = events.opening_state(contract)
    state = repeat(a), repeat(b), repeat(c), repeat(d), repeat(e), repeat(f)
    return state, repeat(0.0 if contract.has_term and d <= 0 else 1.0)


@inlined
def flow(
    contract: Record,
    step: Record,
    edges: Floats,
    state: State,
    weight: Lanes,
    interest: Lanes,
    variance: Lanes,
    shock: Lanes,
) -> tuple[State, Lanes, Flows]:
    """The state and the weight just before the events at the step's stop, and what was paid.

    The funds' log return is `interest - variance / 2 + shock`. `edges` is `LapseBasis.edges`.
    """
    years = step.stop - step.start
    state = with_account(state, larger(state[ACCOUNT], 0.0))
    drift = interest - 0.5 * variance - contract.charge * years
    if _draws(contract, step) or _charges_bases(contract):
        passage = _grow_and_pay_out(contract, step, state, drift, variance, shock)
    else:
        passage = _grow(contract, step, state, drift + shock, variance)
    closing, mean, empty, rise, share, funded, unpaid = passage
    # Twelve times the bridge's mean variance about the straight line between its ends.
    scatter = (2.0 * variance * share) * (mean[ACCOUNT] * mean[ACCOUNT])

    lapsing = share * funded if contract.withdraws else share
    multiplier = repeat(step.lowest_multiplier)
    if len(edges):
        multiplier += _above_lowest(contract, edges, state, passage, scatter)
    force = share * (interest + step.mortality) + lapsing * (step.lapse * multiplier + step.partial)
    staying, exposure = _exponential(-1.0 * force)
    paid = weight * unpaid * (exposure + funded * (staying - exposure))
    exposure *= weight * share
    # A falling weight counts the start of the step for more than its end.
    mean = _between(mean, closing, state, smaller(force * (1 / 12), 0.5) * funded * funded)

    fees = deaths = 0.0 * weight
    if contract.account_fee > 0 or _charges_bases(contract):
        fees = _mean_fee(contract, mean, sqrt(rise * rise + scatter), years) * funded
    if contract.pays_death:
        apart = rise - (closing[DEATH_BASE] - state[DEATH_BASE])
        deaths = _mean_death_benefit(contract, mean, sqrt(apart * apart + scatter)) * funded
        deaths += events.death_benefit(contract, empty) * (1.0 - funded)
    dying, account = exposure * step.mortality, mean[ACCOUNT] * funded * years
    flows = Flows(dying * deaths, paid, exposure * fees, exposure * account, dying)

    weight = if_above(1.0, share, 0.0, weight * staying)
    if step.partial > 0:  # these cut the amounts, and not the number in force
        kept, _ = _exponential(-step.partial * lapsing)
        closing, weight = scaled(closing, kept), weight / kept
    return closing, weight, flows


@inlined
def scaled(state: State, factor: Lanes) -> State:
    a, b, c, d, e, f = state
    return a * factor, b * factor, c * factor, d * factor, e * factor, f * factor


@inlined
def _between(origin: State, start: State, stop: State, share: Lanes) -> State:
    """`origin`, moved by a share of the way from `start` to `stop`."""
    return (
        origin[0] + share * (stop[0] - start[0]),
        origin[1] + share * (stop[1] - start[1]),
        origin[2] + share * (stop[2] - start[2]),
        origin[3] + share * (stop[3] - start[3]),
        origin[4],
        origin[5],
    )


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
    mean = 1.0 + u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u * (1 / 720)))))
    end = 1.0 + u * mean
    for _ in range(3):
        mean *= 0.5 + 0.5 * end
        end *= end
    return end, mean


@inlined
def _grow(contract: Record, step: Record, state: State, move: Lanes, variance: Lanes) -> _Passage:
    """Where nothing leaves the account but a rate on it. `move` is its log return."""
    account, (growth, mean_growth) = state[ACCOUNT], _exponential(move)
    rolled = events.roll_up_between(contract, state, step.start, step.stop)
    mean = _between(state, state, rolled, 0.5)
    return _Passage(
        with_account(rolled, account * growth),
        with_account(mean, account * mean_growth * (1.0 + variance * (1 / 12))),
        with_account(mean, repeat(0.0)),
        account * (growth - 1.0),
        repeat(1.0),
        if_above(account, 0.0, 1.0, 0.0),
        repeat(0.0),
    )


@inlined
def _grow_and_pay_out(
    contract: Record, step: Record, state: State, drift: Lanes, variance: Lanes, shock: Lanes
) -> _Passage:
    """Under continuous withdrawals or fees on a base.

    They are taken at once, at the moment from which money grows as much as it does on average
    from a moment within the step.
    """
    years, account = step.stop - step.start, state[ACCOUNT]
    rolled = events.roll_up_between(contract, state, step.start, step.stop)
    due = due_if_empty = fee = repeat(0.0)
    share = repeat(1.0)
    if _draws(contract, step):
        a, b, c, _, e, f = _between(state, state, rolled, 0.5)
        endless = a, b, c, repeat(np.inf), e, f
        due = events.withdrawal_due(contract, endless, contract.withdrawal_rate, years)
        due_if_empty = events.withdrawal_due(
            contract, endless, contract.empty_withdrawal_rate, years
        )
        due = if_above(account, 0.0, due, due_if_empty)
        if contract.has_term:
            fall = larger(due - (rolled[BALANCE] - state[BALANCE]), _TINY)
            share = smaller(state[BALANCE] / fall, 1.0)
            due, due_if_empty = due * share, if_above(1.0, share, due * share, due_if_empty)
            rolled = _between(state, state, rolled, share)
    move = drift * share + shock * sqrt(share)
    growth, mean_growth = _exponential(move)
    convexity = 1.0 + variance * share * (1 / 12)
    mean_growth *= convexity
    if _charges_bases(contract):
        halfway = with_account(_between(state, state, rolled, 0.5), account * mean_growth)
        halfway = (
            events.withdraw(contract, halfway, 0.5 * due)[0] if contract.withdraws else halfway
        )
        halfway, _ = events.take_fee(halfway, 0.5 * _outflow(contract, halfway, years, 0.0 * due))
        width = account * sqrt(move * move + 2.0 * variance * share)
        fee = _outflow(contract, halfway, years, width) * share

    available = account * growth / mean_growth
    funded = smaller(available / (due + fee + _TINY), 1.0)
    funded *= 1.0 - 0.5 * clip(move, -1.0, 1.0) * (1.0 - funded)
    unpaid = (1.0 - funded) * due_if_empty
    closing = emptied = with_account(rolled, available - 0.5 * fee)
    if _draws(contract, step):
        emptied, _ = events.withdraw(contract, closing, funded * due)
        closing, _ = events.withdraw(contract, closing, funded * due + unpaid)
    left = larger(available - due - fee, 0.0) * mean_growth
    rise = left - account
    mean = account * convexity + rise * (0.5 * convexity - move * (1 / 12))
    emptied = _between(emptied, rolled, state, 1.0 - funded)  # less the roll-up still to come
    return _Passage(
        with_account(closing, left),
        with_account(_between(state, state, emptied, 0.5), larger(mean, 0.0)),
        with_account(_between(emptied, emptied, closing, 0.5), repeat(0.0)),
        rise,
        share,
        funded,
        unpaid,
    )


@inlined
def _outflow(contract: Record, mean: State, years: float, width: Lanes) -> Lanes:
    """The continuous fees that `charge` does not already take."""
    fees = _mean_fee(contract, mean, width, years)
    return fees - (contract.account_fee * years) * larger(mean[ACCOUNT], 0.0)


@inlined
def _either_side(mean: State, width: Lanes) -> tuple[State, State]:
    reach = smaller(_GAUSS * width, 0.99 * larger(mean[ACCOUNT], 0.0))
    return with_account(mean, mean[ACCOUNT] - reach), with_account(mean, mean[ACCOUNT] + reach)


@inlined
def _mean_fee(contract: Record, mean: State, width: Lanes, years: float) -> Lanes:
    """Over an account that is uniform across `width`."""
    low, high = _either_side(mean, width)
    sides = events.fee_due(contract, low, years) + events.fee_due(contract, high, years)
    return (5 / 18) * sides + (8 / 18) * events.fee_due(contract, mean, years)


@inlined
def _mean_death_benefit(contract: Record, mean: State, width: Lanes) -> Lanes:
    low, high = _either_side(mean, width)
    sides = events.death_benefit(contract, low) + events.death_benefit(contract, high)
    return (5 / 18) * sides + (8 / 18) * events.death_benefit(contract, mean)


@inlined
def _above_lowest(
    contract: Record, edges: Floats, state: State, passage: _Passage, scatter: Lanes
) -> Lanes:
    """The mean multiplier of lapse less the lowest: each edge adds for the time spent above it."""
    account, base = passage.mean[ACCOUNT], events.lapse_base(contract, passage.mean)
    per_base = 1.0 / (larger(base, account * (1 / _HIGHEST_MONEYNESS)) + _TINY)
    moneyness = account * per_base
    rise = passage.rise - 2.0 * moneyness * (base - events.lapse_base(contract, state))
    width = sqrt(rise * rise + scatter) * per_base + _NARROWEST
    # An account that stays on an edge is in the band above it.
    top, density = moneyness + 0.5 * (width + _NARROWEST), 1.0 / width
    total = repeat(0.0)
    for edge in range(len(edges)):
        reach = top - edges[edge, 0]
        above = clip(reach * density, 0.0, 1.0)
        total += above * (edges[edge, 1] + edges[edge, 2] * (reach - 0.5 * above * width))
    return total
