"""One month of every policy along every path, compiled.

The contract is that of `pricers.stepping` and `contracts.events`, driven here by the paths'
returns. Weights are discounted at the path's short rate.
"""

from math import exp

import numpy as np

from valuation.contracts.events import State, death_benefit, on_date, with_account
from valuation.contracts.records import ACCOUNT
from valuation.numerics.arrays import Floats, Record
from valuation.numerics.compiled import inlined, kernel, subroutine
from valuation.numerics.elementary import log, small_exp
from valuation.numerics.lanes import (
    LANES,
    Lanes,
    clip,
    greatest,
    larger,
    least,
    load,
    repeat,
    smaller,
    sqrt,
    store,
)
from valuation.pricers.stepping.flow import flow
from valuation.risk.reserves.records import (
    CLAIMS,
    FEES,
    NEGLIGIBLE,
    SLOPES,
    Contracts,
    Deltas,
    Month,
    States,
)

# Normal outcomes and their chances, over which a contract's last date is averaged.
_OUTCOMES = np.linspace(-5, 5, 81)
_CHANCES = np.exp(-(_OUTCOMES**2) / 2) / np.exp(-(_OUTCOMES**2) / 2).sum()
# Rows of the room to work.
_RETURNS, _PLACES, _SLOPES = range(3)


@inlined
def _add(table: Floats, row: int, column: int, amounts: Lanes) -> None:
    store(table, row, column, load(table, row, column) + amounts)


@inlined
def _own(table: Floats, column: int) -> int:
    """The column of a table that scenarios may share."""
    return column if table.shape[1] > LANES else 0


@inlined
def _state(account: Lanes, bases: Floats, column: int) -> State:
    base, death_base, balance = (
        load(bases, 0, column),
        load(bases, 1, column),
        load(bases, 2, column),
    )
    return account, base, death_base, balance, load(bases, 3, column), load(bases, 4, column)


@inlined
def _moneyness(book: Contracts, states: States, row: int, column: int) -> Lanes:
    base = load(states.bases[row], 0, _own(states.bases[row], column))
    return load(states.accounts, row, column) / (base + NEGLIGIBLE * book.sizes[row])


@subroutine
def _look_up(lines: Floats, places: Floats, chances: Floats, accounts: Floats, out: Floats) -> None:
    for path in range(len(accounts)):
        node = np.uint64(np.int64(places[path]))  # unsigned, so no negative index is looked for
        delta = lines[node, 0] + lines[node, 1] * places[path]
        out[path] += delta * chances[path] * accounts[path]


@subroutine
def _hedge(
    book: Contracts, month: Month, deltas: Deltas, states: States, row: int, room: Floats
) -> None:
    """Trade if that is due, and add what is held to the month's sums."""
    accounts, places, last = states.accounts[row], room[_PLACES], deltas.lines.shape[2] - 1e-9
    table, at = (states.slopes, row) if states.slopes.shape[1] == len(accounts) else (room, _SLOPES)
    if deltas.due[row]:
        for column in range(0, len(accounts), LANES):
            root = sqrt(sqrt(sqrt(_moneyness(book, states, row, column))))
            place = (root - deltas.first[row]) * deltas.density[row]
            store(room, _PLACES, column, clip(larger(0.0, place), 0.0, last))
            store(table, at, column, repeat(0.0))
        _look_up(deltas.lines[row, 0], places, states.weights[row], accounts, table[at])
        if book.waits:
            _look_up(deltas.lines[row, 1], places, states.awaiting[row], accounts, table[at])
    for index in range(book.weights.shape[1]):
        held = book.counts[row] * month.hedged[row] * book.weights[row, index]
        if held:
            for column in range(0, len(accounts), LANES):
                _add(month.sums, SLOPES + index, column, held * load(table, at, column))


@subroutine
def _find_extremes(book: Contracts, states: States, row: int) -> None:
    low, high = repeat(np.inf), repeat(0.0)
    for column in range(0, states.accounts.shape[1], LANES):
        moneyness = _moneyness(book, states, row, column)
        low, high = smaller(low, moneyness), larger(high, moneyness)
    states.extremes[row, 0], states.extremes[row, 1] = least(low), greatest(high)


