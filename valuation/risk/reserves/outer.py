"""Paths as the projection reads them: month by month, in blocks of scenarios."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from valuation.market import Market
from valuation.numerics.arrays import Floats
from valuation.pricers.stepping.records import BLOCK
from valuation.risk.reserves.paths import Paths
from valuation.risk.reserves.timeline import DRAW_ROWS


def monthly_forwards(market: Market, months: int) -> Floats:
    """The curve's mean forward rate in each month, a year."""
    return 12 * np.diff(market.curve.forwards.integral(np.arange(months + 1) / 12))


@dataclass(frozen=True, eq=False)
class OuterPaths:
    """The last block is filled up with copies of the last scenario."""

    paths: Paths
    market: Market

    def __len__(self) -> int:
        return len(self.paths.names)

    @property
    def months(self) -> int:
        return self.paths.factors.shape[1]

    @property
    def blocks(self) -> int:
        return -(-len(self) // BLOCK)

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
        """Shape (months, blocks, indices, BLOCK)."""
        return np.ascontiguousarray(self._in_blocks(self.paths.factors).transpose(2, 0, 3, 1))

    @cached_property
    def rate_gaps(self) -> Floats:
        """The short rate less the forward rate, (months, blocks, BLOCK); no blocks without one."""
        if self.paths.short_rate is None:
            return np.zeros((self.months, 0, BLOCK))
        gaps = self.paths.short_rate - monthly_forwards(self.market, self.months)
        return np.ascontiguousarray(self._in_blocks(gaps).transpose(2, 0, 1))

    @cached_property
    def draws(self) -> NDArray[np.float32]:
        """Normals for the days within months, (DRAW_ROWS, blocks, BLOCK).

        A scenario's name seeds them, so every policy meets the same days on every worker.
        """
        seeds = (
            int.from_bytes(hashlib.sha256(name.encode()).digest()) for name in self.paths.names
        )
        draws = np.array([np.random.default_rng(seed).standard_normal(DRAW_ROWS) for seed in seeds])
        return np.ascontiguousarray(self._in_blocks(draws).transpose(2, 0, 1), dtype=np.float32)

    def _in_blocks(self, values: Floats) -> Floats:
        rows = np.minimum(np.arange(self.blocks * BLOCK), len(self) - 1)
        return values[rows].reshape(self.blocks, BLOCK, *values.shape[1:])
