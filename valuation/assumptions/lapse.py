"""Lapse by policy year and by moneyness."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from valuation.numerics.arrays import Floats
from valuation.numerics.steps import Steps


@dataclass(frozen=True)
class LapseBasis:
    """Annual rates by policy year, the last continuing, scaled by the band that A/K is in.

    `moneyness` holds the rising band edges and `multipliers` one entry more. An account on an
    edge is in the band above it. The default is no lapses.
    """

    by_policy_year: tuple[float, ...] = (0.0,)
    moneyness: tuple[float, ...] = ()
    multipliers: tuple[float, ...] = (1.0,)

    @property
    def is_dynamic(self) -> bool:
        return len(set(self.multipliers)) > 1 and any(self.by_policy_year)

    @cached_property
    def base_force(self) -> Steps:
        """Force of lapse a year before the multiplier, by years since issue."""
        rates = np.array(self.by_policy_year, dtype=float)
        return Steps(np.arange(len(rates), dtype=float), -np.log1p(-rates))

    def multiplier(self, moneyness: ArrayLike) -> Floats:
        band = np.searchsorted(self.moneyness, moneyness, side="right")
        return np.array(self.multipliers, dtype=float)[band]
