"""The calendar: dates as positions in years, and the dates that recur from issue."""

import numpy as np
from numpy.typing import ArrayLike

from valuation.numerics.arrays import Floats

DAYS_IN_YEAR = 365.0
# Two times this close, in years, are the same date: positions carry rounding error.
SAME_DATE = 1e-7


def position(dates: ArrayLike) -> Floats:
    """`year + (month - 1 + day / days_in_month) / 12`; NaN for a missing date."""
    days = np.asarray(dates, dtype="datetime64[D]")
    months = days.astype("datetime64[M]")
    first = months.astype("datetime64[D]")
    length = (months + np.timedelta64(1, "M")).astype("datetime64[D]") - first
    day = days - first + np.timedelta64(1, "D")
    return 1970.0 + (months.astype(np.int64) + day / length) / 12.0


def span(start: ArrayLike, end: ArrayLike) -> Floats:
    """Years between two positions, made exact where they are whole years."""
    years = np.asarray(end, dtype=float) - np.asarray(start, dtype=float)
    whole = np.round(years)
    return np.where(np.abs(years - whole) < SAME_DATE, whole, years)


def years_to_next(duration: Floats, interval: Floats | float = 1.0) -> Floats:
    """Years to the next date at a multiple of `interval` from issue. Today's has happened."""
    return (np.floor((duration + SAME_DATE) / interval) + 1.0) * interval - duration


def date_at(when: float) -> np.datetime64:
    """The date whose position is nearest."""
    months = (when - 1970.0) * 12.0
    first, end = (np.datetime64(int(months // 1) + k, "M").astype("datetime64[D]") for k in (0, 1))
    return first + np.timedelta64(round(months % 1 * (end - first).astype(int)) - 1, "D")
