"""Cumulants a year of the two forward log prices on which every benefit depends.

For a payment `wait` years ahead, Z is the log forward price of the account for that date, and X
is the one for maturity, `term` years ahead; both are before charges. Under the payment date's
forward measure, E[exp(w dZ + y dX)] = exp((equity_cumulant(w + y) + rate_cumulant(w, y)) dt), by
equations 2, 5, 8 and 47. Arguments broadcast, and may be complex inside the strips.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from valuation.pricers.levy.parameters import Driver, Parameters

Numbers = NDArray[Any]  # real or complex

# Gauss-Legendre on [0, 1]. Bond volatility changes little over one interval between dates.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
QUADRATURE = np.array([(_NODES + 1) / 2, _WEIGHTS / 2])
_SCALE_STEP = 1e-6  # relative


def cumulant(driver: Driver, z: Numbers | float) -> Numbers:
    """θ(z) = δ(√(α² - β²) - √(α² - (β + z)²)), section 5."""
    return driver.delta * (driver.gamma - _root(driver.alpha**2 - (driver.beta + z) ** 2))


def _root(square: Numbers | float) -> Numbers:
    """Inside a strip the real part is positive, and real roots are then several times quicker."""
    if not isinstance(square, np.ndarray) or square.dtype != complex or np.any(square.real <= 0):
        return np.asarray(np.sqrt(square))
    root = np.empty_like(square)
    root.real = real = np.sqrt(0.5 * (np.abs(square) + square.real))
    root.imag = 0.5 * square.imag / real
    return root


def bond_volatility(model: Parameters, years: Numbers | float) -> Numbers:
    """Σ, the loading on the rate driver of a bond with `years` to run."""
    return -np.expm1(-model.rate_reversion * years)


def equity_scales(model: Parameters, *, by_scale: bool) -> Numbers:
    """The model's, and where a derivative in it is wanted, another that is just below it."""
    return model.equity_scale * (1 - _SCALE_STEP * np.arange(1 + by_scale))


def equity_cumulant(model: Parameters, z: Numbers, scale: Numbers | float) -> Numbers:
    """The equity driver's part, with the drift that makes the account a martingale."""
    driver = model.equity_driver
    return cumulant(driver, scale * z) - z * cumulant(driver, scale)


def rate_cumulant(
    model: Parameters,
    w: Numbers,
    wait: Numbers | float,
    y: Numbers | float = 0.0,
    term: Numbers | float = 0.0,
) -> Numbers:
    """The rate driver's part, under the forward measure of the payment date."""
    driver, loading = model.rate_driver, model.rate_loading
    paid, matures = bond_volatility(model, wait), bond_volatility(model, term)
    own = cumulant(driver, loading)
    return (
        cumulant(driver, paid + w * (loading - paid) + y * (loading - matures))
        - ((1 - w) * cumulant(driver, paid) + w * own)
        + y * (cumulant(driver, matures) - own)
    )


def log_moment(
    model: Parameters,
    w: Numbers,
    scale: Numbers | float,
    nearest: Numbers | float,
    years: Numbers | float,
) -> Numbers:
    """ln E[exp(w ΔZ)] over `years` that end `nearest` years before the payment."""
    rates = sum(
        weight * rate_cumulant(model, w, nearest + node * years) for node, weight in QUADRATURE.T
    )
    return years * (equity_cumulant(model, w, scale) + rates)
