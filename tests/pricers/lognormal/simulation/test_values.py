"""Simulated values against closed forms, the fine-grid solver and a literal daily projection."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import fine_grid
from tests.builders import DYNAMIC_LAPSE, SLOPED_RATES, annuitants, make_market, make_policies
from tests.closed_forms import put
from valuation.assumptions import LapseBasis, MortalityTable
from valuation.pricers.lognormal.model import Lognormal
from valuation.pricers.lognormal.simulation import Simulation

simulate = Lognormal().simulate

BP = 1e-4
SEASONED = {
    "mortality": annuitants(),
    "lapse": DYNAMIC_LAPSE,
    "age": 71.3,
    "duration": 4.6,
    "years_left": 8.2,
    "account": 0.85,
    "base_fee": 0.015,
    "rider_fee": 0.01,
}
TERM = {"withdrawal_rate": 0.12, "withdrawal_balance": 0.9}
FOR_LIFE = {"withdrawal_rate": 0.07, "age": 88.3, "years_left": 32.7}
ONE_STATE = {
    "own death base": {"benefits": ("maturity", "death"), "death_benefit_base": 1.2},
    "roll-up": {"benefits": ("maturity", "death"), "roll_up": 0.04, "roll_up_stop_age": 75},
    "days left": {"benefits": ("maturity",), "years_left": 3 / 365, "account": 1.0},
    "empty": {"benefits": ("maturity", "death"), "account": 0.0},
    "ratchet": {"benefits": ("maturity", "death"), "ratchet": True, "ratchet_stop_age": 76},
    "renewal": {"benefits": ("maturity",), "renewal_years": 3},
    "income": {"benefits": ("income",), "guaranteed_annuity_rate": 0.11},
    "premiums": {"benefits": ("maturity",), "premium": 0.02, "premium_frequency": 4},
    "term": {"benefits": ("withdrawal", "death"), **TERM, "account": 0.6},
    "term, yearly": {"benefits": ("withdrawal",), **TERM, "withdrawal_frequency": "yearly"},
    "term, monthly": {"benefits": ("withdrawal",), **TERM, "withdrawal_frequency": "monthly"},
    "for life, empty": {"benefits": ("lifetime_withdrawal", "death"), **FOR_LIFE, "account": 0.0},
    "for life, deferred": {
        "benefits": ("lifetime_withdrawal", "death"),
        **FOR_LIFE,
        "withdrawal_start_age": 90,
        "roll_up": 0.05,
        "ratchet": True,
    },
}
TWO_STATES = {
    "own base, ratchet": {
        "benefits": ("maturity", "death"),
        "ratchet": True,
        "benefit_base": 0.9,
        "death_benefit_base": 1.2,
        "roll_up": 0.02,
    },
    "own base, renewal": {
        "benefits": ("maturity", "death"),
        "renewal_years": 2,
        "death_benefit_base": 0.6,
    },
    "term, ratchet": {"benefits": ("withdrawal", "death"), **TERM, "ratchet": True, "account": 1.2},
    "term, yearly, ratchet": {
        "benefits": ("withdrawal",),
        "withdrawal_rate": 0.25,
        "withdrawal_balance": 1.0,
        "withdrawal_frequency": "yearly",
        "ratchet": True,
        "account": 1.2,
    },
    "premiums, ratchet": {
        "benefits": ("maturity", "death"),
        "ratchet": True,
        "premium": 0.05,
        "premium_frequency": 2,
        "premium_credit": 1.1,
        "allocation_cost": 0.05,
    },
    "premiums, withdrawals": {
        "benefits": ("withdrawal",),
        **TERM,
        "account": 0.2,
        "premium": 0.06,
        "withdrawal_frequency": "monthly",
    },
}


def assert_close(estimates, cost, fees, *, bias=0.2 * BP, other_errors=(0, 0)):
    cost_error = np.hypot(estimates.guarantee_cost_error, other_errors[0])
    fee_error = np.hypot(estimates.fee_value_error, other_errors[1])
    assert np.all(np.abs(estimates.guarantee_cost - cost) <= 4 * cost_error + bias)
    assert np.all(np.abs(estimates.fee_value - fees) <= 4 * fee_error + bias)


def test_a_plain_put_matches_black_scholes():
    account, years = np.array([0.5, 1.0, 1.0, 1.5]), np.array([30, 10, 0.01, 5])
    policies = make_policies(account=account, years_left=years, rider_fee=0.01)
    estimates = simulate(policies, make_market(-0.005, 0.2), paths=2**15, seed=1)
    fees = account * -np.expm1(-0.01 * years)
    assert_close(estimates, put(account, years, -0.005, 0.01, 0.2), fees, bias=0.02 * BP)


def test_the_papers_example_of_dynamic_lapse():
    """Section 9, where an account starts on the band's edge. Its fee rate is 1, and ours 1%."""
    lapse = LapseBasis((-np.expm1(-0.01),), (1.0,), (3.0, 10.0))
    policies = make_policies(account=np.array([0.5, 0.8, 1, 1.25, 2]), rider_fee=0.01, lapse=lapse)
    estimates = simulate(policies, make_market(0.03, 0.15), paths=2**16, seed=1)
    cost = [0.228698, 0.104847, 0.056096, 0.024654, 0.002912]
    assert_close(estimates, cost, np.array([4.08184, 6.08158, 6.81217, 7.79390, 12.14012]) / 100)


