"""One month of every policy along every path, compiled.

The contract's own mechanics are the steps of the lognormal simulation, driven here by the paths'
returns. Money is in units of a policy's size, and weights are discounted at the path's short rate.
"""

from math import erfc, log, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from valuation.numerics.arrays import Floats, Ints
from valuation.numerics.compiled import kernel, subroutine
from valuation.pricers.lognormal.simulation.paths import flow, raise_bases, withdraw
from valuation.pricers.lognormal.simulation.records import BLOCK, Record, Records

NEGLIGIBLE = 1e-9  # of a policy's size; stands for a base of nothing


def _block(*names: str) -> np.dtype[np.void]:
    return np.dtype([(name, np.float64, (BLOCK,)) for name in names])


STATE = _block(
    "account",
    "weight",  # the chance of being in force
    "slope",  # A ∂H/∂A when the hedge was last traded, with its weight then
    "base",
    "death_base",
    "balance",
    "awaiting",  # the chance of a death whose claim is still to be paid
)
WORK = _block(
    "growth",  # the log return still to come in this month
    "normals",
    "discount",  # over half a step, beyond the curve's
    "low",  # this and the next: the extremes of A/K at the month's end, over all blocks
    "high",
)
CLAIMS, FEES = 0, 1


class Contracts(NamedTuple):
    """Arrays by policy, but for `bands`."""

    contracts: Records
    steps: Records
    bridges: Records
    weights: Floats  # (policies, indices)
    amounts: Floats  # the money that a unit stands for, policy_count included
    bands: Floats
    waits: bool  # deaths are paid at the end of the policy year


class Month(NamedTuple):
    firsts: Ints  # each policy's first step, and the one after its last
    stops: Ints
    hedged: Floats  # the share of the month for which each policy is hedged
    factors: Floats  # (blocks, indices, BLOCK)
    rate_gaps: Floats  # (blocks, BLOCK): the short rate less the forward rate; or no blocks
    draws: NDArray[np.float32]  # (rows, blocks, BLOCK)


class Deltas(NamedTuple):
    """∂H/∂A at nodes that are evenly spaced in (A/K)^(1/8), which is quicker than a logarithm."""

    due: Ints  # 1 for each policy whose hedge is traded now
    first: Floats  # the first node of each policy
    density: Floats  # nodes a unit
    values: Floats  # (policies, 2, nodes): in force, and awaiting settlement


@subroutine
def _trade(state: Record, work: Record, deltas: Deltas, row: int, waits: bool) -> None:
    first, density, last = deltas.first[row], deltas.density[row], deltas.values.shape[2] - 1.000001
    for p in range(BLOCK):
        root = sqrt(sqrt(sqrt(state.account[p] / (state.base[p] + NEGLIGIBLE))))
        place = (root - first) * density
        work.normals[p] = min(place, last) if place > 0 else 0.0
    living, dead = deltas.values[row, 0], deltas.values[row, 1]
    for p in range(BLOCK):
        place = work.normals[p]
        node, after = np.uint32(place), np.uint32(place + 1)
        delta = state.weight[p] * (living[node] + (place - node) * (living[after] - living[node]))
        if waits:
            delta += state.awaiting[p] * (dead[node] + (place - node) * (dead[after] - dead[node]))
        state.slope[p] = delta * state.account[p]


@subroutine
def _log_return(work: Record, weights: Floats, factors: Floats) -> None:
    """By the series of artanh on a fourth root: libm's logarithm is not vectorised."""
    for p in range(BLOCK):
        work.growth[p] = 0.0
    for index in range(len(weights)):
        weight, factor = weights[index], factors[index]
        if weight != 0:
            for p in range(BLOCK):
                work.growth[p] += weight * factor[p]
    for p in range(BLOCK):
        root = sqrt(sqrt(max(work.growth[p], 0.0)))
        z = (root - 1) / (root + 1)
        y = z * z
        tail = 1 / 9 + y * (1 / 11 + y * (1 / 13 + y * (1 / 15 + y / 17)))
        work.growth[p] = 8 * z * (1 + y * (1 / 3 + y * (1 / 5 + y * (1 / 7 + y * tail))))


@subroutine
def _bridge(work: Record, bridge: Record, draws: NDArray[np.float32]) -> None:
    """Take the step's part of the month's return, as the normals that would have given it."""
    drift, share, spread, deviation = bridge.drift, bridge.share, bridge.spread, bridge.deviation
    noise, convexity = (spread, 0.0) if bridge.draw >= 0 else (0.0, spread * spread / 2)
    mean = bridge.rate - deviation * deviation / 2
    for p in range(BLOCK):
        surprise = share * (work.growth[p] - drift) + noise * draws[p] + convexity
        work.normals[p] = surprise / deviation
        work.growth[p] -= mean + surprise


@subroutine
def _half_discount(work: Record, gaps: Floats, years: float) -> None:
    for p in range(BLOCK):
        y = gaps[p] * years / 2
        work.discount[p] = 1 - y * (1 - y * (1 / 2 - y * (1 / 6 - y / 24)))


@subroutine
def _discount(paths: Record, work: Record) -> None:
    for p in range(BLOCK):
        paths.weight[p] *= work.discount[p]


