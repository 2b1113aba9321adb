import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from valuation.market import ShortRate, VolatilityCurve
from valuation.market.own_volatility import implied_volatility, own_volatility

# From QuantLib's tests of equity options under Hull-White rates: an own volatility of 25%.
QUANTLIB = {
    -0.75: 0.217064577,
    -0.25: 0.243995801,
    0.0: 0.256402830,
    0.25: 0.268236596,
    0.75: 0.290461343,
}


@pytest.mark.parametrize(("correlation", "implied"), QUANTLIB.items())
def test_quantlibs_implied_volatilities_and_back(correlation, implied):
    rate, years = ShortRate(0.00883, 0.00526), 7305 / 365
    found = implied_volatility(VolatilityCurve.of(0.25), rate, correlation, np.array([years]))
    assert found[0] == pytest.approx(implied, abs=1e-8)
    own, possible = own_volatility(VolatilityCurve.of({years: implied}), rate, correlation)
    assert possible[0] and own.implied[0] == 0.25


@given(st.floats(0, 0.3), st.floats(0, 0.02), st.floats(-1, 1), st.floats(0, 0.3))
def test_each_tenor_is_met_or_else_exceeded_and_marked(reversion, volatility, correlation, level):
    implied = VolatilityCurve.of({0.5: 1.1 * level, 3: level, 10: level, 30: 0.9 * level})
    rate = ShortRate(reversion, volatility)
    own, possible = own_volatility(implied, rate, correlation)
    gaps = implied_volatility(own, rate, correlation, own.tenors) - implied.implied
    assert (own.forward_variance.values > -1e-15).all()
    assert (np.abs(gaps[possible]) < 5e-6).all() and (gaps[~possible] > -5e-6).all()


@pytest.mark.parametrize("correlation", [-0.7, 0.0, 0.4])
def test_where_it_is_impossible_no_volatility_comes_nearer(correlation):
    rate = ShortRate(0.05, 0.01)
    own, possible = own_volatility(VolatilityCurve.of({20: 0.05}), rate, correlation)
    curves = [own, *map(VolatilityCurve.of, np.linspace(0, 0.2, 101).tolist())]
    found, *others = (implied_volatility(c, rate, correlation, own.tenors)[0] for c in curves)
    assert not possible[0] and 0.05 < found <= min(others) + 1e-9
