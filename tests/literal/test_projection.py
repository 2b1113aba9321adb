"""The literal projection against the reference books, closed forms and arithmetic."""

import subprocess
import sys
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad, solve_ivp

from tests.closed_forms import put
from tests.literal import follow, greeks, project, read_book
from tests.literal.random_contracts import random_contracts

ROOT = Path(__file__).parents[2]
REFERENCE = ROOT / "tests" / "reference"
BIAS = 0.15  # bp; the references' monthly steps leave a ratchet's death benefit this much low
VALUES = {
    "guarantee_cost": "cost",
    "fee_value": "fees",
    "cost_at_spread": "cost_at_spread",
    "fees_at_spread": "fees_at_spread",
}


def reference(book, number):
    """The projection's arguments, the expected values and their standard errors."""
    folder, name = REFERENCE / book, f"P{number:07}"
    run, policies, mortality = read_book(folder)
    expected = pd.read_csv(folder / "expected.csv", index_col=0).loc[name]
    errors = folder / "standard_errors.csv"
    errors = pd.read_csv(errors, index_col=0).loc[name] if errors.exists() else 0 * expected
    return {"run": run, "policy": policies[name], "mortality": mortality}, expected, errors


def simple(product, *, rate=0.03, volatility=0.2, today=date(2025, 12, 31), **cells):
    run = {
        "valuation_date": today,
        "market": {"zero_rates": rate, "volatility": {"equity": volatility}},
        "funds": {"fund_a": {"weights": {"equity": 1.0}}},
        "products": {"only": product},
    }
    policy = {"product": "only", "sex": "F", "issue_date": today, "issue_age": 60, "term_years": 10}
    return run, policy | {"benefit_base": 100.0, "fund_a": 100.0} | cells


@pytest.mark.parametrize(
    ("book", "number"),
    [
        *(("sold_contracts", number) for number in (1, 2, 3, 4, 7, 8, 14)),
        *(("stochastic_rates", number) for number in (3, 4, 5)),
        *(("riders", number) for number in (4, 13, 22)),
        ("lognormal", 3),
    ],
)
def test_reference_values(book, number):
    arguments, expected, errors = reference(book, number)
    result = project(**arguments, paths=2**13, seed=0, credit_spread=0.01)
    for column in expected.index.intersection(VALUES):
        error = np.hypot(getattr(result, f"{VALUES[column]}_error"), errors[column])
        allowed = 3 * error + BIAS * result.bp
        assert getattr(result, VALUES[column]) == pytest.approx(expected[column], abs=allowed)
        assert error < 2 * result.bp


def test_reference_greeks():
    arguments, expected, errors = reference("sold_contracts", 15)
    result = greeks(**arguments, paths=2**13, seed=0)
    for name in ("delta", "vega", "rho"):
        error = np.hypot(getattr(result, f"{name}_error"), errors[name])
        assert getattr(result, name) == pytest.approx(expected[name], abs=3 * error)
        assert error < 0.01 * abs(expected[name])


def test_reference_cash_flows_under_stochastic_rates():
    run, policies, mortality = read_book(REFERENCE / "stochastic_rates")
    expected = pd.read_csv(REFERENCE / "stochastic_rates/expected_cash_flows.csv")
    flows, bp = np.zeros((100, 2)), 0
    for policy in policies.values():
        result = project(run, policy, paths=2**12, seed=0, mortality=mortality)
        claims = result.death_claims + result.living_claims
        flows[: len(claims)] += np.column_stack([claims, result.fees_by_year])
        bp += result.bp
    assert flows[: len(expected)] == pytest.approx(expected[["claims", "fees"]].values, abs=bp)


def test_maturity_and_death_benefits_are_sums_of_puts():
    run, policy = simple({"benefits": ["maturity", "death"], "rider_fee": 0.01})
    run["products"]["only"] |= {"mortality": "flat", "lapse": "flat"}
    run["mortality"] = {"flat": {"file": "mortality.csv"}}
    run["lapse"] = {"flat": {"by_policy_year": [0.04]}}
    table = {"age": range(100), "male": [0.5] * 100, "female": [0.05] * 100}
    result = project(run, policy, paths=2**15, seed=0, mortality=table)

    def claim(years):
        return 100 * (0.95 * 0.96) ** years * put(1, years, 0.03, 0.01, 0.2)

    cost = claim(10) - np.log(0.95) * quad(claim, 0, 10)[0]
    fees = quad(lambda years: (0.95 * 0.96 * np.exp(-0.01)) ** years, 0, 10)[0]
    assert (result.cost, result.fees) == pytest.approx((cost, fees), abs=0.3 * result.bp)
    assert result.in_force == pytest.approx([*(0.95 * 0.96) ** np.arange(1, 10), 0])


