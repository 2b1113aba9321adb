"""The conditional lower bound of a maturity benefit, with the full covariance matrix.

Equations 2.58, 2.71 and 2.72 of Bekker's thesis, for the sample savings plan: static lapse, with
no roll-up and no costs on premiums.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from benchmarks.accuracy.quadrature import gauss_rule
from valuation.contracts import Policies
from valuation.contracts.dates import SAME_DATE
from valuation.market import Market
from valuation.numerics.arrays import Floats

_FAR = 40.0  # standard deviations


def values(_model: object, policy: Policies, market: Market) -> Floats:
    """The cost and the fees of one policy."""
    end, charge, premium = policy.years_left[0], policy.schedule.charge[0], policy.premium[0]
    due = np.arange(1, 2000) / policy.premium_frequency[0] - policy.duration[0]
    times = np.append(0.0, due[(due > SAME_DATE) & (due < end - SAME_DATE)])
    paid = np.where(times > 0, premium, policy.account[0])
    # Each payment's present value, grossed up so that all bear the charge from today.
    units = paid * market.curve.discount(times) * np.exp(charge * times)
    strike = (policy.benefit_base[0] + premium * (len(times) - 1)) * market.curve.discount(end)
    variances = market.total_variance(policy.weights, np.append(times, end)[None])[0]
    covariance = variances[-1] - np.maximum.outer(variances[:-1], variances[:-1])
    put = _conditional_put(units * np.exp(-charge * end), covariance, strike)

    birthdays = np.arange(1 - policy.age[0] % 1, end)
    nodes, weights = gauss_rule(np.unique([*times, *birthdays, end]), 4)
    account = np.cumsum(units)[np.searchsorted(times, nodes) - 1] * np.exp(-charge * nodes)
    fees = policy.term("rider_fee")[0] * weights @ (_in_force(policy, nodes) * account)
    return np.array([put * _in_force(policy, np.array([end]))[0], fees])


def _conditional_put(means: Floats, covariance: Floats, strike: float) -> float:
    if not means.any():
        return strike
    loadings = covariance @ means / np.sqrt(means @ covariance @ means)

    def excess(z: float) -> float:
        return float(means @ np.exp(loadings * (z - loadings / 2))) - strike

    if excess(-_FAR) * excess(_FAR) > 0:
        return max(strike - means.sum(), 0.0)
    root = brentq(excess, -_FAR, _FAR)
    return strike * ndtr(root) - means @ ndtr(root - loadings)


def _in_force(policy: Policies, times: Floats) -> Floats:
    force, start = policy.lapse.base_force, policy.duration[0]
    lapsed = policy.lapse.multipliers[0] * (force.integral(start + times) - force.integral(start))
    return policy.lives.survival(times[None])[0] * np.exp(-lapsed)
