"""The simulated dynamics against the analytic values."""

import numpy as np
import pytest

from tests.builders import make_market
from tests.pricers.three_factor.cases import (
    FITTED,
    MARKET,
    make_model,
    paper_policy,
    seasoned_book,
)
from valuation.market import Bump, ZeroCurve

PERFECT = {"interest_mortality": -1, "interest_lapse": 1, "mortality_lapse": -1}
SHOCKED = MARKET.bumped(Bump(rates=ZeroCurve.of({2: 0.02, 10: -0.005}), volatility=0.02))


def assert_agrees(model, policies, market, paths):
    values = model.value(policies, market)
    simulated = model.simulate(policies, market, paths=paths, seed=1)
    for name in ("guarantee_cost", "fee_value"):
        allowed = 4 * getattr(simulated, f"{name}_error") + 1e-6 * policies.benefit_base
        assert (abs(getattr(values, name) - getattr(simulated, name)) <= allowed).all(), name


@pytest.mark.parametrize(
    ("changes", "market"),
    [
        ({"interest": {"initial": 0.01}, "lapse": {"reversion": 0.15}}, SHOCKED),
        ({"interest": FITTED, "lapse": {"rate_sensitivity": 2}, "correlation": PERFECT}, MARKET),
        ({"interest": FITTED | {"reversion": 0, "volatility": 0.01}}, MARKET),
    ],
)
def test_seasoned_policies(changes, market):
    book = seasoned_book(8, renewal_years=np.tile([0, 5, 1, 3], 2))
    book = book.with_account(np.where(np.arange(8) == 5, 0.0, book.account))
    assert_agrees(make_model(**changes), book, market, paths=20_000)


def test_a_money_fund_a_month_from_maturity_has_no_step_bias():
    policy = paper_policy(years_left=1 / 12, roll_up=0.035, rider_fee=0.01)
    assert_agrees(make_model(), policy, make_market(volatility=0.006), paths=1_000_000)


def test_steps_alone_lose_under_a_third_of_a_basis_point():
    model = make_model(**{name: {"volatility": 0} for name in ("interest", "mortality", "lapse")})
    book = seasoned_book(40, weights=[1.0])
    market = make_market(volatility=0.0)
    values, simulated = model.value(book, market), model.simulate(book, market, paths=2, seed=0)
    assert simulated.guarantee_cost == pytest.approx(values.guarantee_cost, abs=100 * 0.33e-4)
    assert simulated.fee_value == pytest.approx(values.fee_value, abs=100 * 0.33e-4)


def test_estimates_depend_on_the_seed_and_not_on_the_batch():
    model, book = make_model(), seasoned_book(4)
    whole = model.simulate(book, MARKET, paths=200, seed=3)
    alone, other = (model.simulate(book.take([1]), MARKET, paths=200, seed=each) for each in (3, 4))
    assert alone.guarantee_cost[0] == pytest.approx(whole.guarantee_cost[1], rel=1e-12)
    assert other.guarantee_cost[0] != pytest.approx(whole.guarantee_cost[1], rel=1e-6)


def test_standard_errors_match_the_scatter_between_seeds():
    policy = seasoned_book(1, years_left=2.0, account=100.0, weights=[1, 0, 0])
    runs = [make_model().simulate(policy, MARKET, paths=500, seed=seed) for seed in range(100)]
    for name in ("guarantee_cost", "fee_value"):
        scatter = np.std([getattr(each, name) for each in runs])
        assert getattr(runs[0], f"{name}_error")[0] == pytest.approx(scatter, rel=0.25)
