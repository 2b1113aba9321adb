"""Lapse by policy year and by moneyness, and partial withdrawals."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from valuation.numerics.arrays import Floats
from valuation.numerics.steps import Steps

MOST_LAPSE = 0.999999  # stands for an annual rate of 1, whose force is infinite


@dataclass(frozen=True)
class LapseBasis:
    """Annual rates by policy year, the last continuing, scaled by a multiplier that follows A/K.

    With steps, `moneyness` holds the rising band edges and `multipliers` one entry more; an account
    on an edge is in the band above it. With linear interpolation there is a multiplier for each
    point, flat beyond the ends. The default is no lapses.
    """

    by_policy_year: tuple[float, ...] = (0.0,)
    moneyness: tuple[float, ...] = ()
    multipliers: tuple[float, ...] = (1.0,)
    interpolation: Literal["step", "linear"] = "step"
    while_withdrawing: float = 1.0  # multiplies the force from the start age of withdrawals on
    partial_withdrawals: float = 0.0  # share of the account a year, until that age

    @property
    def is_dynamic(self) -> bool:
        return len(set(self.multipliers)) > 1 and any(self.by_policy_year)

    @cached_property
    def base_force(self) -> Steps:
        """Force of lapse a year before the multiplier, by years since issue."""
        rates = np.array(self.by_policy_year, dtype=float)
        return Steps(np.arange(len(rates), dtype=float), -np.log1p(-rates))

    @property
    def partial_force(self) -> float:
        """A partial withdrawal cuts the account and every base alike, as a lapse of that share."""
        return float(-np.log1p(-self.partial_withdrawals))

    def scaled(self, factor: float) -> "LapseBasis":
        """With every annual rate of lapse multiplied by `factor`, and capped."""
        rates = tuple(min(rate * factor, MOST_LAPSE) for rate in self.by_policy_year)
        return replace(self, by_policy_year=rates)

    def multiplier(self, moneyness: ArrayLike) -> Floats:
        if self.interpolation == "linear" and self.moneyness:
            return np.interp(np.asarray(moneyness, dtype=float), self.moneyness, self.multipliers)
        band = np.searchsorted(self.moneyness, moneyness, side="right")
        return np.array(self.multipliers, dtype=float)[band]

    @cached_property
    def edges(self) -> Floats:
        """Shape (edges, 3): each edge, and the jump and the change of slope there.

        The multiplier is `multipliers[0]`, plus `jump + slope × (A/K - edge)` at each edge reached.
        """
        if not self.is_dynamic:
            return np.zeros((0, 3))
        rises, flat = np.diff(self.multipliers), np.zeros(len(self.moneyness))
        if self.interpolation == "step":
            return np.column_stack([self.moneyness, rises, flat])
        slopes = np.diff(rises / np.diff(self.moneyness), prepend=0.0, append=0.0)
        return np.column_stack([self.moneyness, flat, slopes])
