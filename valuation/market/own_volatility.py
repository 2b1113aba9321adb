"""An index's own volatility, and the implied volatility that it has once rates are random too."""

import math
from dataclasses import replace

import numpy as np

from valuation.market.short_rate import ShortRate
from valuation.market.volatility import VolatilityCurve
from valuation.numerics.arrays import Bools, Floats

DECIMALS = 6


def implied_volatility(
    own: VolatilityCurve, rate: ShortRate, correlation: float, times: Floats
) -> Floats:
    """Black's volatility of options that expire at `times`, in years.

    σ² T = ∫ (s² + 2 ρ s σᵣ B(T - u) + σᵣ² B(T - u)²) du, for the own forward volatility s.
    """
    forward = own.forward_variance
    loading = replace(forward, values=correlation * np.sqrt(np.maximum(forward.values, 0.0)))
    rates_part = 2 * rate.integral_covariance(loading, times) + rate.integral_variance(times)
    return np.sqrt(np.maximum(forward.integral(times) + rates_part, 0.0) / times)


def own_volatility(
    implied: VolatilityCurve, rate: ShortRate, correlation: float
) -> tuple[VolatilityCurve, Bools]:
    """The curve that gives `implied` at its tenors, and the tenors at which that is possible.

    Each tenor in turn is a quadratic in the forward volatility since the last, of which the larger
    root is taken. Where none is at least 0, the forward volatility that comes nearest is taken.
    Results are rounded to DECIMALS, in such a way that no forward variance is negative.
    """
    tenors, own = implied.tenors, np.zeros(len(implied.tenors))
    possible = np.ones(len(tenors), dtype=bool)
    variance = 0.0
    for at, (tenor, gap) in enumerate(zip(tenors, np.diff(tenors, prepend=0.0), strict=True)):
        own[at] = least = math.sqrt(variance / tenor)
        so_far = VolatilityCurve(tenors[: at + 1], own[: at + 1].copy())
        without = implied_volatility(so_far, rate, correlation, tenors[at : at + 1])[0]
        lacking = (implied.implied[at] ** 2 - without**2) * tenor / gap
        vertex = -correlation * float(rate.integral_noise_covariance(gap)) / gap
        forward = vertex + math.sqrt(max(vertex**2 + lacking, 0.0))
        possible[at] = lacking >= -(max(vertex, 0.0) ** 2) - 1e-12
        exact = math.sqrt((variance + max(forward, 0.0) ** 2 * gap) / tenor)
        own[at] = max(round(exact, DECIMALS), math.ceil(least * 10**DECIMALS) / 10**DECIMALS)
        variance = own[at] ** 2 * tenor
    return VolatilityCurve(tenors, own), possible
