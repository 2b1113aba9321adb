"""Seasoned policies against a fine solve, revaluation and simulation."""

import numpy as np
import pytest

from tests.builders import SLOPED_RATES, make_market, make_policies
from tests.pricers.levy.cases import BOTH, make_model, random_book
from tests.pricers.levy.fine_solve import FineSolve, survival
from valuation.market import Bump, Market, VolatilityCurve, ZeroCurve
from valuation.pricers.levy.survival import log_survival

MARKET = make_market(SLOPED_RATES)
BP = 1e-4
BOUNDED = {"surrender": {"bound": 0.6, "sensitivity": 0.15}}
MOVING_RATES = {
    "rate_driver": {"alpha": 30, "beta": -5, "delta": 0.3},
    "rate_reversion": 0.15,
    "rate_loading": -0.3,
}
QUARTERLY = {"surrender": {"dates_a_year": 4}, "mortality": {"dates_a_year": 12}}


def errors_against_fine_solve(model, policies, **resolution):
    """In units of max(A, K), shape (policies, measures)."""
    values = model.value(policies, MARKET)
    ours = np.array([values.guarantee_cost, values.fee_value, *values.optional.values()]).T
    fine = [
        FineSolve(model, policies.take([row]), MARKET.curve, **resolution).values()
        for row in range(len(policies))
    ]
    return (ours - fine) / np.maximum(policies.account, policies.benefit_base)[:, None]


def test_random_seasoned_policies():
    errors = errors_against_fine_solve(make_model(), random_book(6, seed=5))
    assert np.abs(errors).max() < 0.2 * BP
    assert np.abs(errors[:, :2].mean(axis=0)).max() < 0.01 * BP


@pytest.mark.parametrize(
    ("changes", "given"),
    [
        ({}, {"account": [0.004, 0.06, 30.0]}),
        ({}, {"years_left": [0.02, 0.7, 1.9]}),
        ({}, {"duration": [0.9972, 3.0028, 7.0], "years_left": [4.0028, 4.0, 4.0]}),
        ({}, {"rider_fee": [0.0, 0.06, 0.2], "roll_up": [0.0, 0.05, 0.1]}),
        ({}, {"age": 60.0, "roll_up": 0.06, "roll_up_stop_age": [55.0, 61.3, 64.0]}),
        ({}, {"benefits": ("maturity",)}),
        ({}, {"benefits": ("death",), "age": 85.0}),
        ({"surrender": {"sensitivity": 0.0, "baseline": 0.08}}, {}),
        ({"surrender": {"sensitivity": 0.4, "initial_charge": 0.3}}, {"duration": 0.2}),
        ({"surrender": {"dates_a_year": 0.5}}, {}),
        (QUARTERLY, {"years_left": [0.6, 1.3, 2.2]}),
        (MOVING_RATES, {}),
        ({"equity_driver": {"alpha": 1.2, "beta": -0.6, "delta": 0.8}}, {}),
        ({"equity_scale": 0.04}, {}),
    ],
    ids=str,
)
def test_unusual_policies_and_parameters(changes, given):
    policies = random_book(3, longest=7, **given)
    assert np.abs(errors_against_fine_solve(make_model(**changes), policies)).max() < BP


def test_bounded_intensity_near_a_kink_just_before_a_surrender_date():
    policies = make_policies(duration=[0.99, 0.5], years_left=3.2, account=[0.53, 1.8])
    errors = errors_against_fine_solve(make_model(**BOUNDED), policies, nodes=4096, period=16.0)
    assert np.abs(errors).max() < BP


@pytest.mark.parametrize(
    "changes",
    [{}, {"reversion": 0.0195}, {"reversion": 1 / 12.1104}, {"reversion": 0, "improvement": 0}],
    ids=str,
)
def test_survival_has_no_poles(changes):
    law, times = make_model(mortality=changes).mortality, np.array([0.01, 7.0, 30.0])
    assert np.exp(log_survival(law, 55.0, times)) == pytest.approx(
        survival(law, 55, times), abs=1e-5
    )


