"""What a Hull-White short rate adds to the simulation's drivers. See `market.short_rate`.

A step has two normal draws: the account's own, and the rate's. The second gives the rate's factor
x its exact variance, and its integral the exact covariance with the accounts' noise. What the
integral does beyond that has a variance of σ²h³/12 over a step h, and is left out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import hermite_e

from valuation.market import Bump, Market, ShortRate, ZeroCurve
from valuation.numerics.arrays import Floats
from valuation.pricers.lognormal.simulation import kernel
from valuation.pricers.lognormal.simulation.drivers import Drivers

# Levels of x, in its deviations on the day, through which an income's polynomial passes.
_LEVELS = hermite_e.hermegauss(9)[0]
_TO_POWERS = np.linalg.inv(np.vander(_LEVELS)).T
_MOMENT = 0.04  # years of the rate's diffusion that theta is measured over
_TENORS = np.geomspace(0.25, 130, 60)


@dataclass(frozen=True, eq=False)
class RateDrivers(Drivers):
    """The kernel's x is in its own standard deviations on the day."""

    rate: ShortRate

    factors = 2

    @property
    def powers(self) -> int:
        return len(_LEVELS) if self.guarantees.is_income else 1

    @cached_property
    def rate_steps(self) -> Floats:
        rate, years = self.rate, np.diff(self.knots)
        deviation = np.sqrt(rate.variance(self.knots))
        before, after = deviation[:, :-1], np.maximum(deviation[:, 1:], 1e-100)
        duration = rate.duration(years)
        # Simpson's rule, for the integral of B over the step and for that of φ.
        mean_duration = (4 * rate.duration(years / 2) + duration) / 6
        phi, middle = rate.phi(self.knots), rate.phi(self.knots[:, 1:] - years / 2)
        steps = np.empty((*years.shape, kernel.RATE_COLUMNS))
        steps[..., kernel.DECAY] = rate.decay(years) * before / after
        steps[..., kernel.RATE_SHOCK] = np.sqrt(rate.variance(years)) / after
        steps[..., kernel.CONVEXITY] = years * (phi[:, :-1] + 4 * middle + phi[:, 1:]) / 6
        steps[..., kernel.DURATION] = duration * before
        steps[..., kernel.INTEGRAL_SHOCK] = rate.volatility * mean_duration * np.sqrt(years)
        return steps

    def rate_diffusion(self, market: Market) -> tuple[float, list[Market], Floats]:
        duration, volatility = self.rate.duration(_TENORS), self.rate.volatility
        drift, shock = _MOMENT * (volatility * duration) ** 2 / 2, volatility * duration
        moves = ((drift + side * _MOMENT**0.5 * shock) / _TENORS for side in (-1, 1))
        markets = [market.bumped(Bump(ZeroCurve(_TENORS, each))) for each in moves]
        return _MOMENT, markets, self._loadings(market)[:, 0]

    def _loadings(self, market: Market) -> Floats:
        return self.rate.loadings(market, self.policies.weights, market.starts)

    def _by_step(self, market: Market) -> list[Floats]:
        interest, deviation = super()._by_step(market)
        covariance = np.diff(market.integral(self._loadings(market), self.knots))
        shared = covariance / np.sqrt(np.maximum(np.diff(self.knots), 1e-100))
        return [interest, np.sqrt(np.maximum(deviation**2 - shared**2, 0.0)), shared]

    def _guaranteed(self, market: Market) -> Floats:
        if not self.guarantees.is_income:
            return super()._guaranteed(market)
        values = self.guarantees.values_given(market.curve, self._bond_ratios)
        return np.einsum("pdl,lk->pdk", values, _TO_POWERS)

    @cached_property
    def _bond_ratios(self) -> Floats:
        x = np.sqrt(self.rate.variance(self.guarantees.times))[:, :, None] * _LEVELS
        return self.guarantees.bond_ratios(self.rate, x)
