"""The calendar says what has passed and what comes first; positions say how far off it is."""

from calendar import monthrange
from dataclasses import dataclass
from datetime import date, timedelta
from math import floor, inf
from typing import NamedTuple

TINY = 1e-9  # years; positions carry rounding error


class Moment(NamedTuple):
    day: date
    time: float  # years from the valuation date; 0 once it has passed


NEVER = Moment(date.max, inf)


def position(day):
    return day.year + (day.month - 1 + day.day / monthrange(day.year, day.month)[1]) / 12


def add_months(day, months):
    """The same day of the month, or the last where the month is shorter or `day` is a last day."""
    year, month = divmod(12 * day.year + day.month - 1 + months, 12)
    last = monthrange(year, month + 1)[1]
    on_last_day = day.day == monthrange(day.year, day.month)[1]
    return date(year, month + 1, last if on_last_day else min(day.day, last))


def _day_at(place):
    year, month = divmod(floor(12 * place), 12)
    days = round(12 * place % 1 * monthrange(year, month + 1)[1])
    return date(year, month + 1, 1) + timedelta(days - 1)


@dataclass(frozen=True)
class Clock:
    """Years since issue, or an age: it reads `reading` on the day `origin`."""

    today: date
    origin: date
    reading: float = 0.0

    @property
    def now(self):
        return self.reading + position(self.today) - position(self.origin)

    @property
    def whole_years(self):
        years = floor(self.now) + 1
        while self.at(years).day > self.today:
            years -= 1
        return years

    def at(self, reading):
        """The moment at which the clock shows `reading`."""
        if reading > 500:
            return NEVER
        years = reading - self.reading
        if abs(12 * years - round(12 * years)) < 1e-6:
            day = add_months(self.origin, round(12 * years))
        else:
            day = _day_at(position(self.origin) + years)
        if day <= self.today:
            return Moment(day, 0.0)
        time = reading - self.now
        return Moment(day, time if time > TINY else 1 / 365)
