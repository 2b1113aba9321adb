"""Seasoned savings plans, and Bekker's formula written out term by term."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from tests.builders import SLOPED_RATES, annuitants, make_policies
from valuation.assumptions import LapseBasis
from valuation.market import Market, VolatilityCurve, ZeroCurve
from valuation.pricers.lower_bound.model import ConditionalLowerBound

MODEL = ConditionalLowerBound()
BOTH = ("maturity", "death")
STATIC_LAPSE = LapseBasis((0.01, 0.02, 0.02, 0.03, 0.22, 0.05), (), (0.8,))
MARKET = Market(
    ZeroCurve.of(SLOPED_RATES),
    ("equity", "bond", "money"),
    tuple(map(VolatilityCurve.of, ({1: 0.27, 5: 0.22, 10: 0.23}, 0.04, 0.006))),
    np.array([[1, 0.2, 0], [0.2, 1, 0.1], [0, 0.1, 1]]),
)


def seasoned(count, benefits=BOTH, *, seed=1, longest=30.0, **given):
    random = np.random.default_rng(seed)
    frequency = random.choice([1.0, 4.0, 12.0], count)
    duration, age = random.uniform(0, 12, count), random.uniform(30, 75, count)
    base = random.uniform(500, 2000, count) * (duration + 0.1)
    columns = {
        "mortality": annuitants(),
        "lapse": STATIC_LAPSE,
        "weights": random.dirichlet([0.6, 0.3, 0.2], count),
        "female": random.random(count) < 0.5,
        "age": age,
        "duration": duration,
        "years_left": random.uniform(0.01, longest, count),
        "account": base * random.uniform(0.4, 1.6, count),
        "benefit_base": base,
        "death_benefit_base": base * random.uniform(0.9, 1.3, count),
        "premium": 1200 / frequency,
        "premium_frequency": frequency,
        "fund_fee": random.uniform(0, 0.01, count),
        "rider_fee": 0.008,
        "roll_up": random.choice([0, 0.03], count),
        "roll_up_stop_age": 76.0,
        "premium_credit": 0.95,
        "allocation_cost": 0.03,
        "bid_offer_spread": 0.02,
        "risk_premium": 2.0,
    }
    return make_policies(benefits, **columns | given)


def size(policies):
    """What a basis point is of."""
    return np.maximum(policies.account, policies.benefit_base)


def written_out_put(policy, market, end, base):
    """Equations 2.58, 2.71 and 2.72 for one policy, with the full covariance matrix."""
    dates = np.arange(1, 2000) / policy.premium_frequency[0] - policy.duration[0]
    times = np.concatenate([[0.0], dates[(dates > 1e-7) & (dates < end - 1e-7)]])
    terms, premium = policy.terms, policy.premium[0]
    saved = premium * (1 - terms.allocation_cost) * (1 - terms.bid_offer_spread)
    paid = np.where(times > 0, saved - terms.risk_premium, policy.account[0])
    rolling = np.maximum(min(end, policy.schedule.roll_up_until[0]) - times, 0)
    credited = np.where(times > 0, terms.premium_credit * premium, base)
    strike = credited @ (1 + policy.term("roll_up")[0]) ** rolling

    discount = market.curve.discount(end)
    means = (
        paid
        * market.curve.discount(times)
        / discount
        * np.exp(-policy.schedule.charge[0] * (end - times))
    )
    variances = market.total_variance(policy.weights, np.append(times, end)[None])[0]
    covariance = variances[-1] - np.maximum.outer(variances[:-1], variances[:-1])
    loadings = covariance @ means / np.sqrt(means @ covariance @ means)
    z = brentq(lambda z: np.log(means @ np.exp(loadings * (z - loadings / 2)) / strike), -2e3, 500)
    return discount * (strike * ndtr(z) - means @ ndtr(z - loadings))
