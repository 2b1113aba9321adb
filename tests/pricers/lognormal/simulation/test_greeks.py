"""Simulated Greeks and ladders, against the fine-grid solver and full revaluation."""

from dataclasses import replace

import numpy as np
import pytest

from tests import fine_grid
from tests.builders import (
    DYNAMIC_LAPSE,
    SLOPED_RATES,
    a_moment_later,
    annuitants,
    make_market,
    make_policies,
)
from valuation.market import Bump, Market, VolatilityCurve, ZeroCurve
from valuation.pricers.lognormal.simulation import Simulation

BP = 1e-4
PARALLEL = [Bump(volatility=0.01), Bump(rates=ZeroCurve.of(BP))]
SEASONED = {
    "mortality": annuitants(),
    "lapse": DYNAMIC_LAPSE,
    "age": 71.3,
    "duration": 4.6,
    "years_left": 7.2,
    "account": 0.85,
    "base_fee": 0.015,
    "rider_fee": 0.01,
}
YEARLY = {"withdrawal_rate": 0.2, "withdrawal_balance": 1.0, "withdrawal_frequency": "yearly"}
CONTRACTS = {
    "ratchet": {"benefits": ("maturity", "death"), "ratchet": True, "roll_up": 0.02},
    "income": {"benefits": ("income",), "guaranteed_annuity_rate": 0.11},
    "days left": {"years_left": 3 / 365, "account": 1.01},
    "continuous": {"benefits": ("withdrawal",), "withdrawal_rate": 0.15, "withdrawal_balance": 1.0},
    "yearly": {"benefits": ("withdrawal",), **YEARLY, "account": 0.6},
}


@pytest.mark.parametrize("name", CONTRACTS)
def test_greeks_match_the_fine_grid(name):
    policy, market = make_policies(**SEASONED | CONTRACTS[name]), make_market(SLOPED_RATES, 0.2)
    prices = Simulation(paths=2**17).price(policy, market, PARALLEL)
    exact = fine_grid.solve_with_greeks(policy, market)

    def target(policy, market):
        return np.subtract(*fine_grid.solve(policy, market))

    now, step = exact.guarantee_cost - exact.fee_value, 0.03 * min(policy.years_left[0], 1) ** 0.5
    either = (target(policy.with_account(policy.account * (1 + s)), market) for s in (-step, step))
    later = target(a_moment_later(policy, 2e-4), market.rolled(2e-4))
    assert prices.slope * 0.01 == pytest.approx(exact.delta, rel=0.01, abs=0.1 * BP)
    assert prices.bumps[0, 0] == pytest.approx(exact.vega, rel=0.01, abs=0.2 * BP)
    assert prices.bumps[0, 1] == pytest.approx(exact.rho, rel=0.01, abs=0.02 * BP)
    assert prices.curvature == pytest.approx((sum(either) - 2 * now) / step**2, rel=0.1, abs=0.02)
    assert prices.decay == pytest.approx((later - now) / 2e-4, rel=0.02, abs=3 * BP)


def test_bumps_feel_the_date_on_which_a_ratcheting_balance_runs_out():
    """That date jumps by a year on some paths; a wide bump sees this, and a small one must too."""
    contract = {"benefits": ("withdrawal",), **YEARLY, "ratchet": True, "account": 1.5}
    policy, simulation = make_policies(**SEASONED | contract), Simulation(paths=2**15)
    down, up = (simulation.value(policy, make_market(r)).hedge_target for r in (0.02, 0.04))
    rho = simulation.price(policy, make_market(0.03), PARALLEL).bumps[:, 1]
    assert rho == pytest.approx((up - down) / 200, rel=0.05)


def test_buckets_add_up_and_each_matches_its_own_revaluation():
    volatilities = tuple(map(VolatilityCurve.of, [{1: 0.21, 5: 0.19}, 0.24, 0.05]))
    correlation = np.array([[1, 0.8, 0.1], [0.8, 1, 0], [0.1, 0, 1]])
    market = Market(ZeroCurve.of(SLOPED_RATES), ("a", "b", "c"), volatilities, correlation)
    contract = CONTRACTS["ratchet"] | {"years_left": np.array([2, 25, 12])}
    weights = [[0.5, 0.3, 0.2], [0.2, 0, 0.8], [0, 0, 1]]
    policies = make_policies(**SEASONED | contract, weights=weights, death_benefit_base=1.2)
    tenors = np.array([1.0, 5, 10, 30])
    bumps = [
        *PARALLEL,
        *(Bump(volatility=0.01 * each) for each in np.eye(3)),
        *(Bump(rates=ZeroCurve(tenors, BP * each)) for each in np.eye(4)),
    ]
    prices = Simulation().price(policies, market, bumps)
    assert prices.bumps[:, 2:5].sum(axis=1) == pytest.approx(prices.bumps[:, 0], rel=2e-3)
    assert prices.bumps[:, 5:].sum(axis=1) == pytest.approx(prices.bumps[:, 1], rel=2e-3)
    for bump, found in zip(bumps, prices.bumps.T, strict=True):
        moved = Simulation().value(policies, market.bumped(bump, 0.01)).hedge_target
        revalued = (moved - prices.values.hedge_target) / 0.01
        assert found == pytest.approx(revalued, rel=0.01, abs=0.02 * BP)


@pytest.mark.parametrize("sizes", [1, 3, 100])
@pytest.mark.parametrize(("volatility", "years"), [(0.2, 12), (0.05, 3), (0.006, 0.05)])
def test_a_ladder_matches_revaluation(volatility, years, sizes):
    contract = CONTRACTS["ratchet"] | {"years_left": years, "account": np.array([0.0, 0.8, 1.1])}
    policies, market = make_policies(**SEASONED | contract), make_market(0.03, volatility)
    factors = np.linspace([0.5, 0.0, 0.6], [1.5, 1.3, 1.6], sizes).T
    ladder = Simulation().ladder(policies, market, factors)
    for column in range(0, sizes, 7):
        shocked = policies.with_account(policies.account * factors[:, column])
        prices = Simulation().price(shocked, market, [])
        target = prices.values.hedge_target
        assert ladder.hedge_target[:, column] == pytest.approx(target, abs=2 * BP)
        assert ladder.slope[:, column] == pytest.approx(prices.slope, rel=0.03, abs=0.01)


def test_no_policies_give_no_rows():
    prices = Simulation().price(make_policies().take(slice(0)), make_market(), PARALLEL)
    assert prices.bumps.shape == (0, 2)


def test_theta_allows_for_partial_withdrawals_that_leave_premiums_whole():
    lapse = replace(DYNAMIC_LAPSE, partial_withdrawals=0.1)
    policy = make_policies(**SEASONED | {"lapse": lapse, "premium": 0.2, "roll_up": 0.03})
    simulation, market = Simulation(paths=2**16), make_market(SLOPED_RATES, 0.15)
    prices = simulation.price(policy, market, [])
    later = simulation.value(a_moment_later(policy, 0.01), market.rolled(0.01)).hedge_target
    assert prices.decay == pytest.approx((later - prices.values.hedge_target) / 0.01, abs=3 * BP)
