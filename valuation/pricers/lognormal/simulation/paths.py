"""The compiled projection of each policy along blocks of paths."""

from math import sqrt

import numpy as np
from numpy.typing import NDArray

from valuation.numerics.arrays import Floats, Ints
from valuation.numerics.compiled import kernel, subroutine
from valuation.pricers.stepping.mechanics import flow, raise_bases, withdraw
from valuation.pricers.stepping.records import BLOCK, Record, Records

_WIDEST_RAMP = 0.3


@subroutine
def _project_block(
    paths: Record,
    contract: Record,
    steps: Records,
    moves: Floats,
    payout: float,
    bands: Floats,
    normals: Floats,
) -> tuple[float, float]:
    """Mean cost and fees over one block of paths."""
    for p in range(BLOCK):
        paths.account[p], paths.base[p] = contract.account, contract.base
        paths.death_base[p], paths.balance[p] = contract.death_base, contract.balance
        paths.weight[p] = 0.0 if contract.has_balance and contract.balance <= 0 else 1.0
        paths.funded[p] = 0.0 if contract.withdraws and contract.account <= 0 else 1.0
        paths.share[p], paths.drawn[p], paths.cost[p], paths.fees[p] = 1.0, 0.0, 0.0, 0.0
    has_balance, plain_base, variance = contract.has_balance, contract.base, 0.0
    for i in range(len(steps)):
        step, rate, deviation = steps[i], moves[i, 0], moves[i, 1]
        flow(paths, contract, step, rate, deviation, normals[i], bands)
        roll_up = step.roll_up
        variance += deviation * deviation
        if step.withdrawal > 0:
            ramp = min(sqrt(variance) / 2, _WIDEST_RAMP)
            withdraw(paths, step.withdrawal, has_balance, plain_base * roll_up, ramp)
        if step.premium + step.credit + step.renewal + step.ratchet > 0:
            raise_bases(paths, step)
        plain_base = plain_base * roll_up + step.credit
    cost = fees = 0.0
    for p in range(BLOCK):
        shortfall = max(payout * paths.base[p] - paths.account[p], 0.0)
        cost += paths.cost[p] + paths.weight[p] * shortfall
        fees += paths.fees[p]
    return cost / BLOCK, fees / BLOCK


@subroutine
def _plan_bridge(steps: Records, spans: Ints, mixes: Floats) -> None:
    """Halve the grid again and again, widest spans first.

    Each row of `spans` is the first step of a span, of its second half, and after it. `mixes`
    holds the square roots of the two halves' shares of the span's time.
    """
    spans[0, 0], spans[0, 2], planned = 0, len(steps), 1
    for k in range(len(steps) - 1):
        first, after = spans[k, 0], spans[k, 2]
        spans[k, 1] = middle = (first + after + 1) // 2
        start = steps[first - 1].time if first else 0.0
        early = (steps[middle - 1].time - start) / (steps[after - 1].time - start)
        mixes[k, 0], mixes[k, 1] = sqrt(early), sqrt(1 - early)
        if middle - first > 1:
            spans[planned, 0], spans[planned, 2], planned = first, middle, planned + 1
        if after - middle > 1:
            spans[planned, 0], spans[planned, 2], planned = middle, after, planned + 1


@subroutine
def _bridge(
    count: int, spans: Ints, mixes: Floats, draws: NDArray[np.float32], normals: Floats
) -> None:
    """Standard normals for each step: a span's normal and a new draw rotate into its halves'."""
    for p in range(BLOCK):
        normals[0, p] = draws[0, p]
    for k in range(count - 1):
        first, second, fresh = normals[spans[k, 0]], normals[spans[k, 1]], draws[k + 1]
        early, late = mixes[k, 0], mixes[k, 1]
        for p in range(BLOCK):
            whole = first[p]
            first[p], second[p] = early * whole + late * fresh[p], late * whole - early * fresh[p]


@kernel
def project(
    contracts: Records,
    steps: Records,
    counts: Ints,
    moves: Floats,
    payouts: Floats,
    bands: Floats,
    rows: Ints,
    draws: NDArray[np.float32],
    scratch: Records,
    out: Floats,
) -> None:
    """Fill `out[rows]` (policies, blocks, 2) with mean cost and fees.

    Policy i takes `steps[i, :counts[i]]`. `moves` (policies, steps, 2) holds each step's integrated
    interest rate and the standard deviation of its log return. `payouts` is the multiple of the
    base that is guaranteed at the end. `bands` (bands, 2) holds each lapse band's lower edge and
    the multiplier's jump there.
    """
    normals = np.empty((steps.shape[1], BLOCK))
    spans, mixes = np.empty((steps.shape[1], 3), np.int64), np.empty((steps.shape[1], 2))
    for row in rows:
        own = steps[row, : counts[row]]
        _plan_bridge(own, spans, mixes)
        for block in range(len(draws)):
            _bridge(counts[row], spans, mixes, draws[block], normals)
            out[row, block, 0], out[row, block, 1] = _project_block(
                scratch[0], contracts[row], own, moves[row], payouts[row], bands, normals
            )
