"""Instant moves of the market, and of the assumptions about deaths and lapses."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from valuation.assumptions import Mortality, MortalityTable
from valuation.assumptions.projected import ProjectedTable
from valuation.contracts import Policies
from valuation.market import Bump, Market, ZeroCurve
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.pricers.model import Model
from valuation.risk.book import Product
from valuation.risk.measures import INDEX_MOVE

_BEND = 1e-5  # the most by which a discount factor strays from a linear move of zero rates


@dataclass(frozen=True)
class Basis:
    """What a shock changes beside accounts, volatilities and the level of rates."""

    mortality: float = 0.0  # relative, of every annual rate
    lapse: float = 0.0
    by_tenor: tuple[tuple[float, float], ...] = ()  # rising tenors, each with its zero rate's move
    rate_volatility: float = 0.0  # absolute, of a model's short rate


@dataclass(frozen=True, eq=False)
class Shocks:
    names: tuple[str, ...]
    returns: Floats  # (shocks, indices), in the market's order; -0.3 is a 30% fall
    rate: Floats  # (shocks,), parallel and absolute
    volatility: Floats  # (shocks,), parallel and absolute
    account: Floats  # (shocks,), the return of an account in no fund; NaN where it is not known
    mass_lapse: Floats | float = 0.0  # (shocks,), the share that leaves at once
    bases: tuple[Basis, ...] = ()  # one for each shock, or none

    def refusals(self, product: Product) -> Iterator[str]:
        """Why the product's model cannot take these shocks."""
        model = product.model
        own = {
            "mortality": model.has_own_mortality and product.mortality is None,
            "lapse": model.has_own_lapse,
        }
        named = zip(self.names, self.bases, strict=False)
        name = next((name for name, basis in named if basis.rate_volatility), None)
        if name and not model.follows_paths:
            yield (
                f"the shock {name} changes `rate_volatility`, which is the hull_white model's, but "
                f"the {model.kind} model has random rates of its own: leave it out of the shocks, "
                "and rerun with the model's parameters changed"
            )
        for move, is_own in own.items():
            moved = (n for n, b in zip(self.names, self.bases, strict=False) if getattr(b, move))
            if is_own and (name := next(moved, None)):
                yield (
                    f"the shock {name} changes annual rates of {move}, but the {model.kind} model "
                    f"has a law of {move} of its own: leave `{move}` out of the shocks, and rerun "
                    "with the model's parameters changed"
                )


def rate_move(parallel: float, by_tenor: Mapping[float, float]) -> ZeroCurve:
    """Moves of the zero rate that are linear between rising tenors, and flat beyond them.

    A curve is linear in rate × time, so it needs points between the tenors and one past them.
    """
    if not by_tenor:
        return ZeroCurve.of(parallel)
    tenors, moves = np.array(list(by_tenor.items())).T
    pieces = np.ceil(np.sqrt(np.abs(np.diff(moves)) * np.diff(tenors) / (4 * _BEND)))
    between = map(np.linspace, tenors[:-1], tenors[1:], pieces.astype(int) + 1)
    points = np.unique(np.concatenate([tenors, *between, tenors[-1:] + 1]))
    return ZeroCurve(points, parallel + np.interp(points, tenors, moves))


def on_basis(policies: Policies, basis: Basis) -> Policies:
    """As a run would read them with the shocked tables; the same object if they are unchanged."""
    if basis.lapse and any(policies.lapse.by_policy_year):
        policies = replace(policies, lapse=policies.lapse.scaled(1 + basis.lapse))
    if basis.mortality and policies.mortality is not None:
        assert isinstance(policies.mortality, MortalityTable | ProjectedTable)
        policies = replace(policies, mortality=_scaled(policies.mortality, 1 + basis.mortality))
        if "lifetime_withdrawal" in policies.terms.benefits:  # a rate of 1 ends the table
            end = policies.lives.years_to_end
            policies = replace(policies, years_left=np.where(end > 0, end, policies.years_left))
    return policies


@lru_cache(maxsize=16)  # pricers share their tables among batches by the table's identity
def _scaled(mortality: MortalityTable | ProjectedTable, factor: float) -> Mortality:
    return mortality.scaled(factor)


@dataclass(frozen=True, eq=False)
class ShockedMarkets:
    """Revalues policies under shocks. Shocks that differ only in accounts share a ladder."""

    market: Market
    shocks: Shocks

    @cached_property
    def _groups(self) -> list[tuple[Market, Basis, Ints]]:
        shocks, members = self.shocks, defaultdict(list)
        bases = shocks.bases or [Basis()] * len(shocks.names)
        for at, moves in enumerate(zip(shocks.rate, shocks.volatility, bases, strict=True)):
            members[moves].append(at)
        return [
            (self._moved(rate, volatility, basis), basis, np.array(group))
            for (rate, volatility, basis), group in members.items()
        ]

    def _moved(self, rate: float, volatility: float, basis: Basis) -> Market:
        rates = rate_move(rate, dict(basis.by_tenor)) if rate or basis.by_tenor else None
        if rates is None and not volatility and not basis.rate_volatility:
            return self.market
        return self.market.bumped(Bump(rates, float(volatility), basis.rate_volatility))

    def account_factors(self, weights: Floats, members: Ints) -> Floats:
        """What each account is multiplied by, shape (policies, members)."""
        moves = weights @ self.shocks.returns[members].T
        moves[~weights.any(axis=1)] = self.shocks.account[members]
        return np.maximum(1.0 + moves, 0.0)

    def figures(
        self, model: Model, policies: Policies, counts: Floats, before: Floats, apart: Bools
    ) -> Floats:
        """Money, shape (policies, 2 × shocks): each shock's hedge target, then each one's delta.

        `before` (2, policies) has the unshocked two, which a shock that misses a batch keeps.
        Where it is from a method `apart` from the ladder's, the ladder gives only the change.
        """
        gap = np.zeros_like(before)
        if apart.any():
            ladder = model.ladder(policies.take(apart), self.market, np.ones((apart.sum(), 1)))
            own = np.array([ladder.hedge_target[:, 0], ladder.slope[:, 0] * INDEX_MOVE])
            gap[:, apart] = before[:, apart] - own * counts[apart]
        shocks = len(self.shocks.names)
        figures = np.empty((2, shocks, len(policies)))
        leaving = np.broadcast_to(self.shocks.mass_lapse, shocks)
        for market, basis, members in self._groups:
            shocked = on_basis(policies, basis)
            factors = self.account_factors(policies.weights, members)
            moved = (factors != 1).any(axis=0) | (market is not self.market)
            moved |= shocked is not policies
            figures[:, members[~moved]] = before[:, None]
            if moved.any():
                ladder = model.ladder(
                    shocked, market, factors if moved.all() else factors[:, moved]
                )
                figures[0, members[moved]] = ladder.hedge_target.T * counts
                figures[1, members[moved]] = ladder.slope.T * (INDEX_MOVE * counts)
                if apart.any():
                    figures[:, members[moved]] += gap[:, None]
            if leaving[members].any():
                can_leave = (policies.account * factors.T > 0) | (not policies.terms.withdraws)
                figures[:, members] *= 1 - leaving[members, None] * can_leave
        return figures.reshape(2 * shocks, -1).T
