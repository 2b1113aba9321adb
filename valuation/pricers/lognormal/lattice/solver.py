"""Policies in, values and Greeks out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from valuation.contracts import Policies
from valuation.market import Bump, Market
from valuation.numerics.arrays import Floats
from valuation.pricers.lognormal.equation import (
    base_lapse_now,
    decay_of,
    multiplier_now,
    variance_now,
)
from valuation.pricers.lognormal.lattice import driver
from valuation.pricers.lognormal.lattice.contracts import (
    NEGLIGIBLE,
    contract_records,
    maturity_strike,
    unit_of,
)
from valuation.pricers.lognormal.lattice.layout import Basis, new_workspace
from valuation.pricers.model import BUMP_STEP
from valuation.pricers.results import Ladder, Prices, Values

_LEAST_VARIANCE = 1e-12  # with none at all, the lattice could not tell what more would do
_CHUNK = 8192  # policies; bounds the arrays that have a column for each piece of the market


@dataclass(frozen=True)
class Lattice:
    """Prices any contract with one state variable. `refinement` divides every time step."""

    refinement: float = 1.0

    def value(self, policies: Policies, market: Market) -> Values:
        results, _ = self._solve(policies, market, np.ones((len(policies), 1)), None)
        return _values(results[:, 0], unit_of(policies))

    def ladder(self, policies: Policies, market: Market, factors: Floats) -> Ladder:
        # An emptied account is valued apart: under withdrawals it stops all lapses.
        emptied = factors <= 0
        sizes = np.where(emptied, factors.max(axis=1, keepdims=True, initial=0.0), factors)
        results, _ = self._solve(policies, market, sizes, None)
        results *= unit_of(policies)[:, None, None]
        target = results[..., driver.COST_VALUE] - results[..., driver.FEE_VALUE]
        if emptied.any():
            empty = self.value(policies.with_account(np.zeros(len(policies))), market)
            target = np.where(emptied, empty.hedge_target[:, None], target)
        return Ladder(target, np.where(emptied, 0.0, results[..., driver.SLOPE]))

    def price(self, policies: Policies, market: Market, bumps: Sequence[Bump]) -> Prices:
        moved = [market.bumped(bump, BUMP_STEP) for bump in bumps]
        results, changes = self._solve(policies, market, np.ones((len(policies), 1)), moved)
        results, unit = results[:, 0], unit_of(policies)
        values = _values(results, unit)
        slope, curvature = results[:, [driver.SLOPE, driver.CURVATURE]].T * unit
        target, seen = values.hedge_target, results[:, driver.SEEN_MULTIPLIER]
        decay = decay_of(policies, market, target, slope, curvature, seen)
        curvature += _smoothed_away(policies, market, seen) * target
        return Prices(values, slope, curvature, decay, changes * unit[:, None] / BUMP_STEP)

    def _solve(
        self, policies: Policies, market: Market, factors: Floats, moved: Sequence[Market] | None
    ) -> tuple[Floats, Floats]:
        """The kernel's results, and the first-order change of value in each `moved` market."""
        starts = np.unique(np.concatenate([each.starts for each in (market, *(moved or ()))]))
        starts = starts[starts <= policies.years_left.max(initial=0.0)]
        forwards = market.curve.forwards.at(starts)
        work = new_workspace(len(policies.lapse.moneyness), self.refinement)
        results = np.full((*factors.shape, len(driver.RESULTS)), np.nan)
        changes = np.zeros((len(policies), len(moved or ())))
        for rows, chunk in _chunks(policies):
            contracts = contract_records(chunk, market.curve)
            variances = market.account_variance(chunk.weights, starts)
            accounts = (chunk.account / unit_of(chunk))[:, None] * factors[rows]
            by_rate, by_variance = np.zeros((2, len(chunk) * (moved is not None), len(starts)))
            driver.solve(
                contracts,
                self._basis(chunk, starts, forwards),
                np.maximum(variances, _LEAST_VARIANCE),
                np.ascontiguousarray(np.maximum(accounts, NEGLIGIBLE)),
                work,
                results[rows],
                by_rate,
                by_variance,
            )
            for column, other in enumerate(moved or ()):
                change = by_rate @ (other.curve.forwards.at(starts) - forwards)
                wider = other.account_variance(chunk.weights, starts) - variances
                change += np.einsum("pk,pk->p", by_variance, wider)
                if other.curve is not market.curve:
                    higher = maturity_strike(chunk, other.curve) - contracts["maturity_strike"]
                    change += results[rows, 0, driver.BY_STRIKE] * higher
                changes[rows, column] = change
        return results, changes

    def _basis(self, policies: Policies, starts: Floats, forwards: Floats) -> Basis:
        edges = np.array(policies.lapse.moneyness, dtype=float)
        return Basis(
            starts=np.append(starts, np.inf),
            forwards=forwards,
            lapse_forces=policies.lapse.base_force.values,
            edges=edges,
            log_edges=np.log(edges),
            multipliers=np.array(policies.lapse.multipliers, dtype=float),
            mortality=np.ascontiguousarray(policies.lives.first.forces),
            refinement=float(self.refinement),
        )


def _chunks(policies: Policies) -> Iterator[tuple[slice, Policies]]:
    for first in range(0, len(policies), _CHUNK):
        rows = slice(first, first + _CHUNK)
        yield rows, policies.take(rows)


def _values(results: Floats, unit: Floats) -> Values:
    """A high-order scheme can undershoot zero by its error."""
    cost, fees = np.maximum(results[:, [driver.COST_VALUE, driver.FEE_VALUE]], 0.0).T * unit
    return Values(cost, fees)


def _smoothed_away(policies: Policies, market: Market, seen_multiplier: Floats) -> Floats:
    """The jump of A² ∂²H/∂A² at a band's edge that the lattice has smoothed, for each unit of H."""
    variance = variance_now(policies, market)
    missed = base_lapse_now(policies) * (multiplier_now(policies) - seen_multiplier)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(variance > 1e-6, 2 * missed / variance, 0.0)
