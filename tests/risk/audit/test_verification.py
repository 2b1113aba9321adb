"""The verdict: real errors fail, and chance, bounds and rare payoffs do not."""

import numpy as np
import pyarrow as pa
import pytest

from tests.builders import make_market, make_policies
from tests.closed_forms import put
from valuation.pricers.lognormal.simulation import Simulation
from valuation.pricers.model import Model
from valuation.pricers.results import Estimates, Values
from valuation.risk.audit.verification import compare
from valuation.risk.book import Batch, Product

BP = 1e-4
MARKET = make_market(0.03, 0.2)


class Put(Model):
    """Black and Scholes, with whatever mistakes a test asks for."""

    kind: str = "put"
    cost_error: float = 0.0
    fee_error: float = 0.0
    bounds_apart: float | None = None
    benefits_priced = ("maturity",)
    terms_priced = ("rider_fee",)

    def methods(self, policies, market, wanted=None):
        return np.full(len(policies), "formula", dtype=object)

    def value(self, policies, market):
        years = policies.years_left
        fund = policies.account * np.exp(-policies.schedule.charge * years)
        cost = put(policies.account, years, 0.03, policies.schedule.charge, 0.2) + self.cost_error
        optional = {"upper_bound": cost + self.bounds_apart} if self.bounds_apart else {}
        return Values(cost, policies.account - fund + self.fee_error, optional)

    def simulate(self, policies, market, *, paths, seed):
        return Simulation(paths, seed).second_opinion(policies, market)


def comparisons(model, policies=None, paths=2048, seed=0):
    policies = policies or make_policies(account=np.array([0.8, 1.2]), years_left=3, rider_fee=0.01)
    product = Product("put", policies.terms, model, None, policies.lapse)
    rows = np.arange(len(policies))
    batch = Batch(product, policies, pa.array(rows.astype(str)), rows, np.ones(len(rows)), {})
    return compare([batch], MARKET, paths=paths, seed=seed)


@pytest.mark.parametrize("error", [0, 0.9 * BP, -0.9 * BP])
def test_prices_within_a_basis_point_agree(error):
    assert comparisons(Put(cost_error=error, fee_error=error)).agrees.all()


@pytest.mark.parametrize("error", [10 * BP, -10 * BP])
@pytest.mark.parametrize(("mistake", "measure"), [("cost", "guarantee_cost"), ("fee", "fee_value")])
def test_a_wrong_pricer_is_caught_in_the_measure_that_is_wrong(mistake, measure, error):
    found = comparisons(Put(**{f"{mistake}_error": error}), paths=4096)
    assert list(found.agrees) == list(found.measure != measure)
    assert (np.sign(error) * found.difference_in_errors[~found.agrees] > 10).all()


@pytest.mark.parametrize(("error", "agrees"), [(-0.01, True), (0.002, False), (-0.022, False)])
def test_a_lower_bound_fails_only_by_leaving_its_bounds(error, agrees):
    assert comparisons(Put(cost_error=error, bounds_apart=0.02)).agrees.all() == agrees


class Noisy(Put):
    """Simulates with honest errors of 20 bp, independent from policy to policy."""

    def simulate(self, policies, market, *, paths, seed):
        exact, error = Put().value(policies, market), np.full(len(policies), 20 * BP)
        noise = np.random.default_rng(seed).normal(0, error, (2, len(policies)))
        return Estimates(exact.guarantee_cost + noise[0], error, exact.fee_value + noise[1], error)


def test_the_largest_of_many_chance_differences_is_not_a_failure():
    found = comparisons(Noisy(), make_policies(account=np.ones(5000)))
    assert found.difference_in_errors.abs().max() > 3.5
    assert found.agrees.all()


class Blind(Put):
    """No path ever reaches the payoff."""

    def simulate(self, policies, market, *, paths, seed):
        return Estimates(*np.zeros((4, len(policies))))


@pytest.mark.parametrize(("cost", "agrees"), [(3 * BP, True), (30 * BP, False)])
def test_a_payoff_that_no_path_reached_may_be_worth_a_little(cost, agrees):
    policy = make_policies(account=1.3, years_left=0.01)
    found = comparisons(Blind(cost_error=cost), policy, paths=1024)
    assert found.agrees.all() == agrees
    assert found.difference_in_errors.isna().all()


class Simulated(Put):
    def value(self, policies, market):
        values = Simulation().value(policies, market)
        return Values(values.guarantee_cost + self.cost_error, values.fee_value, values.optional)


@pytest.mark.parametrize(("error", "agrees"), [(0, True), (0.02, False)])
def test_a_pricer_that_simulates_is_allowed_its_own_error(error, agrees):
    policies = make_policies(ratchet=True, age=np.linspace(40, 60, 10), years_left=6)
    found = comparisons(Simulated(cost_error=error), policies)
    assert set(found.measure) == {"hedge_target"}
    assert found.difference_bp.abs().max() > 2
    assert found.agrees.all() == agrees


class Fragile(Put):
    def value(self, policies, market):
        if (policies.account > 1).any():
            raise ArithmeticError("too rich")
        return super().value(policies, market)


def test_a_policy_that_breaks_the_pricer_fails_alone():
    found = comparisons(Fragile())
    assert list(found.agrees) == [True, True, False, False]
    assert "too rich" in found.failure.iloc[-1]
