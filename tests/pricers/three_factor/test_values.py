"""Values against closed forms, a second method and invariants."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import exprel

from tests import closed_forms
from tests.builders import annuitants, make_market, make_policies
from tests.pricers.three_factor import oracle
from tests.pricers.three_factor.cases import (
    FITTED,
    MARKET,
    PAPER_MARKET,
    make_model,
    paper_policy,
    seasoned_book,
)
from valuation.market import Bump, ZeroCurve

BP = 1e-4
NO_EXITS = {
    "mortality": {"initial": 0, "volatility": 0},
    "lapse": {"initial": 0, "level": 0, "rate_sensitivity": 0, "volatility": 0},
}
SEEDS = st.integers(0, 10_000)


def test_pure_endowment_without_exits_is_the_vasicek_bond():
    years = np.array([1 / 365, 0.7, 15, 60])
    a, b, sigma, rate = 0.15, 0.045, 0.03, 0.01
    duration = (1 - np.exp(-a * years)) / a  # equation 2.2
    drift = (b - sigma**2 / (2 * a**2)) * (duration - years) - sigma**2 * duration**2 / (4 * a)
    model = make_model(interest={"initial": rate}, **NO_EXITS)
    endowment = model.pure_endowment(make_policies(years_left=years), PAPER_MARKET)
    assert endowment == pytest.approx(np.exp(drift - duration * rate), rel=1e-9)


@pytest.mark.parametrize("reversion", [0, 0.15, 5])
def test_fitted_short_rate_gives_back_the_curve(reversion):
    years = np.array([0.1, 1, 3.3, 10, 45])
    model = make_model(interest=FITTED | {"reversion": reversion}, **NO_EXITS)
    endowment = model.pure_endowment(make_policies(years_left=years), MARKET)
    assert endowment == pytest.approx(MARKET.curve.discount(years), rel=1e-9)


def test_fitting_to_the_vasicek_curve_gives_the_vasicek_values():
    tenors, rates = np.arange(1, 31 * 24) / 24, {"initial": 0.01}
    bonds = make_model(interest=rates, **NO_EXITS).pure_endowment(
        make_policies(years_left=tenors), MARKET
    )
    market, book = (
        replace(MARKET, curve=ZeroCurve(tenors, -np.log(bonds) / tenors)),
        seasoned_book(30),
    )
    own, fitted = (make_model(interest=each).value(book, market) for each in (rates, FITTED))
    assert fitted.guarantee_cost == pytest.approx(own.guarantee_cost, abs=0.02 * BP * 100)
    assert fitted.fee_value == pytest.approx(own.fee_value, abs=0.02 * BP * 100)


def test_steady_rates_and_no_exits_give_black_scholes_with_independent_renewals():
    def put(years):
        return closed_forms.put(1.0, years, 0.03, 0.01, 0.2)

    model = make_model(interest=FITTED | {"volatility": 0}, **NO_EXITS)
    policies = make_policies(years_left=22, rider_fee=0.01, renewal_years=np.array([0, 2]))
    values = model.value(policies, make_market(0.03, 0.2))
    accounts = np.sum((put(2) + np.exp(-0.02)) ** np.arange(11))
    assert values.guarantee_cost == pytest.approx([put(22), put(2) * accounts], rel=1e-10)
    fees = [-np.expm1(-0.22), -np.expm1(-0.02) * accounts]
    assert values.fee_value == pytest.approx(fees, rel=1e-10)


@pytest.mark.parametrize("renewal_years", [0, 1, 3, 5, 10])
@pytest.mark.parametrize("force", [0.005, 0.1, 0.6])
def test_fees_without_any_volatility_are_a_plain_integral(force, renewal_years):
    model = make_model(
        interest={"volatility": 0},
        mortality={"initial": force, "volatility": 0},
        lapse={"initial": 0.1, "level": 0.1, "rate_sensitivity": 0, "volatility": 0},
    )
    policy = make_policies(
        years_left=40, duration=0.9 * renewal_years, rider_fee=0.03, renewal_years=renewal_years
    )
    values = model.value(policy, make_market(volatility=0.0))
    annuity, _ = quad(lambda t: np.exp(-0.13 * t - force * t * exprel(0.1 * t)), 0, 40)
    assert values.guarantee_cost == 0
    assert values.fee_value == pytest.approx(0.03 * annuity, abs=0.05 * BP)


@pytest.mark.parametrize(
    ("changes", "volatility", "interval"),
    [
        ({}, 0.2, 2),
        ({}, 0.006, 1),
        ({"lapse": {"reversion": 0.15}}, 0.04, 2),
        ({"interest": {"reversion": 0, "volatility": 0.015}, "lapse": {"reversion": 0}}, 0.006, 2),
        ({"interest": {"reversion": 2, "initial": -0.01}, "mortality": {"growth": 0}}, 0.0, 1),
    ],
)
def test_ten_renewals_agree_with_direct_integration(changes, volatility, interval):
    model, dates = make_model(**changes), [*(0.3 + interval * np.arange(10)), 9 * interval + 0.9]
    policy = paper_policy(
        account=0.98, duration=interval - 0.3, years_left=dates[-1], renewal_years=interval
    )
    expected = oracle.guarantee_cost(
        model, dates, volatility=volatility, account=0.98, charge=0.01, roll_up_force=0.05
    )
    cost = model.value(policy, make_market(volatility=volatility)).guarantee_cost
    assert cost == pytest.approx(expected, abs=0.5 * BP)


def test_empty_account_is_a_pure_endowment_and_pays_fees_only_once_topped_up():
    model = make_model()
    empty = paper_policy(account=0.0, rider_fee=0.01, renewal_years=np.array([0, 5]))
    values = model.value(empty, PAPER_MARKET)
    endowment = model.pure_endowment(empty, PAPER_MARKET)[0]
    assert values.guarantee_cost[0] == pytest.approx(np.exp(0.05 * 15) * endowment)
    assert values.fee_value[0] == 0 < values.fee_value[1]


def test_no_guarantee_costs_nothing_until_a_renewal_sets_one():
    policies = paper_policy(
        benefit_base=0.0, account=np.array([1, 1, 0]), renewal_years=np.array([0, 5, 5])
    )
    gmmb, gmab, nothing = make_model().value(policies, PAPER_MARKET).guarantee_cost
    assert (gmmb, nothing) == pytest.approx((0, 0), abs=1e-300)
    small = replace(policies, benefit_base=np.full(3, 1e-3))
    assert gmab == pytest.approx(make_model().value(small, PAPER_MARKET).guarantee_cost[1])


def test_renewals_today_and_at_maturity_do_not_count():
    model = make_model()
    policies = paper_policy(
        duration=5 - 1e-12, years_left=5 + 2e-12, account=0.7, renewal_years=np.array([0, 5, 1])
    )
    gmmb, gmab, _ = model.value(policies, PAPER_MARKET).guarantee_cost
    assert gmab == gmmb
    assert list(model.methods(policies, PAPER_MARKET)) == ["closed_form", "closed_form", "hermite"]


def test_a_table_gives_the_initial_force_by_age_and_sex():
    table = annuitants()
    policies = paper_policy(mortality=table, age=67.8, female=np.array([0, 1]), renewal_years=5)
    costs = make_model().value(policies, PAPER_MARKET).guarantee_cost
    for cost, rate in zip(costs, (table.male[67], table.female[67]), strict=True):
        model = make_model(mortality={"initial": -np.log1p(-rate)})
        expected = model.value(paper_policy(renewal_years=5), PAPER_MARKET).guarantee_cost
        assert cost == pytest.approx(expected[0], rel=1e-12)


def test_a_rate_shock_moves_a_short_rate_that_is_not_fitted():
    book, shocked = seasoned_book(20), MARKET.bumped(Bump(rates=ZeroCurve.of(0.01)))
    moved = make_model(interest={"initial": 0.055, "level": 0.055}).value(book, MARKET)
    assert make_model().value(book, shocked).hedge_target == pytest.approx(moved.hedge_target)


@given(SEEDS, st.floats(1e-3, 1e7))
def test_values_scale_with_money(seed, scale):
    model, book = make_model(), seasoned_book(6, seed)
    scaled = replace(book, account=book.account * scale, benefit_base=book.benefit_base * scale)
    expected = model.value(book, MARKET).hedge_target
    assert model.value(scaled, MARKET).hedge_target / scale == pytest.approx(expected, abs=1e-9)


@given(SEEDS)
def test_a_larger_guarantee_costs_more_and_earns_no_less(seed):
    model, book = make_model(interest=FITTED), seasoned_book(6, seed)
    low = model.value(book, MARKET)
    high = model.value(replace(book, benefit_base=book.benefit_base * 1.1), MARKET)
    # A base far below the account is replaced at the first renewal, so the two can be equal.
    assert (high.guarantee_cost >= low.guarantee_cost * (1 - 1e-12)).all()
    assert (low.guarantee_cost >= 0).all()
    assert (high.fee_value >= low.fee_value - 1e-9).all() and (low.fee_value > 0).all()
