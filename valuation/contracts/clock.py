"""Which of a policy's dates have passed, in what order the rest come, and when.

A date has two measures. Its *tenure* is years since issue by the calendar, and settles every
question of before or after. Its *time* is years from the valuation date between positions, and is
what a model integrates over. The two can differ by a day or so.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from valuation.contracts.dates import DAYS_IN_YEAR, SAME_DATE, years_after, years_between
from valuation.numerics.arrays import Bools, Dates, Floats, Ints

if TYPE_CHECKING:
    from valuation.contracts.policies import Policies

ONE_DAY = 1 / DAYS_IN_YEAR  # the time of a date still to come whose position is not after today's
JUST_BEFORE = 1e-6  # years from maturity of an earlier date whose position is not before it
_WIDEST_GAP = 0.02  # years between a tenure and its position


@dataclass(frozen=True, eq=False)
class Recurrence:
    """Dates `first` to `last` of those that fall `a_year` times a year from issue, by policy."""

    clock: "Clock"
    a_year: Floats
    first: Ints
    last: Ints

    @property
    def count(self) -> Ints:
        return np.maximum(self.last - self.first + 1, 0)

    def times(self, count: int) -> Floats:
        """Of the next `count` dates, shape (policies, count); maturity's after the last."""
        numbers = self.first[:, None] + np.arange(count)
        times = np.maximum.accumulate(self.clock.time_of(numbers / self.a_year[:, None]), axis=1)
        return np.where(numbers <= self.last[:, None], times, self.clock.years_left[:, None])


class Clock:
    """Arrays have shape (policies,). Without a calendar, tenures are taken from positions."""

    def __init__(self, policies: "Policies") -> None:
        self._policies, self._calendar = policies, policies.calendar
        self.duration, self.years_left = policies.duration, policies.years_left
        self._later = self._calendar.later if self._calendar else 0.0
        self.soonest = max(ONE_DAY - self._later, JUST_BEFORE)

    @cached_property
    def today(self) -> Floats:
        """The valuation date's tenure."""
        if self._calendar is None:
            return self.duration
        today = years_between(self._calendar.issue, self._calendar.today)
        return today if self._later < ONE_DAY else np.maximum(today, self.duration)

    @cached_property
    def maturity(self) -> Floats:
        """The tenure at which the contract ends."""
        by_position = self.duration + self.years_left
        if self._calendar is None:
            return by_position
        tenure = years_between(self._calendar.issue, self._calendar.maturity)
        # The mortality table can end a contract before its date.
        return np.where(np.abs(tenure - by_position) < _WIDEST_GAP, tenure, by_position)

    @cached_property
    def _younger(self) -> tuple[Floats, Dates | None]:
        policies, calendar = self._policies, self._calendar
        second = policies.second_age < policies.age
        births = np.where(second, calendar.second_birth, calendar.birth) if calendar else None
        return np.where(second, policies.second_age, policies.age), births

    @cached_property
    def age(self) -> Floats:
        """The younger life's, by the calendar: every age in a term is theirs."""
        return self.age_by_calendar(*self._younger)

    def age_by_calendar(self, age: Floats, birth: Dates | None) -> Floats:
        in_step = age - self.duration + self.today
        if self._calendar is None or birth is None:
            return in_step
        counted = years_between(birth, self._calendar.today)
        counted = counted if self._later < ONE_DAY else np.maximum(counted, age)
        return np.where(np.isnan(counted), in_step, counted)

    def issue_age(self, age: Floats, birth: Dates | None) -> Floats:
        if self._calendar is None or birth is None:
            return age - self.duration
        counted = years_between(birth, self._calendar.issue)
        return np.where(np.isnan(counted), age - self.duration, counted)

    def birthday(self, age: Floats) -> tuple[Floats, Floats]:
        """The tenure and the time at which the younger life is `age`; the time is 0 once passed."""
        now, births = self._younger
        tenure = age - now + self.duration
        if self._calendar is not None and births is not None:
            counted = years_between(self._calendar.issue, years_after(births, age))
            tenure = np.where(np.isnan(counted), tenure, counted)
        return tenure, self.time_to(tenure, age - now)

    def time_to(self, tenure: Floats, by_position: Floats) -> Floats:
        to_come = np.where(by_position > SAME_DATE, by_position, self.soonest)
        return np.where(tenure > self.today + SAME_DATE, to_come, 0.0)

    def time_of(self, tenures: Floats) -> Floats:
        """Of contract dates still to come, up to maturity; both have shape (policies, dates)."""
        times, end = tenures - self.duration[:, None], self.years_left[:, None]
        times = np.minimum(np.where(times > SAME_DATE, times, self.soonest), end - JUST_BEFORE)
        return np.where(tenures < self.maturity[:, None] - SAME_DATE, np.maximum(times, 0.0), end)

    def every(
        self,
        a_year: Floats | float,
        *,
        among: Bools | bool = True,
        since: Floats | None = None,
        through: Floats | None = None,
        before: Floats | None = None,
    ) -> Recurrence:
        """The dates after today and up to maturity, within the tenures that are given."""
        a_year = np.zeros(len(self.duration)) + a_year
        start = self.today + SAME_DATE
        start = start if since is None else np.maximum(start, since - SAME_DATE)
        end = (self.maturity if through is None else np.minimum(self.maturity, through)) + SAME_DATE
        end = end if before is None else np.minimum(end, before - SAME_DATE)
        first, last = (np.floor(each * a_year).astype(np.int64) for each in (start, end))
        return Recurrence(self, a_year, first + 1, np.where(among, last, first))
