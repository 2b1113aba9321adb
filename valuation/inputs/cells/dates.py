"""Cells as dates."""

import re
from collections.abc import Callable
from datetime import date, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from valuation.inputs.cells.format import Clues, Format
from valuation.inputs.cells.text import EMPTY_WORDS, distinct, flags, is_text, look_up
from valuation.numerics.arrays import Bools, Dates
from valuation.numerics.zones import wall_clock

_EMPTY = np.iinfo(np.int64).min  # NaT
_UNREADABLE = _EMPTY + 1
_EPOCH = date(1970, 1, 1)
_DAY_ZERO = {
    "excel": date(1899, 12, 30),
    "excel_1904": date(1904, 1, 1),
    "sas": date(1960, 1, 1),
    "unix": _EPOCH,
}
# Smaller numbers are years or ages, and larger ones 202512 or 251231.
_SERIALS = range(2200, 100_000)
_SIGNED_SERIALS = range(-50_000, 100_000)  # where day 0 is within living memory
_UTC = ("UTC", "Etc/UTC", "+00:00", "Z")
_MONTHS = "january february march april may june july august september october november december"

_TIME = r"(?:[T :,]+\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[AP]M)? ?(?:Z|UTC|[-+][\d:]{2,5})?)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_NUMERIC = re.compile(rf"(\d\d?)[-/.] ?(\d\d?)[-/.] ?{_YEAR}{_TIME}", re.I)
_UNAMBIGUOUS = [
    re.compile(pattern + _TIME, re.I)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?|[a-z]{3})[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?:\.0+)?",
        rf"(?:[a-z]+, )?(?P<day>\d\d?)[-/. ]*(?P<month>[a-z]{{3,9}})[-/., ]*{_YEAR}",
        rf"(?:[a-z]+, )?(?P<month>[a-z]{{3,9}})[-. ]+(?P<day>\d\d?)(?:st|nd|rd|th)?[-, ]+{_YEAR}",
    )
]
_SERIAL = re.compile(r"(-?\d{1,7})(?:[.,]\d+)?")
_UTC_TIME = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?)(?:\.\d+)? ?(?:Z|UTC|\+00:?0*)")


def to_dates(column: pa.Array, format: Format, latest_year: int) -> tuple[Dates, Bools]:
    """The dates, NaT where a cell holds none, and which cells hold something else.

    A two-digit year, where the format allows one, is the last that is not after `latest_year`.
    """
    typed = _typed_dates(column, format.time_zone)
    if typed is not None:
        return typed.to_numpy(zero_copy_only=False), np.zeros(len(column), dtype=bool)
    latest = latest_year if format.two_digit_years else None
    settings = format.date_order, latest, format.time_zone, format.day_numbers or "excel"
    days = look_up(column, lambda text: _day(text, *settings))
    unreadable = days == _UNREADABLE
    return np.where(unreadable, _EMPTY, days).view("datetime64[D]"), unreadable


def date_clues(column: pa.Array, cite: Callable[[int], str]) -> Clues:
    """Which order of day and month the cells show. `cite` names the cell at an index."""
    clues = Clues()
    if pa.types.is_timestamp(column.type) and column.type.tz in _UTC:
        clock = column.cast(pa.timestamp(column.type.unit))
        minutes = pc.add(pc.multiply(pc.hour(clock), 60), pc.minute(clock)).fill_null(0).to_numpy()
        doubtful = _is_midnight_further_east(minutes) & flags(pc.equal(pc.second(clock), 0))
        if doubtful.any():
            clues.note("near_midnight", 1, cite(int(doubtful.argmax())))
    elif is_text(column) and _typed_dates(column, None) is None:
        words, codes = distinct(column)
        spellings = [_spellings(word) for word in words]
        for spelling in sorted(set().union(*spellings)):
            cells = np.array([spelling in each for each in spellings])[codes]
            clues.note(spelling, int(cells.sum()), cite(int(cells.argmax())))
    elif is_text(column) and len(column):
        clues.note("full_year", len(column), cite(0))
    return clues


