"""Why the value of policies that are in two runs has changed, by full revaluation."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from valuation.contracts import Policies
from valuation.market import Market, VolatilityCurve
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.pricers.model import Model
from valuation.risk.attribution.progression import Indexed, Progression, changed
from valuation.risk.book import Batch, Product
from valuation.risk.funds import Funds
from valuation.risk.isolation import isolate_failures

ALL_STEPS = (
    *("opening", "reclassified", "time", "index_moves", "transactions", "rates", "volatility"),
    *("assumptions", "new_business", "exits", "residual", "closing"),
)
# Those of every attribution: `reclassified` needs segments, and `transactions` index returns.
STEPS = tuple(step for step in ALL_STEPS if step not in ("reclassified", "transactions"))

# A smaller change of an index weight, or of the fund fee, is rounding and not a switch.
_LEAST_SWITCH = {"weights": 1e-3, "fund_fee": 1e-5}


class IndexReturns(NamedTuple):
    """Over the period, before charges."""

    by_index: Floats  # in the order of the earlier market
    account: float  # of an account in no fund; NaN if it is not known


class Position(NamedTuple):
    """All that a value depends on. `for_all` says that its step changed more than arrays."""

    model: Model
    policies: Policies
    market: Market
    for_all: bool = False


# One figure, such as the hedge target, for some rows of a position.
Measure = Callable[[Position, Ints], Floats]


def hedge_target(position: Position, rows: Ints) -> Floats:
    return position.model.value(position.policies.take(rows), position.market).hedge_target


class Revaluation(NamedTuple):
    changes: dict[str, Floats]  # by step, for each policy with a count of one
    unexplained: Bools  # where no step accounts for the later record
    counts: Counter[str]  # of policies that the notes speak of
    unexplained_change: Floats | None = None  # where `changes` hold it, and not the residual


@dataclass(frozen=True, eq=False, kw_only=True)
class Bridge:
    """What lies between two runs, other than their policies."""

    years: float
    opening: Market
    closing: Market
    carried: Mapping[str, Product]  # the opening products, seen from the closing date
    new_tables: frozenset[str]  # the products whose mortality table has changed
    funds: Funds  # the opening ones
    fund_changes: tuple[str, ...]  # `weights` and `fund_fee`, where the run file has changed them
    returns: IndexReturns | None = None

    @cached_property
    def _markets(self) -> tuple[Market, Market]:
        """Both on the indices of either."""
        indices = tuple(dict.fromkeys([*self.opening.indices, *self.closing.indices]))
        return (
            _widened(self.opening, self.closing, indices),
            _widened(self.closing, self.opening, indices),
        )

    def progression(self, opening: Batch, closing: Batch) -> Progression:
        indices = self._markets[0].indices
        first = _on_indices(opening.policies, self.opening.indices, indices)
        last = _on_indices(closing.policies, self.closing.indices, indices)
        indexed = self._indexed(first, last, opening.fund_shares)
        return Progression(first, last, self.years, self.fund_changes, indexed)

    def revalue(
        self, opening: Batch, closing: Batch, measure: Measure = hedge_target
    ) -> Revaluation:
        """The batches hold the same policies in the same order."""
        progression = self.progression(opening, closing)
        last, indexed = progression.closing, progression.indexed
        positions = self._positions(progression, opening.product, closing.product)
        staying = np.minimum(opening.counts, closing.counts) > 0
        changes, priced = _changes(positions, measure, staying)
        counts = Counter(paired=int(staying.sum()), unpriced=int(np.sum(staying & ~priced)))
        if indexed is not None:
            lacks_funds = opening.fund_shares is None and len(self.funds.names) > 1
            counts["transacted"] = int(np.sum(staying & progression.transacted))
            counts["without_return"] = int(np.sum(staying & np.isnan(indexed.growth)))
            counts["without_funds"] = counts["paired"] * lacks_funds
        return Revaluation(
            changes, changed(positions["assumptions"].policies, last) & priced, counts
        )

    def _positions(
        self, progression: Progression, opening: Product, closing: Product
    ) -> dict[str, Position]:
        """The opening position, and the one after each step."""
        (old, new), model = self._markets, opening.model
        records = {"time": progression.after_time(), "index_moves": progression.after_index_moves()}
        if self.returns is not None:
            records["transactions"] = progression.after_transactions()
        positions = {"opening": Position(model, progression.opening, old)}
        for step, policies in records.items():
            moved = replace(policies, mortality=self.carried[opening.name].mortality)
            positions[step] = Position(model, moved, old)
        on_new_curve = replace(old, curve=new.curve)
        revised = opening.name in self.new_tables or _basis(opening) != _basis(closing)
        return positions | {
            "rates": Position(model, moved, on_new_curve, _rates(old) != _rates(new)),
            "volatility": Position(model, moved, new, _volatilities(old) != _volatilities(new)),
            "assumptions": Position(
                closing.model, progression.after_assumptions(moved), new, revised
            ),
        }

    def _indexed(self, first: Policies, last: Policies, shares: Floats | None) -> Indexed | None:
        if self.returns is None:
            return None
        returns, own = self.returns.by_index, len(self.opening.indices)
        in_funds = first.weights.any(axis=1)
        growth = 1 + np.where(in_funds, first.weights[:, :own] @ returns, self.returns.account)
        if shares is None:
            return Indexed(growth, last.weights, last.fund_fee, np.zeros(len(first), dtype=bool))
        weights, fund_fee = self.funds.drifted(shares, returns)
        weights = np.pad(weights, ((0, 0), (0, first.weights.shape[1] - own)))
        gaps = {
            "weights": np.abs(last.weights - weights).max(axis=1, initial=0.0),
            "fund_fee": np.abs(last.fund_fee - fund_fee),
        }
        # Funds that charge different fees also drift apart by a little.
        slack = 1 + self.years * np.ptp(self.funds.fees) / (4 * _LEAST_SWITCH["weights"])
        switched = np.zeros(len(first), dtype=bool)
        for name in gaps.keys() - set(self.fund_changes):
            switched |= gaps[name] > slack * _LEAST_SWITCH[name]
        return Indexed(growth, weights, fund_fee, switched & (first.account * growth > 0))


def _changes(
    positions: dict[str, Position], measure: Measure, wanted: Bools
) -> tuple[dict[str, Floats], Bools]:
    """What each position adds to the one before it, and where all of them could be priced."""
    values, priced = np.full(len(wanted), np.nan), wanted.copy()  # valued when first needed

    def fill(position: Position, needed: Bools) -> None:
        priced[position.policies.years_left <= 0] = False
        rows = np.flatnonzero(needed & priced)
        found, causes = isolate_failures(partial(_column, measure, position), rows, 1)
        values[rows], priced[list(causes)] = found[:, 0], False

    (_, last), *later = positions.items()
    changes = {}
    for step, position in later:
        moving = position.for_all | changed(last.policies, position.policies)
        fill(last, moving & np.isnan(values))
        before = values.copy()
        fill(position, moving)
        changes[step], last = np.where(moving, values - before, 0.0), position
    return {step: np.where(priced, change, 0.0) for step, change in changes.items()}, priced


def _column(measure: Measure, position: Position, rows: Ints) -> Floats:
    return measure(position, rows)[:, None]


def _basis(product: Product) -> tuple[object, ...]:
    return product.terms, product.lapse, product.model.model_dump()


def _rates(market: Market) -> list[list[float]]:
    return [market.curve.tenors.tolist(), market.curve.rates.tolist()]


def _volatilities(market: Market) -> list[object]:
    quotes = [(each.tenors.tolist(), each.implied.tolist()) for each in market.volatilities]
    return [quotes, market.correlation.tolist()]


def _widened(market: Market, other: Market, indices: tuple[str, ...]) -> Market:
    """`market` on `indices`, with what it lacks taken from `other`."""
    curves: dict[str, VolatilityCurve] = {}
    correlation = np.eye(len(indices))
    for source in (other, market):
        curves.update(zip(source.indices, source.volatilities, strict=True))
        places = np.array([indices.index(name) for name in source.indices], dtype=np.int64)
        correlation[np.ix_(places, places)] = source.correlation
    return Market(market.curve, indices, tuple(curves[name] for name in indices), correlation)


def _on_indices(policies: Policies, own: tuple[str, ...], indices: tuple[str, ...]) -> Policies:
    weights = np.zeros((len(policies), len(indices)))
    weights[:, [indices.index(name) for name in own]] = policies.weights
    return replace(policies, weights=weights)
