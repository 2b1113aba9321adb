"""Properties, limits and refusals."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from tests.builders import make_market, make_policies
from tests.pricers.levy.cases import BOTH, make_model, random_book
from valuation.contracts import Terms
from valuation.errors import InputError
from valuation.market import Bump, Market, ZeroCurve

MODEL, MARKET = make_model(), make_market()
BUMPS = [Bump(volatility=0.01), Bump(rates=ZeroCurve.of(1e-4))]
contracts = st.fixed_dictionaries(
    {
        "age": st.floats(20, 95),
        "duration": st.floats(0, 20),
        "years_left": st.floats(0.003, 7),
        "account": st.floats(0, 5),
    }
)


def everything(prices):
    values = prices.values
    measures = [values.guarantee_cost, values.fee_value, *values.optional.values()]
    return np.array([*measures, prices.slope, prices.curvature, prices.decay, *prices.bumps.T])


@given(contracts, st.floats(0.01, 1e7))
def test_values_scale_with_the_amounts(contract, size):
    sizes = np.array([1, size])
    contract |= {"account": contract["account"] * sizes, "benefit_base": sizes}
    figures = everything(
        MODEL.price(make_policies(BOTH, rider_fee=0.01, **contract), MARKET, BUMPS)
    )
    assert figures[:, 1] / size == pytest.approx(figures[:, 0], rel=1e-6, abs=1e-7)


@given(contracts, st.floats(0, 0.05))
def test_without_a_surrender_charge_the_account_is_all_paid_out(contract, fee):
    model = make_model(surrender={"initial_charge": 0.0})
    values = model.value(make_policies(BOTH, rider_fee=fee, **contract), MARKET)
    paid = sum(values.optional.values()) - values.guarantee_cost + values.fee_value
    assert paid == pytest.approx(contract["account"], abs=1e-10)


@given(contracts)
def test_cost_rises_with_the_death_base_and_falls_with_surrender(contract):
    policies = make_policies(BOTH, death_benefit_base=[0.0, 1.0, 1.5], **contract)
    cost = MODEL.value(policies, MARKET).guarantee_cost
    keener = make_model(surrender={"sensitivity": 0.2}).value(policies, MARKET).guarantee_cost
    assert (cost >= 0).all()
    assert (np.diff(cost) >= -1e-9).all()  # far out of the money they differ by rounding alone
    assert (keener <= cost + 1e-5).all()


def test_a_result_does_not_depend_on_the_batch():
    policies = random_book(300, longest=12)
    together = everything(MODEL.price(policies, MARKET, BUMPS))
    for row in (0, 17, 299):
        alone = everything(MODEL.price(policies.take([row]), MARKET, BUMPS))
        assert alone[:, 0] == pytest.approx(together[:, row], abs=1e-9)


def test_an_empty_account_leaves_on_its_first_surrender_date_unless_the_intensity_is_bounded():
    policy = make_policies(account=0.0, years_left=3.5, duration=0.5, age=0.0)
    lasting = {"mortality": {"modal_age": 500}}
    assert make_model(**lasting).value(policy, MARKET).guarantee_cost == pytest.approx(0, abs=1e-9)
    bounded = make_model(surrender={"bound": 2.0}, **lasting)
    assert bounded.value(policy, MARKET).guarantee_cost == pytest.approx(np.exp(-0.03 * 3.5))


def test_a_distant_bound_changes_nothing():
    policies = random_book(3, longest=5)
    bounded = make_model(surrender={"bound": 5.0}).price(policies, MARKET, BUMPS)
    plain = MODEL.price(policies, MARKET, BUMPS)
    assert bounded.values.hedge_target == pytest.approx(plain.values.hedge_target, abs=2e-5)


def test_extreme_policies_give_finite_figures():
    policies = make_policies(
        BOTH,
        account=[0, 1e-9, 1e9, 1, 0, 1],
        benefit_base=[1, 1, 1, 0, 0, 1],
        years_left=[8, 8, 8, 8, 8, 0.0027],
        rider_fee=0.01,
    )
    assert np.isfinite(everything(MODEL.price(policies, MARKET, BUMPS))).all()
    assert MODEL.price(policies.take(slice(0)), MARKET, BUMPS).bumps.shape == (0, 2)


def test_a_day_lost_to_a_leap_year_adds_no_surrender_date():
    values = MODEL.value(make_policies(years_left=[4.0 - 0.002, 4.0, 4.0 + 0.002]), MARKET)
    assert np.ptp(values.optional["surrender_benefit"]) < 1e-4


def test_a_volatility_shock_moves_the_equity_scale_even_with_no_indices():
    market = Market(MARKET.curve, (), (), np.eye(0))
    policies = replace(random_book(3, longest=6), weights=np.empty((3, 0)))
    scale = MODEL.equity_scale * (1 + 0.05 / MODEL.equity_volatility)
    shocked = MODEL.value(policies, market.bumped(Bump(volatility=0.05)))
    rescaled = make_model(equity_scale=scale).value(policies, market)
    assert shocked.guarantee_cost == pytest.approx(rescaled.guarantee_cost)
    assert shocked.guarantee_cost != pytest.approx(MODEL.value(policies, market).guarantee_cost)


def test_the_papers_equity_volatility_and_where_a_shock_stops():
    assert MODEL.equity_volatility == pytest.approx(0.245, abs=5e-4)
    policy = make_policies(years_left=0.5)
    lowest = make_model(equity_scale=MODEL.equity_scale * 0.01 / MODEL.equity_volatility)
    shocked = MODEL.value(policy, MARKET.bumped(Bump(volatility=-0.5)))
    assert shocked.guarantee_cost == pytest.approx(lowest.value(policy, MARKET).guarantee_cost)


def test_vega_is_negative_deep_in_the_money():
    deep, level = MODEL.price(make_policies(BOTH, account=[0.3, 1.0]), MARKET, BUMPS).bumps[:, 0]
    assert deep < 0 < level


def test_a_shock_out_of_the_strip_is_refused():
    with pytest.raises(InputError, match=r"equity_scale .* strip"):
        make_model(equity_scale=7.8).value(make_policies(), MARKET.bumped(Bump(volatility=0.2)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equity_scale": 8.0}, "equity_scale = 8 is outside the strip of equity_driver"),
        ({"rate_loading": -0.25}, "rate_loading = -0.25 is outside the strip of rate_driver"),
        ({"rate_driver": {"beta": -4.0}}, "beta = -4 must lie between"),
        ({"surrender": {"dates_a_year": 4}}, "mortality.dates_a_year = 2 must be a whole multiple"),
    ],
)
def test_bad_parameters_are_refused_by_name(changes, message):
    with pytest.raises(ValidationError, match=message):
        make_model(**changes)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"rate_driver": {"beta": 3.8}, "rate_reversion": 0.02}, "rate_reversion"),
        ({"mortality": {"volatility": 2.0}}, "mortality.volatility"),
    ],
)
def test_only_the_terms_that_break_the_model_are_rejected(changes, cause):
    model, policies = make_model(**changes), make_policies(BOTH, years_left=[5.0, 40.0])
    [(rejected, reason)] = [each for each in model.rejections(policies) if each[0].any()]
    assert rejected.tolist() == [False, True]
    assert cause in reason
    assert np.isfinite(everything(model.price(policies.take([0]), MARKET, BUMPS))).all()


def test_products_it_cannot_price_are_refused_with_what_would_work():
    plain = Terms(benefits=BOTH, rider_fee=0.01, roll_up=0.02)
    assert MODEL.refusals(plain, has_mortality=False, dynamic_lapse=None) == []
    ratchet = Terms(benefits=BOTH, ratchet=True)
    term, table, lapse = MODEL.refusals(ratchet, has_mortality=True, dynamic_lapse=False)
    assert "cannot price ratchet" in term
    assert "remove the product's `mortality`" in table
    assert "remove the product's `lapse`" in lapse
