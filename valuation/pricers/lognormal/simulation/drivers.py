"""All that the market gives to a policy's paths, as one row of numbers that a bump can move."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from valuation.contracts import Policies
from valuation.contracts.income import Guarantees
from valuation.market import Market
from valuation.numerics.arrays import Floats

# A step's drivers: its integrated forward rate, and the deviation of its log return.
INTEREST, DEVIATION = range(2)


@dataclass(frozen=True, eq=False)
class Drivers:
    """A row holds each step's drivers in turn, and then each of the policy's `Guarantees`."""

    policies: Policies
    knots: Floats  # (policies, steps + 1): today, and each step's stop

    factors = 1  # normal draws a step

    @property
    def powers(self) -> int:
        """Numbers for each guarantee."""
        return 1

    @cached_property
    def guarantees(self) -> Guarantees:
        return Guarantees(self.policies)

    @cached_property
    def rate_steps(self) -> Floats:
        """How a random short rate moves: (policies, steps, `kernel.RATE_COLUMNS`), or no steps."""
        return np.zeros((len(self.knots), 0, 0))

    def on(self, market: Market) -> Floats:
        """Shape (policies, drivers). Those beyond a policy's own dates are 0."""
        by_step, guaranteed = np.stack(self._by_step(market), axis=-1), self._guaranteed(market)
        dates = np.arange(self.guarantees.width) <= self.policies.schedule.exercises.count[:, None]
        parts = by_step, guaranteed * dates[:, :, None]
        return np.hstack([each.reshape(len(self.knots), -1) for each in parts])

    def by_step(self, drivers: Floats) -> Floats:
        """Shape (policies, steps, 1 + factors): interest, and then the deviation on each factor."""
        steps, each = self.knots.shape[1] - 1, 1 + self.factors
        return drivers[:, : steps * each].reshape(len(drivers), steps, each)

    def guaranteed(self, drivers: Floats) -> Floats:
        return drivers[:, -self.guarantees.width * self.powers :]

    def rate_diffusion(self, market: Market) -> tuple[float, list[Market], Floats]:
        """For theta, where rates are random: a short time, the markets that the rate's falling and
        rising by one deviation then give, and each account's volatility along with it."""
        return 1.0, [], np.zeros(len(self.knots))

    def _by_step(self, market: Market) -> list[Floats]:
        variance = np.diff(market.total_variance(self.policies.weights, self.knots))
        interest = np.diff(market.curve.forwards.integral(self.knots))
        return [interest, np.sqrt(np.maximum(variance, 0.0))]

    def _guaranteed(self, market: Market) -> Floats:
        """Shape (policies, dates, powers): a polynomial in the short rate, highest power first."""
        return self.guarantees.values(market.curve)[:, :, None]
