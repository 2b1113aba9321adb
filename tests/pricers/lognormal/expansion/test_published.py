"""The examples of the paper's sections 8 and 9: r 3%, σ 15%, m 1% and K = 1."""

import numpy as np
import pytest

from tests import closed_forms
from tests.builders import make_market, make_policies
from valuation.assumptions import LapseBasis
from valuation.pricers.lognormal.expansion import Expansion
from valuation.pricers.lognormal.expansion.basis import Domain
from valuation.pricers.lognormal.expansion.series import Period, expectations

X = np.array([-2, -1, -0.2, 1, 2])  # Table 1's accounts of 0.14, 0.37, 0.82, 2.72 and 7.39
TABLE_1 = {  # by terms; the columns are 0.5, 1 and 10 years
    10: [
        [0.011, 0.011, 0.006],
        [-0.012, -0.013, -0.006],
        [0.012, 0.014, 0.004],
        [-0.017, -0.016, -0.004],
        [0.008, 0.007, 0.002],
    ],
    20: [
        [0.004, 0.003, 0.0],
        [0.004, 0.003, 0.0],
        [-0.007, -0.003, 0.0],
        [0.003, 0.003, 0.0],
        [0.002, 0.001, 0.0],
    ],
}
BOUNDARIES = pytest.mark.parametrize("boundary", ["neumann", "dirichlet"])


def put(x):
    return np.maximum(-np.expm1(x), 0)[:, None]


def black_scholes(years, rate=0.03, variance=0.15**2):
    return closed_forms.put(np.exp(X[:, None]), years, rate, 0.01, np.sqrt(variance))


def series(years, terms, rate=0.03, variance=0.15**2, boundary="neumann"):
    period = Period(0, rate - 0.01 - variance / 2, variance, 0, terms)
    values = expectations(Domain((-5, 0, 5), (1, 1), boundary), [period], put, X, years)
    return values[:, 0] * np.exp(-rate * years)


@pytest.mark.parametrize("terms", TABLE_1)
def test_table_1(terms):
    years = np.array([0.5, 1, 10])
    errors = series(years, terms) - black_scholes(years)
    assert errors == pytest.approx(np.array(TABLE_1[terms]), abs=0.0006)


@BOUNDARIES
def test_the_series_converges_to_black_scholes(boundary):
    years = np.array([0.5, 1, 10])
    assert series(years, 400, boundary=boundary) == pytest.approx(black_scholes(years), abs=1e-8)


@BOUNDARIES
def test_section_8s_coefficients_that_change_in_time(boundary):
    periods = [
        Period(0, 0.03 - 0.01 - 0.15**2 / 2, 0.15**2, 0, 100),
        Period(5, 0.02 - 0.01 - 0.20**2 / 2, 0.20**2, 0, 100),
    ]
    years = np.array([10.0])
    values = expectations(Domain((-5, 0, 5), (1, 1), boundary), periods, put, X, years)
    exact = black_scholes(years, 0.025, (0.15**2 + 0.2**2) / 2)
    assert values[:, 0] * np.exp(-0.25) == pytest.approx(exact, abs=1e-7)


def test_dirichlets_boundary_value_lapses_with_the_lowest_band():
    """A falling account is sure to reach the lower end, where the value is that end's."""
    domain = Domain((-3, 2, 3), (1, 3), "dirichlet")
    periods = [Period(0, -0.3, 0.1, 0.02, 200), Period(8, -0.25, 0.09, 0.01, 200)]
    values = expectations(domain, periods, put, np.array([-1.0]), np.array([70.0]))
    assert values.item() == pytest.approx(-np.expm1(-3) * np.exp(-0.16 - 0.62), abs=1e-5)


@BOUNDARIES
def test_section_9(boundary):
    lapse = LapseBasis((-np.expm1(-0.01),), (1.0,), (3.0, 10.0))
    policies = make_policies(account=[0.5, 0.8, 1, 1.25, 2], rider_fee=0.01, lapse=lapse)
    values = Expansion(boundary).value(policies, make_market(0.03, 0.15))
    cost = [0.228698, 0.104847, 0.056096, 0.024654, 0.002912]
    fees = [4.08184, 6.08158, 6.81217, 7.79390, 12.14012]  # at a fee rate of 1
    assert values.guarantee_cost == pytest.approx(cost, abs=2e-6)
    assert values.fee_value / 0.01 == pytest.approx(fees, abs=5e-5)


@pytest.mark.parametrize("volatility", [0.03, 0.006, 0])
def test_the_breakdown_at_low_volatility_is_detected(volatility):
    policy, market = make_policies(base_fee=0.01), make_market(0.045, volatility)
    assert not Expansion().accepts(policy, market).any()
    with pytest.raises(ValueError, match="not accurate"):
        Expansion().value(policy, market)


def test_the_breakdown_is_real():
    """On the paper's domain at 3.5% volatility, a put worth under 1 comes out as nonsense."""
    period = Period(0, 0.035, 0.035**2, 0.01, 400)
    domain = Domain((-5, 0, 5), (3, 10), "neumann")
    assert np.abs(expectations(domain, [period], put, X, np.array([10.0]))).max() > 100
