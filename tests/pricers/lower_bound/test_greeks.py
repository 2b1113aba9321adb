"""Derivatives, ladders and later months against plain revaluation."""

import numpy as np
import pytest

from tests.builders import make_market, make_policies
from tests.pricers.lower_bound.books import BOTH, MARKET, MODEL, seasoned, size
from valuation.market import Bump, ZeroCurve
from valuation.pricers.lower_bound.projection import advanced, monthly_targets, premiums_paid
from valuation.pricers.lower_bound.schedule import savings_premium

BUMPS = [
    Bump(ZeroCurve.of(1e-4)),
    Bump(ZeroCurve.of({1: 0, 3: 1e-4, 12: 0, 40: 0})),
    Bump(volatility=0.01),
    Bump(volatility=np.array([0, 0.01, 0])),
    Bump(ZeroCurve.of(-1e-4), np.array([0.01, 0, 0])),
]


def target(policies, market=MARKET):
    return MODEL.value(policies, market).hedge_target


def assert_close(found, expected, policies, bp):
    miss = np.abs(found - expected) - 1e-4 * np.abs(expected)
    assert np.max(miss / size(policies)) < bp * 1e-4


@pytest.fixture(params=[("maturity",), ("death",), BOTH], ids="+".join)
def policies(request):
    return seasoned(60, request.param)


def test_delta_and_gamma(policies):
    prices, step = MODEL.price(policies, MARKET, []), 1e-4
    down, up = (target(policies.with_account(policies.account * (1 + s))) for s in (-step, step))
    assert_close(prices.slope, (up - down) / (2 * step), policies, 0.01)
    assert_close(prices.curvature, (up - 2 * target(policies) + down) / step**2, policies, 5)


def test_theta(policies):
    later = target(policies.aged(1e-6), MARKET.rolled(1e-6))
    assert_close(
        MODEL.price(policies, MARKET, []).decay, (later - target(policies)) / 1e-6, policies, 0.02
    )


def test_theta_on_a_birthday_anniversary_and_premium_date():
    policies = seasoned(20, age=60.0, duration=4.0, years_left=np.arange(1.0, 21))
    later = target(policies.aged(1e-6), MARKET.rolled(1e-6))
    assert_close(
        MODEL.price(policies, MARKET, []).decay, (later - target(policies)) / 1e-6, policies, 0.02
    )


def test_bumps(policies):
    for found, bump in zip(MODEL.price(policies, MARKET, BUMPS).bumps.T, BUMPS, strict=True):
        down, up = (target(policies, MARKET.bumped(bump, s)) for s in (-1e-3, 1e-3))
        assert_close(found, (up - down) / 2e-3, policies, 1e-3)


@pytest.mark.parametrize(("name", "move"), [("gamma_up", 0.01), ("gamma_down", -0.01)])
def test_one_sided_gammas(name, move):
    policies = seasoned(30, weights=(1, 0, 0), years_left=np.linspace(2, 20, 30))
    prices = MODEL.price(policies, MARKET, [])
    moved = MODEL.price(policies.with_account(policies.account * (1 + move)), MARKET, [])
    expected = (moved.slope / (1 + move) - prices.slope) / move * 0.01**2
    np.testing.assert_allclose(prices.values.optional[name], expected, rtol=1e-6)
    np.testing.assert_allclose(expected, prices.curvature * 0.01**2, rtol=0.05)


@pytest.mark.parametrize(
    "factors",
    [
        np.ones(1),
        np.array([1.2, 0.7]),
        np.linspace(0.5, 1.5, 60),
        np.concatenate([np.geomspace(50, 0.02, 50), [0, 0, 1, 1, 1, 1]]),
    ],
    ids=["one", "two", "narrow", "wide, unordered and repeated"],
)
def test_ladder(factors):
    policies = seasoned(40, years_left=np.geomspace(1 / 365, 30, 40))
    ladder = MODEL.ladder(policies, MARKET, np.tile(factors, (40, 1)))
    copies = policies.take(np.repeat(np.arange(40), len(factors)))
    copies = copies.with_account(copies.account * np.tile(factors, 40))
    exact = MODEL.price(copies, MARKET, [])
    miss = np.abs(ladder.hedge_target.ravel() - exact.values.hedge_target) / size(copies)
    assert miss.max() < 0.2e-4
    assert_close(0.01 * ladder.slope.ravel(), 0.01 * exact.slope, copies, 0.1)


def test_advancing_credits_premiums_and_rolls_them_up():
    policies = make_policies(
        benefit_base=10, premium=1, premium_frequency=2, premium_credit=0.5, roll_up=0.21
    )
    assert advanced(policies, 1.0).benefit_base == pytest.approx(12.1 + 0.55 + 0.5)
    assert advanced(policies, 0.0).benefit_base == pytest.approx(10)


def test_monthly_targets_are_those_of_the_policy_then():
    market = make_market(0.05, 0.2)
    policies = make_policies(
        account=100, benefit_base=100, premium=100, years_left=np.array([2, 3])
    )
    accounts = np.zeros((2, 31, 1)) + np.linspace(100, 500, 5)
    found = monthly_targets(policies, market, accounts).in_force
    then = make_policies(
        account=accounts[1, 30], benefit_base=300, premium=100, duration=2.5, years_left=0.5
    )
    prices = MODEL.price(then, market, [])
    np.testing.assert_allclose(found.hedge_target[1, 30], prices.values.hedge_target, atol=1e-3)
    np.testing.assert_allclose(found.slope[1, 30], prices.slope, atol=0.1)
    assert found.hedge_target[0, 23].any()
    assert not found.hedge_target[0, 24:].any()


def test_without_volatility_monthly_targets_add_up_to_todays():
    """Today's target is the later ones, of survivors and of unsettled deaths."""
    market, month = make_market({1: 0.01, 5: 0.03}, 0.0), 7
    policies = seasoned(
        20, weights=(1.0,), duration=3.25, years_left=6.0, age=85.5, lapse=None, rider_fee=0.0
    )
    years, charge = month / 12, policies.charge
    times, paid = premiums_paid(policies, years)
    deposits = paid * market.curve.discount(times) * np.exp(charge[:, None] * times)
    account = policies.account + savings_premium(policies) * deposits.sum(axis=1)
    account *= np.exp(-charge * years) / market.curve.discount(years)

    found = monthly_targets(policies, market, np.zeros((1, month + 1, 1)) + account[:, None, None])
    alive = policies.lives.survival(np.full(20, years))
    survivors, deaths = (
        each.hedge_target[:, month, 0] for each in (found.in_force, found.awaiting)
    )
    expected = market.curve.discount(years) * (alive * survivors + (1 - alive) * deaths)
    np.testing.assert_allclose(target(policies, market), expected, rtol=1e-9, atol=1e-8)
