"""Instant moves of the market, and of the assumptions about deaths and lapses."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from valuation.assumptions import Mortality, MortalityTable
from valuation.assumptions.projected import ProjectedTable
from valuation.contracts import Policies
from valuation.market import Bump, Market, ZeroCurve
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.pricers.model import Model
from valuation.risk.book import Product
from valuation.risk.drift import Drift, bucket_shares, drifting
from valuation.risk.funds import Funds

_BEND = 1e-5  # the most by which a discount factor strays from a linear move of zero rates
# Figures on one market under the account moves of some shocks, or of none. The last argument has
# those of unmoved accounts, if they are known.
_Revalue = Callable[[Model, Policies, Market, Ints | None, Floats | None], Floats]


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
    funds: Funds | None = None  # where their mix drifts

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
        self,
        model: Model,
        policies: Policies,
        before: Floats,
        apart: Bools,
        fund_shares: Floats | None = None,
    ) -> Floats:
        """The hedge target and its slope in each bucket of delta, for a count of one.

        The shape is (1 + buckets, policies, shocks). `before` (1 + buckets, policies) has them
        unshocked, and a shock that misses a batch keeps those. Where they are from a method `apart`
        from the one used here, this gives only the change.
        """
        figures = np.empty((*before.shape, len(self.shocks.names)))
        drifts = drifting(model, policies, self.funds, fund_shares)
        for rows in filter(len, (np.flatnonzero(~drifts), np.flatnonzero(drifts))):
            part, revalue = policies.take(rows), self._held
            if drifts[rows[0]]:
                assert fund_shares is not None
                revalue = partial(self._drifted, shares=fund_shares[rows])
            figures[:, rows] = self._revalued(revalue, model, part, before[:, rows], apart[rows])
        return figures

    def _revalued(
        self, revalue: _Revalue, model: Model, policies: Policies, before: Floats, apart: Bools
    ) -> Floats:
        shocks, gap = self.shocks, np.zeros_like(before)
        if apart.any():
            gap = (before - revalue(model, policies, self.market, None, None)[..., 0]) * apart
        figures = np.empty((*before.shape, len(shocks.names)))
        leaving = np.broadcast_to(shocks.mass_lapse, len(shocks.names))
        for market, basis, members in self._groups:
            shocked = on_basis(policies, basis)
            factors = self.account_factors(policies.weights, members)
            same = market is self.market and shocked is policies
            held = policies.weights.any(axis=0)  # returns that cancel still change a mix
            moved = (factors != 1).any(axis=0) | shocks.returns[members][:, held].any(axis=1)
            moved |= not same
            figures[..., members[~moved]] = before[..., None]
            if moved.any():
                found = revalue(
                    model, shocked, market, members[moved], before - gap if same else None
                )
                if apart.any():
                    found[0] += gap[0, :, None]
                    found[1:] += gap[1:, :, None] * np.minimum(factors[:, moved], 1.0)
                figures[..., members[moved]] = found
            if leaving[members].any():
                can_leave = (policies.account[:, None] * factors > 0) | (
                    not policies.terms.withdraws
                )
                figures[..., members] *= 1 - leaving[members] * can_leave
        return figures

    def _held(
        self,
        model: Model,
        policies: Policies,
        market: Market,
        members: Ints | None,
        _: Floats | None,
    ) -> Floats:
        factors = np.ones((len(policies), 1))
        if members is not None:
            factors = self.account_factors(policies.weights, members)
        ladder = model.ladder(policies, market, factors)
        return np.vstack(
            [ladder.hedge_target[None], bucket_shares(policies)[..., None] * ladder.slope]
        )

    def _drifted(
        self,
        model: Model,
        policies: Policies,
        market: Market,
        members: Ints | None,
        unmoved: Floats | None,
        shares: Floats,
    ) -> Floats:
        assert self.funds is not None
        returns = (
            np.zeros((1, len(market.indices))) if members is None else self.shocks.returns[members]
        )
        return Drift(model, policies, market, self.funds, shares).under(returns, unmoved)
