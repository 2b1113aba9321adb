"""Why the hedge target of policies that are in two runs has changed, by full revaluation."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from valuation.contracts import NUMERIC_TERMS, Policies
from valuation.market import Market, VolatilityCurve
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.pricers.model import Model
from valuation.risk.attribution.progression import (
    after_assumptions,
    after_index_moves,
    after_time,
    differ,
)
from valuation.risk.book import Batch, Product
from valuation.risk.isolation import isolate_failures
from valuation.risk.states import POLICY_FIELDS

REVALUED_STEPS = ("time", "index_moves", "rates", "volatility", "assumptions")
STEPS = ("opening", *REVALUED_STEPS, "new_business", "exits", "residual", "closing")


class _Position(NamedTuple):
    """All that a value depends on. `for_all` says that this step changed more than arrays."""

    model: Model
    policies: Policies
    market: Market
    for_all: bool = False

    def targets(self, rows: Ints) -> Floats:
        return self.model.value(self.policies.take(rows), self.market).hedge_target[:, None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Bridge:
    """What lies between two runs, other than their policies."""

    years: float
    opening: Market
    closing: Market
    carried: Mapping[str, Product]  # the opening products, seen from the closing date
    new_tables: frozenset[str]  # the products whose mortality table has changed
    fund_changes: tuple[str, ...]  # `weights` and `fund_fee`, where the run file has changed them

    @cached_property
    def _markets(self) -> tuple[Market, Market]:
        """Both on the indices of either."""
        indices = tuple(dict.fromkeys([*self.opening.indices, *self.closing.indices]))
        return (
            _widened(self.opening, self.closing, indices),
            _widened(self.closing, self.opening, indices),
        )

    def changes(self, opening: Batch, closing: Batch) -> tuple[Floats, int]:
        """The money in each of REVALUED_STEPS, and how many policies could not be revalued.

        The batches hold the same policies in the same order. Only the count that is in both counts.
        """
        positions = self._positions(opening, closing)
        last, counts = next(positions), np.minimum(opening.counts, closing.counts)
        targets = np.full(len(counts), np.nan)  # each is valued when first needed
        changes = np.zeros((len(REVALUED_STEPS), len(counts)))
        usable = counts > 0
        for change, position in zip(changes, positions, strict=True):
            moving = position.for_all | _changed(last.policies, position.policies)
            _revalue(last, moving & np.isnan(targets), targets, usable)
            before = targets.copy()
            _revalue(position, moving, targets, usable)
            change[moving] = (targets - before)[moving]
            last = position
        return changes[:, usable] @ counts[usable], int(np.sum(~usable & (counts > 0)))

    def _positions(self, opening: Batch, closing: Batch) -> Iterator[_Position]:
        """The opening position, and the one after each of REVALUED_STEPS."""
        old, new = self._markets
        first = _on_indices(opening.policies, self.opening.indices, old.indices)
        last = _on_indices(closing.policies, self.closing.indices, old.indices)
        model, name = opening.product.model, opening.product.name
        yield _Position(model, first, old)
        aged = replace(after_time(first, last, self.years), mortality=self.carried[name].mortality)
        yield _Position(model, aged, old)
        moved = after_index_moves(aged, first, last, self.years, self.fund_changes)
        yield _Position(model, moved, old)
        yield _Position(model, moved, replace(old, curve=new.curve), _rates(old) != _rates(new))
        yield _Position(model, moved, new, _volatilities(old) != _volatilities(new))
        revised = name in self.new_tables or _basis(opening.product) != _basis(closing.product)
        policies = after_assumptions(moved, last, self.fund_changes)
        yield _Position(closing.product.model, policies, new, revised)


def _revalue(position: _Position, wanted: Bools, targets: Floats, usable: Bools) -> None:
    """Fills in `targets`. A policy that cannot be priced here stops being `usable`."""
    usable &= position.policies.years_left > 0
    rows = np.flatnonzero(wanted & usable)
    values, causes = isolate_failures(position.targets, rows, 1)
    targets[rows], usable[list(causes)] = values[:, 0], False


def _changed(first: Policies, second: Policies) -> Bools:
    pairs = [(getattr(first, name), getattr(second, name)) for name in (*POLICY_FIELDS, "weights")]
    pairs += [(first.term(name), second.term(name)) for name in NUMERIC_TERMS]
    return np.any([differ(*pair) for pair in pairs], axis=0)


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