def day_number_clues(
    column: pa.Array, name: str, earliest: date, cite: Callable[[int], str]
) -> Clues:
    """How many cells are day numbers that Excel would put before `earliest`, and after it."""
    clues = Clues()
    if _typed_dates(column, None) is not None:
        return clues
    words, codes = distinct(column)
    days = [int(match[1]) if (match := _SERIAL.fullmatch(word)) else 0 for word in words]
    serials = np.array(days, dtype=np.int64)[codes]
    read = (serials >= _SERIALS.start) & (serials < _SERIALS.stop)
    remote = serials < (earliest - _DAY_ZERO["excel"]).days
    for spelling, cells in {"remote": read & remote, "recent": read & ~remote}.items():
        if cells.any():
            clues.note(f"{spelling} {name}", int(cells.sum()), cite(int(cells.argmax())))
    return clues


def _is_midnight_further_east(minutes: NDArray[np.int64] | int) -> Bools:
    """Zones are whole quarter-hours, up to 14 hours ahead of UTC."""
    return np.logical_and(minutes >= 600, minutes % 15 == 0)


def _typed_dates(column: pa.Array, zone: str | None) -> pa.Array | None:
    if pa.types.is_timestamp(column.type):
        if own := column.type.tz:
            column = wall_clock(column, zone if zone and own in _UTC else own)
        return column.cast(pa.date32(), safe=False)
    if pa.types.is_date(column.type) or pa.types.is_null(column.type):
        return column.cast(pa.date32(), safe=False)
    if not is_text(column):
        return None
    try:
        column[:1].cast(pa.date32())  # a failure costs time for every cell, so try one first
        return column.cast(pa.date32())
    except pa.ArrowInvalid:
        return None


@lru_cache(maxsize=1 << 16)
def _spellings(text: str) -> tuple[str, ...]:
    if utc := _UTC_TIME.fullmatch(text):
        minutes = int(utc[1][11:13]) * 60 + int(utc[1][14:16])
        if utc[1][17:] in ("", "00") and _is_midnight_further_east(minutes):
            return ("near_midnight",)
    match = _NUMERIC.fullmatch(text) or _unambiguous(text)
    if not match:
        return ()
    year = "full_year" if len(match["year"]) == 4 else "short_year"
    if match.re is not _NUMERIC or int(match[1]) == int(match[2]):
        return (year,)
    first, second = int(match[1]), int(match[2])
    if min(first, second) not in range(1, 13) or max(first, second) > 31:
        return ()
    return year, "day_first" if first > 12 else "month_first" if second > 12 else "date_order"


def _unambiguous(text: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(text) for pattern in _UNAMBIGUOUS)), None)


@lru_cache(maxsize=1 << 17)
def _day(
    text: str, order: str | None, latest_year: int | None, zone: str | None, epoch: str
) -> int:
    """Days since 1970."""
    if text.lower() in EMPTY_WORDS:
        return _EMPTY
    try:
        return (_date(text, order, latest_year, zone, epoch) - _EPOCH).days
    except (ValueError, OverflowError):
        return _UNREADABLE


def _date(
    text: str, order: str | None, latest_year: int | None, zone: str | None, epoch: str
) -> date:
    if zone and (utc := _UTC_TIME.fullmatch(text)):
        return datetime.fromisoformat(utc[1] + "Z").astimezone(ZoneInfo(zone)).date()
    if match := _NUMERIC.fullmatch(text):
        day, month = match.group(2, 1) if order == "month_first" else match.group(1, 2)
    elif match := _unambiguous(text):
        day, month = match["day"], match["month"]
    elif match := _SERIAL.fullmatch(text):
        return _numbered_day(int(match[1]), epoch)
    else:
        raise ValueError(text)
    year = int(match["year"])
    if len(match["year"]) == 2:
        if latest_year is None:
            raise ValueError(text)
        year = latest_year - (latest_year - year) % 100
    return date(year, _month(month), int(day))


def _numbered_day(number: int, epoch: str) -> date:
    day = _DAY_ZERO[epoch] + timedelta(number)
    if number in (_SERIALS if "excel" in epoch else _SIGNED_SERIALS) or day == date.max:
        return day
    raise ValueError(number)


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    return [name.startswith(text.lower()) for name in _MONTHS.split()].index(True) + 1
