"""One month of every policy along every path, compiled.

The contract's own mechanics are those of `pricers.stepping`, driven here by the paths' returns.
Money is in units of a policy's size, and weights are discounted at the path's short rate.
"""

from math import erfc, log, sqrt

import numpy as np
from numpy.typing import NDArray

from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import kernel, subroutine
from valuation.pricers.stepping.mechanics import flow, raise_bases, withdraw
from valuation.pricers.stepping.records import BLOCK, Record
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


@subroutine
def _look_up(
    work: Record, lines: Floats, chances: Floats, accounts: Floats, slopes: Floats
) -> None:
    for p in range(BLOCK):
        place = work.places[p]
        node = np.uint64(np.int64(place))  # unsigned, so that no negative index is looked for
        work.normals[p] = lines[node, 0] + lines[node, 1] * place
    for p in range(BLOCK):
        slopes[p] += work.normals[p] * chances[p] * accounts[p]


@subroutine
def _place(work: Record, living: Record, bases: Record, deltas: Deltas, row: int) -> None:
    first, density, last = deltas.first[row], deltas.density[row], deltas.lines.shape[2] - 1e-9
    for p in range(BLOCK):
        root = sqrt(sqrt(sqrt(living.account[p] / (bases.base[p] + NEGLIGIBLE))))
        place = (root - first) * density
        work.places[p] = min(place, last) if place > 0 else 0.0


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
def _await(awaiting: Floats, paths: Record, work: Record, mortality: float, rate: float) -> None:
    curve = 1 - rate / 2 + rate * rate / 8
    for p in range(BLOCK):
        half = curve * work.discount[p]
        awaiting[p] = (awaiting[p] * half + paths.exposure[p] * mortality) * half


@subroutine
def _shortfall(strike: float, account: float, spread: float) -> float:
    """The mean of max(strike - A, 0) for a lognormal A with this mean and log deviation."""
    if spread <= 0 or account <= 0 or strike <= 0:
        return max(strike - account, 0.0)
    d = (log(account / strike) / spread + spread / 2) / sqrt(2.0)
    return (strike * erfc(d - spread / sqrt(2.0)) - account * erfc(d)) / 2


@subroutine
def _pay_on_date(
    awaiting: Floats, paths: Record, step: Record, bridge: Record, term: float
) -> None:
    spread = bridge.spread if bridge.draw < 0 else 0.0
    if bridge.settles:
        for p in range(BLOCK):
            claim = _shortfall(paths.death_base[p], paths.account[p], spread)
            paths.cost[p] += awaiting[p] * claim
            awaiting[p] = 0.0
    if step.withdrawal > 0:
        withdraw(paths, step.withdrawal, term, 0.0, 0.0)
    if step.premium + step.credit + step.renewal + step.ratchet > 0:
        raise_bases(paths, step)
    if bridge.payout > 0:
        for p in range(BLOCK):
            claim = _shortfall(bridge.payout * paths.base[p], paths.account[p], spread)
            paths.cost[p] += paths.weight[p] * claim


@subroutine
def _load(paths: Record, living: Record, bases: Record, withdraws: float) -> None:
    for p in range(BLOCK):
        paths.account[p], paths.weight[p] = living.account[p], living.weight[p]
        paths.funded[p] = 1.0 if living.account[p] > NEGLIGIBLE else 1 - withdraws
        paths.share[p], paths.drawn[p], paths.cost[p], paths.fees[p] = 1.0, 0.0, 0.0, 0.0
    for p in range(BLOCK):
        paths.base[p], paths.death_base[p] = bases.base[p], bases.death_base[p]
        paths.balance[p] = bases.balance[p]


@subroutine
def _save(paths: Record, living: Record, bases: Record, work: Record, bases_too: bool) -> None:
    for p in range(BLOCK):
        living.account[p], living.weight[p] = paths.account[p], paths.weight[p]
    for p in range(BLOCK):
        ratio = paths.account[p] / (paths.base[p] + NEGLIGIBLE)
        work.low[p], work.high[p] = min(work.low[p], ratio), max(work.high[p], ratio)
    if bases_too:
        for p in range(BLOCK):
            bases.base[p], bases.death_base[p] = paths.base[p], paths.death_base[p]
            bases.balance[p] = paths.balance[p]


@subroutine
def _add(total: Floats, part: Floats, times: float) -> None:
    if times != 0:
        for p in range(BLOCK):
            total[p] += times * part[p]


@subroutine
def _advance_block(
    book: Contracts, month: Month, deltas: Deltas, states: States, row: int, block: int
) -> None:
    """Trade the hedge if that is due, then take one policy's steps along one block of paths."""
    paths, work, contract = states.scratch[0], states.works[row], book.contracts[row]
    living, bases = states.living[row, block], states.bases[row, block % states.bases.shape[1]]
    slopes = states.slopes[row, block % states.slopes.shape[1]]
    awaiting = states.awaiting[row, block % states.awaiting.shape[1]]
    amount, weights, stochastic = book.amounts[row], book.weights[row], len(month.rate_gaps) > 0

    if deltas.due[row]:
        _place(work, living, bases, deltas, row)
        for p in range(BLOCK):
            slopes[p] = 0.0
        _look_up(work, deltas.lines[row, 0], living.weight, living.account, slopes)
        if book.waits:
            _look_up(work, deltas.lines[row, 1], awaiting, living.account, slopes)
    for index in range(len(weights)):
        _add(month.sums[SLOPES + index, block], slopes, amount * month.hedged[row] * weights[index])

    _load(paths, living, bases, contract.withdraws)
    _log_return(work, weights, month.factors[block])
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
            _await(awaiting, paths, work, step.mortality, bridge.rate)
        _pay_on_date(awaiting, paths, step, bridge, contract.has_balance)
    # Bases that all blocks share move on with the last.
    _save(paths, living, bases, work, states.bases.shape[1] > 1 or block + 1 == len(month.factors))
    _add(month.sums[CLAIMS, block], paths.cost, amount)
    _add(month.sums[FEES, block], paths.fees, amount)


@kernel
def advance(book: Contracts, month: Month, deltas: Deltas, states: States) -> None:
    """Move `states` a month on, and add to `month.sums`."""
    for row in range(len(book.amounts)):
        if month.firsts[row] < month.stops[row]:
            for block in range(len(month.factors)):
                _advance_block(book, month, deltas, states, row, block)