def test_a_put_under_hull_white_is_blacks_at_a_larger_variance():
    run, policy = simple({"benefits": ["maturity"], "model": "rates"})
    rates = {"kind": "hull_white", "reversion": 0.05, "volatility": 0.015, "correlation": -0.4}
    run["models"] = {"rates": rates}

    def variance(years):
        bond = 0.015 * (1 - np.exp(-0.05 * years)) / 0.05
        return 0.2**2 + bond**2 - 2 * 0.4 * 0.2 * bond

    exact = 100 * put(1, 10, 0.03, 0, np.sqrt(quad(variance, 0, 10)[0] / 10))
    result = project(run, policy, paths=2**15, seed=0)
    assert result.cost == pytest.approx(exact, abs=3 * result.cost_error)
    assert result.cost_error < result.bp


def test_continuous_terms_solve_their_differential_equations():
    product = {
        "benefits": ["withdrawal", "death"],
        "base_fee": 0.01,
        "rider_fee": 0.015,
        "rider_fee_on": "greater",
        "roll_up": 0.02,
        "withdrawal_rate": 0.06,
        "balance_steps_up": True,
        "death_base": {"roll_up": 0.04, "fee": 0.005},
    }
    run, policy = simple(product, volatility=0.0, fund_a=110.0, withdrawal_balance=100.0)

    def slopes(years, amounts):
        account, death_base, _, _ = amounts
        base = 100 * 1.02**years
        fees = 0.015 * max(account, base) + 0.005 * death_base
        return [
            0.02 * account - fees - 0.06 * base,
            death_base * (np.log(1.04) - 0.06 * base / account),
            (np.log(1.02) - 0.06) * base,
            fees * np.exp(-0.03 * years),
        ]

    *exact, fees = solve_ivp(slopes, (0, 10), [110, 100, 100, 0], rtol=1e-10).y[:, -1]
    last = follow(run, policy, lambda years: np.exp(0.03 * years))[-1]
    amounts = [last["account"], last["death_benefit_base"], last["withdrawal_balance"]]
    assert amounts == pytest.approx(exact, abs=1e-3)
    assert project(run, policy, paths=256, seed=0).fees == pytest.approx(fees, abs=1e-3)


def test_one_path_takes_a_dates_events_in_order():
    product = {
        "benefits": ["withdrawal", "death"],
        "rider_fee": 0.01,
        "rider_fee_on": "benefit_base",
        "rider_fee_frequency": "yearly",
        "roll_up": 0.05,
        "roll_up_frequency": "yearly",
        "ratchet": True,
        "withdrawal_rate": 0.1,
        "withdrawal_frequency": "yearly",
        "death_base": {},
    }
    cells = {"withdrawal_balance": 100.0, "premium": 2.0, "premium_frequency": 1}
    run, policy = simple(product, today=date(2024, 2, 29), **cells)
    story = follow(run, policy, [1.3] + [1.0] * 11)
    assert [row["date"] for row in story[::11]] == [date(2024, 3, 31), date(2025, 2, 28)]
    expected = {
        "fees": 1,
        "account": 130 - 1 - 10.5 + 2,
        "benefit_base": 120.5,
        "withdrawal_balance": 89.5,
        "death_benefit_base": 100 * 118.5 / 129 + 2,
    }
    assert {name: story[-1][name] for name in expected} == pytest.approx(expected)


def test_random_contracts_repeat_and_keep_to_their_horizon():
    pairs = random_contracts(60, seed=1, max_years=5, hull_white=0.2)
    assert pairs[:9] == random_contracts(9, seed=1, max_years=5, hull_white=0.2)
    for run, policy in pairs:
        result = project(run, policy, paths=16, seed=0)
        assert result.cost >= 0 and result.fees >= 0
        assert len(result.in_force) <= 6 and result.in_force[-1] == 0


def test_the_projection_imports_nothing_that_it_checks():
    check = "import sys, tests.literal.random_contracts; sys.exit('valuation' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], cwd=ROOT, check=False).returncode == 0
