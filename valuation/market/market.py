"""The whole market, and the ways in which it is moved."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from valuation.market.curve import ZeroCurve
from valuation.market.volatility import VolatilityCurve
from valuation.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Bump:
    """A change of zero rates (itself a curve) and of implied volatilities, both absolute.

    `volatility` is one number for every index, or has shape (indices,). So is `scaling`, which is
    relative: to a model that uses indices, it is the same as that change of an index's weight.
    """

    rates: ZeroCurve | None = None
    volatility: Floats | float = 0.0
    rate_volatility: float = 0.0  # of a model's short rate
    scaling: Floats | float = 0.0  # of implied volatilities

    @property
    def moves_volatility(self) -> bool:
        return bool(np.any(self.volatility) or np.any(self.scaling))


@dataclass(frozen=True, eq=False)
class Market:
    """`volatilities` and both axes of `correlation` follow the order of `indices`."""

    curve: ZeroCurve
    indices: tuple[str, ...]
    volatilities: tuple[VolatilityCurve, ...]
    correlation: Floats
    # The sum of the volatility bumps so far, for models that have a volatility of their own.
    volatility_shift: Floats | float = 0.0
    # The sum of the rate bumps so far, for models that have interest rates of their own.
    rate_shift: ZeroCurve = field(default_factory=lambda: ZeroCurve.of(0.0))
    # And of the bumps to the volatility of a model's short rate.
    rate_volatility_shift: float = 0.0

    @cached_property
    def starts(self) -> Floats:
        """Times, from 0, between which the forward rate and every forward variance are constant."""
        curves = [self.curve.forwards, *(each.forward_variance for each in self.volatilities)]
        return np.unique(np.concatenate([curve.starts for curve in curves]))

    def covariance(self, times: Floats) -> Floats:
        """Forward covariance a year just after each time, shape (times, indices, indices)."""
        variance = np.array([each.forward_variance.at(times) for each in self.volatilities])
        volatility = np.sqrt(np.maximum(variance, 0.0)).reshape(len(self.indices), len(times)).T
        return volatility[:, :, None] * self.correlation * volatility[:, None, :]

    def account_variance(self, weights: Floats, times: Floats) -> Floats:
        """Forward variance a year of accounts with constant index `weights` (policies, indices).

        Shape (policies, times), just after each time: wᵀ C(t) w.
        """
        pairs = len(self.indices) ** 2
        products = (weights[:, :, None] * weights[:, None, :]).reshape(len(weights), pairs)
        # Not a matrix product, whose rounding would depend on the size of the batch.
        variance = np.einsum(
            "pk,tk->pt", products, self.covariance(times).reshape(len(times), pairs)
        )
        return np.maximum(variance, 0.0)

    def total_variance(self, weights: Floats, times: Floats) -> Floats:
        """Variance of each account's log return from now to its own `times` (policies, k)."""
        return self.integral(self.account_variance(weights, self.starts), times)

    def integral(self, forward: Floats, times: Floats) -> Floats:
        """Of each policy's rates, which hold from each of `starts`, to `times` (policies, k)."""
        totals = np.zeros_like(forward)
        totals[:, 1:] = np.cumsum(forward[:, :-1] * np.diff(self.starts), axis=1)
        piece = np.maximum(np.searchsorted(self.starts, times, side="right") - 1, 0)
        cells = piece + forward.shape[1] * np.arange(len(forward))[:, None]
        return totals.take(cells) + forward.take(cells) * (times - self.starts.take(piece))

    def bumped(self, bump: Bump, scale: float = 1.0) -> "Market":
        changes, scalings = (
            np.broadcast_to(each, len(self.indices)) * scale
            for each in (bump.volatility, bump.scaling)
        )
        return replace(
            self,
            curve=self.curve if bump.rates is None else self.curve.plus(bump.rates, scale),
            rate_shift=(
                self.rate_shift if bump.rates is None else self.rate_shift.plus(bump.rates, scale)
            ),
            volatilities=tuple(map(VolatilityCurve.plus, self.volatilities, changes, scalings)),
            volatility_shift=self.volatility_shift + bump.volatility * scale,
            rate_volatility_shift=self.rate_volatility_shift + bump.rate_volatility * scale,
        )

    def rolled(self, years: float) -> "Market":
        """The market `years` later if today's forward rates and variances come true."""
        return replace(
            self,
            curve=self.curve.rolled(years),
            rate_shift=self.rate_shift.rolled(years),
            volatilities=tuple(each.rolled(years) for each in self.volatilities),
        )
