"""Theta and the market bumps, from the hedge target's derivatives at each date."""

from collections.abc import Sequence

import numpy as np

from valuation.contracts import Policies
from valuation.market import Bump, Market
from valuation.numerics.arrays import Floats
from valuation.pricers.lower_bound.lower import Lower
from valuation.pricers.lower_bound.portfolio import PutPortfolio

_VOLATILITY_STEP = 1e-4  # of a bump


class BumpedForwards:
    """What each bump does to the forward rate and covariance, on pieces of time common to all."""

    def __init__(self, market: Market, bumps: Sequence[Bump]) -> None:
        curves = [bump.rates.forwards.starts for bump in bumps if bump.rates is not None]
        self.starts = np.unique(np.concatenate([market.starts, *curves]))
        self.rates = np.zeros((len(bumps), len(self.starts)))
        self.covariances: dict[int, Floats] = {}
        for column, bump in enumerate(bumps):
            if bump.rates is not None:
                self.rates[column] = bump.rates.forwards.at(self.starts)
            if bump.moves_volatility:
                moved = market.bumped(bump, _VOLATILITY_STEP).covariance(self.starts)
                change = moved - market.covariance(self.starts)
                self.covariances[column] = change / _VOLATILITY_STEP

    def changes(self, policies: Policies, portfolio: PutPortfolio, lower: Lower) -> Floats:
        """The hedge target's derivative in each bump, shape (policies, bumps)."""
        by_rate = lower.by_rate.copy()
        by_rate[:, :-1] += portfolio.puts.deposits * portfolio.fees
        by_forward, by_variance = self._by_piece(portfolio.times, by_rate, lower.by_variance)
        changes = np.einsum("pt,bt->pb", by_forward, self.rates)
        weights = policies.weights
        pairs = (weights[:, :, None] * weights[:, None, :]).reshape(len(weights), -1)
        for column, covariance in self.covariances.items():
            variance = np.einsum("pk,tk->pt", pairs, covariance.reshape(len(self.starts), -1))
            changes[:, column] += np.sum(by_variance * variance, axis=1)
        return changes

    def _by_piece(self, times: Floats, *by_integral: Floats) -> list[Floats]:
        """Derivatives in a forward on each piece, from those in its integral to each date."""
        shape = len(times), len(self.starts)
        piece = np.searchsorted(self.starts, times, side="right") - 1
        into_piece = times - self.starts[piece]
        cell = (piece + shape[1] * np.arange(shape[0])[:, None]).ravel()

        def total(values: Floats) -> Floats:
            sums = np.bincount(cell, values.ravel(), shape[0] * shape[1])
            return sums.astype(float, copy=False).reshape(shape)

        results = []
        for derivative in by_integral:
            result = total(derivative * into_piece)
            later = np.cumsum(total(derivative)[:, :0:-1], axis=1)[:, ::-1]
            result[:, :-1] += later * np.diff(self.starts)
            results.append(result)
        return results


def decay(
    policies: Policies,
    market: Market,
    portfolio: PutPortfolio,
    lower: Lower,
    target: Floats,
    slope: Floats,
) -> Floats:
    """∂H/∂t a year: a moment's discount, exits, drift, variance, fees and deaths drop out."""
    rate = market.curve.forwards.values[0]
    variance = market.account_variance(policies.weights, np.zeros(1))[:, 0]
    change = (
        (rate + portfolio.death_force + portfolio.lapse_force) * target
        - (rate - policies.schedule.charge) * slope
        + variance * lower.by_variance[:, 0]
        + policies.schedule.account_fee * policies.account
    )
    if "death" in policies.terms.benefits:
        year_end = portfolio.times[np.arange(len(policies)), portfolio.puts.dates[:, 0]]
        change -= (
            portfolio.death_force
            * np.exp(-policies.schedule.charge * year_end)
            * lower.values[:, 0]
        )
    return change
