"""The lower bound on each policy's puts, with its exact derivatives (see `conditioning`).

A put is at its greatest in z at the root, so first derivatives need no derivative of the root.
They do follow the loadings, which move with the account, the rates and the variances.
"""

from typing import NamedTuple

import numpy as np

from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import kernel, subroutine
from valuation.pricers.lower_bound.conditioning import (
    LOADING,
    MEAN,
    SHORT,
    TOTAL,
    WORK_ROWS,
    accumulate,
    condition,
    solve_put,
)
from valuation.pricers.lower_bound.portfolio import Puts
from valuation.pricers.lower_bound.special import ROOT_TWO_PI, exp


class Lower(NamedTuple):
    """The weighted sum of each policy's puts, and its derivatives."""

    by_account: Floats  # (policies, 3): the sum, and its first and second derivatives in A
    values: Floats  # (policies, puts): each put, unweighted
    roots: Floats  # (policies, puts)
    by_rate: Floats  # (policies, dates): derivative in ∫r from today to each date
    by_variance: Floats  # (policies, dates): derivative in the variance to each date


def empty_lower(puts: Puts) -> Lower:
    by_put, by_date = puts.strikes.shape, puts.variances.shape
    shapes = (by_put[0], 3), by_put, by_put, by_date, by_date
    return Lower(*map(np.zeros, shapes))


def empty_work(puts: Puts) -> Floats:
    return np.zeros((WORK_ROWS, puts.variances.shape[1]))


def lower_bounds(puts: Puts, account: Floats, *, by_market: bool = False) -> Lower:
    """At positive accounts. `by_rate` and `by_variance` stay 0 without `by_market`."""
    lower = empty_lower(puts)
    _each_policy(puts, account, by_market, empty_work(puts), lower)
    return lower


@kernel
def _each_policy(puts: Puts, account: Floats, by_market: bool, work: Floats, out: Lower) -> None:
    for row in range(len(account)):
        bound_policy(puts, row, account[row], by_market, work, out)


@subroutine
def bound_policy(
    puts: Puts, row: int, account: float, by_market: bool, work: Floats, out: Lower
) -> None:
    """Fill one row of `out`."""
    deposits, variances = puts.deposits[row], puts.variances[row]
    deposits[0] = account
    accumulate(deposits, variances, work)
    cost = first = second = 0.0
    for put in range(puts.dates.shape[1]):
        count, strike, weight = puts.dates[row, put], puts.strikes[row, put], puts.weights[row, put]
        if weight == 0 or strike == 0:
            continue
        deviation = condition(count, work)
        value, z = solve_put(deposits, count, strike, work)
        out.values[row, put], out.roots[row, put] = value, z
        slope, curvature = _by_account(account, variances, count, z, deviation, work)
        cost += weight * value
        first += weight * slope
        second += weight * curvature
        if by_market:
            out.by_rate[row, count] -= weight * value
            _add_by_market(deposits, variances, count, z, deviation, weight, work, out, row)
    out.by_account[row, 0], out.by_account[row, 1], out.by_account[row, 2] = cost, first, second


@subroutine
def _by_account(
    account: float, variances: Floats, count: int, z: float, deviation: float, work: Floats
) -> tuple[float, float]:
    """P' = f_A and P'' = f_AA - f_Az² / f_zz, where f(A, z) is the put at any z."""
    lead, variance = work[LOADING, 0], variances[count]
    lead_change = (variance - lead * lead) / deviation
    f_a = f_aa = f_az = f_zz = 0.0  # each over φ(z)
    for k in range(count):
        loading, mean = work[LOADING, k], work[MEAN, k]
        change = (variance - variances[k] - loading * lead) / deviation
        second_change = -(2 * change * lead + loading * lead_change) / deviation
        f_a += mean * change
        f_aa += mean * ((z - loading) * change * change + second_change)
        f_az -= mean * (z - loading) * change
        f_zz -= mean * loading
    f_aa += 2 * lead_change * work[MEAN, 0] / account
    f_az -= work[MEAN, 0] / account
    density = exp(-z * z / 2) / ROOT_TWO_PI
    return density * f_a - work[SHORT, 0] / account, density * (f_aa - f_az * f_az / f_zz)


@subroutine
def _add_by_market(
    deposits: Floats,
    variances: Floats,
    count: int,
    z: float,
    deviation: float,
    weight: float,
    work: Floats,
    out: Lower,
    row: int,
) -> None:
    """Back through the loadings to every deposit and variance, so any number of bumps is free."""
    scale = weight * exp(-z * z / 2) / (ROOT_TWO_PI * deviation)
    earlier = mean_loading = short = 0.0
    for k in range(count):
        earlier += work[MEAN, k]
        mean_loading += work[MEAN, k] * work[LOADING, k] / deviation
        short += work[SHORT, k]
    out.by_rate[row, count] -= weight * short  # with the put itself, the strike's term
    by_deposit = 0.0
    for k in range(count - 1, -1, -1):
        total = work[TOTAL, k]
        by_step = scale * total * (earlier - mean_loading * total / 2)
        out.by_variance[row, k + 1] += by_step
        out.by_variance[row, k] -= by_step
        by_deposit += scale * (variances[k + 1] - variances[k]) * (earlier - mean_loading * total)
        out.by_rate[row, k] += weight * work[SHORT, k] - deposits[k] * by_deposit
        earlier -= work[MEAN, k]
