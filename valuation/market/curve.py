"""The zero curve."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from valuation.numerics.arrays import Floats
from valuation.numerics.steps import Steps


def by_tenor(quotes: float | Mapping[float, float]) -> tuple[Floats, Floats]:
    """Rising tenors and their quotes; one number is a flat curve."""
    points = sorted(quotes.items()) if isinstance(quotes, Mapping) else [(1.0, quotes)]
    tenors, values = np.array(points, dtype=float).T
    return tenors.copy(), values.copy()


@dataclass(frozen=True, eq=False)
class ZeroCurve:
    """Continuously compounded zero rates at rising tenors, in years.

    Forwards are constant between tenors, and the last one continues.
    """

    tenors: Floats
    rates: Floats

    @classmethod
    def of(cls, rates: float | Mapping[float, float]) -> "ZeroCurve":
        return cls(*by_tenor(rates))

    @cached_property
    def forwards(self) -> Steps:
        return Steps.from_averages(self.tenors, self.rates)

    def discount(self, time: ArrayLike) -> Floats:
        return np.exp(-self.forwards.integral(time))

    def zero_rate(self, time: Floats) -> Floats:
        """Continuously compounded, for positive times."""
        return self.forwards.integral(time) / time

    def plus(self, change: "ZeroCurve", scale: float = 1.0) -> "ZeroCurve":
        tenors = np.union1d(self.tenors, change.tenors)
        return ZeroCurve(tenors, self.zero_rate(tenors) + scale * change.zero_rate(tenors))

    def rolled(self, years: float) -> "ZeroCurve":
        """The curve `years` later if today's forwards come true."""
        tenors = tenors_left(self.tenors, years)
        return ZeroCurve(tenors, self.forwards.after(years).integral(tenors) / tenors)


def tenors_left(tenors: Floats, years: float) -> Floats:
    """What remains of the tenors after `years`; never none."""
    left = tenors[tenors > years + 1e-9] - years
    return left if len(left) else np.ones(1)
