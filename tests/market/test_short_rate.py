import numpy as np
import pytest
from scipy.integrate import quad

from valuation.market import ShortRate, ZeroCurve
from valuation.numerics.steps import Steps

REVERSIONS = [0.0, 1e-9, 0.008, 0.05, 2.0, -0.02]


def duration(a, t):
    return quad(lambda u: np.exp(-a * u), 0, t)[0]


@pytest.mark.parametrize("a", REVERSIONS)
@pytest.mark.parametrize("t", [1 / 365, 1.0, 30.0])
def test_the_moments_are_the_integrals_of_their_loadings(a, t):
    loadings = [lambda u: 0.01 * np.exp(-a * u), lambda u: 0.01 * duration(a, u), lambda u: 1.0]

    def moment(f, g):
        return quad(lambda u: f(u) * g(u), 0, t, epsabs=0, epsrel=1e-12)[0]

    expected = [[moment(f, g) for g in loadings] for f in loadings]
    np.testing.assert_allclose(ShortRate(a, 0.01).covariance([t])[0], expected, rtol=1e-10)


@pytest.mark.parametrize("a", REVERSIONS)
def test_a_discounted_bond_has_the_mean_of_todays_curve(a):
    rate, curve = ShortRate(a, 0.015), ZeroCurve.of({1: 0.02, 10: 0.04})
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    normals = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1)
    x, integral = np.linalg.cholesky(rate.covariance(12.0)[:2, :2]) @ normals
    prices = rate.discount(curve, 12.0, integral) * rate.bond(curve, 12.0, 8.0, x)
    mean = prices @ np.outer(weights, weights).ravel() / (2 * np.pi)
    assert mean == pytest.approx(curve.discount(20.0), rel=1e-12)


def test_the_covariance_with_a_changing_volatility():
    loading = Steps(np.array([0.0, 2.0, 9.0]), np.array([0.1, -0.2, 0.3]))
    expected = quad(lambda u: 0.01 * loading.at(u) * duration(0.05, 7 - u), 0, 7, points=[2])[0]
    assert ShortRate(0.05, 0.01).integral_covariance(loading, 7.0) == pytest.approx(expected)
