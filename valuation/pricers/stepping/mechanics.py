"""What one step and its dated events do to a block of paths, compiled.

Each loop over a block is free of calls and branches, so that it runs on vector registers.
Deaths, lapses and discounting are one weight a path. Within a step, a quantity such as A - K is
taken as uniform, with the mean and variance that its Brownian bridge has over the step. That
is exact without volatility, has an error of second order in the step otherwise, and makes every
value continuous in its inputs, so that small bumps give usable Greeks.
"""

from math import sqrt

from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import subroutine
from valuation.pricers.stepping.records import BLOCK, Record

_TINY = 1e-13
_DUST = 1e-10  # less money than this is rounding error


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
