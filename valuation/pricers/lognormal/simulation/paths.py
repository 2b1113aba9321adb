"""The compiled projection of each policy along blocks of paths.

Each loop over a block is free of calls and branches, so that it runs on vector registers.
Deaths, lapses and discounting are one weight a path. Within a step, a quantity such as A - K is
taken as uniform, with the mean and variance that its Brownian bridge has over the step. That
is exact without volatility, has an error of second order in the step otherwise, and makes every
value continuous in its inputs, so that small bumps give usable Greeks.
"""

from math import sqrt

import numpy as np
from numpy.typing import NDArray

from valuation.numerics.arrays import Floats, Ints
from valuation.numerics.compiled import kernel, subroutine
from valuation.pricers.lognormal.simulation.records import BLOCK, Record, Records

_TINY = 1e-13
_DUST = 1e-10  # less money than this is rounding error
_WIDEST_RAMP = 0.3


@subroutine
def _decay(exponent: float) -> tuple[float, float]:
    """exp(-y) and its mean over (0, y), by series and doubling: libm's exp is not vectorised."""
    u = min(exponent, 17.0) / 8  # beyond this the series turns up again
    mean = 1 - u * (1 / 2 - u * (1 / 6 - u * (1 / 24 - u * (1 / 120 - u / 720))))
    end = 1 - u * mean
    for _ in range(3):
        mean *= 0.5 + 0.5 * end
        end *= end
    return end, mean


@subroutine
def _ramp(gap: float, width: float) -> float:
    """The chance that a uniform variable with this mean and width is positive."""
    return min(max(0.5 + gap / width, 0.0), 1.0)


@subroutine
def _grow(paths: Record, step: Record, rate: float, deviation: float, normals: Floats) -> None:
    """Move the accounts, where nothing is being withdrawn."""
    variance = deviation * deviation
    drift = rate - step.charge - variance / 2
    for p in range(BLOCK):
        move = drift + deviation * normals[p]
        growth, mean_growth = _decay(-move)
        opening = paths.account[p]
        paths.account[p] = opening * growth
        paths.rise[p] = opening * (growth - 1)
        paths.mean[p] = mean = opening * mean_growth * (1 + variance / 12)
        paths.blur[p] = 2 * variance * mean * mean


@subroutine
def _grow_and_draw(
    paths: Record, step: Record, rate: float, deviation: float, normals: Floats, has_balance: float
) -> None:
    """Move the accounts under continuous withdrawals, to ruin or the balance's end if sooner."""
    drift = rate - step.charge - deviation * deviation / 2
    drawing = step.drawing
    for p in range(BLOCK):
        due = drawing * paths.base[p] + _TINY
        share = min(paths.balance[p] / due, 1.0) if has_balance else 1.0
        drawn, variance = due * share, deviation * deviation * share
        move = drift * share + deviation * sqrt(share) * normals[p]
        growth, mean_growth = _decay(-move)
        opening = paths.account[p]
        grown, taken = opening * growth, drawn * mean_growth * (1 + variance / 12)
        funded = min(grown / (taken + _TINY), 1.0)
        rise = grown - taken - opening
        mean = opening * (1 + variance / 12) + rise * (0.5 + variance / 24 - move / 12)
        paths.account[p] = max(grown - taken, 0.0)
        paths.funded[p] = funded * (1 - move * (1 - funded) / 2)
        paths.share[p], paths.drawn[p], paths.rise[p], paths.mean[p] = share, drawn, rise, mean
        paths.blur[p] = 2 * variance * mean * mean


@subroutine
def _average_multiplier(paths: Record, step: Record, has_balance: float, bands: Floats) -> None:
    """Add up the multiplier's jumps, each for the share of the step spent above its edge."""
    lowest, roll_up = bands[0, 1], step.roll_up - 1
    for p in range(BLOCK):
        paths.multiplier[p] = lowest * paths.funded[p]
    if len(bands) == 1:
        return
    for p in range(BLOCK):
        base, balance, drawn = paths.base[p], paths.balance[p], paths.drawn[p]
        change = -drawn if has_balance else base * roll_up
        level = (balance if has_balance else base) + change / 2
        rise = paths.rise[p] - paths.mean[p] * change / (level + _TINY)
        steepness = 1 / (sqrt(rise * rise + paths.blur[p]) + _TINY)
        paths.above[p], paths.per_edge[p] = (
            0.5 + (paths.mean[p] + _DUST) * steepness,
            level * steepness,
        )
    for band in range(1, len(bands)):
        edge, jump = bands[band, 0], bands[band, 1]
        for p in range(BLOCK):
            above = paths.above[p] - edge * paths.per_edge[p]
            paths.multiplier[p] += jump * min(max(above, 0.0), 1.0)


