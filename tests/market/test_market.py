import numpy as np
import pytest

from tests.builders import SLOPED_RATES
from tests.random_books import WORLDS
from valuation.market import Bump, VolatilityCurve, ZeroCurve

MARKET = WORLDS["ordinary"][0]
TIMES = np.array([0.3, 1.0, 4.0, 12.0, 45.0])


def test_forwards_are_constant_between_tenors_and_the_last_continues():
    curve = ZeroCurve.of({1: 0.02, 3: 0.03})
    assert curve.forwards.at([0.5, 1.0, 2.9, 50.0]) == pytest.approx([0.02, 0.035, 0.035, 0.035])
    assert curve.discount(3.0) == pytest.approx(np.exp(-0.09))


def test_forward_variance():
    curve = VolatilityCurve.of({1: 0.2, 2: 0.3})
    assert curve.forward_variance.at([0.5, 1.5, 9.0]) == pytest.approx([0.04, 0.14, 0.14])


def test_a_parallel_bump_moves_every_zero_rate():
    curve = MARKET.bumped(Bump(rates=ZeroCurve.of(1e-4)), 3).curve
    assert curve.zero_rate(TIMES) == pytest.approx(
        ZeroCurve.of(SLOPED_RATES).zero_rate(TIMES) + 3e-4
    )


@pytest.mark.parametrize("years", [1e-5, 1.0, 2.5, 40.0])
def test_rolling_realises_the_forwards(years):
    rolled, weights = MARKET.rolled(years), np.full((1, 4), 0.25)
    forward_discount = MARKET.curve.discount(years + TIMES) / MARKET.curve.discount(years)
    assert rolled.curve.discount(TIMES) == pytest.approx(forward_discount)
    later = MARKET.account_variance(weights, years + TIMES)
    assert rolled.account_variance(weights, TIMES) == pytest.approx(later)


def test_an_account_blends_correlated_indices():
    weights = np.array([[0.5, 0.5, 0.0, 0.0]])
    variance = 0.25 * (0.21**2 + 0.24**2 + 2 * 0.8 * 0.21 * 0.24)
    assert MARKET.total_variance(weights, np.array([[0.5]])) == pytest.approx(variance / 2)
