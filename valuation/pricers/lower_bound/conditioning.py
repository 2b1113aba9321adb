"""One put on a sum of lognormal deposits, conditioned on one normal variable Z.

Given Z, deposit k is expected to end as g_k exp(b_k Z - b_k²/2), where b_k is its loading. With z
the root at which these add up to the strike, the put is strike Φ(z) - Σ g_k Φ(z - b_k) (Bekker
2.71, 2.72). Arrays are one policy's, by date; `count` deposits precede the put's end.
"""

import math

from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import subroutine
from valuation.pricers.lower_bound.special import exp, times_normal

# Rows of the work array.
TOTAL = 0  # C_k: the deposits up to k
EXPOSURE = 1  # ∫ C dv to date k
SPREAD = 2  # ∫ C² dv to date k: the variance of Bekker's Λ for a put that ends there
LOADING = 3  # b_k
MEAN = 4  # each deposit's expected end, at the last Z tried
SHORT = 5  # g_k Φ(z - b_k)
WORK_ROWS = 6

FARTHEST = 12.0  # standard deviations: beyond this a put is certain, or worthless
_ROOT_TOLERANCE = 1e-8


@subroutine
def accumulate(deposits: Floats, variances: Floats, work: Floats) -> None:
    """The running sums from which the loadings of every put follow."""
    total = exposure = spread = 0.0
    work[EXPOSURE, 0] = work[SPREAD, 0] = 0.0
    for k in range(len(deposits)):
        total += deposits[k]
        step = total * (variances[k + 1] - variances[k])
        exposure += step
        spread += total * step
        work[TOTAL, k] = total
        work[EXPOSURE, k + 1] = exposure
        work[SPREAD, k + 1] = spread


@subroutine
def condition(count: int, work: Floats) -> float:
    """Load the deposits on Λ = Σ g_k × (log return from k), Bekker 2.58; gives its deviation."""
    deviation = math.sqrt(work[SPREAD, count])
    whole = work[EXPOSURE, count]
    for k in range(count):
        work[LOADING, k] = (whole - work[EXPOSURE, k]) / deviation
    return deviation


@subroutine
def expect(deposits: Floats, count: int, z: float, work: Floats) -> tuple[float, float]:
    """The expected account given Z = z, and its derivative in z."""
    total = derivative = 0.0
    for k in range(count):
        loading = work[LOADING, k]
        mean = deposits[k] * exp(loading * (z - loading / 2))
        work[MEAN, k] = mean
        total += mean
        derivative += mean * loading
    return total, derivative


@subroutine
def solve_put(deposits: Floats, count: int, strike: float, work: Floats) -> tuple[float, float]:
    """The put and its root, for the loadings in `work`."""
    total, loading = work[TOTAL, count - 1], 0.0
    for k in range(count):
        loading += deposits[k] * work[LOADING, k] / total
    highest = FARTHEST + work[LOADING, 0]
    # Newton's method on the log of the account, which is convex and rising in z, so it converges.
    z = following = min(max(math.log(strike / total) / loading + loading / 2, -FARTHEST), highest)
    for _ in range(100):
        z = following
        account, derivative = expect(deposits, count, z, work)
        following = z - math.log(account / strike) * account / derivative
        following = min(max(following, -FARTHEST), highest)
        if abs(following - z) < _ROOT_TOLERANCE:
            break

    bell = exp(-z * z / 2)
    put = times_normal(strike, z, strike * bell)
    for k in range(count):
        short = times_normal(deposits[k], z - work[LOADING, k], work[MEAN, k] * bell)
        work[SHORT, k] = short
        put -= short
    return max(put, 0.0), z
