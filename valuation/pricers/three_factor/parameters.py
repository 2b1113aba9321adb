"""The model's table in the run file. Symbols are those of Huang's chapter 2."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from valuation.contracts import Policies, Settings
from valuation.market import Market, ZeroCurve
from valuation.numerics.arrays import Floats


class InterestFactor(Settings):
    """dr = a (b - r) dt + σ₁ dX. Without `initial` and `level`, it is fitted to the zero curve."""

    initial: float | None = Field(None, ge=-0.1, le=0.3, description="The short rate today.")
    reversion: float = Field(ge=0, le=5, description="Speed a year at which it nears `level`.")
    level: float | None = Field(None, ge=-0.1, le=0.3, description="The long-run short rate.")
    volatility: float = Field(ge=0, le=0.1, description="Absolute, a year: 0.01 is one point.")

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.initial is None) != (self.level is None):
            raise ValueError(
                "give both initial and level, or neither to fit the short rate to the market curve"
            )
        return self

    def curve(self, market: Market) -> ZeroCurve:
        """The part of the model's zero rates that comes from the market."""
        return market.curve if self.initial is None else market.rate_shift


class MortalityFactor(Settings):
    """dμ = c μ dt + ξ dY."""

    initial: float | None = Field(
        None, ge=0, le=1, description="The force today, for products with no mortality table."
    )
    growth: float = Field(ge=0, le=0.3, description="Continuous growth of the force, a year.")
    volatility: float = Field(ge=0, le=0.05, description="Absolute, a year.")

    def initial_force(self, policies: Policies) -> Floats:
        """The table's force at each policy's age, or `initial` where there is no table."""
        if policies.mortality is None and self.initial is not None:
            return np.full(len(policies), self.initial)
        return policies.force_of_mortality


class LapseFactor(Settings):
    """dl = h (m + p r - l) dt + ζ dZ."""

    initial: float = Field(ge=0, le=1, description="The force of lapse today.")
    reversion: float = Field(ge=0, le=5, description="Speed a year at which it nears its target.")
    level: float = Field(ge=-1, le=1, description="The target when the short rate is 0.")
    rate_sensitivity: float = Field(
        0.0, ge=-5, le=5, description="Rise in the target for each unit of the short rate."
    )
    volatility: float = Field(ge=0, le=0.2, description="Absolute, a year.")


class Correlation(Settings):
    """Between the factors' Brownian motions. The funds are independent of all three."""

    interest_mortality: float = Field(default=0.0, ge=-1, le=1)
    interest_lapse: float = Field(default=0.0, ge=-1, le=1)
    mortality_lapse: float = Field(default=0.0, ge=-1, le=1)

    @model_validator(mode="after")
    def _positive_semi_definite(self) -> Self:
        first, second = self.interest_mortality, self.interest_lapse
        room = ((1 - first**2) * (1 - second**2)) ** 0.5  # from equation 2.5
        if abs(self.mortality_lapse - first * second) > room + 1e-12:
            raise ValueError(
                f"the correlation matrix is not positive semi-definite: with interest_mortality "
                f"{first:g} and interest_lapse {second:g}, mortality_lapse must lie between "
                f"{first * second - room:.6g} and {first * second + room:.6g}"
            )
        return self

    @property
    def matrix(self) -> Floats:
        """In the order interest, mortality, lapse."""
        first, second, third = self.interest_mortality, self.interest_lapse, self.mortality_lapse
        return np.array([[1, first, second], [first, 1, third], [second, third, 1]])


class Factors(Settings):
    """The three factors and how they move together."""

    interest: InterestFactor
    mortality: MortalityFactor
    lapse: LapseFactor
    correlation: Correlation = Correlation()
