"""One index's term structure of implied volatility."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from valuation.market.curve import by_tenor, tenors_left
from valuation.numerics.arrays import Floats
from valuation.numerics.steps import Steps


@dataclass(frozen=True, eq=False)
class VolatilityCurve:
    """Implied volatilities at rising tenors, in years.

    Forward variance is constant between tenors, and the last one continues.
    """

    tenors: Floats
    implied: Floats

    @classmethod
    def of(cls, implied: float | Mapping[float, float]) -> "VolatilityCurve":
        return cls(*by_tenor(implied))

    @cached_property
    def forward_variance(self) -> Steps:
        return Steps.from_averages(self.tenors, self.implied**2)

    def plus(self, change: float, scaling: float = 0.0) -> "VolatilityCurve":
        """Every implied volatility moved by `change` and by `scaling` of itself; floored at 0."""
        return VolatilityCurve(self.tenors, np.maximum(self.implied * (1 + scaling) + change, 0.0))

    def rolled(self, years: float) -> "VolatilityCurve":
        """The curve `years` later if today's forward variances come true."""
        tenors = tenors_left(self.tenors, years)
        variance = self.forward_variance.after(years).integral(tenors) / tenors
        return VolatilityCurve(tenors, np.sqrt(np.maximum(variance, 0.0)))