@subroutine
def _log_returns(weights: Floats, factors: Floats, room: Floats) -> None:
    for column in range(0, factors.shape[1], LANES):
        growth = repeat(0.0)
        for index in range(len(weights)):
            growth += weights[index] * load(factors, index, column)
        store(room, _RETURNS, column, log(larger(growth, 1e-300)))


@subroutine
def _last_date(
    contract: Record,
    events: int,
    bridge: Record,
    state: State,
    guaranteed: Lanes,
    weight: Lanes,
    awaiting: Lanes,
) -> tuple[Lanes, Lanes]:
    """The claims and the fees, averaged over where the bridge may have put the account."""
    claims = fees = repeat(0.0)
    for at in range(len(_OUTCOMES)):
        moved = state[ACCOUNT] * exp(bridge.spread * (_OUTCOMES[at] - bridge.spread / 2))
        then = with_account(state, moved)
        _, claim, fee, _ = on_date(contract, events, then, guaranteed)
        claims += _CHANCES[at] * (weight * claim + awaiting * death_benefit(contract, then))
        fees += _CHANCES[at] * weight * fee
    return claims, fees


@subroutine
def _take_step(
    book: Contracts, month: Month, states: States, row: int, number: int, room: Floats
) -> None:
    contract, step, bridge = book.contracts[row], book.steps[row, number], book.bridges[row, number]
    bases, scenarios, count = states.bases[row], states.accounts.shape[1], book.counts[row]
    years, variance = step.stop - step.start, repeat(bridge.variance)
    sums = month.by_policy[row] if len(month.by_policy) else month.sums
    annuity = min(row, len(month.annuities) - 1)
    for column in range(0, scenarios, LANES):
        # The step's part of what is left of the month's return.
        left = load(room, _RETURNS, column)
        move = bridge.mean + bridge.share * left
        if bridge.draw >= 0:
            move += bridge.spread * load(month.draws, bridge.draw, column)
        store(room, _RETURNS, column, left - move)
        interest = bridge.interest + years * load(month.rate_gaps, 0, column)

        own, weight = _own(bases, column), load(states.weights, row, column)
        state = _state(load(states.accounts, row, column), bases, own)
        shock = move - interest + 0.5 * variance
        state, weight, within = flow(
            contract, step, book.edges, state, weight, interest, variance, shock
        )
        claims, fees = within.death_claims + within.living_claims, within.fees
        awaiting = repeat(0.0)
        if book.waits:
            half = small_exp(-0.5 * interest)
            awaiting = (load(states.awaiting, row, column) * half + within.deaths) * half
            store(states.awaiting, row, column, awaiting * (0.0 if bridge.settles else 1.0))
        guaranteed = bridge.guaranteed * load(month.annuities, annuity, column)
        if bridge.ends:
            claim, fee = _last_date(
                contract, step.events, bridge, state, guaranteed, weight, awaiting
            )
            claims, fees = claims + claim, fees + fee
        else:
            if bridge.settles:
                claims += awaiting * death_benefit(contract, state)
            if step.events:
                state, claim, fee, lasts = on_date(contract, step.events, state, guaranteed)
                claims, fees, weight = claims + weight * claim, fees + weight * fee, weight * lasts

        _add(sums, CLAIMS, column, count * claims)
        _add(sums, FEES, column, count * fees)
        store(states.accounts, row, column, larger(state[ACCOUNT], 0.0))
        store(states.weights, row, column, weight)
        if bases.shape[1] == scenarios or column + LANES == scenarios:
            for place, amount in enumerate(state[1:]):  # shared bases move on with the last lanes
                store(bases, place, own, amount)


@kernel
def advance(book: Contracts, month: Month, deltas: Deltas, states: States) -> None:
    """Move `states` a month on, and add to `month.sums`."""
    room = np.empty((3, states.accounts.shape[1]))
    for row in range(len(book.counts)):
        if month.firsts[row] < month.stops[row]:
            if month.hedged[row]:
                _hedge(book, month, deltas, states, row, room)
            _log_returns(book.weights[row], month.factors, room)
            for number in range(month.firsts[row], month.stops[row]):
                _take_step(book, month, states, row, number, room)
            if month.hedged[row]:
                _find_extremes(book, states, row)
