"""The three-factor model: what it prices, what it refuses, and batches of any size."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from valuation.contracts import Policies, Terms
from valuation.market import Bump, Market
from valuation.numerics.arrays import Bools, Floats, Texts
from valuation.pricers.cash_flows import CashFlows
from valuation.pricers.description import Description
from valuation.pricers.model import Model
from valuation.pricers.results import NOTHING_MORE, Estimates, Ladder, Prices, Values, Wanted
from valuation.pricers.three_factor import analytic, flows, simulation
from valuation.pricers.three_factor.cash_flows import discount_factors
from valuation.pricers.three_factor.moments import MAX_YEARS, log_survival
from valuation.pricers.three_factor.parameters import Factors
from valuation.pricers.three_factor.periods import renewals_left

_PERIODS_AT_ONCE = 4000  # bounds memory, and keeps the arrays in the processor's cache
_MOST_SURVIVAL = 1.001


class ThreeFactor(Model, Factors):
    """Correlated Gaussian interest, mortality and lapse, for maturity guarantees that may renew."""

    kind: Literal["three_factor"] = "three_factor"

    benefits_priced = ("maturity",)
    terms_priced = (
        "base_fee",
        "rider_fee",
        "roll_up",
        "roll_up_stop_age",
        "roll_up_years",
        "renewal_years",
    )
    has_own_mortality = True
    has_own_lapse = True

    @property
    def uses_curve(self) -> bool:
        return self.interest.initial is None

    def refusals(
        self, terms: Terms, *, has_mortality: bool, dynamic_lapse: bool | None
    ) -> list[str]:
        reasons = super().refusals(terms, has_mortality=has_mortality, dynamic_lapse=dynamic_lapse)
        if dynamic_lapse is not None:
            reasons.append(
                f"the {self.kind} model has a lapse rate of its own: name no lapse basis in the "
                "product, or use the lognormal model"
            )
        if not has_mortality and self.mortality.initial is None:
            reasons.append(
                f"the {self.kind} model needs an initial force of mortality: name a mortality "
                "table in the product, or give mortality.initial in the model"
            )
        return reasons

    def rejections(self, policies: Policies) -> Iterator[tuple[Bools, str]]:
        yield from super().rejections(policies)
        too_long = policies.years_left > MAX_YEARS
        yield too_long, f"maturity_date: the {self.kind} model prices up to {MAX_YEARS} years ahead"
        force, years = self.mortality.initial_force(policies), policies.years_left
        survival = log_survival(self.mortality, force, np.minimum(years, MAX_YEARS))
        yield (
            ~too_long & (survival > np.log(_MOST_SURVIVAL)),
            f"maturity_date: the {self.kind} model's Gaussian mortality gives a chance of survival "
            "above 1 for this age and term; lower the model's mortality.volatility",
        )

    def methods(self, policies: Policies, market: Market, wanted: Wanted = NOTHING_MORE) -> Texts:
        return np.where(renewals_left(policies) > 0, "hermite", "closed_form").astype(object)

    def describe(self, policy: Policies, market: Market, times: Floats) -> Description:
        force = self.mortality.initial_force(policy)
        return replace(
            super().describe(policy, market, times),
            cohort="none: policies share only the moments of the three factors",
            alive=np.exp(log_survival(self.mortality, force, times)),
            in_force=flows.chance_in_force(self, policy, market, times),
            decrements="expected values of the model's own factors, "
            f"from a force of mortality of {force.item():g} today",
        )

    def decrements(self, policies: Policies, market: Market, years: float) -> tuple[Floats, Floats]:
        rows, times = np.arange(len(policies)), np.full(len(policies), years)
        alive = log_survival(self.mortality, self.mortality.initial_force(policies), times)
        return np.exp(alive), np.exp(flows.log_in_force(self, policies, market, rows, times))

    def pure_endowment(self, policies: Policies, market: Market) -> Floats:
        """The value of 1 paid at maturity if the policyholder has neither died nor lapsed."""
        return flows.pure_endowment(self, policies, market)

    def value(self, policies: Policies, market: Market) -> Values:
        result = np.empty((2, len(policies)))
        for rows in _slices(policies):
            result[:, rows] = analytic.value(self, policies.take(rows), market)
        return Values(result[0], result[1])

    def price(
        self,
        policies: Policies,
        market: Market,
        bumps: Sequence[Bump],
        wanted: Wanted = NOTHING_MORE,
    ) -> Prices:
        result = np.empty((5 + len(bumps), len(policies)))
        cash_flows = CashFlows(len(policies), wanted, partial(discount_factors, self, market))
        for rows in _slices(policies):
            part, places = policies.take(rows), np.arange(rows.start, rows.stop)
            result[:, rows] = analytic.price(self, part, market, bumps, cash_flows, places)
        cost, fees, slope, curvature, decay = result[:5]
        return cash_flows.added_to(
            Prices(Values(cost, fees), slope, curvature, decay, result[5:].T)
        )

    def ladder(self, policies: Policies, market: Market, factors: Floats) -> Ladder:
        result = np.empty((2, *factors.shape))
        for rows in _slices(policies):
            result[:, rows] = analytic.ladder(self, policies.take(rows), market, factors[rows])
        return Ladder(result[0], result[1])

    def simulate(self, policies: Policies, market: Market, *, paths: int, seed: int) -> Estimates:
        return simulation.simulate(self, policies, market, paths=paths, seed=seed)


def _slices(policies: Policies) -> Iterator[slice]:
    part = np.cumsum(renewals_left(policies) + 1) // _PERIODS_AT_ONCE
    edges = [*np.unique(part, return_index=True)[1], len(policies)]
    return map(slice, edges[:-1], edges[1:])
