"""What the kernels need of a Hull-White short rate, and its part in theta."""

import numpy as np
from numpy.polynomial import hermite_e, polynomial

from valuation.contracts import Policies
from valuation.contracts.income import Guarantees
from valuation.market import Bump, Market, ShortRate, ZeroCurve
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.lognormal.lattice.layout import MOST_MOMENTS
from valuation.pricers.lognormal.lattice.rules import Rules

# Where the curve is cut for `convexity`, in years.
TENORS = np.concatenate(
    [[0.25, 0.5], np.arange(1, 10), np.arange(10, 30, 2), np.arange(30, 121, 5)]
)
_SMOOTHER = 0.2  # the claims of withdrawals are spread over many dates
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
    policies: Policies, market: Market, rate: ShortRate, rules: Rules, refinement: float
) -> Ints:
    """More where the rate drives the account, and most where a ratchet then sorts paths by it."""
    years = np.maximum(policies.schedule.records["end"], 1e-3)
    own = market.total_variance(policies.weights, years[:, None])[:, 0]
    of_rate = rate.integral_variance(years)
    benefits, driven = policies.terms.benefits, of_rate / (own + of_rate)
    kinked = 1.0 if {"maturity", "death", "income"} & set(benefits) else _SMOOTHER
    count = rules.rate_moments + kinked * rules.driven_moments * driven + 2 * ("income" in benefits)
    count += np.clip(np.sqrt(of_rate) * (3 if "maturity" in benefits else 1) - 1.2, 0.0, 4.0)
    if policies.terms.ratchet or policies.terms.renewal_years:
        count += rules.ratchet_moments * np.sqrt(
            rate.variance(years) * years / np.maximum(own, 1e-12)
        )
    return np.clip(np.round(count * refinement**0.5), 3, MOST_MOMENTS).astype(np.int64)
