import numpy as np
import pytest
from scipy.linalg import eigh_tridiagonal

from valuation.pricers.lognormal.expansion.basis import Basis, Domain

EDGES = (-3.0, -0.5, -0.25, 0.0, 0.5, 3.0)
MULTIPLIERS = {
    "rising": (0.3, 0.6, 1.0, 1.3, 1.6),
    "one well": (5, 1, 0, 2, 6),
    "two wells": (0, 2, 4, 1, 0.1),
    "flat": (1, 1, 1, 1, 1),
}
DRIFT, VARIANCE, LAPSE = 0.03, 0.02, 0.2


@pytest.fixture(params=["neumann", "dirichlet"])
def boundary(request):
    return request.param


@pytest.fixture(params=MULTIPLIERS)
def domain(request, boundary):
    return Domain(EDGES, MULTIPLIERS[request.param], boundary)


def basis_of(domain):
    return Basis(domain, drift=DRIFT, variance=VARIANCE, lapse=LAPSE, terms=30)


def test_decay_rates_match_finite_differences_with_none_missed(domain):
    cells, width = 12_000, 6 / 12_000
    x = -3 + width * (np.arange(cells) + 0.5)
    down, up = VARIANCE / 2 / width**2 + np.array([-1, 1]) * DRIFT / 2 / width
    diagonal = down + up + LAPSE * np.array(domain.multipliers)[np.searchsorted(EDGES, x) - 1]
    diagonal[[0, -1]] += np.array([down, up]) * (1 if domain.boundary == "dirichlet" else -1)
    beside = np.full(cells - 1, -np.sqrt(down * up))
    rates = eigh_tridiagonal(diagonal, beside, eigvals_only=True, select="i", select_range=(0, 29))
    assert basis_of(domain).decay == pytest.approx(rates, rel=1e-4)


def test_eigenfunctions_are_orthogonal(domain):
    basis = basis_of(domain)
    unit_nodes, unit_weights = np.polynomial.legendre.leggauss(80)
    halves = np.diff(EDGES)[:, None] / 2
    x = (np.array(EDGES[:-1])[:, None] + halves * (unit_nodes + 1)).ravel()
    weights = (halves * unit_weights).ravel() * np.exp(-2 * basis.tilt * x)
    products = basis.at(x).T * weights @ basis.at(x)
    norms = np.sqrt(np.diag(products))
    assert products / np.outer(norms, norms) == pytest.approx(np.eye(30), abs=1e-10)
