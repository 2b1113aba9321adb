"""The oracle itself, against closed forms, published figures and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from tests.builders import (
    DYNAMIC_LAPSE,
    REFERENCE,
    SLOPED_RATES,
    annuitants,
    make_market,
    make_policies,
)
from tests.fine_grid import solve, solve_with_greeks
from valuation.assumptions import LapseBasis
from valuation.inputs import load_run_file, plan_inforce, read_partition

BP = 1e-4


@pytest.mark.parametrize(
    ("volatility", "years", "account"), [(0.2, 10, 1), (0.6, 40, 2), (0.006, 3 / 365, 1)]
)
def test_a_plain_put_and_its_greeks_match_black_scholes(volatility, years, account):
    policy = make_policies(account=account, years_left=years, base_fee=0.01)
    found = solve_with_greeks(policy, make_market(0.03, volatility))
    fund, strike = account * np.exp(-0.01 * years), np.exp(-0.03 * years)
    deviation = volatility * np.sqrt(years)
    d = np.log(fund / strike) / deviation + deviation / 2
    cost = strike * ndtr(deviation - d) - fund * ndtr(-d)
    assert found.guarantee_cost == pytest.approx(cost, abs=0.02 * BP)
    assert found.delta == pytest.approx(-0.01 * fund * ndtr(-d), rel=5e-4)
    assert found.rho == pytest.approx(-BP * years * strike * ndtr(deviation - d), rel=5e-4)
    density = np.exp(-(d**2) / 2) / np.sqrt(2 * np.pi)
    assert found.vega == pytest.approx(0.01 * fund * density * np.sqrt(years), rel=1e-3)


@pytest.mark.parametrize(("rate", "fair_fee"), [(0.05, 28.6), (0.07, 53.9), (0.10, 97.1)])
def test_fair_fees_of_continuous_withdrawals(rate, fair_fee):
    def shortfall(fee):
        policy = make_policies(
            ("withdrawal",),
            withdrawal_rate=rate,
            withdrawal_balance=1,
            rider_fee=fee * BP,
            years_left=30,
        )
        return np.subtract(*solve(policy, make_market(0.05, 0.2)))

    assert shortfall(fair_fee - 0.15) > 0 > shortfall(fair_fee + 0.15)


def test_an_empty_account_that_withdraws_is_an_annuity_that_never_lapses():
    policy = make_policies(
        ("withdrawal",),
        account=0,
        lapse=DYNAMIC_LAPSE,
        withdrawal_rate=0.1,
        withdrawal_frequency="yearly",
        withdrawal_start_age=52,
        withdrawal_balance=0.25,
    )
    annuity = np.exp(-0.03 * np.array([2, 3, 4])) @ [0.1, 0.1, 0.05]
    assert solve(policy, make_market()) == pytest.approx((annuity, 0), abs=0.01 * BP)


def test_two_states_are_refused():
    with pytest.raises(ValueError, match="two state"):
        solve(make_policies(("death",), ratchet=True, death_benefit_base=2), make_market())


def simulate_years(policy, rate, volatility, paths=200_000):
    """Cost and its standard error where every event is yearly and lapse is static."""
    terms, years = policy.terms, round(policy.years_left[0])
    random = np.random.default_rng(1)
    account, base, cost = np.full(paths, policy.account[0]), np.ones(paths), np.zeros(paths)
    weight, balance = np.ones(paths), policy.withdrawal_balance[0] or np.inf
    alive = policy.lives.survival(np.arange(100.0)[None])[0]
    for year in range(1, years + 1):
        age = policy.age[0] + year
        weight *= np.exp(-rate) * alive[year] / alive[year - 1]
        weight *= 1 - policy.lapse.by_policy_year[0] * (account > 0)
        drift = rate - terms.base_fee - volatility**2 / 2
        account *= np.exp(drift + volatility * random.standard_normal(paths))
        if age <= min(terms.roll_up_stop_age, terms.withdrawal_start_age or np.inf):
            base *= 1 + terms.roll_up
        if age >= terms.withdrawal_start_age:
            amount = np.minimum(terms.withdrawal_rate * base, balance)
            cost += weight * np.maximum(amount - account, 0)
            account, balance = np.maximum(account - amount, 0), balance - amount
        if year < years:
            account += policy.premium[0]
            base += policy.premium[0] * terms.premium_credit
            if terms.ratchet and age < terms.ratchet_stop_age:
                base = np.maximum(base, account)
    annuity = alive[years:] / alive[years] @ np.exp(-rate * np.arange(100 - years))
    strike = base * (("maturity" in terms.benefits) + terms.guaranteed_annuity_rate * annuity)
    cost += weight * np.maximum(strike - account, 0)
    return cost.mean(), cost.std() / np.sqrt(paths)


YEARLY = {"withdrawal_frequency": "yearly", "withdrawal_rate": 0.08, "roll_up": 0.04}
RIDERS = {
    "stop ages": {"ratchet": True, "ratchet_stop_age": 66, "roll_up": 0.03, "roll_up_stop_age": 69},
    "income": {"benefits": ("income",), "guaranteed_annuity_rate": 0.07, "ratchet": True},
    "premiums": {"premium": 0.1, "premium_credit": 1.2, "roll_up": 0.02},
    "term": dict(YEARLY, benefits=("withdrawal",), withdrawal_start_age=62, withdrawal_balance=1.1),
    "lifetime": dict(
        YEARLY, benefits=("lifetime_withdrawal",), withdrawal_start_age=63, ratchet=True
    ),
}


@pytest.mark.parametrize("rider", RIDERS)
def test_yearly_riders_match_simulation(rider):
    shared = {
        "mortality": annuitants(),
        "age": 60,
        "years_left": 15,
        "account": 0.9,
        "base_fee": 0.02,
    }
    policy = make_policies(lapse=LapseBasis((0.04,)), **shared, **RIDERS[rider])
    cost, error = simulate_years(policy, 0.03, 0.15)
    assert solve(policy, make_market(0.03, 0.15))[0] == pytest.approx(cost, abs=3.5 * error)


@pytest.mark.parametrize("volatility", [0.006, 0.25])
def test_a_finer_grid_changes_nothing(volatility):
    policy = make_policies(
        ("lifetime_withdrawal", "death"),
        mortality=annuitants(),
        lapse=DYNAMIC_LAPSE,
        age=75.3,
        duration=2.6,
        years_left=44.7,
        ratchet=True,
        rider_fee=0.015,
        withdrawal_rate=0.07,
        withdrawal_frequency="monthly",
    )
    market = make_market(SLOPED_RATES, volatility)
    assert solve(policy, market) == pytest.approx(solve(policy, market, refine=2), abs=0.05 * BP)


@pytest.mark.parametrize("book", ["lognormal", "riders"])
def test_the_reference_books_are_matched(book):
    """Each product's first two policies, which are the awkward ones."""
    setup = load_run_file(REFERENCE / book / "run.toml")
    expected = pd.read_csv(REFERENCE / book / "expected.csv", index_col="policy_id")
    for batch in read_partition(setup, *plan_inforce(setup).partitions).batches:
        for row, name in enumerate(batch.ids.to_pylist()[:2]):
            policy = batch.policies.take([row])
            limit = 0.05 * BP * max(policy.account[0], policy.benefit_base[0])
            wanted = tuple(expected.loc[name, ["guarantee_cost", "fee_value"]])
            assert solve(policy, setup.market) == pytest.approx(wanted, abs=limit), name
