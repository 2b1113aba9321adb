import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import ndtr

from tests.builders import DYNAMIC_LAPSE, annuitants, make_market, make_policies
from tests.pricers.lower_bound.books import BOTH, MARKET, MODEL, seasoned, size, written_out_put
from valuation.contracts import Terms
from valuation.market import Bump, ZeroCurve
from valuation.pricers.lower_bound import special, upper

SEEDS = st.integers(0, 10_000)


def each(policies):
    return (policies.take(slice(row, row + 1)) for row in range(len(policies)))


def in_force(policy, time):
    force, start = policy.lapse.base_force, policy.duration[0]
    lapsed = policy.lapse.multipliers[0] * (force.integral(start + time) - force.integral(start))
    return policy.lives.survival(np.array([time]))[0] * np.exp(-lapsed)


def written_out_cost(policy):
    end = policy.years_left[0]
    cost = in_force(policy, end) * written_out_put(policy, MARKET, end, policy.benefit_base[0])
    anniversaries = np.arange(1 - policy.duration[0] % 1, end, 1.0)
    for start, stop in itertools.pairwise([0, *anniversaries, end]):
        birthday = min(start + 1 - (policy.age[0] + start) % 1, stop)
        dying = sum(
            quad(lambda t: in_force(policy, t) * policy.lives.force(np.array([t]))[0], *part)[0]
            for part in ((start, birthday), (birthday, stop))
        )
        cost += dying * written_out_put(policy, MARKET, stop, policy.death_benefit_base[0])
    return cost


def test_seasoned_policies_meet_the_formula_written_out():
    policies = seasoned(12, weights=np.linspace([1, 0, 0], [0.2, 0.5, 0.3], 12))
    expected = [written_out_cost(policy) for policy in each(policies)]
    np.testing.assert_allclose(MODEL.value(policies, MARKET).guarantee_cost, expected, rtol=1e-8)


def test_an_empty_account_meets_the_formula():
    policies = seasoned(4, account=0.0, years_left=7.3, weights=(1, 0, 0))
    expected = [written_out_cost(policy) for policy in each(policies)]
    np.testing.assert_allclose(MODEL.value(policies, MARKET).guarantee_cost, expected, rtol=1e-8)


@pytest.mark.parametrize("given", [{"premium": 0.0}, {"premium": 5.0, "years_left": 0.75}])
def test_without_premiums_left_both_bounds_are_black_scholes(given):
    account = np.array([0.3, 1.0, 2.0])
    policies = make_policies(account=account, rider_fee=0.01, duration=0.25, **given)
    values, years = MODEL.value(policies, make_market(0.03, 0.2)), policies.years_left
    d = (np.log(account) + 0.04 * years) / (0.2 * np.sqrt(years))
    left = account * np.exp(-0.01 * years)
    put = np.exp(-0.03 * years) * ndtr(0.2 * np.sqrt(years) - d) - left * ndtr(-d)
    np.testing.assert_allclose(values.guarantee_cost, put, atol=1e-12)
    np.testing.assert_allclose(values.optional["upper_bound"], put, atol=1e-12)
    np.testing.assert_allclose(values.fee_value, account - left)


@pytest.mark.parametrize("benefits", [("maturity",), ("death",), BOTH])
def test_simulation_lies_within_the_bounds(benefits):
    policies = seasoned(12, benefits, longest=15, weights=np.linspace([1, 0, 0], [0.5, 0.5, 0], 12))
    policies = policies.with_account(policies.account * (np.arange(12) > 0))
    values = MODEL.value(policies, MARKET)
    found = MODEL.simulate(policies, MARKET, paths=40_000, seed=2)
    noise = 4 * found.guarantee_cost_error + 1e-6 * size(policies)
    assert np.all(found.guarantee_cost > values.guarantee_cost - noise)
    assert np.all(found.guarantee_cost < values.optional["upper_bound"] + noise)
    assert np.all(np.abs(found.fee_value - values.fee_value) <= 4 * found.fee_value_error + 1e-9)


