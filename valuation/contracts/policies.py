"""A batch of policies of one product, as arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from valuation.assumptions import LapseBasis, LastSurvivors, Lives, Mortality
from valuation.contracts.clock import Clock
from valuation.contracts.dates import SAME_DATE, Calendar
from valuation.contracts.schedule import Schedule
from valuation.contracts.terms import Terms
from valuation.numerics.arrays import Bools, Dates, Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Policies:
    """Valid policies on the valuation date, each with a count of one.

    Arrays have shape (policies,), but for `weights`. Times are in years and amounts in money.
    Engines read what happens to them from `schedule`.
    """

    terms: Terms
    mortality: Mortality | None = None
    lapse: LapseBasis = field(default_factory=LapseBasis)
    calendar: Calendar | None = None
    book_size: float = 1.0  # policies in the whole book
    cohort_size: float = 1.0  # of them, for each product: what shared tables can serve

    seeds: NDArray[np.uint64]  # from each policy's id, for its own random draws
    female: Bools
    age: Floats
    second_female: Bools
    second_age: Floats  # NaN without a second life
    duration: Floats  # since issue
    years_left: Floats  # to maturity; for lifetime withdrawals, to the end of the mortality table
    account: Floats
    benefit_base: Floats
    death_benefit_base: Floats
    withdrawal_balance: Floats  # 0 where the product has none
    roll_up_base: Floats
    bonus_base: Floats
    premium: Floats  # 0 where none is due
    premium_frequency: Floats  # a year; at least 1
    weights: Floats  # (policies, indices), in the market's order; each row adds up to 1
    fund_fee: Floats
    # Each policy's own value of a numeric term; the product's where its cell was empty.
    overrides: Mapping[str, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.account)

    def term(self, name: str) -> Floats:
        """Each policy's value of a numeric term; NaN where it has none, or its product's by age."""
        if name in self.overrides:
            return self.overrides[name]
        return np.full(len(self), self.terms.number(name))

    @property
    def size(self) -> Floats:
        """What a basis point is of: max(A, K). A new savings plan has only its premium."""
        size = np.max([self.account, self.benefit_base, self.premium], axis=0)
        return np.where(size > 0, size, np.maximum(self.death_benefit_base, 1.0))

    @cached_property
    def clock(self) -> Clock:
        return Clock(self)

    @cached_property
    def schedule(self) -> Schedule:
        return Schedule(self)

    @cached_property
    def lives(self) -> LastSurvivors:
        return self.lives_set_back(0.0)

    def lives_set_back(self, years: Floats | float) -> LastSurvivors:
        """As if each were so much younger."""
        joint, calendar = ~np.isnan(self.second_age), self.calendar

        def lives(female: Bools, age: Floats, birth: Dates | None) -> Lives:
            if self.mortality is None:
                return Lives.immortal(len(self))
            issue_age = self.clock.issue_age(age, birth)
            return self.mortality.lives(female, age - years, self.duration, issue_age - years)

        first = second = lives(self.female, self.age, calendar.birth if calendar else None)
        if joint.any():
            second = lives(
                np.where(joint, self.second_female, self.female),
                np.where(joint, self.second_age, self.age),
                np.where(joint, calendar.second_birth, calendar.birth) if calendar else None,
            )
        return LastSurvivors(first, second, joint)

    @property
    def force_of_mortality(self) -> Floats:
        """A year, on the valuation date: the calendar says whether a birthday has changed it."""
        if self.mortality is None:
            return np.zeros(len(self))
        birth = self.calendar.birth if self.calendar else None
        age = self.clock.age_by_calendar(self.age, birth)
        issue_age = self.clock.issue_age(self.age, birth)
        lives = self.mortality.lives(self.female, self.age, self.duration, issue_age)
        by_age = np.abs(lives.position - self.duration) > SAME_DATE  # or else by policy year
        ahead = np.where(by_age, age - self.age, self.clock.today - self.duration)
        return np.where(np.isnan(self.second_age), lives.force(ahead + SAME_DATE), 0.0)

    def take(self, rows: Ints | Bools | slice) -> "Policies":
        return self._combined([self], lambda arrays: arrays[0][rows])

    @classmethod
    def joined(cls, parts: Sequence["Policies"]) -> "Policies":
        """Batches of one product as one."""
        return cls._combined(parts, np.concatenate)

    @staticmethod
    def _combined(parts: Sequence["Policies"], combine: Callable[[list[Any]], Any]) -> "Policies":
        def arrays(owners: Sequence[Any]) -> Any:
            names = [each.name for each in fields(owners[0])]
            names = [name for name in names if isinstance(getattr(owners[0], name), np.ndarray)]
            return {name: combine([getattr(owner, name) for owner in owners]) for name in names}

        calendar = parts[0].calendar
        if calendar is not None:
            calendar = replace(calendar, **arrays([part.calendar for part in parts]))
        terms = dict.fromkeys(name for part in parts for name in part.overrides)
        overrides = {name: combine([part.term(name) for part in parts]) for name in terms}
        return replace(parts[0], overrides=overrides, calendar=calendar, **arrays(parts))

    def with_term(self, name: str, values: Floats | float) -> "Policies":
        return replace(self, overrides={**self.overrides, name: np.zeros(len(self)) + values})

    def with_account(self, account: Floats) -> "Policies":
        return replace(self, account=account)

    def by_start_age(self) -> tuple["Policies", Ints, Floats]:
        """A copy of each policy for each age at which it may start withdrawals.

        Returns the copies, each one's row in this batch, and its share. Ages already reached are
        dropped and the rest rescaled; with none left, withdrawals start now.
        """
        if not np.isnan(self.term("withdrawal_start_age")).any():
            return self, np.arange(len(self)), np.ones(len(self))
        return self._copies

    @cached_property
    def _copies(self) -> tuple["Policies", Ints, Floats]:
        own, table = self.term("withdrawal_start_age"), self.terms.by_age("withdrawal_start_age")
        ages, age = np.array(list(table)), self.clock.age + SAME_DATE
        shares = np.array(list(table.values())) * ((ages > age[:, None]) & np.isnan(own)[:, None])
        shares = np.column_stack([shares, ~shares.any(axis=1)])
        settled = np.where(np.isnan(own), np.floor(12 * age) / 12, own)
        rows, choice = np.nonzero(shares)
        starts = np.where(choice < len(ages), np.append(ages, 0.0)[choice], settled[rows])
        copies = self.take(rows).with_term("withdrawal_start_age", starts)
        return copies, rows, shares[rows, choice] / shares.sum(axis=1)[rows]

    def a_moment_later(self, years: float) -> "Policies":
        """`aged`, with the bases grown by a continuous, compound roll-up; for theta."""
        growth = self.schedule.rolled_up(np.full((len(self), 1), years))[:, 0]
        bases = {"benefit_base": self.benefit_base, "death_benefit_base": self.death_benefit_base}
        grown: dict[str, Any] = {name: base * growth for name, base in bases.items()}
        return replace(self.aged(years), **grown)

    def aged(self, years: float) -> "Policies":
        """The policies so much older, in force, with their amounts unchanged."""
        calendar = self.calendar and replace(self.calendar, later=self.calendar.later + years)
        return replace(
            self,
            calendar=calendar,
            age=self.age + years,
            second_age=self.second_age + years,
            duration=self.duration + years,
            years_left=self.years_left - years,
        )