@subroutine
def _decrement(paths: Record, step: Record, rate: float, has_balance: float) -> None:
    """Age the weights, and collect the step's fees and the withdrawals that the insurer pays."""
    force, lapse, rider_fee = rate + step.mortality, step.lapse, step.rider_fee
    for p in range(BLOCK):
        share, funded, weight = paths.share[p], paths.funded[p], paths.weight[p]
        exponent = share * (force + lapse * paths.multiplier[p])
        end, mean = _decay(exponent)
        lag = max(-exponent / 12, -0.5)
        account = paths.mean[p] + lag * paths.rise[p]
        ruined = paths.account[p] <= 0
        account = funded * max(paths.mean[p] - paths.rise[p] / 2, 0.0) / 2 if ruined else account
        unpaid = paths.drawn[p] * (1 - funded)
        paths.cost[p] += weight * unpaid * (mean + funded * (end - mean))
        paths.exposure[p] = exposure = weight * mean * share
        paths.fees[p] += exposure * rider_fee * account
        paths.mean[p], paths.lag[p] = account, lag
        paths.weight[p] = weight * end if share >= 1 else 0.0
        paths.balance[p] = max(paths.balance[p] - has_balance * paths.drawn[p], 0.0)


@subroutine
def _pay_deaths(paths: Record, step: Record) -> None:
    mortality, roll_up = step.mortality, step.roll_up - 1
    for p in range(BLOCK):
        change = paths.death_base[p] * roll_up * paths.share[p]
        gap = paths.death_base[p] + change * (0.5 + paths.lag[p]) - paths.mean[p]
        rise = (change - paths.rise[p]) * paths.funded[p]
        width = sqrt(rise * rise + paths.blur[p]) + _TINY
        claimed = _ramp(gap, width)
        shortfall = max(claimed * claimed * width / 2, gap)
        paths.cost[p] += paths.exposure[p] * mortality * shortfall


@subroutine
def flow(
    paths: Record,
    contract: Record,
    step: Record,
    rate: float,
    deviation: float,
    normals: Floats,
    bands: Floats,
) -> None:
    """One step, up to the dated events at its end."""
    has_balance = contract.has_balance
    if step.drawing > 0:
        _grow_and_draw(paths, step, rate, deviation, normals, has_balance)
    else:
        _grow(paths, step, rate, deviation, normals)
    _average_multiplier(paths, step, has_balance, bands)
    _decrement(paths, step, rate, has_balance)
    if contract.has_death:
        _pay_deaths(paths, step)
    roll_up = step.roll_up
    if roll_up != 1:
        for p in range(BLOCK):
            paths.base[p] *= roll_up
            paths.death_base[p] *= roll_up


@subroutine
def withdraw(
    paths: Record, rate: float, has_balance: float, plain_base: float, ramp: float
) -> None:
    """A dated withdrawal. `plain_base` is the base of a path that has never ratcheted.

    Emptying the account stops lapses, and using up the balance stops fees. Bumps would miss these
    jumps, so each is spread over a ramp that is narrow beside the spread of the paths.
    """
    for p in range(BLOCK):
        due, account, balance = rate * paths.base[p], paths.account[p], paths.balance[p]
        paid = min(due, balance) if has_balance else due
        paths.cost[p] += paths.weight[p] * max(paid - account, 0.0)
        paths.account[p] = max(account - paid, 0.0)
        paths.funded[p] = _ramp(account - paid - _DUST, ramp * paid + _TINY)
        lasts = _ramp(balance - due - _DUST, ramp * abs(due - rate * plain_base) + _TINY)
        paths.weight[p] *= lasts if has_balance else 1.0
        paths.balance[p] = max(balance - due, 0.0)


@subroutine
def raise_bases(paths: Record, step: Record) -> None:
    """The premium, then the renewal, then the ratchet."""
    premium, credit = step.premium, step.credit
    renewal, resets = step.renewal, max(step.renewal, step.ratchet)
    for p in range(BLOCK):
        account, base = paths.account[p] + premium, paths.base[p] + credit
        top_up = renewal * max(base - account, 0.0)
        paths.cost[p] += paths.weight[p] * top_up
        paths.account[p] = account = account + top_up
        paths.base[p] = max(base, resets * account)
        paths.death_base[p] = max(paths.death_base[p] + credit, resets * account)
        paths.funded[p] = 1.0 if premium > 0 else paths.funded[p]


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
