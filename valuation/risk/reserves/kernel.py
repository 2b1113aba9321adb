"""One month of every policy along every path, compiled.

The contract is that of `pricers.stepping` and `contracts.events`, driven here by the paths'
returns. Weights are discounted at the path's short rate.
"""

from math import exp

import numpy as np

from valuation.contracts.events import death_benefit, with_account
from valuation.contracts.records import ACCOUNT, AMOUNTS
from valuation.numerics.arrays import Floats, Record
from valuation.numerics.compiled import inlined, kernel, subroutine
from valuation.numerics.elementary import log, small_exp
from valuation.numerics.lanes import (
    LANES,
    larger,
    load,
    repeat,
    store,
)
from valuation.pricers.stepping import paths as p
from valuation.pricers.stepping.flow import flow
from valuation.pricers.stepping.paths import add
from valuation.risk.reserves.records import (
    CLAIMS,
    FEES,
    Contracts,
    Month,
    States,
    own_column,
)

# Normal outcomes and their chances, over which a contract's last date is averaged.
_OUTCOMES = np.linspace(-5, 5, 81)
_CHANCES = np.exp(-(_OUTCOMES**2) / 2) / np.exp(-(_OUTCOMES**2) / 2).sum()
_RETURNS = 0  # the one row of the room to work
# One more field of a path: the weight of deaths still to be paid.
_AWAITING, _WIDTH = p.WIDTH, p.WIDTH + LANES
_BASES = len(AMOUNTS) - 1
_ROWS = 16  # of paths that go through a month together


@subroutine
def _log_returns(weights: Floats, factors: Floats, room: Floats) -> None:
    for column in range(0, factors.shape[1], LANES):
        growth = repeat(0.0)
        for index in range(len(weights)):
            growth += weights[index] * load(factors, index, column)
        store(room, _RETURNS, column, log(larger(growth, 1e-300)))


@inlined
def _settle_deaths(contract: Record, paths: Floats) -> None:
    for row in range(len(paths)):
        claim = death_benefit(contract, p.load_state(paths, row, p.STATE))
        add(paths, row, p.DEATH_CLAIMS, load(paths, row, _AWAITING) * claim)
        store(paths, row, _AWAITING, repeat(0.0))


@subroutine
def _pass_last_date(contract: Record, events: int, spread: float, paths: Floats) -> None:
    """Average over where the bridge may have put the account, and leave the paths as they were."""
    for row in range(len(paths)):
        state, one = p.load_state(paths, row, p.STATE), paths[row : row + 1]
        weight, awaiting = load(paths, row, p.WEIGHT), load(paths, row, _AWAITING)
        for at in range(len(_OUTCOMES)):
            account = state[ACCOUNT] * exp(spread * (_OUTCOMES[at] - spread / 2))
            p.store_state(paths, row, p.STATE, with_account(state, account))
            store(paths, row, p.WEIGHT, weight * _CHANCES[at])
            store(paths, row, _AWAITING, awaiting * _CHANCES[at])
            _settle_deaths(contract, one)
            p.pass_date(contract, events, one)
        p.store_state(paths, row, p.STATE, state)
        store(paths, row, p.WEIGHT, repeat(0.0))
        p.pass_date(contract, events, one)
        store(paths, row, p.WEIGHT, weight)


@inlined
def _take_step(
    book: Contracts, month: Month, policy: int, number: int, room: Floats, first: int, paths: Floats
) -> None:
    """`paths` are those from the scenario `first` on."""
    contract, step = book.contracts[policy], book.steps[policy, number]
    bridge, years = book.bridges[policy, number], step.stop - step.start
    annuity = min(policy, len(month.annuities) - 1)
    for row in range(len(paths)):
        column = first + row * LANES
        left = load(room, _RETURNS, column)
        move = bridge.mean + bridge.share * left
        if bridge.draw >= 0:
            move += bridge.spread * load(month.draws, bridge.draw, column)
        store(room, _RETURNS, column, left - move)
        interest = bridge.interest + years * load(month.rate_gaps, 0, column)
        store(paths, row, p.INTEREST, interest)
        store(paths, row, p.VARIANCE, repeat(bridge.variance))
        store(paths, row, p.SHOCK, move - interest + bridge.variance / 2)
        store(paths, row, p.GUARANTEED, bridge.guaranteed * load(month.annuities, annuity, column))
    flow(contract, step, book.edges, paths)
    for row in range(len(paths) if book.waits else 0):
        half = small_exp(-0.5 * load(paths, row, p.INTEREST))
        deaths = load(paths, row, p.EXPOSURE) * step.mortality
        store(paths, row, _AWAITING, (load(paths, row, _AWAITING) * half + deaths) * half)
    if bridge.ends:
        _pass_last_date(contract, step.events, bridge.spread, paths)
        return
    if bridge.settles:
        _settle_deaths(contract, paths)
    if step.events:
        p.pass_date(contract, step.events, paths)


@subroutine
def _take_month(
    book: Contracts, month: Month, states: States, policy: int, room: Floats, table: Floats
) -> None:
    bases, scenarios, count = states.bases[policy], states.accounts.shape[1], book.counts[policy]
    for first in range(0, scenarios, _ROWS * LANES):
        paths = table[: min(_ROWS, (scenarios - first) // LANES)]
        for row in range(len(paths)):
            column = first + row * LANES
            store(paths, row, p.STATE, load(states.accounts, policy, column))
            store(paths, row, p.WEIGHT, load(states.weights, policy, column))
            store(
                paths,
                row,
                _AWAITING,
                load(states.awaiting, policy, own_column(states.awaiting, column)),
            )
            for base in range(_BASES):
                store(paths, row, (1 + base) * LANES, load(bases, base, own_column(bases, column)))
            p.clear_payments(paths, row)
        for number in range(month.firsts[policy], month.stops[policy]):
            _take_step(book, month, policy, number, room, first, paths)
        for row in range(len(paths)):
            column = first + row * LANES
            claims = load(paths, row, p.DEATH_CLAIMS) + load(paths, row, p.LIVING_CLAIMS)
            claims, fees = count * claims, count * load(paths, row, p.FEES)
            add(month.sums, CLAIMS, column, claims)
            add(month.sums, FEES, column, fees)
            if len(month.by_policy):
                add(month.by_policy[policy], CLAIMS, column, claims)
                add(month.by_policy[policy], FEES, column, fees)
            store(states.accounts, policy, column, load(paths, row, p.STATE))
            store(states.weights, policy, column, load(paths, row, p.WEIGHT))
            if book.waits:
                store(states.awaiting, policy, column, load(paths, row, _AWAITING))
            # Bases that all scenarios share move on with the last of them.
            if bases.shape[1] == scenarios or column + LANES == scenarios:
                for base in range(_BASES):
                    store(
                        bases, base, own_column(bases, column), load(paths, row, (1 + base) * LANES)
                    )


@kernel
def _advance(book: Contracts, month: Month, states: States, room: Floats, paths: Floats) -> None:
    for row in range(len(book.counts)):
        if month.firsts[row] < month.stops[row]:
            _log_returns(book.weights[row], month.factors, room)
            _take_month(book, month, states, row, room, paths)


def advance(book: Contracts, month: Month, states: States) -> None:
    """Move `states` a month on, and add to `month.sums`."""
    _advance(book, month, states, p.table(1, states.accounts.shape[1]), p.table(_ROWS, _WIDTH))
