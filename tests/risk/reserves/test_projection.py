"""Losses and deltas along paths, against the pricers, nested simulation and sums by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.builders import (
    DYNAMIC_LAPSE,
    REFERENCE,
    SLOPED_RATES,
    annuitants,
    make_market,
    make_policies,
)
from tests.pricers.lower_bound import books as savings
from tests.random_books import CONTRACTS, WORLDS, random_policies
from tests.risk.reserves.cases import LOGNORMAL, batch_of, drawn_paths, hedged, losses, paths_of
from valuation.assumptions.projected import DeathRates, Improvement, ProjectedTable
from valuation.errors import RunError
from valuation.inputs import load_run_file, plan_inforce, read_partition
from valuation.pricers.lognormal.model import Lognormal
from valuation.pricers.lognormal.simulation import Simulation
from valuation.pricers.results import Ladder
from valuation.risk.reserves.records import SLOPES

MARKET, LAPSE = WORLDS["ordinary"]
FLAT = make_market(0.03, 0.2)


@pytest.fixture(scope="module")
def neutral():
    return drawn_paths(MARKET, 4000, 61, seed=2)


def assert_fair(found, target):
    for each in (found.unhedged_loss, found.hedged_loss):
        assert each.mean() == pytest.approx(target, abs=3.5 * each.std() / len(each) ** 0.5)


@pytest.mark.parametrize("contract", CONTRACTS)
def test_mean_loss_on_risk_neutral_paths_is_the_hedge_target(contract, neutral):
    """Maturities, anniversaries and withdrawals all fall between month-ends."""
    policies = random_policies(contract, LAPSE, 8, seed=5)
    policies = replace(policies, years_left=policies.years_left / 6)
    if contract.startswith("glwb"):
        age = 115 + policies.age / 50
        policies = replace(policies, age=age, years_left=120 - age)
    elif contract.startswith("gmwb"):  # so that some accounts empty in time
        policies = policies.with_account(policies.account / 5)
    found = losses(batch_of(policies), neutral, MARKET)
    assert_fair(found, Lognormal(refinement=4).value(policies, MARKET).hedge_target.sum())
    assert found.hedged_loss.std() < 0.45 * found.unhedged_loss.std()


@pytest.mark.parametrize("days", [1, 10, 29, 45])
def test_a_put_that_ends_within_a_month_keeps_its_value(days):
    policies = make_policies(years_left=days / 365)
    found = losses(batch_of(policies), drawn_paths(FLAT, 20_000, 2), FLAT)
    assert_fair(found, LOGNORMAL.value(policies, FLAT).hedge_target[0])


@pytest.mark.parametrize("benefits", [("maturity",), ("death",), savings.BOTH])
def test_savings_plans_lose_their_true_price_and_are_hedged_by_the_bound(benefits):
    policies = savings.seasoned(6, benefits, longest=4.0, age=np.linspace(75, 95, 6))
    paths = drawn_paths(savings.MARKET, 4000, 48)
    found = losses(batch_of(policies, savings.MODEL), paths, savings.MARKET)
    true = savings.MODEL.simulate(policies, savings.MARKET, paths=2**16, seed=0)
    assert_fair(found, (true.guarantee_cost - true.fee_value).sum())
    assert found.hedged_loss.std() < 0.2 * found.unhedged_loss.std()


@pytest.mark.parametrize(
    "terms",
    [
        {"premium": 0.02, "premium_frequency": 52.0, "benefit_base": 1.1},
        {"benefits": savings.BOTH, "ratchet": True, "death_benefit_base": 1.3},
        {"benefits": ("withdrawal",), "ratchet": True, "withdrawal_rate": 0.3},
    ],
)
def test_premiums_and_second_states_are_hedged(terms):
    policies = make_policies(
        **terms,
        mortality=annuitants(),
        lapse=DYNAMIC_LAPSE,
        age=85.3,
        duration=2.46,
        years_left=3.9,
        withdrawal_balance=1.0 * ("withdrawal_rate" in terms),
        rider_fee=0.01,
    )
    found = losses(batch_of(policies), drawn_paths(FLAT, 10_000, 47), FLAT)
    assert_fair(found, Lognormal(paths=16_384).value(policies, FLAT).hedge_target[0])
    assert found.hedged_loss.std() < 0.45 * found.unhedged_loss.std()


@pytest.mark.parametrize("ratchet", [False, True])
def test_deltas_along_paths_agree_with_nested_simulation(ratchet):
    market = make_market(SLOPED_RATES, {1: 0.25, 5: 0.2})
    policy = make_policies(
        ("maturity", "death"),
        mortality=annuitants(),
        lapse=DYNAMIC_LAPSE,
        age=70.4,
        duration=4.25,
        years_left=4.0,
        rider_fee=0.01,
        roll_up=0.02,
        ratchet=ratchet,
    )
    factors = drawn_paths(market, 3, 48, "two-regime").factors[..., 0]
    for first in range(3):
        path = factors[first : first + 1]
        projection, hedge = hedged(batch_of(policy), paths_of(path), market)
        account, base = np.ones((2, 1))
        for month in range(48):
            in_force, slope = projection.first_path().in_force[0], hedge.advance()[SLOPES, 0]
            if month in (0, 8, 9, 20, 35, 47):
                then = replace(
                    policy.a_moment_later(month / 12), benefit_base=base, death_benefit_base=base
                )
                inner, later = Simulation(paths=16_384), market.rolled(month / 12)
                down, up = (
                    inner.value(then.with_account(account * move), later).hedge_target[0]
                    for move in (0.995, 1.005)
                )
                assert slope / in_force == pytest.approx((up - down) / 0.01, rel=0.01, abs=0.002)
            account, base = account * path[0, month] * np.exp(-0.01 / 12), base * 1.02 ** (1 / 12)
            if ratchet and (month + 4) % 12 == 0:
                base = np.maximum(base, account)


def test_claims_are_discounted_at_each_paths_own_rate():
    policy = make_policies(account=80.0, benefit_base=100.0, years_left=1.0, base_fee=0.02)
    rates = np.array([np.linspace(0.0, 0.11, 12), np.full(12, -0.02)])
    found = losses(batch_of(policy, counts=3.0), paths_of(np.full((2, 12), 0.97), rates), FLAT)
    claim = 3 * (100 - 80 * 0.97**12 * np.exp(-0.02))
    np.testing.assert_allclose(found.unhedged_loss, claim * np.exp(-rates.mean(axis=1)), rtol=1e-9)


def test_a_short_rate_equal_to_the_forwards_changes_nothing():
    batch = batch_of(savings.seasoned(3, longest=2.0, weights=(1.0,)), savings.MODEL)
    paths = drawn_paths(FLAT, 70, 24)
    given = losses(batch, paths_of(paths.factors, 0.03), FLAT)
    np.testing.assert_allclose(given.hedged_loss, losses(batch, paths, FLAT).hedged_loss)


def test_a_crash_and_a_boom_leave_finite_losses():
    policies = random_policies("gmwb_roll_up", LAPSE, 6, seed=1)
    policies = replace(policies, years_left=policies.years_left / 15)
    factors = np.ones((3, 24, 4))
    factors[0, 3], factors[1, :6] = 1e-9, 10.0
    found = losses(batch_of(policies), paths_of(factors), MARKET)
    assert np.isfinite(found.hedged_loss).all()
    assert found.unhedged_loss[0] > found.unhedged_loss[2] > found.unhedged_loss[1]


@settings(max_examples=6)
@given(scale=st.floats(1e-3, 1e7), cut=st.integers(1, 3))
def test_losses_scale_with_money_and_add_up_across_policies(scale, cut):
    policies = replace(random_policies("gmab_ratchet", LAPSE, 4, seed=2), years_left=np.ones(4))
    paths = drawn_paths(MARKET, 5, 12)
    money = ("account", "benefit_base", "death_benefit_base")
    larger = replace(policies, **{name: scale * getattr(policies, name) for name in money})
    parts = (larger.take(rows) for rows in (slice(cut), slice(cut, None)))
    total = sum(losses(batch_of(part), paths, MARKET).hedged_loss for part in parts)
    whole = losses(batch_of(policies), paths, MARKET).hedged_loss
    np.testing.assert_allclose(total / scale, whole, atol=1e-6)


@pytest.mark.parametrize("model", [LOGNORMAL, savings.MODEL])
def test_later_deltas_keep_the_cohort_of_improved_mortality(model):
    improvement = Improvement(0, 2000, np.full((1, 1), 0.02), base_year=2020)
    rates = DeathRates(0, np.full(110, 0.1), 0, np.zeros((0, 0)), improvement)
    table = ProjectedTable(rates, rates, nearest_birthday=False, today=2026.0)
    policy = make_policies(mortality=table, account=0.2, years_left=4.0, age=60.5)
    _, hedge = hedged(batch_of(policy, model), paths_of(np.ones((1, 48))), FLAT)
    slopes = [hedge.advance()[SLOPES, 0] for _ in range(48)]
    # Deep in the money, the slope is minus the discounted account of those who will mature.
    expected = -0.2 * policy.lives.survival(np.array([4.0]))[0] * np.exp(-0.03 * np.arange(48) / 12)
    np.testing.assert_allclose(slopes, expected, rtol=1e-3)


def test_a_failed_delta_stops_the_run_and_names_the_policy():
    class Broken(Lognormal):
        def hedge_tables(self, policies, market):
            return None

        def ladder(self, policies, market, factors):
            return Ladder(factors * np.nan, factors * np.nan)

    with pytest.raises(RunError, match="policy 0 has no finite delta at month 0"):
        losses(batch_of(make_policies(years_left=0.1), Broken()), paths_of(np.ones((1, 2))), FLAT)


@pytest.mark.parametrize("reset", [{"ratchet": True}, {"renewal_years": 2}])
def test_a_base_of_zero_that_will_be_reset_insures_death(reset, neutral):
    policies = make_policies(
        ("maturity", "death") if "renewal_years" in reset else ("death",),
        mortality=annuitants(),
        weights=np.eye(len(MARKET.indices))[0],
        age=90.0,
        years_left=5.0,
        benefit_base=0.0,
        **reset,
    )
    target = LOGNORMAL.value(policies, MARKET).hedge_target[0]
    found = losses(batch_of(policies), neutral, MARKET)
    assert target > 0.01
    assert_fair(found, target)
    tiny = replace(policies, benefit_base=np.array([1e-4]), death_benefit_base=np.array([1e-4]))
    assert found.hedged_loss == pytest.approx(
        losses(batch_of(tiny), neutral, MARKET).hedged_loss, abs=1e-4
    )


def test_each_sold_product_loses_its_hedge_target_on_risk_neutral_paths():
    """They have start-age shares, second lives, partial withdrawals and exercise windows."""
    folder = REFERENCE / "sold_contracts"
    setup, expected = load_run_file(folder / "run.toml"), pd.read_csv(folder / "expected.csv")
    targets = (expected.guarantee_cost - expected.fee_value).set_axis(expected.policy_id)
    paths = drawn_paths(setup.market, 3000, 840)
    book = np.zeros((2, 3000))
    for batch in read_partition(setup, *plan_inforce(setup).partitions).batches:
        found = losses(batch, paths, setup.market)
        assert_fair(found, targets[batch.ids.to_pylist()].sum())
        assert found.hedged_loss.std() < 0.45 * found.unhedged_loss.std(), batch.product.name
        book += found.hedged_loss, found.unhedged_loss
    assert book[0].std() < 0.15 * book[1].std()
