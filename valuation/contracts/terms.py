"""A product's terms, as the run file gives them."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

Benefit = Literal["maturity", "death", "withdrawal", "lifetime_withdrawal", "income"]

# Older than anyone: the default of a stop age.
NO_STOP_AGE = 999.0


class Settings(BaseModel):
    """A table of the run file: immutable, with unknown keys and non-finite numbers refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Terms(Settings):
    """What a product promises and charges. Rates are decimals: 0.012 is 1.2% a year."""

    benefits: tuple[Benefit, ...] = Field(
        min_length=1, description="At most one living benefit, with or without `death`."
    )
    base_fee: float = Field(0.0, ge=0, le=0.2, description="Continuous charge on the account.")
    rider_fee: float = Field(
        0.0, ge=0, le=0.2, description="Continuous charge on the account that counts as fee_value."
    )
    roll_up: float = Field(0.0, ge=0, le=0.25, description="Annual effective growth of the bases.")
    roll_up_stop_age: float = Field(NO_STOP_AGE, ge=0, description="Age at which roll-up stops.")
    ratchet: bool = Field(False, description="The bases rise to the account on each anniversary.")
    ratchet_stop_age: float = Field(
        NO_STOP_AGE, ge=0, description="Anniversaries from this age on do not ratchet."
    )
    renewal_years: float = Field(
        0.0, ge=0, multiple_of=1, description="Years between renewals, from issue; 0 for none."
    )
    withdrawal_rate: float = Field(
        0.0, ge=0, le=0.5, description="Share of the benefit base withdrawn a year."
    )
    withdrawal_frequency: Literal["continuous", "yearly", "monthly"] = Field(
        "continuous", description="Yearly and monthly withdrawals fall on dates counted from issue."
    )
    withdrawal_start_age: float = Field(
        0.0, ge=0, le=120, description="Age at which withdrawals start and roll-up stops; 0: now."
    )
    guaranteed_annuity_rate: float = Field(
        0.0, ge=0, le=0.5, description="Yearly income for each unit of benefit base."
    )
    premium_credit: float = Field(
        1.0, ge=0, le=5, description="Share of each premium that is added to the bases."
    )
    allocation_cost: float = Field(
        0.0, ge=0, lt=1, description="Share of each premium that buys no units."
    )
    bid_offer_spread: float = Field(
        0.0, ge=0, lt=1, description="Share of each allocated premium lost in buying units."
    )
    risk_premium: float = Field(
        0.0, ge=0, description="Money taken from each premium, after those costs, for other cover."
    )

    @model_validator(mode="after")
    def _benefits_fit_together(self) -> Self:
        living = [benefit for benefit in self.benefits if benefit != "death"]
        if len(living) > 1:
            raise ValueError(
                f"{' and '.join(living)} cannot be combined: "
                "choose one living benefit, with or without death"
            )
        for term in self.terms_in_use():
            if not self.allows(term):
                raise ValueError(f"{term} needs the benefit {' or '.join(_NEEDS[term])}")
        return self

    @property
    def withdraws(self) -> bool:
        return "withdrawal" in self.benefits or "lifetime_withdrawal" in self.benefits

    @property
    def withdrawals_a_year(self) -> int:
        """0 where withdrawals are continuous."""
        return {"continuous": 0, "yearly": 1, "monthly": 12}[self.withdrawal_frequency]

    def allows(self, term: str) -> bool:
        """Whether the product has a benefit to which this term can apply."""
        return term not in _NEEDS or not set(_NEEDS[term]).isdisjoint(self.benefits)

    def terms_in_use(self) -> list[str]:
        """The terms, other than `benefits`, that differ from their defaults."""
        return [
            name
            for name, field in Terms.model_fields.items()
            if name != "benefits" and getattr(self, name) != field.default
        ]


_WITHDRAWALS = ("withdrawal", "lifetime_withdrawal")
_NEEDS = {
    "renewal_years": ("maturity",),
    "withdrawal_rate": _WITHDRAWALS,
    "withdrawal_frequency": _WITHDRAWALS,
    "withdrawal_start_age": _WITHDRAWALS,
    "guaranteed_annuity_rate": ("income",),
}

# An inforce column of one of these names overrides the product's value.
NUMERIC_TERMS = tuple(
    name for name, field in Terms.model_fields.items() if field.annotation is float
)
