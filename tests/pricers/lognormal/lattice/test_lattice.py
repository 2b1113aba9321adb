"""The lattice against closed forms, the fine-grid oracle and its own invariants."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from tests import fine_grid
from tests.builders import DYNAMIC_LAPSE, a_moment_later, annuitants, make_market, make_policies
from tests.random_books import CONTRACTS, LINEAR_LAPSE, WORLDS, random_policies
from valuation.assumptions import LapseBasis
from valuation.market import Bump, ZeroCurve
from valuation.pricers.lognormal.lattice import Lattice
from valuation.pricers.lognormal.lattice.rules import Rules

BUMPS = [Bump(volatility=0.01), Bump(rates=ZeroCurve.of(1e-4))]
MARKET = WORLDS["ordinary"][0]


def basis_point(policies):
    return 1e-4 * np.maximum(policies.account, policies.benefit_base)


def measures(prices):
    """Cost, fees, delta, vega and rho, shape (policies, 5)."""
    values = prices.values
    return np.column_stack(
        [values.guarantee_cost, values.fee_value, prices.slope / 100, prices.bumps]
    )


def assert_within_limits(policies, got, exact):
    limits = np.abs(exact) * [0, 0, 0.01, 0.01, 0.01]
    limits += basis_point(policies)[:, None] * [1, 1, 0.2, 0.2, 0.02]
    shares = np.abs(got - exact) / limits
    assert shares.max() <= 1, (np.argwhere(~(shares <= 1)), shares.max())


def assert_matches_oracle(policies, market):
    ones = [policies.take(slice(row, row + 1)) for row in range(len(policies))]
    exact = np.array([fine_grid.solve_with_greeks(one, market) for one in ones])
    assert_within_limits(policies, measures(Lattice().price(policies, market, BUMPS)), exact)


@pytest.mark.parametrize("volatility", [0.006, 0.04, 0.2, 0.6])
@pytest.mark.parametrize("years", [3 / 365, 1, 30])
def test_a_plain_put_is_black_scholes(volatility, years):
    rate, charge, spread = 0.03, 0.01, volatility * np.sqrt(years)
    account = np.exp((charge - rate) * years + spread * np.linspace(-2, 2, 9))
    policies = make_policies(account=account, years_left=years, base_fee=charge)
    prices = Lattice().price(policies, make_market(rate, volatility), BUMPS)

    forward, strike = account * np.exp(-charge * years), np.exp(-rate * years)
    d1 = np.log(forward / strike) / spread + spread / 2
    bond, stock = strike * norm.cdf(spread - d1), forward * norm.cdf(-d1)
    bell = forward * norm.pdf(d1)
    exact = [bond - stock, 0 * d1, -stock / 100, bell * np.sqrt(years) / 100, -years * bond / 1e4]
    assert_within_limits(policies, measures(prices), np.column_stack(exact))
    assert prices.curvature == pytest.approx(bell / spread, rel=0.02)
    theta = rate * bond - charge * stock - bell * spread / (2 * years)
    assert prices.decay == pytest.approx(theta, rel=0.02, abs=1e-4)


def test_the_papers_section_9_example():
    lapse = LapseBasis((1 - np.exp(-0.03),), (1.0,), (1.0, 0.10 / 0.03))
    policies = make_policies(account=[0.5, 0.8, 1, 1.25, 2], lapse=lapse, rider_fee=0.01)
    values = Lattice().value(policies, make_market(0.03, 0.15))
    cost = [0.228698, 0.104847, 0.056096, 0.024654, 0.002912]
    fees = [4.08184, 6.08158, 6.81217, 7.79390, 12.14012]
    assert values.guarantee_cost == pytest.approx(cost, abs=3e-5)
    assert values.fee_value == pytest.approx(np.multiply(fees, 0.01), abs=3e-5)


@pytest.mark.parametrize("contract", CONTRACTS)
def test_every_contract_matches_the_fine_grid(contract):
    policies = random_policies(contract, DYNAMIC_LAPSE, 1, seed=list(CONTRACTS).index(contract))
    assert_matches_oracle(policies, MARKET)


@pytest.mark.parametrize("contract", CONTRACTS)
def test_random_books_meet_the_limits_against_a_finer_mesh(contract):
    policies = random_policies(contract, DYNAMIC_LAPSE, 60, seed=7)
    got, exact = (measures(Lattice(each).price(policies, MARKET, BUMPS)) for each in (1, 4))
    assert_within_limits(policies, got, exact)
    assert np.abs((got - exact)[:, :2].sum(axis=0)).max() < 0.1 * basis_point(policies).sum()


@pytest.mark.parametrize("world", ["harsh", "spike", "no_lapse", "high_rates"])
@pytest.mark.parametrize("contract", ["gmmb_gmdb", "gmmb_ratchet", "gmwb_roll_up"])
def test_other_markets_and_lapse_bases_meet_the_limits(world, contract):
    market, lapse = WORLDS[world]
    policies = random_policies(contract, lapse, 40, seed=11)
    got, exact = (measures(Lattice(each).price(policies, market, BUMPS)) for each in (1, 4))
    assert_within_limits(policies, got, exact)


@pytest.mark.parametrize("contract", CONTRACTS)
def test_whole_years_and_an_empty_account(contract):
    """Birthdays, anniversaries, stop ages and maturity all fall on the same dates."""
    benefits, terms = CONTRACTS[contract]
    policies = make_policies(
        benefits,
        mortality=annuitants(),
        lapse=DYNAMIC_LAPSE,
        age=[63.0, 73.0],
        duration=5.0,
        years_left=[57.0, 47.0] if "lifetime_withdrawal" in benefits else 10.0,
        account=[0.9, 0.0],
        withdrawal_balance=0.63 * ("withdrawal" in benefits),
        rider_fee=0.01,
        **terms,
    )
    market = make_market(0.03, 0.15)
    exact = [fine_grid.solve(policies.take([row]), market) for row in range(2)]
    values = Lattice().value(policies, market)
    got = np.column_stack([values.guarantee_cost, values.fee_value])
    assert got == pytest.approx(np.array(exact), abs=1e-4)


@pytest.mark.parametrize("contract", CONTRACTS)
def test_a_ladder_agrees_with_each_size_priced_alone(contract):
    policies = random_policies(contract, DYNAMIC_LAPSE, 30, seed=3)
    factors = np.tile([0.0, 0.55, 0.8, 0.97, 1.1, 1.45], (len(policies), 1))
    for sizes in (factors, factors[:, 1:]):
        ladder = Lattice().ladder(policies, MARKET, sizes)
        for column, factor in enumerate(sizes.T):
            moved = policies.with_account(policies.account * factor)
            alone, bp = Lattice(2).price(moved, MARKET, []), basis_point(moved)
            assert np.all(np.abs(ladder.hedge_target[:, column] - alone.values.hedge_target) < bp)
            error = np.abs(ladder.slope[:, column] - alone.slope)
            assert error.sum() < 0.01 * np.abs(alone.slope).sum() + 1e-6


@pytest.mark.parametrize("contract", ["gmmb_gmdb", "gmib", "gmab_ratchet", "gmwb", "glwb_yearly"])
def test_buckets_gamma_and_theta_agree_with_revaluation(contract):
    policies = random_policies(contract, DYNAMIC_LAPSE, 20, seed=5)
    bumps = [
        Bump(rates=ZeroCurve.of({1: 0.0, 5: 1e-4, 10: 0.0, 30: 0.0})),
        Bump(rates=ZeroCurve.of({5: 0.0, 10: 1e-4, 30: 0.0})),
        Bump(volatility=np.array([0.0, 0.01, 0.0, 0.0])),
    ]
    prices, fine = Lattice().price(policies, MARKET, bumps), Lattice(6)

    def target(policies, market=MARKET):
        return fine.value(policies, market).hedge_target.sum()

    for column, (bump, size) in enumerate(zip(bumps, (10, 10, 0.5), strict=True)):
        up, down = (target(policies, MARKET.bumped(bump, each)) for each in (size, -size))
        assert prices.bumps[:, column].sum() == pytest.approx((up - down) / (2 * size), rel=0.01)
    up, down = (
        fine.price(policies.with_account(policies.account * each), MARKET, []).slope.sum() / each
        for each in (1.002, 0.998)
    )
    assert prices.curvature.sum() == pytest.approx((up - down) / 0.004, rel=0.03)
    decay = (target(a_moment_later(policies, 1e-3), MARKET.rolled(1e-3)) - target(policies)) / 1e-3
    assert prices.decay.sum() == pytest.approx(decay, rel=0.03, abs=2e-3)


@pytest.mark.parametrize("contract", CONTRACTS)
def test_zero_amounts_give_finite_results(contract):
    policies = random_policies(contract, DYNAMIC_LAPSE, 3, seed=1)
    base = np.array([0.0, 0.0, 1.0])
    policies = replace(
        policies,
        account=np.array([0.0, 1.0, 1.0]),
        benefit_base=base,
        death_benefit_base=base,
        withdrawal_balance=np.zeros(3),
    )
    prices = Lattice().price(policies, MARKET, BUMPS)
    results = np.column_stack([measures(prices), prices.curvature, prices.decay])
    assert np.isfinite(results).all()
    assert results[0] == pytest.approx(0.0, abs=1e-12)


@pytest.mark.parametrize("account", [0.0, 0.8])
def test_a_death_benefit_needs_no_other_base(account):
    def cost(benefit_base):
        policies = make_policies(
            ("death",),
            mortality=annuitants(),
            account=account,
            benefit_base=benefit_base,
            death_benefit_base=1.0,
        )
        return Lattice().value(policies, make_market()).guarantee_cost

    assert cost(0.0) == pytest.approx(cost(1.0), abs=1e-5)


@pytest.mark.parametrize("contract", ["gmdb_ratchet", "gmab_ratchet", "glwb_ratchet"])
def test_a_base_of_zero_is_the_limit_of_small_ones(contract):
    policies = random_policies(contract, DYNAMIC_LAPSE, 4, seed=1)
    none, little = (
        Lattice().value(replace(policies, benefit_base=base, death_benefit_base=base), MARKET)
        for base in (np.zeros(4), np.full(4, 1e-4))
    )
    assert none.guarantee_cost == pytest.approx(little.guarantee_cost, abs=5e-5)
    assert none.guarantee_cost.max() > 0.005


def test_vega_counts_a_period_with_no_variance():
    market = make_market(0.02, {1: 0.2, 4: 0.1})
    prices = Lattice().price(make_policies(years_left=4.0), market, BUMPS)
    assert prices.bumps[0, 0] == pytest.approx(0.02 * norm.pdf(0.08 / 0.2 + 0.1), rel=0.01)


@given(st.sampled_from(list(CONTRACTS)), st.integers(0, 1000), st.floats(1e-3, 1e9))
def test_values_scale_with_the_amounts(contract, seed, scale):
    policies = random_policies(contract, DYNAMIC_LAPSE, 2, seed)
    names = ("account", "benefit_base", "death_benefit_base", "withdrawal_balance")
    scaled = replace(policies, **{name: getattr(policies, name) * scale for name in names})
    small, large = (measures(Lattice().price(each, MARKET, BUMPS)) for each in (policies, scaled))
    assert large / scale == pytest.approx(small, rel=1e-6, abs=1e-9)


@given(st.floats(0.3, 3), st.floats(0.5, 30), st.floats(0.006, 0.4))
def test_richer_guarantees_cost_more(account, years, volatility):
    def cost(**terms):
        policies = make_policies(account=account, years_left=years, **terms)
        return Lattice().value(policies, make_market(0.02, volatility)).guarantee_cost[0]

    plain, slack = cost(), 1e-4 * max(account, 1)
    assert cost(roll_up=0.02) >= plain - slack
    assert cost(ratchet=True) >= plain - slack
    assert cost(lapse=DYNAMIC_LAPSE) <= plain + slack


def test_a_policy_does_not_depend_on_its_batch():
    policies = random_policies("gmab_ratchet", DYNAMIC_LAPSE, 20, seed=2)
    together = measures(Lattice().price(policies, MARKET, BUMPS))
    backwards = measures(Lattice().price(policies.take(slice(None, 9, -1)), MARKET, BUMPS))
    assert backwards == pytest.approx(together[:9:-1], rel=1e-9, abs=1e-13)


def one_of(contract, world, seed, age):
    market, lapse = WORLDS[world]
    policies = random_policies(contract, lapse, 60, seed)
    (row,) = np.flatnonzero(np.abs(policies.age - age) < 0.01)
    return policies.take(slice(row, row + 1)), market


@pytest.mark.parametrize(
    ("contract", "world", "age"),
    [
        ("two_death_ratchet", "hard", 47.03),
        ("two_death_ratchet", "harsh", 47.14),
        ("two_gmwb_yearly", "linear", 79.82),
    ],
)
def test_a_second_state_that_steps_up_and_is_drawn_on(contract, world, age):
    policy, market = one_of(contract, world, 0, age)
    got, exact = (measures(Lattice(each).price(policy, market, BUMPS)) for each in (1, 3))
    assert_within_limits(policy, got, exact)


def test_many_close_levels_stay_within_their_table():
    policy, market = one_of("two_death_ratchet", "no_lapse", 1, 53.13)
    close = Lattice(2, Rules(drawn_ridge_spacing=0.05))
    got, exact = (measures(each.price(policy, market, BUMPS)) for each in (close, Lattice(3)))
    assert_within_limits(policy, got, exact)


def test_a_spent_balance_under_linear_lapse_is_finite():
    policies = random_policies("gmwb_monthly", LINEAR_LAPSE, 8, seed=1)
    values = Lattice().value(replace(policies, withdrawal_balance=np.zeros(8)), MARKET)
    assert values.guarantee_cost == pytest.approx(0.0, abs=1e-9)
    assert np.isfinite(values.fee_value).all()
