"""Derivatives, ladders and later months against plain revaluation."""

import numpy as np
import pytest

from tests.pricers.lower_bound.books import BOTH, MARKET, MODEL, seasoned, size
from valuation.market import Bump, ZeroCurve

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
    later = target(policies.a_moment_later(1e-6), MARKET.rolled(1e-6))
    assert_close(
        MODEL.price(policies, MARKET, []).decay, (later - target(policies)) / 1e-6, policies, 0.02
    )


def test_theta_on_a_birthday_anniversary_and_premium_date():
    policies = seasoned(20, age=60.0, duration=4.0, years_left=np.arange(1.0, 21))
    later = target(policies.a_moment_later(1e-6), MARKET.rolled(1e-6))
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
