"""Every model, `verify` and `attribute` against a plain calendar, over a leap cycle."""

import tomllib
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import valuation
from tests.builders import REFERENCE
from tests.leap_cycle import RUN, birthdays, book, contract_dates

MODELS = {
    name: table
    for folder in ("levy", "three_factor")
    for name, table in tomllib.loads((REFERENCE / folder / "run.toml").read_text())[
        "models"
    ].items()
}
MODELS["hybrid"]["surrender"] = {"sensitivity": 0.0, "baseline": 0.2, "dates_a_year": 4}
MODELS["hybrid"]["mortality"] |= {"dates_a_year": 12, "modal_age": 150}  # birthdays are uneven
RENEWING = {"benefits": ["maturity"], "renewal_years": 1}
DRAWING = {"benefits": ["withdrawal"], "withdrawal_rate": 0.12, "withdrawal_frequency": "monthly"}
EMPTY = {"account_value": 0.0, "withdrawal_balance": 500.0}
# Each product's terms, its cells, and the months between the dates on which its cost jumps.
CASES = {
    "lognormal_renewals": (RENEWING, {"account_value": 80.0}, 12),
    "lognormal_ratchets": (
        {"benefits": ["maturity"], "ratchet": True},
        {"account_value": 150.0},
        12,
    ),
    "lognormal_withdrawals": (DRAWING, EMPTY, 1),
    "three_factor": (RENEWING | {"model": "correlated"}, {"account_value": 80.0}, 12),
    "levy": ({"benefits": ["maturity"], "model": "hybrid"}, {"account_value": 50.0}, 3),
    "lower_bound": (
        {"benefits": ["maturity"], "model": "conditional_lower_bound", "premium_credit": 3},
        {"premium": 1.0, "premium_frequency": 12},
        1,
    ),
}
DAYS = [
    date(2023, 2, 27),
    date(2024, 2, 15),
    date(2024, 2, 28),
    date(2024, 4, 30),
    date(2024, 8, 27),
]


def run_file(today, **products):
    return RUN | {"valuation_date": today, "models": MODELS, "products": products}


def values(run, inforce, client, folder):
    store = folder / "results.db"
    valuation.value(run, inforce=inforce, store=store, client=client)
    return valuation.results(store=store)


def dates_to_come(today, months):
    return (contract_dates()[:, ::months] > np.datetime64(today)).sum(axis=1)


@pytest.mark.parametrize("today", DAYS, ids=str)
def test_from_one_day_to_the_next_a_cost_jumps_just_where_a_date_passes(today, client, tmp_path):
    """A policy issued a day later is the same policy seen a day earlier."""
    real_dates = DAYS.index(today) % 2 == 0
    run = run_file(today, **{name: terms for name, (terms, _, _) in CASES.items()})
    inforce = pd.concat(book(name, real_dates, **cells) for name, (_, cells, _) in CASES.items())
    results = values(run, inforce, client, tmp_path)
    assert len(results) == len(inforce)
    for name, (_, _, months) in CASES.items():
        moves = np.abs(np.diff(results["guarantee_cost"][results["product"] == name]))
        passes = np.diff(dates_to_come(today, months)) != 0
        assert moves[passes].min() > 5 * moves[~passes].max(), name


@pytest.mark.parametrize("name", [*CASES, "lognormal_premiums"])
def test_verify_agrees_on_the_day_of_a_date_and_the_day_before(name):
    saving = {"benefits": ["maturity"], "premium_credit": 3}, *CASES["lower_bound"][1:]
    terms, cells, _ = CASES.get(name, saving)
    # By position, the first day's date is still to come, and the second's next has passed.
    for today, issued in {"2024-02-15": "2019-02-15", "2023-02-27": "2019-08-28"}.items():
        inforce = book(name, False, **cells)
        at = inforce.index[inforce["issue_date"] == date.fromisoformat(issued)][0]
        run = run_file(date.fromisoformat(today), **{name: terms})
        found = valuation.verify(run, inforce=inforce[at - 1 : at + 2], paths=4096)
        assert found.agrees, found.comparisons.to_string()


def test_a_renewal_on_the_valuation_date_does_not_happen_again(client, tmp_path):
    run = run_file(date(2024, 2, 15), p=RENEWING | {"renewal_years": 5})
    run["market"] = RUN["market"] | {"zero_rates": 0.03}
    inforce = book("p", False, account_value=80.0, issue_date=date(2019, 2, 15), term_years=10)
    cost = values(run, inforce[:1], client, tmp_path)["guarantee_cost"].item()
    assert cost == pytest.approx(17.920, abs=0.01)  # one Black-Scholes put, of five years


def test_a_remainder_of_the_balance_buys_no_more_time(client, tmp_path):
    terms = {"benefits": ["withdrawal", "death"], "withdrawal_rate": 0.05, "mortality": "table"}
    run = run_file(date(2025, 12, 31), p=terms | {"withdrawal_frequency": "yearly"})
    run["market"] = {"zero_rates": 0.03, "volatility": {"equity": 0.15}}
    run["mortality"] = {"table": {"file": str(REFERENCE / "riders/mortality.csv")}}
    cells = {"sex": "M", "issue_date": date(2025, 12, 31), "issue_age": 65, "term_years": 30}
    inforce = book("p", False, account_value=30.0, **cells)[:2]
    results = values(run, inforce.assign(withdrawal_balance=[50.0001, 50.0]), client, tmp_path)
    assert results["guarantee_cost"].tolist() == pytest.approx([22.346] * 2, abs=0.01)


def assert_all_is_time(terms, days, inforces, client, folder):
    for today, inforce in zip(days, inforces, strict=True):
        values(run_file(today, p=terms), inforce, client, folder)
    found = valuation.attribute(store=folder / "results.db", policies="index_moves")
    assert found.empty and not found.attrs["notes"], found


@pytest.mark.parametrize("today", DAYS[:3], ids=str)
def test_attribution_finds_each_days_withdrawals(today, client, tmp_path):
    real_dates, days = today.day % 2 == 1, (today, today + timedelta(1))
    dates = contract_dates()
    due = dates >= birthdays(62, real_dates)[:, None]
    drawn = [(due & (dates <= np.datetime64(day))).sum(axis=1) for day in days]
    assert (drawn[0] != drawn[1]).any()
    inforces = [
        book("p", real_dates, account_value=90.0 - each, withdrawal_balance=200.0 - each)
        for each in drawn
    ]
    assert_all_is_time(DRAWING | {"withdrawal_start_age": 62}, days, inforces, client, tmp_path)


def test_attribution_finds_the_withdrawal_due_on_the_start_birthday(client, tmp_path):
    terms = DRAWING | {"withdrawal_frequency": "yearly", "withdrawal_start_age": 65}
    policy = book("p", False, issue_date=date(2021, 6, 30), issue_age=60, term_years=25)[:1]
    inforces = [policy.assign(account_value=each, withdrawal_balance=each) for each in (100, 88)]
    assert_all_is_time(terms, (date(2025, 12, 31), date(2026, 6, 30)), inforces, client, tmp_path)
