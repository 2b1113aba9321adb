"""Each policy's lives and dates."""

from datetime import date
from typing import Any

import numpy as np

from valuation.contracts.clock import ONE_DAY
from valuation.contracts.dates import SAME_DATE, position, span, years_after
from valuation.inputs import limits
from valuation.inputs.columns import ALTERNATIVES
from valuation.inputs.inforce.rows import EMPTY, UNKNOWN, Rows
from valuation.numerics.arrays import Bools, Dates, Floats

_SEXES = ("m", "male", "f", "female")
_TWO_DIGIT_YEARS_AHEAD = 80


def read_lives_and_dates(
    rows: Rows, day: date, lifelong: Bools
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The dates of a Calendar, and the fields of Policies that hold sexes, ages and times."""
    today = np.datetime64(day, "D")
    female, now = _female(rows, "sex", True), position(today)
    issued = rows.dates("issue_date", day.year)
    issue = rows.require("issue_date", position(issued))
    born = rows.dates("birth_date", day.year)
    birth, _ = _either(rows, "birth_date", born, issue, -1, True)
    matures = rows.dates("maturity_date", day.year + _TWO_DIGIT_YEARS_AHEAD, ~lifelong)
    maturity, term = _either(rows, "maturity_date", matures, issue, 1, ~lifelong)
    age, duration, years_left = span(birth, now), span(issue, now), span(now, maturity)
    if term is not None:
        # A term of whole months ends on a contract date, and the calendar says if that has passed.
        matures = np.where(np.isnat(matures), years_after(issued, term), matures)
        years_left = np.where((matures > today) & (years_left <= SAME_DATE), ONE_DAY, years_left)

    rows.reject(duration < 0, "issue_date", f"is after the valuation date, {day}")
    rows.reject(age < duration - SAME_DATE, "birth_date", "is after the issue date")
    too_old = f"gives an age above {limits.MAX_AGE}"
    rows.reject(age > limits.MAX_AGE, rows.either("birth_date"), too_old)
    matured = ((years_left <= 0) | (matures <= today)) & ~lifelong
    rows.reject(
        matured, rows.either("maturity_date"), f"already matured by the valuation date, {day}"
    )

    second_born = rows.dates("second_birth_date", day.year)
    second_age = (
        span(position(second_born), now)
        if "second_birth_date" in rows
        else np.full(len(rows), np.nan)
    )
    second_female = _female(rows, "second_sex", ~np.isnat(second_born))
    rows.require("second_birth_date", second_age, rows.choice("second_sex", _SEXES) != EMPTY)
    rows.reject(second_age < 0, "second_birth_date", f"is after the valuation date, {day}")
    rows.reject(second_age > limits.MAX_AGE, "second_birth_date", too_old)
    dates = {"issue": issued, "birth": born, "second_birth": second_born, "maturity": matures}
    return dates, {
        "female": female,
        "age": age,
        "second_female": second_female,
        "second_age": second_age,
        "duration": duration,
        "years_left": years_left,
    }


def _female(rows: Rows, name: str, needed: Bools | bool) -> Bools:
    sex = rows.choice(name, _SEXES)
    rows.reject((sex == EMPTY) & needed, name, "is missing")
    rows.reject(sex == UNKNOWN, name, "is not M, F, male or female")
    return sex >= _SEXES.index("f")


def _either(
    rows: Rows, name: str, dates: Dates, issue: Floats, direction: int, among: Bools | bool
) -> tuple[Floats, Floats | None]:
    """The dates' positions, or where there is none, the issue's moved by an age or a term; and
    that age or term, if the file has the column."""
    positions, years = position(dates), None
    if (other := ALTERNATIVES[name]) in rows:
        years = rows.amount(other, among)
        positions = np.where(np.isnan(positions), issue + direction * years, positions)
    return rows.require(rows.either(name), positions, among), years