def test_without_volatility_simulation_and_formula_agree_closely():
    policies, market = seasoned(30, weights=(1.0,)), make_market({1: 0.01, 9: -0.005}, 0.0)
    values, found = MODEL.value(policies, market), MODEL.simulate(policies, market, paths=4, seed=0)
    np.testing.assert_allclose(found.guarantee_cost, values.guarantee_cost, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(found.fee_value, values.fee_value, rtol=1e-4)


def test_simulation_depends_on_its_seed_and_not_on_the_batch():
    policies = seasoned(5, longest=5, weights=(1, 0, 0))
    whole = MODEL.simulate(policies, MARKET, paths=200, seed=3).fee_value
    part = policies.take(slice(2, 4))
    np.testing.assert_allclose(
        MODEL.simulate(part, MARKET, paths=200, seed=3).fee_value, whole[2:4]
    )
    assert np.all(MODEL.simulate(part, MARKET, paths=200, seed=4).fee_value != whole[2:4])


@pytest.mark.parametrize("volatility", [0.03, 0.2, 0.5])
def test_the_upper_bound_covers_its_own_quadrature_error(monkeypatch, volatility):
    policies, market = seasoned(200, ("maturity",), weights=(1.0,)), make_market(0.02, volatility)
    quick = MODEL.value(policies, market).optional["upper_bound"]
    monkeypatch.setattr(upper, "_BELOW_ROOT", upper._crowded_rule(100))
    monkeypatch.setattr(upper, "_ABOVE_ROOT", upper._crowded_rule(100))
    fine = MODEL.value(policies, market)
    integral = (fine.optional["upper_bound"] - fine.guarantee_cost) / upper._QUADRATURE_MARGIN
    assert np.all(quick >= fine.guarantee_cost + integral - 1e-8 * size(policies))


def test_the_call_on_one_premium_is_black_scholes():
    forms = MODEL.forms(make_policies(), make_market(0.03, 0.2))
    d = 0.5 / (0.2 * np.sqrt(10))
    assert forms.call == pytest.approx(ndtr(d) - np.exp(-0.3) * ndtr(d - 0.2 * np.sqrt(10)))


def test_the_forms_split_the_same_benefit():
    policies = make_policies(account=100, benefit_base=100, premium=100)
    forms = MODEL.forms(policies, make_market(0.05, 0.2))
    assert forms.put == pytest.approx(39.3632, abs=1e-4)
    assert forms.account == pytest.approx(100 * np.exp(-0.05 * np.arange(10)).sum())
    assert forms.guarantee == pytest.approx(1000 * np.exp(-0.5))


@given(SEEDS, st.floats(1e-3, 1e6))
def test_values_scale_with_money(seed, scale):
    policies = seasoned(10, seed=seed)
    amounts = ("account", "benefit_base", "death_benefit_base", "premium")
    larger = {name: scale * getattr(policies, name) for name in amounts}
    scaled = MODEL.value(seasoned(10, seed=seed, risk_premium=2 * scale, **larger), MARKET)
    expected = MODEL.value(policies, MARKET).hedge_target
    np.testing.assert_allclose(scaled.hedge_target / scale, expected, rtol=1e-8, atol=1e-7)


@given(SEEDS)
def test_benefits_add_up_and_costs_raise_them(seed):
    def cost(*benefits, **given):
        return MODEL.value(seasoned(10, benefits, seed=seed, **given), MARKET).guarantee_cost

    both = cost(*BOTH)
    np.testing.assert_allclose(both, cost("maturity") + cost("death"), atol=1e-9)
    for term in ("allocation_cost", "bid_offer_spread", "base_fee"):
        assert np.all(cost(*BOTH, **{term: 0.1}) >= both - 1e-9)


def all_results(policies, market):
    prices = MODEL.price(policies, market, [Bump(ZeroCurve.of(1e-4)), Bump(volatility=0.01)])
    ladder = MODEL.ladder(policies, market, np.tile(np.linspace(0, 2, 9), (len(policies), 1)))
    values = prices.values
    return np.column_stack([
        values.guarantee_cost, values.fee_value, *values.optional.values(), prices.slope,
        prices.curvature, prices.decay, prices.bumps, ladder.hedge_target, ladder.slope,
    ])  # fmt: skip


def test_a_result_does_not_depend_on_the_batch():
    policies = seasoned(25)
    alone = np.vstack([all_results(policy, MARKET) for policy in each(policies)])
    np.testing.assert_array_equal(alone, all_results(policies, MARKET))
    assert len(all_results(policies.take(slice(0, 0)), MARKET)) == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("volatility", [0.0, 1e-4, 1.5, {1: 0.3, 4: 0.15}])
@pytest.mark.parametrize("rate", [-0.02, 0.0, 0.15])
def test_extremes_are_finite(rate, volatility):
    names = ("account", "benefit_base", "premium", "years_left", "duration", "age")
    grid = itertools.product(
        [0, 1, 1e9], [0, 1], [0, 1], [1 / 365, 1, 60], [0, 1 - 1e-10, 3.5], [30, 115]
    )
    columns = dict(zip(names, np.array(list(grid)).T, strict=True))
    policies = make_policies(BOTH, mortality=annuitants(), premium_frequency=4, **columns)
    assert np.isfinite(all_results(policies, make_market(rate, volatility))).all()


def test_products_it_cannot_price_are_refused_with_what_would_work():
    def reasons(dynamic_lapse=None, **terms):
        product = Terms(**{"benefits": BOTH} | terms)
        return " ".join(MODEL.refusals(product, has_mortality=True, dynamic_lapse=dynamic_lapse))

    assert not reasons(dynamic_lapse=False, roll_up=0.03, allocation_cost=0.05)
    assert "without multipliers" in reasons(DYNAMIC_LAPSE.is_dynamic)
    assert "cannot price ratchet" in reasons(ratchet=True)
    assert "prices the benefits maturity, death" in reasons(benefits=("income",))


def test_policies_it_cannot_price_are_rejected():
    policies = make_policies(
        premium=np.array([1, 1, 1, 1, 0, 1, 1]),
        premium_frequency=np.array([12, 2.5, 1, 1, 2.5, 52, 53]),
        risk_premium=np.array([1, 0, 1.5, 0, 9, 0, 0]),
        renewal_years=np.array([0, 0, 0, 5, 0, 0, 0]),
    )
    found = {
        why.split(":")[0]: list(np.flatnonzero(bad))
        for bad, why in MODEL.rejections(policies)
        if bad.any()
    }
    assert found == {"premium_frequency": [1, 6], "risk_premium": [2], "renewal_years": [3]}


def test_special_functions():
    for x in np.linspace(-50, 50, 401):
        assert special.exp(x) == pytest.approx(np.exp(x), rel=1e-12, abs=0)
        assert special.times_normal(1.0, x, np.exp(-x * x / 2)) == pytest.approx(ndtr(x), abs=1e-15)
