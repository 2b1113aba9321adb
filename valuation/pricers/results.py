"""What a model returns. Amounts are money for one policy, with shape (policies,) unless said."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from valuation.numerics.arrays import Floats, Ints

# Figures that only some models or methods have. The store keeps a nullable column for each.
OPTIONAL_MEASURES = {
    "standard_error": "of hedge_target, where the policy was simulated",
    "upper_bound": "on guarantee_cost, where that is a lower bound",
    "gamma_up": "gamma from a rise in the account alone",
    "gamma_down": "gamma from a fall in the account alone",
    "maturity_benefit": "the whole maturity benefit, account included",
    "death_benefit": "the whole death benefit, account included",
    "surrender_benefit": "the whole surrender benefit, account included",
}


@dataclass(frozen=True, eq=False)
class Values:
    """Present values. `optional` has keys of OPTIONAL_MEASURES; NaN in it means 'not this one'."""

    guarantee_cost: Floats
    fee_value: Floats
    optional: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def joined(cls, count: int, parts: Sequence[tuple[Ints, "Values"]]) -> "Values":
        """The values of `count` policies from those of parts, each with its rows."""
        cost, fees = np.empty((2, count))
        optional: dict[str, Floats] = {}
        for rows, part in parts:
            cost[rows], fees[rows] = part.guarantee_cost, part.fee_value
            for name, values in part.optional.items():
                optional.setdefault(name, np.full(count, np.nan))[rows] = values
        return cls(cost, fees, optional)

    @property
    def hedge_target(self) -> Floats:
        return self.guarantee_cost - self.fee_value


@dataclass(frozen=True, eq=False)
class Prices:
    """Values, and derivatives of the hedge target H; `valuation.risk` puts them in desk units."""

    values: Values
    slope: Floats  # A ∂H/∂A
    curvature: Floats  # A² ∂²H/∂A²
    decay: Floats  # ∂H/∂t a year: account unchanged, forwards realised, policy in force
    bumps: Floats  # (policies, bumps): dH/ds at s = 0 on market.bumped(bump, s)


@dataclass(frozen=True, eq=False)
class Ladder:
    """The hedge target at other account sizes, each of shape (policies, sizes)."""

    hedge_target: Floats
    slope: Floats  # A ∂H/∂A, at that size


@dataclass(frozen=True, eq=False)
class Estimates:
    """Simulated values with their standard errors."""

    guarantee_cost: Floats
    guarantee_cost_error: Floats
    fee_value: Floats
    fee_value_error: Floats
