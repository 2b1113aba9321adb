"""Index moves that change each account's mix of funds, as the next run would find it.

A policy's mix reaches its value through its index weights and its fund fee. Slopes are in an
index's return, A ∂H/∂A in all, and their buckets are the indices and then the account.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from valuation.contracts import Policies
from valuation.market import Bump, Market
from valuation.numerics.arrays import Bools, Floats
from valuation.pricers.model import Model
from valuation.pricers.results import NOTHING_MORE, Prices, Wanted
from valuation.risk.funds import Funds
from valuation.risk.mix_surface import FEE_STEP, MixSurface

_SCALING = 0.01
_MOST_REPRICED = 3  # shocks on one market: more cost less from a surface
_WIDEST_GROWTH = 3.0  # of the best fund over the worst, beyond which a surface is not trusted


def bucket_shares(policies: Policies) -> Floats:
    """Each bucket's part of the slope while the mix is held, shape (buckets, policies)."""
    return np.vstack([policies.weights.T, ~policies.weights.any(axis=1)])


def drifting(model: Model, policies: Policies, funds: Funds | None, shares: Floats | None) -> Bools:
    if funds is None or shares is None or not model.uses_indices:
        return np.zeros(len(policies), dtype=bool)
    return funds.can_drift(shares) & (policies.account > 0)


def price_with_drift(
    model: Model,
    policies: Policies,
    market: Market,
    bumps: Sequence[Bump],
    wanted: Wanted,
    funds: Funds | None,
    shares: Floats | None,
) -> tuple[Prices, Floats]:
    """`Model.price`, and what drift adds to each slope (buckets, policies). That adds up to 0."""
    drifts = drifting(model, policies, funds, shares)
    added = np.zeros((len(market.indices) + 1, len(policies)))
    if funds is None or shares is None or not drifts.any():
        return model.price(policies, market, bumps, wanted), added
    rows, others = np.flatnonzero(drifts), np.flatnonzero(~drifts)
    mixed = policies.take(rows) if len(others) else policies
    scalings = [Bump(scaling=_SCALING * each) for each in np.eye(len(market.indices))]
    prices = model.price(mixed, market, [*bumps, *scalings], wanted)
    by_weight = prices.bumps[:, len(bumps) :] / (_SCALING * np.maximum(mixed.weights, 1e-12))
    by_fund = by_weight @ funds.weights.T + np.outer(
        _by_fee(model, mixed, market, prices), funds.fees
    )
    # A fund that gains takes its share from all of them in proportion.
    held = shares[rows]
    by_fund -= np.sum(held * by_fund, axis=1, keepdims=True)
    added[:-1, rows] = ((held * by_fund) @ funds.weights).T
    parts = [(rows, replace(prices, bumps=prices.bumps[:, : len(bumps)]))]
    if len(others):  # apart, since each bump costs the expansion a table
        parts.append((others, model.price(policies.take(others), market, bumps, wanted)))
    return Prices.joined(len(policies), parts), added


def _by_fee(model: Model, policies: Policies, market: Market, prices: Prices) -> Floats:
    """∂H/∂f, by revaluation where the model did not give it."""
    found = np.full(len(policies), np.nan) if prices.by_fund_fee is None else prices.by_fund_fee
    if len(rows := np.flatnonzero(np.isnan(found))):
        part, quick = policies.take(rows), model.for_changes(policies)
        before = prices.values.hedge_target[rows]
        if quick is not model:
            before = quick.value(part, market).hedge_target
        after = quick.value(replace(part, fund_fee=part.fund_fee + FEE_STEP), market).hedge_target
        found = found.copy()
        found[rows] = (after - before) / FEE_STEP
    return found


@dataclass(frozen=True, eq=False)
class Drift:
    """Policies whose mix can drift, on one market. Figures are H, and then each bucket's slope."""

    model: Model
    policies: Policies
    market: Market
    funds: Funds
    shares: Floats  # (policies, funds)

    def under(self, returns: Floats, unmoved: Floats | None = None) -> Floats:
        """Figures (1 + buckets, policies, shocks) after `returns` (shocks, indices).

        `unmoved` has those without any return, if they are known.
        """
        growth, still = self.funds.growth(returns), ~returns.any(axis=1)
        near = ~still & (growth.max(axis=1) < _WIDEST_GROWTH * growth.min(axis=1))
        near &= near.sum() > _MOST_REPRICED
        figures = np.empty((len(self.market.indices) + 2, len(self.policies), len(returns)))
        if (near | still).any():
            unmoved = self._unmoved if unmoved is None else unmoved
            figures[..., still] = unmoved[..., None]
            if near.any():
                surface = MixSurface(
                    self.policies, self.market, self.funds, self.shares, returns[near]
                )
                found = surface.figures(self.model.for_changes(self.policies), unmoved)
                if near.all():
                    return found
                figures[..., near] = found
        for shock in np.flatnonzero(~near & ~still):
            figures[..., shock] = self._after(returns[shock])._unmoved
        return figures

    def _after(self, returns: Floats) -> "Drift":
        shares = self.funds.shares_after(self.shares, returns)
        policies = replace(
            self.policies,
            account=self.policies.account * (self.shares @ self.funds.growth(returns)),
            weights=shares @ self.funds.weights,
            fund_fee=shares @ self.funds.fees,
        )
        return replace(self, policies=policies, shares=shares)

    @cached_property
    def _unmoved(self) -> Floats:
        prices, added = price_with_drift(
            self.model, self.policies, self.market, (), NOTHING_MORE, self.funds, self.shares
        )
        slopes = bucket_shares(self.policies) * prices.slope + added
        return np.vstack([prices.values.hedge_target, slopes])
