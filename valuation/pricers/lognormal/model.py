"""The lognormal model: which solver takes which policy."""

from dataclasses import replace
from typing import Literal

from pydantic import Field

from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.pricers.description import Description
from valuation.pricers.hedge_tables import HedgeTables
from valuation.pricers.lognormal.expansion import Expansion
from valuation.pricers.lognormal.expansion.cohorts import Cohorts
from valuation.pricers.lognormal.hedging.tables import hedge_tables
from valuation.pricers.lognormal.lattice import Lattice
from valuation.pricers.lognormal.routing import EXPANSION, METHODS_OFFERED, AnySolver, RoutedModel
from valuation.pricers.results import NOTHING_MORE, Wanted


class Lognormal(RoutedModel):
    """Lognormal accounts with lapse that depends on moneyness."""

    kind: Literal["lognormal"] = "lognormal"
    method: Literal["auto", "shared_tables", "eigenfunction", "lattice"] = Field(
        "auto", description=f"{METHODS_OFFERED} `eigenfunction` prefers the paper's expansion."
    )
    boundary: Literal["neumann", "dirichlet"] = Field(
        "neumann", description="The expansion's boundary conditions."
    )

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

    def hedge_tables(self, policies: Policies, market: Market) -> HedgeTables:
        return hedge_tables(policies, market, self.refinement)

    def has_approximate_delta(self, policies: Policies) -> Bools:
        return ~Lattice().accepts(policies)

    def describe(self, policy: Policies, market: Market, times: Floats) -> Description:
        described, choice = super().describe(policy, market, times), self._choose(policy, market)
        if choice == EXPANSION:
            return replace(described, cohort=Cohorts.of(policy).in_words(market.indices))
        return described

    def _choose(self, policies: Policies, market: Market, wanted: Wanted = NOTHING_MORE) -> Ints:
        choice, only_values = super()._choose(policies, market), not (wanted.years or wanted.spread)
        if self.method == "eigenfunction" and only_values:
            choice[Expansion(self.boundary).accepts(policies, market)] = EXPANSION
        return choice

    def _solver(self, number: int, policies: Policies, market: Market) -> AnySolver:
        if number == EXPANSION:
            return Expansion(self.boundary)
        return super()._solver(number, policies, market)
