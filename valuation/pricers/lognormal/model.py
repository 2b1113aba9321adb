"""The lognormal model: which solver takes which policy."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from valuation.contracts import Policies
from valuation.market import Bump, Market
from valuation.numerics.arrays import Bools, Floats, Ints, Texts
from valuation.pricers.description import Description
from valuation.pricers.lognormal.expansion import Expansion
from valuation.pricers.lognormal.expansion.cohorts import Cohorts
from valuation.pricers.lognormal.lattice import Lattice
from valuation.pricers.lognormal.simulation import Simulation, simulate
from valuation.pricers.model import Model
from valuation.pricers.results import NOTHING_MORE, Estimates, Ladder, Prices, Values, Wanted

_METHODS = np.array(["lattice", "eigenfunction", "simulation"], dtype=object)
_LATTICE, _EXPANSION, _SIMULATION = range(3)


class Lognormal(Model):
    """Lognormal accounts with lapse that depends on moneyness."""

    kind: Literal["lognormal"] = "lognormal"
    method: Literal["auto", "eigenfunction", "lattice"] = Field(
        "auto",
        description="`auto` uses the eigenfunction expansion where cohorts share its tables, and "
        "`eigenfunction` wherever it is accurate. The lattice takes the other one-state contracts.",
    )
    boundary: Literal["neumann", "dirichlet"] = Field(
        "neumann", description="The expansion's boundary conditions."
    )
    refinement: float = Field(1.0, ge=1, le=16, description="Divides the lattice's time steps.")
    paths: int = Field(
        4096, ge=64, le=2**20, description="Quasi-random paths for contracts with two states."
    )
    seed: int = Field(0, ge=0, description="Scrambles those paths.")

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
    )
    prices_premiums = True
    follows_paths = True

    def methods(self, policies: Policies, market: Market, wanted: Wanted = NOTHING_MORE) -> Texts:
        return _METHODS[self._choose(policies, market)]

    def value(self, policies: Policies, market: Market) -> Values:
        shares = self._share_out(policies, self._choose(policies, market))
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
        count, parts = len(policies), []
        greeks = np.empty((count, 3 + len(bumps)))
        for rows, part, solver in self._share_out(policies, self._choose(policies, market)):
            prices = solver.price(part, market, bumps)
            parts.append((rows, prices.values))
            greeks[rows] = np.column_stack(
                [prices.slope, prices.curvature, prices.decay, prices.bumps]
            )
        slope, curvature, decay = greeks[:, :3].T
        return Prices(Values.joined(count, parts), slope, curvature, decay, greeks[:, 3:])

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
            for rows, part, solver in self._share_out(policies, choice):
                ladder, cells = solver.ladder(part, market, sizes[rows]), np.ix_(rows, columns)
                target[cells], slope[cells] = ladder.hedge_target, ladder.slope
        return Ladder(target, slope)

    def hedgeable(self, policies: Policies) -> Bools:
        return ~has_two_states(policies)

    def hedge_ladder(self, policies: Policies, market: Market, factors: Floats) -> Ladder:
        return Lattice(self.refinement).ladder(policies, market, factors)

    def simulate(self, policies: Policies, market: Market, *, paths: int, seed: int) -> Estimates:
        return simulate(policies, market, paths=paths, seed=seed)

    def describe(self, policy: Policies, market: Market, times: Floats) -> Description:
        described, choice = super().describe(policy, market, times), self._choose(policy, market)
        if choice == _EXPANSION:
            return replace(described, cohort=Cohorts.of(policy).in_words(market.indices))
        if choice == _SIMULATION:
            draws = f"the draws of {self.paths:,} quasi-random paths with seed {self.seed}"
            return replace(described, cohort=f"none: simulated policies share only {draws}")
        return described

    def _choose(self, policies: Policies, market: Market) -> Ints:
        """Looks at no other policy, so that results do not depend on how a book is split."""
        choice = np.where(has_two_states(policies), _SIMULATION, _LATTICE)
        if self.method != "lattice":
            expansion, wanted = Expansion(self.boundary), choice == _LATTICE
            if self.method == "auto":
                wanted &= expansion.shares_tables(policies, market)
            if len(rows := np.flatnonzero(wanted)):
                choice[rows[expansion.accepts(policies.take(rows), market)]] = _EXPANSION
        return choice

    def _share_out(
        self, policies: Policies, choice: Ints
    ) -> Iterator[tuple[Ints, Policies, Lattice | Expansion | Simulation]]:
        solvers: tuple[Lattice | Expansion | Simulation, ...] = (
            Lattice(self.refinement),
            Expansion(self.boundary),
            Simulation(self.paths, self.seed),
        )
        for number, solver in enumerate(solvers):
            if len(rows := np.flatnonzero(choice == number)):
                yield rows, policies.take(rows), solver


def has_two_states(policies: Policies) -> Bools:
    """Where the value depends on more than the account's ratio to one base."""
    terms = policies.terms
    ratchets = terms.ratchet & (policies.term("ratchet_stop_age") > policies.age)
    resets = ratchets | (policies.term("renewal_years") > 0)
    own_base = ("death" in terms.benefits) & (policies.death_benefit_base != policies.benefit_base)
    return (
        (policies.premium > 0) | (resets & own_base) | (ratchets & ("withdrawal" in terms.benefits))
    )
