"""The funds in which accounts are held, and how a move of the indices changes their mix."""

from dataclasses import dataclass

import numpy as np

from valuation.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Funds:
    names: tuple[str, ...]
    weights: Floats  # (funds, indices), in the market's order; each row adds up to 1
    fees: Floats

    def drifted(self, shares: Floats, returns: Floats) -> tuple[Floats, Floats]:
        """Index weights and fund fees, once each fund has earned its own mix of `returns`.

        `shares` of each account have shape (policies, funds), and `returns` (indices,).
        """
        held = shares * (1 + self.weights @ returns)
        held /= np.maximum(held.sum(axis=1, keepdims=True), 1e-300)
        return held @ self.weights, held @ self.fees
