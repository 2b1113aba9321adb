"""The model's table in the run file. The pricer and the simulation share only this."""

from math import sqrt
from typing import Self

from pydantic import Field, model_validator

from valuation.contracts import Policies, Settings
from valuation.contracts.clock import Recurrence

# An anniversary this near to maturity, in years, is the maturity: leap years move dates by a day.
SAME_ANNIVERSARY = 0.005


def dates_to_come(policies: Policies, a_year: float) -> Recurrence:
    """The model's dates for surrender or for settling deaths, after today and before maturity."""
    return policies.clock.every(a_year, before=policies.clock.maturity - SAME_ANNIVERSARY)


class Driver(Settings):
    """A normal inverse Gaussian (NIG) process with location 0."""

    alpha: float = Field(gt=0, description="Steepness: the larger, the lighter the tails.")
    beta: float = Field(description="Skew, between -alpha and alpha.")
    delta: float = Field(gt=0, description="Scale, a year.")

    @model_validator(mode="after")
    def _is_a_distribution(self) -> Self:
        if abs(self.beta) >= self.alpha:
            raise ValueError(f"beta = {self.beta:g} must lie between -alpha and alpha")
        return self

    @property
    def strip(self) -> tuple[float, float]:
        """The open interval of z in which E[exp(z L)] is finite."""
        return -self.alpha - self.beta, self.alpha - self.beta

    @property
    def gamma(self) -> float:
        return sqrt(self.alpha**2 - self.beta**2)

    @property
    def deviation(self) -> float:
        """Standard deviation over one year."""
        return sqrt(self.delta * self.alpha**2 / self.gamma**3)


class Surrender(Settings):
    """The intensity is `sensitivity × D² + baseline` a year (equation 12)."""

    sensitivity: float = Field(ge=0, le=2, description="The paper's β.")
    baseline: float = Field(ge=0, le=2, description="The paper's C.")
    initial_charge: float = Field(
        0.0, ge=0, le=0.3, description="Share of the account kept; falls evenly to 0 at maturity."
    )
    bound: float | None = Field(
        None, gt=0, description="Appendix A's L: the intensity stops growing where |D| passes it."
    )
    dates_a_year: float = Field(
        1.0, ge=0.2, le=12, description="Surrender dates a year, counted from issue."
    )


class Gompertz(Settings):
    """A Gompertz force times an Ornstein-Uhlenbeck improvement ratio (section 3.1)."""

    dispersion: float = Field(ge=1, description="The paper's b, in years.")
    modal_age: float = Field(ge=0, description="The paper's z.")
    reversion: float = Field(ge=0, le=2, description="The paper's κ, a year.")
    improvement: float = Field(
        ge=-0.5, le=0.5, description="The paper's λ: the ratio reverts to exp(-λt)."
    )
    volatility: float = Field(ge=0, description="Of the ratio, a year.")
    dates_a_year: float = Field(
        2.0, gt=0, le=12, description="Dates a year on which deaths are settled, from issue."
    )


class Parameters(Settings):
    rate_driver: Driver = Field(description="L¹, which moves forward rates.")
    equity_driver: Driver = Field(description="L², which moves only the account.")
    rate_reversion: float = Field(
        ge=0, le=1, description="The paper's a: bond volatility is 1 - exp(-a × years to run)."
    )
    equity_scale: float = Field(gt=0, description="The paper's σ₂, the account's loading on L².")
    rate_loading: float = Field(description="The paper's b, the account's loading on L¹.")
    surrender: Surrender
    mortality: Gompertz

    @model_validator(mode="after")
    def _loadings_are_in_their_strips(self) -> Self:
        for name, driver in (("equity_scale", "equity_driver"), ("rate_loading", "rate_driver")):
            low, high = getattr(self, driver).strip
            if not low < getattr(self, name) < high:
                raise ValueError(
                    f"{name} = {getattr(self, name):g} is outside the strip of {driver}'s "
                    f"cumulant: it must lie between -alpha - beta = {low:g} "
                    f"and alpha - beta = {high:g}"
                )
        return self

    @model_validator(mode="after")
    def _surrender_dates_are_death_dates(self) -> Self:
        ratio = self.mortality.dates_a_year / self.surrender.dates_a_year
        if abs(ratio - round(ratio)) > 1e-9 or ratio < 0.5:
            raise ValueError(
                f"mortality.dates_a_year = {self.mortality.dates_a_year:g} must be a whole "
                f"multiple of surrender.dates_a_year = {self.surrender.dates_a_year:g}"
            )
        return self

    @property
    def surrender_interval(self) -> float:
        return 1.0 / self.surrender.dates_a_year

    @property
    def death_interval(self) -> float:
        return 1.0 / self.mortality.dates_a_year

    @property
    def deaths_per_surrender(self) -> int:
        """Death dates in each interval between surrender dates."""
        return round(self.mortality.dates_a_year / self.surrender.dates_a_year)

    @property
    def equity_volatility(self) -> float:
        """Standard deviation of a year's log return from the equity driver."""
        return self.equity_scale * self.equity_driver.deviation
