"""At-the-money European swaptions on one curve, and the Hull-White rate that fits them best."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares
from scipy.special import erf, erfinv, ndtr

from valuation.market.curve import ZeroCurve
from valuation.market.short_rate import ShortRate
from valuation.numerics.arrays import Bools, Floats

MOST_REVERSION = 1.0
_FIRST_GUESSES = (0.01, 0.1, 0.5)  # of the reversion
_NEWTON_STEPS = 50


@dataclass(frozen=True, eq=False)
class Swaptions:
    """`expiries` and `tenors` are in years, shape (swaptions,). Prices are for a notional of 1.

    A swap starts on its expiry, and pays its fixed rate `payments` times a year, counted back from
    its end. Its floating leg is worth par.
    """

    curve: ZeroCurve
    expiries: Floats
    tenors: Floats
    payments: int = 1

    @cached_property
    def _terms(self) -> Floats:
        """Years from expiry to each payment, the last first; padded with 0."""
        back = np.arange(math.ceil(self.tenors.max() * self.payments) + 1) / self.payments
        return np.maximum(self.tenors[:, None] - back, 0.0)

    @cached_property
    def _discounts(self) -> Floats:
        return self.curve.discount(self.expiries[:, None] + self._terms)

    @cached_property
    def _accruals(self) -> Floats:
        return -np.diff(self._terms, append=0.0)

    @cached_property
    def annuities(self) -> Floats:
        return (self._accruals * self._discounts).sum(axis=1)

    @cached_property
    def forwards(self) -> Floats:
        """The forward swap rates, which are the strikes."""
        return (self._discounts[:, -1] - self._discounts[:, 0]) / self.annuities

    def normal_from_black(self, black: Floats, shift: Floats) -> Floats:
        """The normal volatility of the same price: (F + shift) (2 N(σ √T / 2) - 1) √(2π / T)."""
        scale = (self.forwards + shift) * np.sqrt(2 * np.pi / self.expiries)
        return scale * erf(black * np.sqrt(self.expiries / 8))

    def black_from_normal(self, normal: Floats, shift: Floats) -> Floats:
        """NaN where the price is more than any Black volatility gives."""
        scale = (self.forwards + shift) * np.sqrt(2 * np.pi / self.expiries)
        share = np.where(normal < scale, normal / scale, np.nan)
        return erfinv(share) / np.sqrt(self.expiries / 8)

    def normal_volatilities(self, rate: ShortRate) -> Floats:
        """At the money a price is annuity × σ √(T / 2π), so it is in proportion to these."""
        return self.prices(rate) / self.annuities * np.sqrt(2 * np.pi / self.expiries)

    def prices(self, rate: ShortRate) -> Floats:
        """By Jamshidian's (1989) decomposition.

        Under the expiry's forward measure a bond is its forward price times exp(-s z - s² / 2), for
        one standard normal z. The receiver exercises below the z at which the swap is worth 0.
        """
        flows = self.forwards[:, None] * self._accruals
        flows[:, 0] += 1.0
        flows[:, -1] -= 1.0
        flows *= self._discounts
        s = rate.duration(self._terms) * np.sqrt(rate.variance(self.expiries))[:, None]
        z = np.zeros((len(s), 1))
        for _ in range(_NEWTON_STEPS):
            values = flows * np.exp(-s * (z + s / 2))
            step = values.sum(axis=1, keepdims=True) / (values * s).sum(axis=1, keepdims=True)
            z += np.clip(step, -1.0, 1.0)
            if np.abs(step).max() < 1e-9:
                break
        return (flows * ndtr(z + s)).sum(axis=1)


def fit(
    swaptions: Swaptions,
    normal: Floats,
    used: Bools,
    *,
    reversion: float | None = None,
    volatility: float | None = None,
) -> ShortRate:
    """Least squares in the relative price errors of the `used` quotes, as normal volatilities.

    A parameter that is given is held. The reversion stays from 0 to MOST_REVERSION.
    """
    held = np.array([reversion, volatility], dtype=float)
    free = np.isnan(held)
    typical = float(np.median(normal[used]))
    bounds = np.array([[0.0, typical / 100], [MOST_REVERSION, typical * 100]])[:, free]

    def rate(values: Floats) -> ShortRate:
        both = held.copy()
        both[free] = values
        return ShortRate(*both.tolist())

    def errors(values: Floats) -> Floats:
        return (swaptions.normal_volatilities(rate(values)) / normal - 1)[used]

    if not free.any():
        return rate(held[free])
    starts = (np.array([guess, typical])[free] for guess in _FIRST_GUESSES)
    tight = {"xtol": 1e-12, "ftol": 1e-14, "gtol": 1e-14, "x_scale": "jac"}
    fits = [least_squares(errors, start, bounds=bounds, **tight) for start in starts]
    return rate(min(fits, key=lambda each: each.cost).x)
