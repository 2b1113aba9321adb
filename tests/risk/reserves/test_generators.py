import numpy as np
import pytest
from scipy.special import ndtr

from tests.builders import make_market
from tests.random_books import WORLDS
from tests.risk.reserves.cases import drawn_paths
from valuation.market import ShortRate
from valuation.market.own_volatility import implied_volatility
from valuation.risk.reserves.generators import HULL_WHITE, KINDS, generate, likeliest_equity

MARKET = WORLDS["ordinary"][0]
PERCENTILES = (2.5, 5, 10, 90, 95, 97.5)
# The American Academy of Actuaries' 2005 wealth ratios, by years.
CALIBRATION = {
    1: (0.78, 0.84, 0.90, 1.28, 1.35, 1.42),
    5: (0.72, 0.81, 0.94, 2.17, 2.45, 2.72),
    10: (0.79, 0.94, 1.16, 3.63, 4.36, 5.12),
}


def exact_chance_below(wealth, months):
    """A mixture of lognormals, by the number of volatile months."""
    enter, leave, volatile = 0.039219, 0.193709, np.arange(months + 1)
    low, high = np.outer([leave, enter], volatile == 0) / (enter + leave)
    for _ in range(months):
        high = np.roll(high, 1)
        low, high = low * (1 - enter) + high * leave, low * enter + high * (1 - leave)
    mean = (months - volatile) * 0.010675 - volatile * 0.013616
    variance = (months - volatile) * 0.034126**2 + volatile * 0.060858**2
    return ndtr((np.log(wealth)[:, None] - mean) / np.sqrt(variance)) @ (low + high)


def test_two_regimes_meet_the_academys_calibration_points():
    wealth = drawn_paths(make_market(), 50_000, 120, "two-regime").factors[..., 0].cumprod(axis=1)
    for years, points in CALIBRATION.items():
        found = np.percentile(wealth[:, 12 * years - 1], PERCENTILES)
        # The points are bounds: each tail must reach at least as far.
        assert (found[:3] <= points[:3]).all() and (found[3:] >= points[3:]).all(), (years, found)
        chances = exact_chance_below(found, 12 * years)
        np.testing.assert_allclose(100 * chances, PERCENTILES, atol=0.4)


def test_other_indices_scale_with_their_volatilities():
    logs = np.log(drawn_paths(MARKET, 2000, 60, "two-regime").factors.reshape(-1, 4))
    assert likeliest_equity(MARKET) == 0
    assert logs[:, 2].std() / logs[:, 0].std() == pytest.approx(0.05 / 0.1834, rel=0.03)
    assert np.corrcoef(logs.T)[0, 1] == pytest.approx(0.8, abs=0.01)
    assert 12 * logs[:, 3].mean() == pytest.approx(0.038, abs=3e-4)  # money earns the forwards


def test_risk_neutral_paths_have_the_markets_forwards_and_covariances():
    market = WORLDS["harsh"][0]
    wealth = drawn_paths(market, 20_000, 18).factors.prod(axis=1)
    errors = wealth.std(axis=0) / 20_000**0.5
    assert (np.abs(wealth.mean(axis=0) - 1 / market.curve.discount(1.5)) < 3.5 * errors).all()
    for weights in (*np.eye(4), np.array([0.5, 0.5, 0, 0])):
        variance = market.total_variance(weights[None], np.array([[1.5]])).item()
        assert (np.log(wealth) @ weights).var() == pytest.approx(variance, rel=0.035)


@pytest.mark.parametrize("kind", KINDS)
def test_a_seed_fixes_each_scenario_whatever_the_size(kind):
    small, large = (drawn_paths(MARKET, *size, kind).factors for size in ((503, 5), (1100, 9)))
    np.testing.assert_allclose(small, large[:503, :5], rtol=1e-14)
    assert not np.allclose(small, drawn_paths(MARKET, 503, 5, kind, seed=2).factors)
    assert len(np.unique(large[:, 0, 0])) == 1100


def hull_white_paths(market, rate, scenarios, months):
    pages = list(
        generate(market, HULL_WHITE, scenarios=scenarios, months=months, seed=3, rate=rate)
    )
    logs = np.log(np.concatenate([page.factors for page in pages]))
    return logs, np.concatenate([page.short_rate for page in pages]) / 12


@pytest.mark.parametrize("reversion", [0.0, 0.1])
def test_hull_white_paths_are_martingales_with_the_models_volatilities(reversion):
    correlations = [0.3, 0.3, -0.7, 0.0]
    rate = ShortRate(reversion, 0.02, dict(zip(MARKET.indices, correlations, strict=True)))
    logs, interest = (each.sum(axis=1) for each in hull_white_paths(MARKET, rate, 10_000, 120))
    bond = np.exp(-interest) / MARKET.curve.discount(10.0)
    for prices in (bond, *np.exp(logs.T - interest)):
        assert abs(prices.mean() - 1) < 3.5 * prices.std() / 100
    for own, correlation, each in zip(MARKET.volatilities, correlations, logs.T, strict=True):
        expected = implied_volatility(own, rate, correlation, np.array([10.0]))
        assert each.std() / 10**0.5 == pytest.approx(expected[0], rel=0.025)


def test_a_hull_white_month_is_exact_though_a_volatility_changes_within_it():
    market, rate = make_market(0.03, {0.04: 0.05, 1: 0.4}), ShortRate(8.0, 0.5, -0.8)
    logs, interest = (each.sum(axis=1) for each in hull_white_paths(market, rate, 100_000, 2))
    expected = implied_volatility(market.volatilities[0], rate, -0.8, np.array([1 / 6]))
    assert logs.std() * 6**0.5 == pytest.approx(expected[0], rel=0.007)
    assert interest.var() == pytest.approx(rate.integral_variance(1 / 6), rel=0.014)
