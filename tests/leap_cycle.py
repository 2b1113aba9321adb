"""Policies issued on every day of a leap cycle, and their dates by a plain calendar."""

from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd

from tests.literal.dates import add_months

ISSUES = [date(2019, 1, 1) + timedelta(day) for day in range(1461)]
TERM = 9
# Days whose positions differ most from those of the same day in other months and years.
AWKWARD_DAYS = [
    *(date(2023, 2, day) for day in (27, 28)),
    *(date(2024, 2, day) for day in (15, 27, 28, 29)),
    *(date(2024, 3, day) for day in (1, 28, 30, 31)),
    *(date(2024, 4, 30), date(2024, 8, 27), date(2024, 12, 31)),
]
RUN = {
    "market": {"zero_rates": 0.0, "volatility": {"equity": 0.2}},
    "funds": {"shares": {"weights": {"equity": 1.0}}},
}


@cache
def contract_dates():
    """Shape (issues, months): column n is n months from issue."""
    months = range(12 * TERM + 1)
    return np.array([[add_months(day, n) for n in months] for day in ISSUES], "datetime64[D]")


@cache
def births(real_dates):
    """About 60 at issue. Real birthdays fall on, beside and between the anniversaries."""
    if not real_dates:
        return None
    offsets = (0, 1, -1, 0, 183)
    return [add_months(day, -720) + timedelta(offsets[n % 5]) for n, day in enumerate(ISSUES)]


@cache
def birthdays(age, real_dates):
    """Without real dates, the age at issue is 59.5."""
    if real_dates:
        return np.array([add_months(day, round(12 * age)) for day in births(True)], "datetime64[D]")
    return np.array([add_months(day, round(12 * (age - 59.5))) for day in ISSUES], "datetime64[D]")


def book(product, real_dates, **cells):
    """A policy for each of ISSUES, with dates of birth and maturity, or else an age and a term."""
    dates = {"issue_age": 59.5, "term_years": TERM}
    if real_dates:
        dates = {"birth_date": births(True), "maturity_date": contract_dates()[:, -1].tolist()}
    ids = [f"{product} {day}" for day in ISSUES]
    usual = {"sex": "F", "issue_date": ISSUES, "account_value": 100.0, "benefit_base": 100.0}
    return pd.DataFrame({"policy_id": ids, "product": product} | usual | dates | cells)
