"""Paths as the projection reads them: month by month, with scenarios along the last axis."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from valuation.market import Market
from valuation.numerics.arrays import Floats
from valuation.numerics.lanes import LANES
from valuation.risk.reserves.paths import Paths
from valuation.risk.reserves.timeline import DRAW_ROWS


def monthly_forwards(market: Market, months: int) -> Floats:
    """The curve's mean forward rate in each month, a year."""
    return 12 * np.diff(market.curve.forwards.integral(np.arange(months + 1) / 12))


@dataclass(frozen=True, eq=False)
class OuterPaths:
    """Copies of the last scenario fill the tables up to their `width`."""

    paths: Paths
    market: Market

    def __len__(self) -> int:
        return len(self.paths.names)

    @property
    def months(self) -> int:
        return self.paths.factors.shape[1]

    @property
    def width(self) -> int:
        return -(-len(self) // LANES) * LANES

    @cached_property
    def markets(self) -> list[Market]:
        """At the start of each month, if the valuation date's forwards come true."""
        return [self.market.rolled(month / 12) for month in range(self.months)]

    @cached_property
    def rates(self) -> Floats:
        """The short rate, shape (months, scenarios)."""
        if self.paths.short_rate is not None:
            return np.ascontiguousarray(self.paths.short_rate.T)
        forwards = monthly_forwards(self.market, self.months)
        return np.broadcast_to(forwards[:, None], (self.months, len(self)))

    @cached_property
    def factors(self) -> Floats:
        """Shape (months, indices, width)."""
        return self._by_scenario(self.paths.factors)

    @cached_property
    def excess(self) -> Floats:
        """The factors, discounted at the short rate."""
        return self.factors * self._by_scenario(np.exp(-self.rates.T / 12)[:, :, None])

    @cached_property
    def rate_gaps(self) -> Floats:
        """The short rate less the forward rate, shape (months, 1, width)."""
        gaps = self.rates.T - monthly_forwards(self.market, self.months)
        return self._by_scenario(gaps[:, :, None])

    @cached_property
    def draws(self) -> Floats:
        """Normals for the days within months, shape (DRAW_ROWS, width).

        A scenario's name seeds them, so every policy meets the same days on every worker.
        """
        seeds = (
            int.from_bytes(hashlib.sha256(name.encode()).digest()) for name in self.paths.names
        )
        draws = np.array([np.random.default_rng(seed).standard_normal(DRAW_ROWS) for seed in seeds])
        return self._by_scenario(draws)

    def _by_scenario(self, values: Floats) -> Floats:
        rows = np.minimum(np.arange(self.width), len(self) - 1)
        return np.ascontiguousarray(np.moveaxis(values[rows], 0, -1), dtype=float)
