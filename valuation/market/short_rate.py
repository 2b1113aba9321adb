"""The one-factor Hull-White short rate, fitted to a zero curve.

r(t) = f(t) + φ(t) + x(t), where f is today's forward rate and, risk-neutrally,
dx = -a x dt + σ dW from x(0) = 0. I(t) is the integral of x from 0 to t. Hull and White (1990),
in the form of Brigo and Mercurio, Interest Rate Models (2006), section 3.3.

Times are in years, and results have the shape of their arguments, broadcast. The moments from 0
to t are also those of any step of length t, given its start: over it x becomes
`decay(t) x + noise` and I grows by `duration(t) x + noise`. Nothing here divides by a small a.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from valuation.market.curve import ZeroCurve
from valuation.market.market import Market
from valuation.numerics.arrays import Floats
from valuation.numerics.steps import Steps


@dataclass(frozen=True, eq=False)
class ShortRate:
    """`reversion` is a, a year; `volatility` is σ, absolute, a root year.

    `correlation` is that of W with each index's own noise: by name, where one left out has 0, or
    one number for all.
    """

    reversion: float
    volatility: float
    correlation: Mapping[str, float] | float = field(default_factory=dict)

    def correlations(self, indices: Sequence[str]) -> Floats:
        """Shape (indices,)."""
        if isinstance(self.correlation, Mapping):
            return np.array([self.correlation.get(name, 0.0) for name in indices], dtype=float)
        return np.full(len(indices), float(self.correlation))

    def joint_correlation(self, market: Market) -> Floats:
        """Of the indices and then the rate, shape (indices + 1, indices + 1)."""
        column = self.correlations(market.indices)[:, None]
        return np.block([[market.correlation, column], [column.T, np.ones((1, 1))]])

    def loadings(self, market: Market, weights: Floats, times: Floats) -> Floats:
        """Each account's volatility along W just after each time, shape (policies, times)."""
        own = np.sqrt(np.diagonal(market.covariance(times), axis1=1, axis2=2))
        return np.einsum("pk,tk->pt", weights, own * self.correlations(market.indices), order="C")

    def decay(self, time: ArrayLike) -> Floats:
        """exp(-a t)."""
        return np.exp(-self.reversion * np.asarray(time, dtype=float))

    def duration(self, time: ArrayLike) -> Floats:
        """B(t) = (1 - exp(-a t)) / a: the fall in the log price of a t-year bond per unit of x."""
        t = np.asarray(time, dtype=float)
        return t * _remainder(1, -self.reversion * t)

    def variance(self, time: ArrayLike) -> Floats:
        """Var x(t) = σ² (1 - exp(-2 a t)) / 2a."""
        return self.volatility**2 * self.duration(2 * np.asarray(time, dtype=float)) / 2

    def integral_variance(self, time: ArrayLike) -> Floats:
        """Var I(t) = σ² ∫ B². Half of it is the integral of φ."""
        t = np.asarray(time, dtype=float)
        z = -self.reversion * t
        return self.volatility**2 * t**3 * (4 * _remainder(3, 2 * z) - 2 * _remainder(3, z))

    def phi(self, time: ArrayLike) -> Floats:
        """φ(t) = σ² B(t)² / 2, which makes bonds match the curve. It is also Cov(x(t), I(t))."""
        return (self.volatility * self.duration(time)) ** 2 / 2

    def noise_covariance(self, time: ArrayLike) -> Floats:
        """Cov(x(t), W(t)) = σ B(t)."""
        return self.volatility * self.duration(time)

    def integral_noise_covariance(self, time: ArrayLike) -> Floats:
        """Cov(I(t), W(t)) = σ ∫ B."""
        t = np.asarray(time, dtype=float)
        return self.volatility * t**2 * _remainder(2, -self.reversion * t)

    def covariance(self, time: ArrayLike) -> Floats:
        """Of (x(t), I(t), W(t)), shape (*time, 3, 3). Singular, since x + a I = σ W."""
        t = np.asarray(time, dtype=float)
        xi, xw, iw = self.phi(t), self.noise_covariance(t), self.integral_noise_covariance(t)
        rows = [[self.variance(t), xi, xw], [xi, self.integral_variance(t), iw], [xw, iw, t]]
        return np.moveaxis(np.array(rows), (0, 1), (-2, -1))

    def integral_covariance(self, loading: Steps, time: ArrayLike) -> Floats:
        """Cov(I(t), ∫ loading dW) = σ ∫ loading(u) B(t - u) du.

        For an index, `loading` is its correlation times its own forward volatility. The variance
        of its forward price to t is then its own, plus twice this, plus Var I(t).
        """
        left = np.maximum(np.asarray(time, dtype=float)[..., None] - loading.starts, 0.0)
        jumps = np.diff(loading.values, prepend=0.0)
        return (jumps * self.integral_noise_covariance(left)).sum(axis=-1)

    def bond(self, curve: ZeroCurve, time: ArrayLike, term: ArrayLike, x: ArrayLike) -> Floats:
        """The price at `time`, given x then, of 1 paid `term` years later."""
        t, b = np.asarray(time, dtype=float), self.duration(term)
        forward = curve.discount(t + np.asarray(term)) / curve.discount(t)
        return forward * np.exp(-b * (np.asarray(x) + self.phi(t)) - b * b * self.variance(t) / 2)

    def discount(self, curve: ZeroCurve, time: ArrayLike, integral: ArrayLike) -> Floats:
        """exp(-∫ r) from 0 to `time`, along a path on which I(time) is `integral`."""
        exponent = np.asarray(integral) + self.integral_variance(time) / 2
        return curve.discount(time) * np.exp(-exponent)


def _remainder(order: int, z: Floats) -> Floats:
    """Σ zᵏ / (k + order)!: exp(z) less its first `order` terms, over z to that power."""
    small = np.abs(z) < 0.25
    near, far = np.where(small, z, 0.0), np.where(small, 1.0, z)
    series = np.zeros_like(near)
    for k in range(12, -1, -1):
        series = series * near + 1 / math.factorial(k + order)
    closed = np.expm1(far) / far
    for k in range(1, order):
        closed = (closed - 1 / math.factorial(k)) / far
    return np.where(small, series, closed)
