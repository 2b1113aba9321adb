"""Markets and policies for tests, with plain defaults."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from valuation.assumptions import LapseBasis, MortalityTable
from valuation.contracts import NUMERIC_TERMS, Policies, Terms
from valuation.market import Market, VolatilityCurve, ZeroCurve

REFERENCE = Path(__file__).parent / "reference"
DYNAMIC_LAPSE = LapseBasis(
    (0.01, 0.02, 0.02, 0.03, 0.03, 0.04, 0.05, 0.22, 0.08),
    (0.7, 0.9, 1.1, 1.4),
    (0.3, 0.6, 1.0, 1.3, 1.6),
)
SLOPED_RATES = {1: 0.042, 2: 0.039, 5: 0.038, 10: 0.041, 30: 0.044}


def public_file(relative):
    """A file of other people's data, which the project does not hold; skips without it."""
    folder = os.environ.get("VALUATION_TEST_SHARED")
    if not folder or not (Path(folder) / relative).exists():
        pytest.skip(f"set VALUATION_TEST_SHARED to a folder that holds {relative}")
    return Path(folder) / relative


def annuitants():
    _, male, female = np.loadtxt(REFERENCE / "lognormal/mortality.csv", delimiter=",", skiprows=1).T
    return MortalityTable(0, male, female)


def a_moment_later(policies, years):
    """As theta sees them: the bases roll up, and continuous withdrawals draw the balance down."""
    terms = policies.terms
    drawing = (policies.schedule.withdrawals_from == 0) & (
        terms.withdrawal_frequency == "continuous"
    )
    drawn = policies.term("withdrawal_rate") * policies.benefit_base * drawing * years
    balance = np.maximum(policies.withdrawal_balance - drawn, 0.0)
    return replace(policies.a_moment_later(years), withdrawal_balance=balance)


def make_market(rates=0.03, volatility=0.2):
    """A market of one index."""
    return Market(ZeroCurve.of(rates), ("equity",), (VolatilityCurve.of(volatility),), np.eye(1))


def make_policies(
    benefits=("maturity",), *, mortality=None, lapse=None, weights=(1.0,), cohort_size=1.0, **given
):
    """Keywords are fields of Policies or product terms; numbers and arrays broadcast."""
    terms = {name: given.pop(name) for name in list(given) if name in Terms.model_fields}
    overrides = {name: terms.pop(name) for name in NUMERIC_TERMS if np.ndim(terms.get(name))}
    columns = {
        "female": False,
        "age": 50.0,
        "duration": 0.0,
        "years_left": 10.0,
        "account": 1.0,
        "benefit_base": 1.0,
        "death_benefit_base": given.get("benefit_base", 1.0),
        "roll_up_base": given.get("benefit_base", 1.0),
        "bonus_base": given.get("benefit_base", 1.0),
        "second_female": True,
        "second_age": np.nan,
        "withdrawal_balance": 0.0,
        "premium": 0.0,
        "premium_frequency": 1.0,
        "fund_fee": 0.0,
    } | given
    weights = np.atleast_2d(weights).astype(float)
    count = max(len(weights), *(np.size(each) for each in (columns | overrides).values()))
    arrays = {name: np.zeros(count) + value for name, value in columns.items()}
    return Policies(
        terms=Terms(benefits=benefits, **terms),
        mortality=mortality,
        cohort_size=cohort_size,
        lapse=lapse or LapseBasis(),
        weights=np.zeros((count, 1)) + weights,
        overrides={name: np.zeros(count) + value for name, value in overrides.items()},
        seeds=np.arange(count, dtype=np.uint64),
        **arrays | {name: arrays[name].astype(bool) for name in ("female", "second_female")},
    )
