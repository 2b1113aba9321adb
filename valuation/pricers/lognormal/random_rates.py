"""What the kernels need of a Hull-White short rate, and its part in theta."""

import numpy as np
from numpy.polynomial import hermite_e, polynomial

from valuation.contracts import Policies
from valuation.contracts.income import Guarantees
from valuation.market import Bump, Market, ShortRate, ZeroCurve
from valuation.numerics.arrays import Floats, Ints

# Where the curve is cut for `convexity`, in years.
TENORS = np.concatenate(
    [[0.25, 0.5], np.arange(1, 10), np.arange(10, 30, 2), np.arange(30, 121, 5)]
)
# Moments of the short rate: these; more by its share of the account's variance; and under a ratchet
# more by the ratio of its deviation to the account's volatility.
_MOMENTS, _DRIVEN_MOMENTS, _RATCHET_MOMENTS = 4.0, 12.0, 3.0
_SMOOTHER = 0.2  # of the second, as the claims of withdrawals are spread over many dates
_INCOME_MOMENTS = 2  # for the annuity, which moves with the rate
# Up to four more as the deviation of the discount factor's logarithm passes this. A maturity
# benefit feels it three times as much.
_WIDE_DISCOUNT, _DISCOUNT_MOMENTS, _AT_MATURITY = 1.2, 4.0, 3.0
_FEWEST_MOMENTS = 3  # which theta reads
_NODES = hermite_e.hermegauss(6)[0]
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_NODES, len(_NODES) - 1))


def convexity(rate: ShortRate) -> Bump:
    """A year: how the curve rises above its forwards while the short rate stays on them."""
    return Bump(ZeroCurve(TENORS, rate.phi(TENORS) / TENORS))


def guarantee_powers(guarantees: Guarantees, curve: ZeroCurve, rate: ShortRate | None) -> Floats:
    """Shape (policies, dates, powers): polynomials in the rate's standard normal on each date."""
    if rate is None or not guarantees.is_income:
        return np.ascontiguousarray(guarantees.values(curve)[:, :, None])
    times = guarantees.times[:, :, None]
    factor = np.sqrt(rate.variance(times)) * _NODES - rate.phi(times)
    return np.einsum(
        "pdl,kl->pdk", guarantees.values_at(curve, rate, factor), _TO_POWERS, order="C"
    )


def moments_needed(
    policies: Policies, market: Market, rate: ShortRate, refinement: float, most: int
) -> Ints:
    """More where the rate drives the account, and most where a ratchet then sorts paths by it."""
    years = np.maximum(policies.schedule.records["end"], 1e-3)
    own = market.total_variance(policies.weights, years[:, None])[:, 0]
    of_rate = rate.integral_variance(years)
    benefits, driven = policies.terms.benefits, of_rate / (own + of_rate)
    kinked = 1.0 if {"maturity", "death", "income"} & set(benefits) else _SMOOTHER
    count = _MOMENTS + kinked * _DRIVEN_MOMENTS * driven + _INCOME_MOMENTS * ("income" in benefits)
    felt = np.sqrt(of_rate) * (_AT_MATURITY if "maturity" in benefits else 1)
    count += np.clip(felt - _WIDE_DISCOUNT, 0.0, _DISCOUNT_MOMENTS)
    if policies.terms.ratchet or policies.terms.renewal_years:
        count += _RATCHET_MOMENTS * np.sqrt(rate.variance(years) * years / np.maximum(own, 1e-12))
    return np.clip(np.round(count * refinement**0.5), _FEWEST_MOMENTS, most).astype(np.int64)