@pytest.mark.parametrize("volatility", [0.006, {1: 0.24, 5: 0.2}], ids=["money", "equity"])
@pytest.mark.parametrize("name", ONE_STATE)
def test_one_state_contracts_match_the_fine_grid(name, volatility):
    policy = make_policies(**SEASONED | ONE_STATE[name])
    market = make_market(SLOPED_RATES, volatility)
    cost, fees = fine_grid.solve(policy, market)
    assert_close(simulate(policy, market, paths=2**13, seed=2), cost, fees)
    values = Simulation(paths=2**15).value(policy, market)
    error = 5 * values.optional["standard_error"] + 0.5 * BP
    assert values.hedge_target == pytest.approx(cost - fees, abs=error[0])


@pytest.mark.parametrize("name", ["roll-up", "premiums", "term", "term, yearly"])
def test_without_volatility_only_the_time_step_is_left_and_it_is_small(name):
    policy, market = make_policies(**SEASONED | ONE_STATE[name]), make_market(SLOPED_RATES, 0.0)
    values = Simulation().value(policy, market)
    found = values.guarantee_cost[0], values.fee_value[0]
    assert found == pytest.approx(fine_grid.solve(policy, market), abs=0.3 * BP)
    assert values.optional["standard_error"] < 1e-12


@pytest.mark.parametrize("name", ["ratchet", "term"])
def test_steps_shorten_under_violent_lapse(name):
    lapse = LapseBasis((0.15, 0.6, 0.1), (0.8, 1.0), (0.0, 0.5, 2.0))
    harsh = {"lapse": lapse, "duration": 0.1, "years_left": 3, "account": 0.95}
    policy, market = make_policies(**SEASONED | ONE_STATE[name] | harsh), make_market(0.03, 0.25)
    values = Simulation(paths=2**17).value(policy, market)
    error = 3 * values.optional["standard_error"][0] + 0.5 * BP
    assert values.hedge_target == pytest.approx(
        np.subtract(*fine_grid.solve(policy, market)), abs=error
    )