@pytest.mark.parametrize(("changes", "count", "longest"), [({}, 40, 14), (BOUNDED, 4, 4)], ids=str)
def test_greeks_agree_with_revaluation(changes, count, longest):
    model, policies = make_model(**changes), random_book(count, seed=2, longest=longest)
    bumps = [
        Bump(volatility=0.01),
        Bump(rates=ZeroCurve.of(BP)),
        Bump(rates=ZeroCurve.of({1: 0, 2: BP, 10: 0}), volatility=0.001),
    ]

    def target(policies=policies, market=MARKET):
        return model.value(policies, market).hedge_target

    prices, now = model.price(policies, MARKET, bumps), target()
    down, up = (target(policies.with_account(policies.account * f)) for f in (0.998, 1.002))
    later = target(policies.a_moment_later(1e-5), MARKET.rolled(1e-5))
    assert prices.values.hedge_target == pytest.approx(now, abs=1e-12)
    assert prices.slope == pytest.approx((up - down) / 0.004, rel=1e-3, abs=1e-4)
    assert prices.curvature == pytest.approx((up - 2 * now + down) / 0.002**2, rel=1e-2, abs=1e-3)
    assert prices.decay == pytest.approx((later - now) / 1e-5, rel=1e-3, abs=1e-5)
    for bump, change in zip(bumps, prices.bumps.T, strict=True):
        down, up = (target(market=MARKET.bumped(bump, scale)) for scale in (-0.5, 0.5))
        assert change == pytest.approx(up - down, rel=5e-3, abs=0.02 * BP)


def test_vega_by_index_adds_up_and_agrees_with_revaluation():
    model = make_model()
    market = Market(MARKET.curve, ("a", "b"), (VolatilityCurve.of(0.2),) * 2, np.eye(2))
    policies = random_book(3, longest=6, weights=[[1.0, 0.0], [0.3, 0.7], [0.0, 0.0]])
    bumps = [Bump(volatility=0.01), *(Bump(volatility=each) for each in 0.01 * np.eye(2))]
    total, first, second = model.price(policies, market, bumps).bumps.T
    assert first + second == pytest.approx(total)
    assert first / total == pytest.approx([1.0, 0.3, 0.5])
    down, up = (model.value(policies, market.bumped(bumps[1], s)).hedge_target for s in (-0.5, 0.5))
    assert first == pytest.approx(up - down, rel=5e-3)


def test_ladder_agrees_with_revaluation():
    model, policies = make_model(), random_book(40, seed=3, longest=6)
    factors = np.random.default_rng(0).uniform(0.4, 1.7, (40, 8))
    factors[:, 2], factors[:, 5], factors[:, 6] = 1.0, 0.0, factors[:, 0]
    each = policies.take(np.repeat(np.arange(40), 8))
    exact = model.price(each.with_account(each.account * factors.ravel()), MARKET, [])
    ladder = model.ladder(policies, MARKET, factors)
    assert ladder.hedge_target.ravel() == pytest.approx(exact.values.hedge_target, abs=0.3 * BP)
    assert ladder.hedge_target[:, 2] == pytest.approx(exact.values.hedge_target[2::8], abs=1e-12)
    assert ladder.slope.ravel() == pytest.approx(exact.slope, abs=10 * BP)
    few = model.ladder(policies, MARKET, factors[:, 3:6])
    for ours, priced in ((few.hedge_target, exact.values.hedge_target), (few.slope, exact.slope)):
        assert ours == pytest.approx(priced.reshape(40, 8)[:, 3:6], abs=1e-12)


@pytest.mark.parametrize("changes", [{}, BOUNDED, MOVING_RATES | QUARTERLY], ids=str)
def test_simulation_agrees_on_seasoned_policies(changes):
    model = make_model(**changes)
    policies = random_book(3, years_left=[0.4, 2.9, 3.6], account=[1.0, 0.7, 1.4], age=75.0)
    values = model.value(policies, MARKET)
    estimates = model.simulate(policies, MARKET, paths=20_000, seed=1)
    assert estimates.guarantee_cost_error.max() < 20 * BP
    for name in ("guarantee_cost", "fee_value"):
        gap = np.abs(getattr(estimates, name) - getattr(values, name))
        assert (gap < 4 * getattr(estimates, f"{name}_error") + 0.02 * BP).all()


def test_standard_errors_match_the_scatter_between_seeds():
    model, policy = make_model(), make_policies(BOTH, years_left=4.5, duration=0.7, rider_fee=0.01)
    runs = [model.simulate(policy, MARKET, paths=500, seed=seed) for seed in range(40)]
    for name in ("guarantee_cost", "fee_value"):
        scatter = np.std([getattr(run, name) for run in runs], ddof=1)
        reported = np.mean([getattr(run, f"{name}_error") for run in runs])
        assert 0.7 < scatter / reported < 1.4
    again = model.simulate(policy, MARKET, paths=500, seed=0)
    assert again.guarantee_cost == runs[0].guarantee_cost
