"""What a model returns. Amounts are money for one policy, with shape (policies,) unless said."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from valuation.market import ZeroCurve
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
class Wanted:
    """What a run asks of `Model.price` beyond values and Greeks."""

    years: int = 0  # of cash flows: enough for every policy of the batch, or 0 for none
    spread: ZeroCurve | None = None  # a credit spread at which to discount them too


NOTHING_MORE = Wanted()

# The last axis of `Prices.by_year`. Year n runs from just after n - 1 years to n. The first three
# are risk-neutral means, the next three their present values, and the last is at the year's end.
YEARLY = (
    "death_claims",
    "living_claims",
    "fees",
    "death_claims_value",
    "living_claims_value",
    "fees_value",
    "in_force",
)
# The last axis of `Prices.at_spread`: present values at the curve plus the spread.
AT_SPREAD = ("claims", "fees", "base_fees")


@dataclass(frozen=True, eq=False)
class Prices:
    """Values, and derivatives of the hedge target H; `valuation.risk` puts them in desk units."""

    values: Values
    slope: Floats  # A ∂H/∂A
    curvature: Floats  # A² ∂²H/∂A²
    decay: Floats  # ∂H/∂t a year: account unchanged, forwards realised, policy in force
    bumps: Floats  # (policies, bumps): dH/ds at s = 0 on market.bumped(bump, s)
    by_year: Floats | None = None  # (policies, Wanted.years, YEARLY)
    at_spread: Floats | None = None  # (policies, AT_SPREAD)
    by_fund_fee: Floats | None = None  # ∂H/∂f, where it comes at no cost; NaN elsewhere

    @classmethod
    def joined(cls, count: int, parts: Sequence[tuple[Ints, "Prices"]]) -> "Prices":
        """As `Values.joined`. There is at least one part, and all have the same tables."""
        tables: dict[str, Any] = {}
        for name in ("slope", "curvature", "decay", "bumps", "by_year", "at_spread"):
            if (first := getattr(parts[0][1], name)) is not None:
                tables[name] = np.empty((count, *first.shape[1:]))
                for rows, part in parts:
                    tables[name][rows] = getattr(part, name)
        tables["by_fund_fee"] = np.full(count, np.nan)
        for rows, part in parts:
            if part.by_fund_fee is not None:
                tables["by_fund_fee"][rows] = part.by_fund_fee
        return cls(Values.joined(count, [(rows, part.values) for rows, part in parts]), **tables)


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
