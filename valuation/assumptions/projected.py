"""Mortality with select periods, ages at the nearest birthday, or improvement over the years."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from valuation.assumptions.mortality import Lives, force_of, scaled_rates
from valuation.numerics.arrays import Bools, Floats, Ints

_OLDEST = 131  # years back to the earliest birth or issue that has its own row
# 31 December stands at the next whole year. Less than a day, so that it alone is moved back.
_YEAR_END = 1e-3
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class Improvement:
    """Yearly falls in q, shape (ages, years): the rate of year y leads from y - 1 to y.

    The first and last ages and years continue. `base_year` is the year of the unimproved table.
    """

    first_age: int
    first_year: int
    rates: Floats
    base_year: int

    def factor(self, age: Ints, year: Ints) -> Floats:
        start = min(int(year.min()), self.base_year)
        years = np.arange(start, max(int(year.max()), self.base_year) + 1)
        columns = np.clip(years - self.first_year, 0, self.rates.shape[1] - 1)
        logs = np.cumsum(np.log1p(-self.rates[:, columns]), axis=1)
        row = np.clip(age - self.first_age, 0, len(self.rates) - 1)
        return np.exp(logs[row, year - start] - logs[row, self.base_year - start])


@dataclass(frozen=True, eq=False)
class Generations:
    """Annual q, shape (ages, years), by year of birth or else by calendar year.

    The first and last years continue.
    """

    first_year: int
    rates: Floats
    by_birth: bool


@dataclass(frozen=True, eq=False)
class DeathRates:
    """One sex's annual q. Nobody outlives the last year of `ultimate`."""

    first_age: int
    ultimate: Floats
    first_select_age: int
    select: Floats  # (issue ages, policy years), NaN where the ultimate rate applies
    improvement: Improvement | None
    generations: Generations | None = None  # in place of `ultimate`, at the same ages
    multiplier: float = 1.0  # of every improved q that is below 1

    @property
    def changes_with_year(self) -> bool:
        return self.improvement is not None or self.generations is not None

    def rate(self, age: Ints, policy_year: Ints, year: Ints) -> Floats:
        """q at an attained age, in a policy year counted from 0 and a calendar year."""
        age, policy_year, year = np.broadcast_arrays(age, policy_year, year)
        at = np.clip(age - self.first_age, 0, len(self.ultimate))
        rates = np.append(self.ultimate, 1.0)[at]
        if (table := self.generations) is not None:
            column = year - table.by_birth * age - table.first_year
            closed = np.pad(table.rates, ((0, 1), (0, 0)), constant_values=1.0)
            rates = closed[at, np.clip(column, 0, closed.shape[1] - 1)]
        row = age - policy_year - self.first_select_age
        inside = (row >= 0) & (row < len(self.select)) & (policy_year < self.select.shape[1])
        select = self.select[row[inside], policy_year[inside]]
        rates[inside] = np.where(np.isnan(select), rates[inside], select)
        factor = 1.0 if self.improvement is None else self.improvement.factor(age, year)
        return scaled_rates(rates, factor * self.multiplier)


@dataclass(frozen=True, eq=False)
class ProjectedTable:
    """A table without select rates changes rate with each year of age, which starts half a year
    before the birthday where ages are to the nearest. A select table changes rate on policy
    anniversaries, from the whole age at issue.

    A year of age is improved to the calendar year of its birthday, and a policy year to that of
    its anniversary. `today` is the valuation date's position.
    """

    male: DeathRates
    female: DeathRates
    nearest_birthday: bool
    today: float

    @property
    def _is_select(self) -> bool:
        return bool(self.male.select.size or self.female.select.size)

    @property
    def _cohorts(self) -> int:
        return _OLDEST if self.male.changes_with_year or self.female.changes_with_year else 1

    @cached_property
    def _forces(self) -> Floats:
        """Shape (sexes, calendar years of birth or issue, issue ages, years from then)."""
        sexes = self.male, self.female
        end = max(sex.first_age + len(sex.ultimate) for sex in sexes)
        elapsed = np.arange(end + 1)
        issue_age = np.arange(end + 1 if self._is_select else 1)[:, None]
        start = int(self.today - _YEAR_END) - np.arange(self._cohorts)[:, None, None]
        return force_of(
            np.array([sex.rate(issue_age + elapsed, elapsed, start + elapsed) for sex in sexes])
        )

    def lives(self, female: Bools, age: Floats, duration: Floats, issue_age: Floats) -> Lives:
        _, cohorts, issue_ages, years = self._forces.shape
        rated_age = age + 0.5 * self.nearest_birthday
        since_start = duration if self._is_select else age
        start = np.floor(self.today - since_start - _YEAR_END).astype(np.int64)
        cohort = np.clip(int(self.today - _YEAR_END) - start, 0, cohorts - 1)
        select_age = issue_age + 0.5 * self.nearest_birthday + _ROUNDING
        row = (female * cohorts + cohort) * issue_ages
        row += np.clip(select_age, 0, issue_ages - 1).astype(np.int64)
        position = duration if self._is_select else rated_age
        return Lives(self._forces.reshape(-1, years), row, position)

    def scaled(self, factor: float) -> "ProjectedTable":
        male, female = (
            replace(sex, multiplier=sex.multiplier * factor) for sex in (self.male, self.female)
        )
        return replace(self, male=male, female=female)
