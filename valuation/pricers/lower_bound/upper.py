"""An upper bound on each policy's puts: the lesser of two.

The comonotonic bound lets all deposits move as one. The other, usually far closer, adds to the
lower bound the most that conditioning can lose. Given Z, an account with variance s² whose mean
is a gap x from the strike adds at most (√(s² + x²) - |x|) / 2 to the put (Scarf's inequality), and
adds nothing once even the deposits' geometric mean is above the strike.
"""

import math

import numpy as np

from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import kernel, subroutine
from valuation.pricers.lower_bound.conditioning import (
    FARTHEST,
    LOADING,
    MEAN,
    TOTAL,
    accumulate,
    condition,
    expect,
    solve_put,
)
from valuation.pricers.lower_bound.lower import Lower, empty_work
from valuation.pricers.lower_bound.portfolio import Puts
from valuation.pricers.lower_bound.special import ROOT_TWO_PI, exp


def _crowded_rule(nodes: int) -> Floats:
    """Rows of (node, weight) on (0, 1), crowded toward 0, where the integrand has its peak."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    points = (points + 1) / 2
    return np.column_stack([points**2, weights * points])


_BELOW_ROOT, _ABOVE_ROOT = _crowded_rule(7), _crowded_rule(3)
_QUADRATURE_MARGIN = 1.04  # these rules can fall 2% short of the integral


def upper_bounds(puts: Puts, account: Floats, lower: Lower) -> Floats:
    """On the weighted sum of each policy's puts; `lower` is at the same accounts."""
    upper = lower.by_account[:, 0].copy()
    _add_gaps(puts, account, lower, _BELOW_ROOT, _ABOVE_ROOT, empty_work(puts), upper)
    return upper


@kernel
def _add_gaps(
    puts: Puts,
    account: Floats,
    lower: Lower,
    below: Floats,
    above: Floats,
    work: Floats,
    upper: Floats,
) -> None:
    for row in range(len(account)):
        deposits, variances = puts.deposits[row], puts.variances[row]
        deposits[0] = account[row]
        accumulate(deposits, variances, work)
        for put in range(puts.dates.shape[1]):
            count, strike = puts.dates[row, put], puts.strikes[row, put]
            weight, root = puts.weights[row, put], lower.roots[row, put]
            if weight == 0 or strike == 0 or work[TOTAL, count - 1] == account[row]:
                continue  # without premiums the lower bound is the price
            lost = _most_lost(deposits, variances, count, strike, root, below, above, work)
            for k in range(count):
                work[LOADING, k] = math.sqrt(variances[count] - variances[k])
            comonotonic, _ = solve_put(deposits, count, strike, work)
            upper[row] += weight * max(min(lost, comonotonic - lower.values[row, put]), 0.0)


@subroutine
def _most_lost(
    deposits: Floats,
    variances: Floats,
    count: int,
    strike: float,
    root: float,
    below: Floats,
    above: Floats,
    work: Floats,
) -> float:
    """Scarf's bound integrated over Z, either side of the root, in p = 1 / (1 + e^-z)."""
    deviation, total = condition(count, work), work[TOTAL, count - 1]
    drag, widest = 0.0, 1e-4
    for k in range(count):
        variance = variances[count] - variances[k]
        drag += deposits[k] * variance / 2
        widest = max(widest, variance - work[LOADING, k] * work[LOADING, k])
    safe = (total * math.log(strike / total) + drag) / deviation
    # e^c - 1 ≤ c + convexity × c² for every conditional covariance c, as none exceeds `widest`.
    convexity = (math.expm1(widest) - widest) / (widest * widest)

    start = 1 / (1 + exp(-min(root, FARTHEST)))
    end = 1 / (1 + exp(-min(max(safe, root), FARTHEST)))
    lost = 0.0
    for rule, reach in ((below, -start), (above, end - start)):
        for node in range(len(rule)):
            p = start + reach * rule[node, 0]
            z = math.log(p / (1 - p))
            gap = abs(expect(deposits, count, z, work)[0] - strike)
            variance = _variance_given_z(variances, count, convexity, work)
            density = exp(-z * z / 2) / (ROOT_TWO_PI * p * (1 - p))
            lost += abs(reach) * rule[node, 1] * density * (math.sqrt(variance + gap * gap) - gap)
    return _QUADRATURE_MARGIN * lost / 2


@subroutine
def _variance_given_z(variances: Floats, count: int, convexity: float, work: Floats) -> float:
    """At least Σ m_k m_l (exp(c_kl) - 1), where c_kl = variance since max(k, l) - b_k b_l."""
    earlier = loaded = twice_loaded = linear = square = 0.0
    for k in range(count):
        mean, loading = work[MEAN, k], work[LOADING, k]
        shared = mean * (variances[count] - variances[k])
        pairs = shared * (2 * earlier + mean)
        linear += pairs
        square += pairs * (variances[count] - variances[k])
        square -= 2 * shared * loading * (2 * loaded + mean * loading)
        earlier += mean
        loaded += mean * loading
        twice_loaded += mean * loading * loading
    return max(linear - loaded * loaded + convexity * (square + twice_loaded * twice_loaded), 0.0)
