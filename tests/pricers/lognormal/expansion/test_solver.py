from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.builders import DYNAMIC_LAPSE, SLOPED_RATES, annuitants, make_market, make_policies
from valuation.assumptions import LapseBasis
from valuation.market import Bump, Market, VolatilityCurve, ZeroCurve
from valuation.numerics.cache import Cache
from valuation.pricers.lognormal.expansion import Expansion, tables
from valuation.pricers.lognormal.expansion.cohorts import Cohorts

EXPANSION = Expansion()
MARKET = make_market(SLOPED_RATES, 0.2)
TWO_INDICES = Market(
    MARKET.curve, ("large", "small"), tuple(map(VolatilityCurve.of, (0.2, 0.25))), np.eye(2)
)
STATIC_LAPSE = LapseBasis((0.02, 0.2, 0.05))
USUAL = {"mortality": annuitants(), "lapse": DYNAMIC_LAPSE, "duration": 9.5, "rider_fee": 0.01}


def book(benefits=("maturity", "death"), **given):
    return make_policies(benefits, **USUAL | given)


@pytest.mark.parametrize(
    "given",
    [
        {"ratchet": True},
        {"renewal_years": 5},
        {"premium": 0.1},
        {"benefits": ("income",), "guaranteed_annuity_rate": 0.05},
        {"benefits": ("withdrawal", "death"), "withdrawal_rate": 0.05, "withdrawal_balance": 1},
        {"years_left": 0.05},
        {"years_left": 51},
        {"duration": 6.99},
        {"roll_up": 0.05, "roll_up_stop_age": 50.01},
        {"account": 0},
        {"account": 10},
        {"benefit_base": 0},
        {"account": 0, "benefit_base": 0},
        {"death_benefit_base": 0},
        {"age": 119.99},
        {"lapse": LapseBasis((0.9,), (1.0,), (0.0, 10.0))},
        {"lapse": LapseBasis((0.05,), (0.01,), (1.0, 2.0))},
    ],
)
def test_what_it_declines(given):
    assert EXPANSION.accepts(book(), MARKET).all()
    assert not EXPANSION.accepts(book(**given), MARKET).any()


def test_one_table_serves_every_age_sex_term_and_amount(monkeypatch):
    random = np.random.default_rng(0)
    base = random.uniform(1e4, 1e6, 500)
    policies = book(
        age=random.uniform(40, 90, 500),
        female=random.integers(2, size=500),
        duration=random.uniform(8, 20, 500),
        years_left=random.uniform(0.2, 40, 500),
        benefit_base=base,
        account=base * random.uniform(0.5, 2, 500),
        fund_fee=0.004 * base / base,
    )
    assert len(list(Cohorts.of(policies).groups())) == 1
    build = Mock(wraps=tables._coefficients)
    monkeypatch.setattr(tables, "_coefficients", build)
    monkeypatch.setattr(tables, "_BUILT", Cache(megabytes=10))
    EXPANSION.value(policies.take(slice(250)), MARKET)
    EXPANSION.ladder(policies.take(slice(250, None)), MARKET, np.full((250, 3), 0.9))
    assert build.call_count == 1


def test_a_policy_is_priced_alike_alone_and_among_other_cohorts():
    policies = book(
        weights=[(1, 0), (0.3, 0.7), (1, 0), (0, 1)],
        duration=[9, 9, 12, 7.5],
        years_left=[3, 10, 25, 0.125],
        account=[0.7, 1, 1.3, 0.95],
    )
    together = EXPANSION.value(policies, TWO_INDICES).hedge_target
    alone = [EXPANSION.value(policies.take([i]), TWO_INDICES).hedge_target[0] for i in range(4)]
    assert together.tolist() == alone


def test_buckets_add_up_and_leave_the_values_as_they_are():
    policies = book(weights=(0.5, 0.5), years_left=[2.9, 3.1, 20])
    rates = [Bump(ZeroCurve(np.array([3.0, 7, 15]), row)) for row in 1e-4 * np.eye(3)]
    volatilities = [Bump(volatility=row) for row in 0.01 * np.eye(2)]
    whole = [Bump(ZeroCurve.of(1e-4)), Bump(volatility=0.01)]
    prices = EXPANSION.price(policies, TWO_INDICES, [*whole, *rates, *volatilities])
    assert prices.bumps[:, 2:5].sum(axis=1) == pytest.approx(prices.bumps[:, 0], rel=1e-3)
    assert prices.bumps[:, 5:].sum(axis=1) == pytest.approx(prices.bumps[:, 1], rel=1e-3)
    values = EXPANSION.value(policies, TWO_INDICES)
    assert prices.values.hedge_target.tolist() == values.hedge_target.tolist()


def test_a_ladder_is_the_price_at_each_size():
    policies, factors = book(account=[0.8, 1.2]), np.array([[0.5, 1, 1.4], [0.7, 1, 2]])
    ladder = EXPANSION.ladder(policies, MARKET, factors)
    for column, factor in enumerate(factors.T):
        prices = EXPANSION.price(policies.with_account(policies.account * factor), MARKET, [])
        assert ladder.hedge_target[:, column] == pytest.approx(prices.values.hedge_target)
        assert ladder.slope[:, column] == pytest.approx(prices.slope)


def test_a_ladder_that_leaves_the_table_is_refused():
    with pytest.raises(ValueError, match="not accurate"):
        EXPANSION.ladder(book(), MARKET, np.array([[1, 0.01]]))


def test_no_policies():
    none = book().take(slice(0))
    assert EXPANSION.accepts(none, MARKET).shape == (0,)
    assert EXPANSION.price(none, MARKET, [Bump(volatility=0.01)]).bumps.shape == (0, 1)


@given(st.floats(0.3, 3), st.floats(0.125, 50), st.floats(40, 85), st.floats(1e-3, 1e9))
def test_values_scale_with_the_amounts_and_cost_falls_with_the_account(account, years, age, scale):
    policies = book(account=[account, 1.1 * account], years_left=years, age=age)
    amounts = ("account", "benefit_base", "death_benefit_base")
    scaled = replace(policies, **{name: getattr(policies, name) * scale for name in amounts})
    values = EXPANSION.value(policies, MARKET)
    assert EXPANSION.value(scaled, MARKET).hedge_target / scale == pytest.approx(
        values.hedge_target
    )
    assert values.guarantee_cost[1] <= values.guarantee_cost[0] + 1e-6