def project_literally(policy, rate, volatility, paths, steps_a_year):
    """Cost and fees of each path, reading the contract word for word at the end of every step."""
    terms, dt, rng = policy.terms, 1 / steps_a_year, np.random.default_rng(0)
    names = ("account", "benefit_base", "death_benefit_base", "withdrawal_balance")
    account, base, death_base, balance = (np.full(paths, getattr(policy, n)[0]) for n in names)
    weight, cost, fees = np.ones(paths), np.zeros(paths), np.zeros(paths)
    issued, last = round(policy.duration[0] / dt), round(policy.years_left[0] / dt)
    withdraws, drift = terms.withdraws, rate - policy.schedule.charge[0] - volatility**2 / 2
    for step in range(1, last + 1):
        since_issue, middle = issued + step, np.array([(step - 0.5) * dt])
        moneyness = account / np.maximum(balance, 1e-12) if withdraws else account / base
        lapse = policy.lapse.multiplier(moneyness) * ((account > 0) | (not withdraws))
        lapse *= policy.lapse.base_force.at(policy.duration + middle)
        dying = policy.lives.force(middle)
        half_step = np.exp(-(rate + dying + lapse) * dt / 2)
        growth = np.exp(drift * dt + volatility * np.sqrt(dt) * rng.standard_normal(paths))
        weight, mean = weight * half_step, account * (1 + growth) / 2
        fees += weight * terms.rider_fee * mean * dt
        cost += weight * dying * dt * np.maximum(death_base - mean, 0) * ("death" in terms.benefits)
        weight, account = weight * half_step, account * growth
        base, death_base = (each * (1 + terms.roll_up) ** dt for each in (base, death_base))
        frequency = terms.withdrawals_a_year or steps_a_year
        if withdraws and since_issue % (steps_a_year // frequency) == 0:
            paid = np.minimum(terms.withdrawal_rate * base / frequency, balance)
            cost += weight * np.maximum(paid - account, 0)
            account, balance = np.maximum(account - paid, 0), balance - paid
            weight = weight * (balance > 1e-12)
        if step == last:
            break
        if since_issue % (steps_a_year // policy.premium_frequency[0]) == 0:
            account = account + policy.premium * (1 - terms.allocation_cost)
            base, death_base = (
                x + policy.premium * terms.premium_credit for x in (base, death_base)
            )
        renews = terms.renewal_years and since_issue % (steps_a_year * terms.renewal_years) == 0
        if renews:
            cost += weight * np.maximum(base - account, 0)
            account = np.maximum(account, base)
        if renews or (terms.ratchet and since_issue % steps_a_year == 0):
            base, death_base = np.maximum(base, account), np.maximum(death_base, account)
    return cost + weight * np.maximum(base - account, 0) * ("maturity" in terms.benefits), fees


@pytest.mark.parametrize(
    ("volatility", "paths", "steps_a_year"), [(0.0, 1, 720), (0.25, 20_000, 60)]
)
@pytest.mark.parametrize("name", TWO_STATES)
def test_two_state_contracts_match_a_literal_projection(name, volatility, paths, steps_a_year):
    policy = make_policies(**SEASONED | {"years_left": 5.4, "age": 81.3} | TWO_STATES[name])
    cost, fees = project_literally(policy, 0.05, volatility, paths, steps_a_year)
    estimates = simulate(policy, make_market(0.05, volatility), paths=2**14, seed=3)
    errors = cost.std() / np.sqrt(paths), fees.std() / np.sqrt(paths)
    assert_close(estimates, cost.mean(), fees.mean(), bias=0.5 * BP, other_errors=errors)


def test_those_alive_at_the_end_of_the_table_die_and_are_paid():
    table = MortalityTable(0, np.zeros(52), np.zeros(52))
    policy = make_policies(("maturity", "death"), mortality=table, death_benefit_base=2, account=0)
    cost = Simulation().value(policy, make_market()).guarantee_cost
    assert cost == pytest.approx(2 * np.exp(-0.03 * 2), abs=0.2 * BP)


def test_a_used_up_balance_ends_the_contract():
    policy = make_policies(("withdrawal", "death"), **SEASONED, withdrawal_rate=0.1, ratchet=True)
    values = Simulation().value(policy, make_market())
    assert (values.guarantee_cost, values.fee_value) == (0, 0)


def test_the_standard_error_is_the_spread_over_seeds():
    policy, market = make_policies(**SEASONED | TWO_STATES["own base, ratchet"]), make_market()
    runs = [Simulation(seed=seed).value(policy, market) for seed in range(40)]
    stated = np.sqrt(np.mean([each.optional["standard_error"] ** 2 for each in runs]))
    assert np.std([each.hedge_target for each in runs], ddof=1) == pytest.approx(stated, rel=0.35)


def test_a_policy_does_not_depend_on_its_batch():
    varied = {"years_left": np.array([0.3, 55, 9]), "age": np.array([70.2, 40.9, 61.0])}
    monthly = {"premium": np.array([0, 0.01, 0]), "premium_frequency": 12}
    policies = make_policies(("maturity", "death"), **SEASONED | varied | monthly, ratchet=True)
    for value in (Simulation().value, lambda *given: simulate(*given, paths=2048, seed=0)):
        together = value(policies, make_market()).guarantee_cost
        alone = [value(policies.take([row]), make_market()).guarantee_cost[0] for row in range(3)]
        assert together == pytest.approx(alone, rel=1e-12)


@given(st.floats(1e-3, 1e9), st.floats(0, 3))
def test_values_scale_with_money(scale, account):
    def value(unit):
        amounts = {"account": account, "benefit_base": 1, "withdrawal_balance": 0.8}
        amounts = {name: amount * unit for name, amount in amounts.items()}
        policy = make_policies(**SEASONED | TWO_STATES["term, ratchet"] | amounts)
        return Simulation().value(policy, make_market()).hedge_target / unit

    assert value(scale) == pytest.approx(value(1.0), abs=1e-9)
