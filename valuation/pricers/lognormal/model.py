"""The lognormal model: which solver takes which policy."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import Field

from valuation.contracts import Policies
from valuation.market import Bump, Market
from valuation.numerics.arrays import Bools, Floats, Ints, Texts
from valuation.pricers.description import Description
from valuation.pricers.lognormal.expansion import Expansion
from valuation.pricers.lognormal.expansion.cohorts import Cohorts
from valuation.pricers.lognormal.lattice import Lattice
from valuation.pricers.lognormal.simulation import SimulatedModel, Simulation
from valuation.pricers.results import NOTHING_MORE, Ladder, Prices, Values, Wanted

_METHODS = np.array(["lattice", "eigenfunction", "simulation"], dtype=object)
_LATTICE, _EXPANSION, _SIMULATION = range(3)
_COARSENING = 0.15  # the change from a 30% fall is then within 2 bp a policy, and 0.05% a product


class Lognormal(SimulatedModel):
    """Lognormal accounts with lapse that depends on moneyness."""

    kind: Literal["lognormal"] = "lognormal"
    method: Literal["auto", "eigenfunction", "lattice"] = Field(
        "auto",
        description="`auto` uses the eigenfunction expansion where cohorts share its tables, and "
        "`eigenfunction` wherever it is accurate. The lattice takes the other contracts with "
        "one or two state variables.",
    )
    boundary: Literal["neumann", "dirichlet"] = Field(
        "neumann", description="The expansion's boundary conditions."
    )
    refinement: float = Field(1.0, ge=1, le=16, description="Divides the lattice's time steps.")

    benefits_priced = ("maturity", "death", "withdrawal", "lifetime_withdrawal", "income")
    terms_priced = (
        "base_fee",
        "rider_fee",
        "roll_up",
        "roll_up_stop_age",
        "ratchet",
        "ratchet_stop_age",
        "renewal_years",
        "withdrawal_rate",
        "withdrawal_frequency",
        "withdrawal_start_age",
        "guaranteed_annuity_rate",
        "premium_credit",
        "allocation_cost",
        "bid_offer_spread",
        "risk_premium",
        "base_fee_frequency",
        "rider_fee_on",
        "rider_fee_frequency",
        "roll_up_kind",
        "roll_up_frequency",
        "roll_up_years",
        "greater_of",
        "ratchet_frequency",
        "ratchet_first",
        "empty_withdrawal_rate",
        "balance_steps_up",
        "balance_at_maturity",
        "purchase_basis",
        "exercise_from_year",
        "exercise_rate",
        "death_base",
    )
    prices_premiums = True
    prices_second_lives = True
    prices_partial_withdrawals = True
    follows_paths = True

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

    def for_changes(self, policies: Policies) -> Self:
        quick = {"method": "lattice", "refinement": self.refinement * _COARSENING}
        return super().for_changes(policies).model_copy(update=quick)

    def hedgeable(self, policies: Policies) -> Bools:
        copies, rows, _ = policies.by_start_age()
        others = np.bincount(rows, copies.schedule.states[:, 1:].any(axis=1), len(policies))
        return (
            (others == 0)
            & (np.bincount(rows, minlength=len(policies)) == 1)
            & (policies.premium == 0)
        )

    def hedge_ladder(self, policies: Policies, market: Market, factors: Floats) -> Ladder:
        return Lattice(self.refinement).ladder(policies, market, factors)

    def describe(self, policy: Policies, market: Market, times: Floats) -> Description:
        described, choice = super().describe(policy, market, times), self._choose(policy, market)
        if choice == _EXPANSION:
            return replace(described, cohort=Cohorts.of(policy).in_words(market.indices))
        return described

    def _choose(self, policies: Policies, market: Market, wanted: Wanted = NOTHING_MORE) -> Ints:
        """Looks at no other policy, so that results do not depend on how a book is split."""
        choice = np.where(Lattice().accepts(policies), _LATTICE, _SIMULATION)
        only_values = not (wanted.years or wanted.spread)
        if self.method != "lattice" and only_values and (free := choice == _LATTICE).any():
            expansion = Expansion(self.boundary)
            if self.method == "auto":
                free &= expansion.shares_tables(policies, market)
            if len(rows := np.flatnonzero(free)):
                choice[rows[expansion.accepts(policies.take(rows), market)]] = _EXPANSION
        return choice

    def _share_out(
        self, policies: Policies, market: Market, choice: Ints
    ) -> Iterator[tuple[Ints, Policies, Lattice | Expansion | Simulation]]:
        solvers: tuple[Lattice | Expansion | Simulation, ...] = (
            Lattice(self.refinement),
            Expansion(self.boundary),
            self.simulation(policies, market),
        )
        for number, solver in enumerate(solvers):
            if len(rows := np.flatnonzero(choice == number)):
                yield rows, policies.take(rows), solver
