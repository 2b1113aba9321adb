import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from tests.builders import SLOPED_RATES
from valuation.market import ShortRate, ZeroCurve
from valuation.market.swaptions import Swaptions, fit

# The swaptions of 15 February 2002 in QuantLib's tests of its short-rate models, and its fits.
FIVE = Swaptions(ZeroCurve.of(0.04875825), np.arange(1.0, 6), np.arange(5.0, 0, -1))
BLACK = np.array([0.1148, 0.1108, 0.1070, 0.1021, 0.1000])
ALL = np.ones(5, dtype=bool)


def test_quantlibs_fit_within_what_day_counts_explain():
    normal = FIVE.normal_from_black(BLACK, np.zeros(5))
    free, held = fit(FIVE, normal, ALL), fit(FIVE, normal, ALL, reversion=0.05)
    assert free.reversion == pytest.approx(0.0464041, abs=0.0014)
    assert free.volatility == pytest.approx(0.00579912, rel=0.001)
    assert (held.reversion, held.volatility) == (0.05, pytest.approx(0.00585858, rel=0.003))


def test_quantlibs_fit_once_its_day_counts_are_ours():
    """QuantLib 1.44 with 30/360 throughout, no holidays and no settlement lag.

    Its Black formula still counts actual days over 365.
    """
    prices = [0.0149809243, 0.0164905301, 0.0147563655, 0.0110798783, 0.0060488030]
    np.testing.assert_allclose(FIVE.prices(ShortRate(0.05, 0.01)), prices, rtol=2e-7)
    black = BLACK * np.sqrt(np.array([365, 730, 1096, 1461, 1826]) / 365 / FIVE.expiries)
    found = fit(FIVE, FIVE.normal_from_black(black, np.zeros(5)), ALL)
    assert found.reversion == pytest.approx(0.047613, abs=3e-6)
    assert found.volatility == pytest.approx(0.0058048, abs=5e-8)


@pytest.mark.parametrize("rates", [SLOPED_RATES, -0.006])
@pytest.mark.parametrize("reversion", [0.0, 0.1])
def test_a_price_is_the_mean_discounted_payoff(rates, reversion):
    curve, rate = ZeroCurve.of(rates), ShortRate(reversion, 0.012)
    swaption = Swaptions(curve, np.array([7.0, 1.0]), np.array([10.25, 30.0]), payments=2)
    terms, accruals = np.arange(0.25, 10.3, 0.5), np.array([0.25] + [0.5] * 20)
    z = np.linspace(-9, 9, 20_001)
    x = z * np.sqrt(rate.variance(7.0))
    bonds = rate.bond(curve, 7.0, terms, x[:, None])
    payer = np.maximum(1 - bonds[:, -1] - swaption.forwards[0] * bonds @ accruals, 0)
    slope = rate.phi(7.0) / rate.variance(7.0)  # of ∫ x on x; what is left of it is independent
    left = rate.integral_variance(7.0) - slope * rate.phi(7.0)
    discounts = rate.discount(curve, 7.0, slope * x - left / 2)
    expected = (payer * discounts * norm.pdf(z)).sum() * (z[1] - z[0])
    assert swaption.prices(rate)[0] == pytest.approx(expected, rel=1e-6)


@given(st.floats(0, 0.5), st.floats(0.001, 0.025))
def test_the_fit_finds_the_rate_that_made_the_quotes(reversion, volatility):
    expiries, tenors = np.array(np.meshgrid([0.25, 2, 20], [1.0, 10, 30])).reshape(2, -1)
    grid = Swaptions(ZeroCurve.of(SLOPED_RATES), expiries, tenors)
    normal = grid.normal_volatilities(ShortRate(reversion, volatility))
    found = fit(grid, normal * np.r_[3, [1] * 8], np.arange(9) > 0)
    assert found.reversion == pytest.approx(reversion, abs=1e-6)
    assert found.volatility == pytest.approx(volatility, rel=1e-5)
