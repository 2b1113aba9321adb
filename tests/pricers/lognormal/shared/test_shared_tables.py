"""The shared tables against closed forms, the fine grid, a refined lattice and their invariants."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import fine_grid
from tests.builders import DYNAMIC_LAPSE, make_market, make_policies
from tests.closed_forms import put
from tests.pricers.lognormal.lattice.test_lattice import (
    BUMPS,
    MARKET,
    assert_within_limits,
    basis_point,
    measures,
)
from tests.random_books import WORLDS, random_policies
from valuation.market import Bump, ShortRate, ZeroCurve
from valuation.numerics.steps import Steps
from valuation.pricers.lognormal.lattice import Lattice
from valuation.pricers.lognormal.shared import SharedTables, tables
from valuation.pricers.results import Wanted

TABLES, RATE = SharedTables(), ShortRate(0.05, 0.01, 0.2)
ONE_STATE = ["gmmb_gmdb", "gmdb_ratchet", "gmab_ratchet", "glwb", "glwb_yearly"]
SOLD = ["sold_glwb", "sold_two_rates", "sold_gmwb", "sold_gmdb", "sold_gmab"]


def covered(contract, count, world="ordinary", solver=TABLES, seed=0):
    market, lapse = WORLDS[world]
    policies = random_policies(contract, lapse, 10 * count + 20, seed)
    rows = np.flatnonzero(solver.accepts(policies, market))[:count]
    assert len(rows) == count
    return policies.take(rows)


@pytest.mark.parametrize("volatility", [0.021, 0.06, 0.2, 0.55])
@pytest.mark.parametrize("rate", [None, ShortRate(0.1, 0.004, -0.5)])
def test_a_plain_put_is_blacks_formula(volatility, rate):
    years, variance = np.repeat([0.7, 8.0, 30.0], 3), 0.0
    if rate:
        shared = rate.integral_covariance(Steps(np.zeros(1), np.array([rate.correlation])), years)
        variance = (2 * volatility * shared + rate.integral_variance(years)) / years
    implied = np.sqrt(volatility**2 + variance)
    account = np.exp(-0.02 * years + np.tile([-0.4, 0, 0.4], 3) * implied * np.sqrt(years))
    policies = make_policies(account=account, years_left=years, base_fee=0.01)
    solver, market = SharedTables(rate=rate), make_market(0.03, volatility)
    assert solver.accepts(policies, market).all()
    cost = solver.value(policies, market).guarantee_cost
    assert np.all(abs(cost - put(account, years, 0.03, 0.01, implied)) < basis_point(policies))


@pytest.mark.parametrize("contract", ONE_STATE)
def test_one_state_matches_the_fine_grid(contract):
    policy = covered(contract, 1)
    exact = np.array([fine_grid.solve_with_greeks(policy, MARKET)])
    assert_within_limits(policy, measures(TABLES.price(policy, MARKET, BUMPS)), exact)


@pytest.mark.parametrize("world", ["ordinary", "hard"])
@pytest.mark.parametrize("contract", ONE_STATE + SOLD)
def test_random_books_meet_the_limits_against_a_refined_lattice(contract, world):
    policies, market = covered(contract, 16, world), WORLDS[world][0]
    got, exact = (measures(each.price(policies, market, BUMPS)) for each in (TABLES, Lattice(4)))
    assert_within_limits(policies, got, exact)


@pytest.mark.parametrize("contract", ["sold_gmwb", "sold_two_rates", "glwb_yearly"])
def test_low_accounts_of_low_volatility_meet_the_limits_or_are_declined(contract):
    policies, random = random_policies(contract, DYNAMIC_LAPSE, 80, 5), np.random.default_rng(0)
    weights = np.outer(random.uniform(0.09, 0.4, 80), [0, 1, 0, -1]) + np.array([0, 0, 0, 1])
    policies = replace(policies, weights=weights, account=random.uniform(0.3, 0.8, 80))
    policies = policies.take(TABLES.accepts(policies, MARKET))
    assert len(policies) > 15
    got, exact = (measures(each.price(policies, MARKET, BUMPS)) for each in (TABLES, Lattice(2)))
    assert_within_limits(policies, got, exact)


@pytest.mark.parametrize("contract", ["gmmb_gmdb", "gmdb_ratchet", "glwb"])
def test_hull_white_rates_meet_the_limits_against_a_refined_lattice(contract):
    both = SharedTables(rate=RATE), Lattice(3, rate=RATE)
    policies = covered(contract, 8, solver=both[0])
    got, exact = (each.price(policies, MARKET, BUMPS) for each in both)
    assert_within_limits(policies, measures(got), measures(exact))
    assert got.decay.sum() == pytest.approx(exact.decay.sum(), rel=0.03, abs=2e-3)


@pytest.mark.parametrize("contract", ONE_STATE + SOLD)
def test_buckets_gamma_theta_and_cash_flows_agree_with_the_lattice(contract):
    policies, wanted = covered(contract, 8), Wanted(82, ZeroCurve.of(0.01))
    bumps = [
        Bump(rates=ZeroCurve.of({1: 0.0, 5: 1e-4, 10: 0.0, 30: 0.0})),
        Bump(volatility=np.array([0.0, 0.01, 0.0, 0.0])),
    ]
    got, exact = (each.price(policies, MARKET, bumps, wanted) for each in (TABLES, Lattice(4)))
    bp = basis_point(policies)
    assert got.bumps.sum(axis=0) == pytest.approx(exact.bumps.sum(axis=0), rel=0.02, abs=bp[0] / 9)
    assert np.abs(got.curvature - exact.curvature).sum() < 0.06 * np.abs(exact.curvature).sum()
    assert got.decay.sum() == pytest.approx(exact.decay.sum(), rel=0.03, abs=2e-3)
    assert got.by_fund_fee.sum() == pytest.approx(exact.by_fund_fee.sum(), rel=0.01)
    assert np.all(np.abs(got.at_spread - exact.at_spread) < bp[:, None])
    assert np.abs((got.by_year - exact.by_year)[..., :-1].sum(axis=0)).max() < bp.sum()
    # The year in which a balance runs out jumps with the account, which neither solver resolves.
    in_force = 0.04 if contract == "sold_gmwb" else 2e-3
    assert got.by_year[..., -1] == pytest.approx(exact.by_year[..., -1], abs=in_force)
    claims = np.maximum(got.by_year[..., 3:5].sum(axis=(1, 2)), 0.0)
    assert np.all(np.abs(claims - got.values.guarantee_cost) < 1e-3 * bp)


@pytest.mark.parametrize("contract", ["gmmb_gmdb", "glwb_yearly", "sold_gmwb", "sold_gmab"])
def test_a_ladder_agrees_with_each_size_priced_alone(contract):
    policies, factors = covered(contract, 8), np.array([0.8, 0.97, 1.3])
    ladder = TABLES.ladder(policies, MARKET, np.tile(factors, (8, 1)))
    for column, factor in enumerate(factors):
        moved = policies.with_account(policies.account * factor)
        error = ladder.hedge_target[:, column] - Lattice(3).value(moved, MARKET).hedge_target
        assert np.all(np.abs(error) < basis_point(moved))


@pytest.mark.parametrize("contract", ["gmab_ratchet", "sold_glwb", "sold_gmwb"])
def test_a_policy_does_not_depend_on_its_batch(contract):
    policies = covered(contract, 20)
    together = measures(TABLES.price(policies, MARKET, BUMPS))
    backwards = measures(TABLES.price(policies.take(slice(None, 9, -1)), MARKET, BUMPS))
    assert backwards == pytest.approx(together[:9:-1], rel=1e-9, abs=1e-13)


def test_other_policies_and_a_moved_market_need_no_new_table(monkeypatch):
    first, others = (random_policies("gmmb_gmdb", DYNAMIC_LAPSE, n, n) for n in (2000, 30))
    moved = MARKET.bumped(Bump(volatility=0.001, rates=ZeroCurve.of(1e-4)), 1.0)
    TABLES.value(first.take(TABLES.accepts(first, MARKET)), MARKET)
    monkeypatch.delattr(tables, "build_space")
    monkeypatch.delattr(tables, "build_map")
    values = TABLES.value(others.take(TABLES.accepts(others, moved)), moved)
    assert values.fee_value.min() > 0


@pytest.mark.parametrize(
    "given",
    [
        {"account": 0.05},
        {"account": 0.2, "rider_fee_on": "benefit_base", "rider_fee_frequency": "yearly"},
        {"account": 5.0},
        {"benefit_base": 0.0},
        {"years_left": 0.5},
        {"premium": 0.1},
        {"ratchet": True, "duration": 0.99},
        {"roll_up": 0.15},
        {"roll_up": 0.05, "roll_up_kind": "simple"},
        {"benefits": ("income",), "guaranteed_annuity_rate": 0.05},
    ],
    ids=str,
)
def test_what_they_decline(given):
    assert TABLES.accepts(make_policies(), make_market()).all()
    assert not TABLES.accepts(make_policies(**given), make_market()).any()


@given(st.sampled_from(ONE_STATE), st.floats(1e-3, 1e9))
def test_values_scale_with_the_amounts(contract, scale):
    policies = covered(contract, 2)
    names = ("account", "benefit_base", "death_benefit_base", "roll_up_base", "bonus_base")
    scaled = replace(policies, **{name: getattr(policies, name) * scale for name in names})
    small, large = (measures(TABLES.price(each, MARKET, BUMPS)) for each in (policies, scaled))
    assert large / scale == pytest.approx(small, rel=1e-4, abs=1e-7)


@given(st.floats(0.3, 3), st.floats(1, 30), st.floats(0.03, 0.4))
def test_richer_guarantees_cost_more(account, years, volatility):
    def cost(**terms):
        policies = make_policies(account=account, years_left=years, **terms)
        return TABLES.value(policies, make_market(0.02, volatility)).guarantee_cost[0]

    plain, slack = cost(), 1e-4 * max(account, 1)
    assert cost(roll_up=0.02) >= plain - slack
    assert cost(ratchet=True) >= plain - slack
    assert cost(lapse=DYNAMIC_LAPSE) <= plain + slack
