"""Instant moves of the market."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from valuation.contracts import Policies
from valuation.market import Bump, Market, ZeroCurve
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.model import Model
from valuation.risk.measures import INDEX_MOVE


@dataclass(frozen=True, eq=False)
class Shocks:
    names: tuple[str, ...]
    returns: Floats  # (shocks, indices), in the market's order; -0.3 is a 30% fall
    rate: Floats  # (shocks,), parallel and absolute
    volatility: Floats  # (shocks,), parallel and absolute
    account: Floats  # (shocks,), the return of an account in no fund; NaN where it is not known


@dataclass(frozen=True, eq=False)
class ShockedMarkets:
    """Revalues policies under shocks. Shocks that differ only in index returns share a market."""

    market: Market
    shocks: Shocks

    @cached_property
    def _groups(self) -> list[tuple[Market, Ints]]:
        moves = np.column_stack([self.shocks.rate, self.shocks.volatility])
        return [
            (self._moved(*move), np.flatnonzero((moves == move).all(axis=1)))
            for move in np.unique(moves, axis=0)
        ]

    def _moved(self, rate: float, volatility: float) -> Market:
        if not rate and not volatility:
            return self.market
        return self.market.bumped(Bump(ZeroCurve.of(rate) if rate else None, float(volatility)))

    def account_factors(self, weights: Floats, members: Ints) -> Floats:
        """What each account is multiplied by, shape (policies, members)."""
        moves = weights @ self.shocks.returns[members].T
        moves[~weights.any(axis=1)] = self.shocks.account[members]
        return np.maximum(1.0 + moves, 0.0)

    def figures(self, model: Model, policies: Policies, counts: Floats) -> Floats:
        """Money, shape (policies, 2 × shocks): each shock's hedge target, then each one's delta."""
        shocks = len(self.shocks.names)
        figures = np.empty((2 * shocks, len(policies)))
        for market, members in self._groups:
            ladder = model.ladder(policies, market, self.account_factors(policies.weights, members))
            figures[members] = ladder.hedge_target.T * counts
            figures[shocks + members] = ladder.slope.T * (INDEX_MOVE * counts)
        return figures.T
