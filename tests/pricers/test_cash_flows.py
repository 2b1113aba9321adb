"""The paper models' cash flows, against their own values and against other contracts' values."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from tests.builders import SLOPED_RATES, annuitants, make_market, make_policies
from tests.pricers.levy import cases as levy
from tests.pricers.three_factor import cases as three_factor
from valuation.assumptions import LapseBasis
from valuation.market import ZeroCurve
from valuation.pricers.lower_bound.model import ConditionalLowerBound
from valuation.pricers.results import YEARLY, Wanted

MARKET = make_market(SLOPED_RATES)
SPREAD = ZeroCurve.of({1: 0.005, 10: 0.015})
LAPSE = LapseBasis((0.02, 0.05, 0.2, 0.07))


def savings_plans():
    draw = np.random.default_rng(0)
    return make_policies(
        ("maturity", "death"),
        mortality=annuitants(),
        lapse=LAPSE,
        age=draw.uniform(40, 80, 12),
        duration=draw.uniform(0, 5, 12),
        years_left=np.append(draw.uniform(0.2, 25, 11), 4.0),
        account=draw.uniform(50, 150, 12),
        benefit_base=100.0,
        premium=np.tile([0, 12, 1], 4),
        premium_frequency=np.tile([1, 1, 12], 4),
        base_fee=0.012,
        rider_fee=np.tile([0.004, 0.0, 0.01, 0.02], 3),
    )


def three_factor_book():
    rider_fee = np.tile([0.004, 0.0, 0.01], 4)
    return three_factor.seasoned_book(12, rider_fee=rider_fee)


CASES = {
    "lower_bound": lambda: (ConditionalLowerBound(), savings_plans(), MARKET),
    "three_factor": lambda: (
        three_factor.make_model(interest=three_factor.FITTED),
        three_factor_book(),
        three_factor.MARKET,
    ),
    "levy": lambda: (levy.make_model(), levy.random_book(8, longest=7.0), MARKET),
}


def flows(model, policies, market, spread=SPREAD):
    prices = model.price(policies, market, [], Wanted(int(policies.years_left.max()) + 1, spread))
    return prices, dict(zip(YEARLY, np.moveaxis(prices.by_year, 2, 0), strict=True))


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]()


def test_present_values_add_up_and_asking_changes_no_value(case):
    model, policies, market = case
    prices, by_year = flows(*case, ZeroCurve.of(0.0))
    plain = model.price(policies, market, [])
    assert plain.by_year is None and plain.at_spread is None
    assert (plain.values.hedge_target == prices.values.hedge_target).all()
    claims = by_year["death_claims_value"] + by_year["living_claims_value"]
    for found in (claims.sum(axis=1), prices.at_spread[:, 0]):
        assert_allclose(found, plain.values.guarantee_cost, rtol=1e-10)
    for found in (by_year["fees_value"].sum(axis=1), prices.at_spread[:, 1]):
        assert_allclose(found, plain.values.fee_value, rtol=1e-10)


def test_base_fees_are_what_a_rider_fee_of_that_size_is_worth(case):
    model, policies, market = case
    swapped = policies.with_term("rider_fee", policies.term("base_fee"))
    swapped = swapped.with_term("base_fee", policies.term("rider_fee"))
    found, expected = flows(*case)[0], flows(model, swapped, market)[0]
    assert_allclose(found.at_spread[:, 2], expected.at_spread[:, 1], rtol=1e-9)


def test_a_spread_on_fees_is_a_charge_on_an_account_without_dynamic_lapse():
    """A flat spread discounts fees just as a higher fund fee shrinks them."""
    policies = replace(savings_plans(), premium=np.zeros(12))
    steady = three_factor_book().with_term("renewal_years", 0.0)
    for model, book, market in (
        (ConditionalLowerBound(), policies, MARKET),
        (three_factor.make_model(), steady, three_factor.MARKET),
    ):
        found = flows(model, book, market, ZeroCurve.of(0.02))[0].at_spread[:, 1]
        dearer = model.value(replace(book, fund_fee=book.fund_fee + 0.02), market)
        assert_allclose(found, dearer.fee_value, rtol=3e-5)


@pytest.mark.parametrize("name", ["lower_bound", "three_factor"])
def test_fees_to_a_year_are_those_of_a_contract_that_ends_then(name):
    model, policies, market = CASES[name]()
    policies = policies.take(policies.years_left > 7)
    _, by_year = flows(model, policies, market)
    for years in (1, 4, 7):
        shorter = replace(policies, years_left=np.full(len(policies), float(years)))
        expected = model.value(shorter, market).fee_value
        assert_allclose(by_year["fees_value"][:, :years].sum(axis=1), expected, rtol=2e-5)


def test_a_plain_contract_by_hand():
    policy = make_policies(
        mortality=annuitants(), lapse=LAPSE, age=70.3, duration=0.6, years_left=5.5, rider_fee=0.02
    )
    prices, by_year = flows(ConditionalLowerBound(), policy, MARKET)

    def in_force(time):
        lapsed = LAPSE.base_force.integral(0.6 + time) - LAPSE.base_force.integral(0.6)
        return policy.lives.survival(np.array([time]))[0] * np.exp(-lapsed)

    def fee(time):
        return 0.02 * in_force(time) * np.exp(-0.02 * time) / MARKET.curve.discount(time)

    fees = [quad(fee, year, min(year + 1, 5.5))[0] for year in range(6)]
    assert_allclose(by_year["fees"][0], fees, rtol=1e-4)
    assert_allclose(by_year["in_force"][0], [*map(in_force, range(1, 6)), 0])
    cost = prices.values.guarantee_cost[0]
    assert_allclose(by_year["living_claims"][0], [0] * 5 + [cost / MARKET.curve.discount(5.5)])
    assert prices.at_spread[0, 0] == pytest.approx(cost * SPREAD.discount(5.5))


def test_a_claim_at_a_whole_year_falls_in_the_year_that_it_ends(case):
    model, policies, market = case
    _, by_year = flows(model, replace(policies, years_left=np.full(len(policies), 3.0)), market)
    assert by_year["living_claims"][:, 2].any() and by_year["in_force"][:, 1].all()
    assert not by_year["in_force"][:, 2:].any() and not by_year["fees"][:, 3].any()
    assert not by_year["living_claims"][:, 3].any()


def test_the_three_factor_model_divides_by_its_own_bond_prices():
    model = three_factor.make_model()
    prices, by_year = flows(model, three_factor.paper_policy(), make_market(0.0, 0.05))
    speed, level, volatility = 0.15, 0.045, 0.03
    loading = (1 - np.exp(-speed * 15)) / speed  # Vasicek's bond, from a short rate at its level
    convexity = volatility**2 * ((15 - loading) / (2 * speed**2) - loading**2 / (4 * speed))
    expected = prices.values.guarantee_cost / np.exp(convexity - level * 15)
    assert_allclose(by_year["living_claims"][:, 14], expected, rtol=1e-8)


def test_levy_policies_in_force_fall_by_deaths_and_on_surrender_dates():
    policy = make_policies(age=60.0, duration=0.4, years_left=4.3, account=0.7)
    model = levy.make_model()
    in_force = flows(model, policy, MARKET)[1]["in_force"][0]
    assert (np.diff(in_force) < 0).all()
    steady = levy.make_model(surrender={"sensitivity": 0.0, "baseline": 0.1})
    alive = steady.describe(policy, MARKET, np.arange(1.0, 5)).alive
    surrenders = np.array([1, 2, 3, 3])  # at 0.6, 1.6 and 2.6; not on the last anniversary
    found = flows(steady, policy, MARKET)[1]["in_force"][0]
    assert_allclose(found, [*alive * np.exp(-0.1 * surrenders), 0], rtol=1e-5)
