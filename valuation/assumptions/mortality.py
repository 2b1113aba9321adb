"""Mortality tables, and the lives that follow them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from valuation.numerics.arrays import Bools, Floats, Ints

# Stands for q = 1: everyone dies within the hour.
CERTAIN_DEATH = 1e4


def force_of(rates: Floats) -> Floats:
    """The constant force a year that gives each annual death rate q."""
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-rates), CERTAIN_DEATH)


def scaled_rates(rates: Floats, factor: Floats | float) -> Floats:
    """Capped at 1. A rate of 1 closes a table, and stays."""
    return np.where(rates < 1, np.minimum(rates * factor, 1.0), 1.0)


@dataclass(frozen=True, eq=False)
class Lives:
    """The future mortality of a batch of policyholders.

    Life i stands `position[i]` years along `forces[row[i]]`, where each column is the constant
    force of one year and the last column continues. Times are years from now, of shape
    (lives,) or (lives, k), and results have the same shape.
    """

    forces: Floats
    row: Ints
    position: Floats

    @classmethod
    def immortal(cls, count: int) -> "Lives":
        return cls(np.zeros((1, 1)), np.zeros(count, dtype=np.int64), np.zeros(count))

    @cached_property
    def cumulative(self) -> Floats:
        """The integrated force at the start of each column, shaped as `forces`."""
        totals = np.zeros_like(self.forces)
        totals[:, 1:] = np.cumsum(self.forces[:, :-1], axis=1)
        return totals

    @property
    def years_to_end(self) -> Floats:
        """Years until death is certain; infinite where it never is."""
        certain = np.where(self.forces >= CERTAIN_DEATH, np.arange(self.forces.shape[1]), np.inf)
        next_certain = np.minimum.accumulate(certain[:, ::-1], axis=1)[:, ::-1]
        cells, _ = self._locate(np.zeros(len(self.row)))
        return np.maximum(next_certain.take(cells) - self.position, 0.0)

    def force(self, time: Floats) -> Floats:
        """The force a year just after `time`."""
        return self.forces.take(self._locate(time)[0])

    def survival(self, time: Floats) -> Floats:
        now = self._hazard(np.zeros(len(self.row)))
        return np.exp((now - self._hazard(time).T).T)

    def _hazard(self, time: Floats) -> Floats:
        cells, fraction = self._locate(time)
        return self.cumulative.take(cells) + self.forces.take(cells) * fraction

    def _locate(self, time: Floats) -> tuple[Ints, Floats]:
        """Places in the flattened `forces`, and the years into each."""
        position = (self.position + time.T).T
        year = np.clip(position, 0, self.forces.shape[1] - 1).astype(np.int64)
        return (self.row * self.forces.shape[1] + year.T).T, position - year


@dataclass(frozen=True, eq=False)
class LastSurvivors:
    """Contracts that last until the second of two independent deaths, where they are `joint`.

    Both lives follow the same `forces`. Elsewhere `second` repeats `first`, and is not counted.
    """

    first: Lives
    second: Lives
    joint: Bools

    @property
    def years_to_end(self) -> Floats:
        return np.maximum(self.first.years_to_end, self.second.years_to_end)

    def survival(self, time: Floats) -> Floats:
        first, second = self._survivals(time)
        return first + second - first * second

    def force(self, time: Floats) -> Floats:
        """The force a year, just after `time`, of the death that ends the contract."""
        if not self.joint.any():
            return self.first.force(time)
        first, second = self._survivals(time)
        dying = first * (1 - second) * self.first.force(time)
        dying += second * (1 - first) * self.second.force(time)
        alive = first + second - first * second
        return np.where(alive > 0, dying / np.maximum(alive, 1e-300), CERTAIN_DEATH)

    def _survivals(self, time: Floats) -> tuple[Floats, Floats | float]:
        second = (self.second.survival(time).T * self.joint).T if self.joint.any() else 0.0
        return self.first.survival(time), second


class Mortality(Protocol):
    """Anything that gives policyholders their future forces of mortality."""

    def lives(self, female: Bools, age: Floats, duration: Floats, issue_age: Floats) -> Lives:
        """`age` is exact, and `duration` the years since issue, both on the valuation date.

        `issue_age` is by the calendar, so its whole years can differ from `age - duration`'s.
        """


@dataclass(frozen=True, eq=False)
class MortalityTable:
    """Annual q by age last birthday from `first_age`. Nobody outlives the table's last year."""

    first_age: int
    male: Floats
    female: Floats

    def lives(self, female: Bools, age: Floats, duration: Floats, issue_age: Floats) -> Lives:
        rates = np.pad([self.male, self.female], ((0, 0), (0, 1)), constant_values=1.0)
        return Lives(force_of(rates), female.astype(np.int64), age - self.first_age)

    def scaled(self, factor: float) -> "MortalityTable":
        return MortalityTable(
            self.first_age, scaled_rates(self.male, factor), scaled_rates(self.female, factor)
        )