@subroutine
def _await(state: Record, paths: Record, work: Record, mortality: float, rate: float) -> None:
    curve = 1 - rate / 2 + rate * rate / 8
    for p in range(BLOCK):
        half = curve * work.discount[p]
        state.awaiting[p] = (state.awaiting[p] * half + paths.exposure[p] * mortality) * half


@subroutine
def _shortfall(strike: float, account: float, spread: float) -> float:
    """The mean of max(strike - A, 0) for a lognormal A with this mean and log deviation."""
    if spread <= 0 or account <= 0 or strike <= 0:
        return max(strike - account, 0.0)
    d = (log(account / strike) / spread + spread / 2) / sqrt(2.0)
    return (strike * erfc(d - spread / sqrt(2.0)) - account * erfc(d)) / 2


@subroutine
def _pay_on_date(state: Record, paths: Record, step: Record, bridge: Record, term: float) -> None:
    spread = bridge.spread if bridge.draw < 0 else 0.0
    if bridge.settles:
        for p in range(BLOCK):
            claim = _shortfall(paths.death_base[p], paths.account[p], spread)
            paths.cost[p] += state.awaiting[p] * claim
            state.awaiting[p] = 0.0
    if step.withdrawal > 0:
        withdraw(paths, step.withdrawal, term, 0.0, 0.0)
    if step.premium + step.credit + step.renewal + step.ratchet > 0:
        raise_bases(paths, step)
    if bridge.payout > 0:
        for p in range(BLOCK):
            claim = _shortfall(bridge.payout * paths.base[p], paths.account[p], spread)
            paths.cost[p] += paths.weight[p] * claim


@subroutine
def _load(state: Record, paths: Record, contract: Record) -> None:
    empty = 1 - contract.withdraws
    for p in range(BLOCK):
        paths.account[p], paths.weight[p] = state.account[p], state.weight[p]
        paths.base[p], paths.death_base[p] = state.base[p], state.death_base[p]
        paths.funded[p] = 1.0 if state.account[p] > NEGLIGIBLE else empty
        paths.share[p], paths.drawn[p], paths.cost[p], paths.fees[p] = 1.0, 0.0, 0.0, 0.0
    if contract.has_balance:
        for p in range(BLOCK):
            paths.balance[p] = state.balance[p]


@subroutine
def _save(state: Record, paths: Record, work: Record, contract: Record) -> None:
    for p in range(BLOCK):
        state.account[p], state.weight[p] = paths.account[p], paths.weight[p]
        state.base[p], state.death_base[p] = paths.base[p], paths.death_base[p]
    if contract.has_balance:
        for p in range(BLOCK):
            state.balance[p] = paths.balance[p]
    for p in range(BLOCK):
        ratio = paths.account[p] / (paths.base[p] + NEGLIGIBLE)
        work.low[p], work.high[p] = min(work.low[p], ratio), max(work.high[p], ratio)


@subroutine
def _add(total: Floats, part: Floats, times: float) -> None:
    if times != 0:
        for p in range(BLOCK):
            total[p] += times * part[p]


@subroutine
def _take_steps(
    book: Contracts, month: Month, row: int, block: int, state: Record, work: Record, paths: Record
) -> None:
    contract, stochastic = book.contracts[row], len(month.rate_gaps) > 0
    _load(state, paths, contract)
    _log_return(work, book.weights[row], month.factors[block])
    for number in range(month.firsts[row], month.stops[row]):
        step, bridge = book.steps[row, number], book.bridges[row, number]
        _bridge(work, bridge, month.draws[max(bridge.draw, 0), block])
        if stochastic:
            _half_discount(work, month.rate_gaps[block], bridge.years)
            _discount(paths, work)
        flow(paths, contract, step, bridge.rate, bridge.deviation, work.normals, book.bands)
        if stochastic:
            _discount(paths, work)
        if book.waits:
            _await(state, paths, work, step.mortality, bridge.rate)
        _pay_on_date(state, paths, step, bridge, contract.has_balance)
    _save(state, paths, work, contract)


@subroutine
def _advance_policy(
    book: Contracts,
    month: Month,
    deltas: Deltas,
    row: int,
    states: Records,
    work: Record,
    paths: Record,
    sums: Floats,
) -> None:
    amount, weights = book.amounts[row], book.weights[row]
    for p in range(BLOCK):
        work.low[p], work.high[p], work.discount[p] = np.inf, 0.0, 1.0
    for block in range(len(states)):
        state = states[block]
        if deltas.due[row]:
            _trade(state, work, deltas, row, book.waits)
        for index in range(len(weights)):
            _add(sums[2 + index, block], state.slope, amount * month.hedged[row] * weights[index])
        _take_steps(book, month, row, block, state, work, paths)
        _add(sums[CLAIMS, block], paths.cost, amount)
        _add(sums[FEES, block], paths.fees, amount)


@kernel
def advance(
    book: Contracts,
    month: Month,
    deltas: Deltas,
    states: Records,
    works: Records,
    scratch: Records,
    sums: Floats,
) -> None:
    """Move `states` (policies, blocks) a month on, and add to `sums` (2 + indices, blocks, BLOCK).

    The sums are the present values of claims, of rider fees, and of each index's part of the slope.
    """
    for row in range(len(states)):
        if month.firsts[row] < month.stops[row]:
            _advance_policy(book, month, deltas, row, states[row], works[row], scratch[0], sums)
