"""The funds in which accounts are held, and how a move of the indices changes their mix."""

from dataclasses import dataclass

import numpy as np

from valuation.numerics.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Funds:
    names: tuple[str, ...]
    weights: Floats  # (funds, indices), in the market's order; each row adds up to 1
    fees: Floats

    def can_drift(self, shares: Floats) -> Bools:
        """Where accounts, with `shares` (policies, funds), are in funds that differ by index."""
        unlike = (self.weights[:, None] != self.weights).any(axis=-1)
        return np.asarray(((shares @ unlike > 0) & (shares > 0)).any(axis=1))

    def growth(self, returns: Floats) -> Floats:
        """What each fund is multiplied by, shape (..., funds), from `returns` (..., indices)."""
        return np.maximum(1 + returns @ self.weights.T, 0.0)

    def shares_after(self, shares: Floats, returns: Floats) -> Floats:
        """Once each fund has earned its own mix of `returns`. An emptied one is split evenly."""
        held = shares * self.growth(returns)
        total = held.sum(axis=1, keepdims=True)
        even = shares.any(axis=1, keepdims=True) / max(len(self.names), 1)
        return np.where(total > 0, held / np.maximum(total, 1e-300), even)

    def drifted(self, shares: Floats, returns: Floats) -> tuple[Floats, Floats]:
        """The index weights and fund fees of `shares_after`."""
        held = self.shares_after(shares, returns)
        return held @ self.weights, held @ self.fees
