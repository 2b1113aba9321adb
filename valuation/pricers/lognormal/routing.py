"""Sharing out a batch among the solvers of lognormal accounts, and joining their results."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import Field

from valuation.contracts import Policies
from valuation.market import Bump, Market, ShortRate
from valuation.numerics.arrays import Floats, Ints, Texts
from valuation.pricers.description import Description
from valuation.pricers.lognormal.adjoint import Solver
from valuation.pricers.lognormal.expansion import Expansion
from valuation.pricers.lognormal.lattice import Lattice
from valuation.pricers.lognormal.shared import SharedTables
from valuation.pricers.lognormal.simulation import SimulatedModel, Simulation
from valuation.pricers.results import NOTHING_MORE, Ladder, Prices, Values, Wanted

AnySolver = Solver | Expansion | Simulation
_METHODS = np.array(["lattice", "shared_tables", "eigenfunction", "simulation"], dtype=object)
LATTICE, SHARED, EXPANSION, SIMULATION = range(4)
_LARGE_COHORT = 4_000  # policies, which repay the time that tables take to build
METHODS_OFFERED = (
    "`auto` uses shared tables for large products and `shared_tables` for any, wherever they are "
    "accurate. The lattice takes the other contracts that need no simulation."
)
_SHARED_COHORT = (
    "one set of tables serves the product's policies with this rate of withdrawal and a like "
    "volatility; each is solved on its own dates, charges and fund mix"
)
_COARSENING = 0.15  # the change from a 30% fall is then within 2 bp a policy, and 0.05% a product


class RoutedModel(SimulatedModel):
    refinement: float = Field(1.0, ge=1, le=16, description="Divides the solvers' time steps.")

    method: str

    def short_rate(self, market: Market) -> ShortRate | None:
        """Where it is random."""
        return None

    def _on_grids(self, market: Market) -> tuple[Lattice, SharedTables]:
        rate = self.short_rate(market)
        rate = rate if rate and rate.volatility else None
        return Lattice(self.refinement, rate=rate), SharedTables(self.refinement, rate=rate)

    def _solver(self, number: int, policies: Policies, market: Market) -> AnySolver:
        if number == SIMULATION:
            return self.simulation(policies, market)
        return self._on_grids(market)[number]

    def _choose(self, policies: Policies, market: Market, wanted: Wanted = NOTHING_MORE) -> Ints:
        """Looks at no other policy, so that results do not depend on how a book is split."""
        lattice, shared = self._on_grids(market)
        choice = np.where(lattice.accepts(policies), LATTICE, SIMULATION)
        is_large = policies.cohort_size >= _LARGE_COHORT and self.refinement == 1
        if self.method == "shared_tables" or (self.method == "auto" and is_large):
            choice[shared.accepts(policies, market)] = SHARED
        return choice

    def methods(self, policies: Policies, market: Market, wanted: Wanted = NOTHING_MORE) -> Texts:
        return _METHODS[self._choose(policies, market, wanted)]

    def value(self, policies: Policies, market: Market) -> Values:
        shares = self._share_out(policies, market, self._choose(policies, market))
        return Values.joined(
            len(policies), [(rows, solver.value(part, market)) for rows, part, solver in shares]
        )

    def price(
        self,
        policies: Policies,
        market: Market,
        bumps: Sequence[Bump],
        wanted: Wanted = NOTHING_MORE,
    ) -> Prices:
        shares = self._share_out(policies, market, self._choose(policies, market, wanted))
        parts = [(rows, each.price(part, market, bumps, wanted)) for rows, part, each in shares]
        return Prices.joined(len(policies), parts)

    def ladder(self, policies: Policies, market: Market, factors: Floats) -> Ladder:
        target, slope = np.empty((2, *factors.shape))
        # A size that moves nothing is solved alone, to give the base value to the last digit.
        unmoved = (factors == 1).all(axis=0)
        for columns in filter(len, (np.flatnonzero(unmoved), np.flatnonzero(~unmoved))):
            sizes = factors[:, columns]
            ends = (
                policies.with_account(policies.account * f) for f in (sizes.min(1), sizes.max(1))
            )
            choice = np.minimum(*(self._choose(end, market) for end in ends))
            for rows, part, solver in self._share_out(policies, market, choice):
                ladder, cells = solver.ladder(part, market, sizes[rows]), np.ix_(rows, columns)
                target[cells], slope[cells] = ladder.hedge_target, ladder.slope
        return Ladder(target, slope)

    def describe(self, policy: Policies, market: Market, times: Floats) -> Description:
        described = super().describe(policy, market, times)
        if self._choose(policy, market) != SHARED:
            return described
        return replace(described, cohort=_SHARED_COHORT)

    def for_changes(self, policies: Policies) -> Self:
        quick = {"method": "lattice", "refinement": self.refinement * _COARSENING}
        return super().for_changes(policies).model_copy(update=quick)

    def _share_out(
        self, policies: Policies, market: Market, choice: Ints
    ) -> Iterator[tuple[Ints, Policies, AnySolver]]:
        for number in range(len(_METHODS)):
            if len(rows := np.flatnonzero(choice == number)):
                yield rows, policies.take(rows), self._solver(number, policies, market)
