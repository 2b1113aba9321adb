"""The calendar: dates as positions in years, and whole months between dates."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from valuation.numerics.arrays import Dates, Floats, Ints

DAYS_IN_YEAR = 365.0
# Two times this close, in years, are the same date: positions carry rounding error.
SAME_DATE = 1e-7
NO_DATE = np.datetime64("NaT", "D")

_MONTHS_A_CYCLE, _DAYS_A_CYCLE = 4800, 146_097  # the calendar repeats every 400 years


@dataclass(frozen=True, eq=False)
class Calendar:
    """Policies' own dates, shape (policies,); NO_DATE where an age or a term stood in for one."""

    today: np.datetime64
    issue: Dates
    birth: Dates
    second_birth: Dates
    maturity: Dates
    later: float = 0.0  # years by which the policies have since been aged


def position(dates: ArrayLike) -> Floats:
    """`year + (month - 1 + day / days_in_month) / 12`; NaN for a missing date."""
    days = np.asarray(dates, dtype="datetime64[D]")
    month, day, length = _split(days)
    return np.where(np.isnat(days), np.nan, 1970.0 + (month + day / length) / 12.0)


def span(start: ArrayLike, end: ArrayLike) -> Floats:
    """Years between two positions, made exact where they are whole years."""
    years = np.asarray(end, dtype=float) - np.asarray(start, dtype=float)
    whole = np.round(years)
    return np.where(np.abs(years - whole) < SAME_DATE, whole, years)


def years_to_next(duration: Floats, interval: Floats | float = 1.0) -> Floats:
    """Years to the next multiple of `interval`, by position. Contract dates come from `Clock`."""
    return (np.floor((duration + SAME_DATE) / interval) + 1.0) * interval - duration


def date_at(when: ArrayLike) -> Dates:
    """The dates whose positions are nearest; NO_DATE for NaN."""
    months = (np.asarray(when, dtype=float) - 1970.0) * 12.0
    month = np.floor(np.nan_to_num(months)).astype(np.int64)
    first, length = _month(month)
    days = first + np.round((np.nan_to_num(months) - month) * length).astype(np.int64) - 1
    return np.where(np.isnan(months), NO_DATE, days.astype("datetime64[D]"))


def years_after(dates: Dates, years: ArrayLike) -> Dates:
    """The same day of the month, or the month's last where it is shorter or the start was a last.

    NO_DATE where `years` is not a whole number of months.
    """
    months = 12 * np.nan_to_num(np.asarray(years, dtype=float), nan=0.01)
    whole = np.round(np.clip(months, -1e6, 1e6))
    later = _day_in(*_month_and_day(dates), whole.astype(np.int64)).astype("datetime64[D]")
    return np.where(np.isnat(dates) | (np.abs(months - whole) > SAME_DATE), NO_DATE, later)


def years_between(start: ArrayLike, end: ArrayLike) -> Floats:
    """Whole months by the calendar, and the days' share of the next, in years; NaN without both.

    So it is a whole number of twelfths exactly where `years_after` leads from `start` to `end`.
    """
    first, last = (np.asarray(each, dtype="datetime64[D]") for each in (start, end))
    (month, day), days = _month_and_day(first), _day_numbers(last)
    months = _split(last)[0] - month
    months -= _day_in(month, day, months) > days
    before, after = _day_in(month, day, months), _day_in(month, day, months + 1)
    years = (months + (days - before) / (after - before)) / 12
    return np.where(np.isnat(first) | np.isnat(last), np.nan, years)


@cache
def _cycle() -> tuple[Ints, Ints]:
    """From 1970 on: each month's first day, and each day's month. NumPy's casts are slower."""
    firsts = np.arange(_MONTHS_A_CYCLE + 1).astype("datetime64[M]").astype("datetime64[D]")
    days = firsts.astype(np.int64)
    return days, np.repeat(np.arange(_MONTHS_A_CYCLE), np.diff(days))


def _day_numbers(dates: Dates) -> Ints:
    return np.where(np.isnat(dates), 0, dates.view(np.int64))


def _month(month: Ints) -> tuple[Ints, Ints]:
    """Its first day and its length. Months and days count from 1970."""
    cycles, firsts = month // _MONTHS_A_CYCLE, _cycle()[0]
    within = month - cycles * _MONTHS_A_CYCLE
    return firsts[within] + cycles * _DAYS_A_CYCLE, firsts[within + 1] - firsts[within]


def _split(dates: Dates) -> tuple[Ints, Ints, Ints]:
    """The month, the day of the month from 1, and the month's length."""
    days = _day_numbers(dates)
    cycles = days // _DAYS_A_CYCLE
    month = _cycle()[1][days - cycles * _DAYS_A_CYCLE] + cycles * _MONTHS_A_CYCLE
    first, length = _month(month)
    return month, days - first + 1, length


def _month_and_day(dates: Dates) -> tuple[Ints, Ints]:
    """A month's last day counts as the 31st."""
    month, day, length = _split(dates)
    return month, np.where(day == length, 31, day)


def _day_in(month: Ints, day: Ints, months_later: Ints) -> Ints:
    first, length = _month(month + months_later)
    return first + np.minimum(day, length) - 1
