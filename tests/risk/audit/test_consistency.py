from dataclasses import replace

import numpy as np
import pytest

from tests.random_books import WORLDS
from valuation.market import Bump, ShortRate, ZeroCurve
from valuation.risk.audit.consistency import Moments, check_paths
from valuation.risk.reserves.generators import generate

MARKET = WORLDS["ordinary"][0]
RATE = ShortRate(0.05, 0.01, {MARKET.indices[2]: -0.7})


def failures(market=MARKET, kind="hull-white", made=RATE, tested=RATE, count=1000, seed=0):
    pages = generate(market, kind, scenarios=count, months=150, seed=seed, rate=made)
    tests = check_paths(pages, 150, MARKET, tested)
    assert tests["allowed"].notna().all() and tests["years"].max() == 12.5
    return set(tests["test"][~tests["passes"]])


@pytest.mark.parametrize("count", [30, 1000])
@pytest.mark.parametrize("seed", range(3))
def test_right_paths_pass(count, seed):
    assert not failures(count=count, seed=seed)
    assert not failures(kind="risk-neutral", tested=None, count=count, seed=seed)


def test_each_fault_fails_its_own_test():
    higher = MARKET.bumped(Bump(rates=ZeroCurve.of(0.002)))
    assert failures(higher) == {"discounted bond"}
    assert failures(higher, "risk-neutral", tested=None) == {"discounted index"}
    assert failures(MARKET.bumped(Bump(volatility=np.array([0.005, 0, 0, 0])))) == {"volatility"}
    assert failures(replace(MARKET, correlation=np.eye(4))) == {"correlation"}
    assert failures(made=replace(RATE, correlation=0.0)) == {"implied volatility"}
    rates = {"bond volatility", "implied volatility"}
    assert failures(made=replace(RATE, volatility=0.012)) == rates
    assert failures(tested=None) == failures(kind="risk-neutral") == rates
    assert "discounted index" in failures(kind="two-regime", tested=None)


def test_moments_by_pages_are_those_of_the_whole():
    values, moments = 1e6 + np.random.default_rng(0).normal(size=(100, 3)) * 1e-3, Moments()
    for page in np.split(values, [1, 40]):
        moments.add(page)
    np.testing.assert_allclose(moments.mean, values.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(moments.error, values.std(axis=0, ddof=1) / 10, rtol=1e-6)
