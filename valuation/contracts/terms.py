"""A product's terms, as the run file gives them."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)
from pydantic.fields import FieldInfo

Benefit = Literal["maturity", "death", "withdrawal", "lifetime_withdrawal", "income"]
Frequency = Literal["monthly", "quarterly", "yearly"]
FrequencyOrContinuous = Literal["continuous", "monthly", "quarterly", "yearly"]
MONTHS_APART = {"continuous": 0, "monthly": 1, "quarterly": 3, "yearly": 12}

# Longer than anyone lives: the default of a stop.
NO_STOP = 999.0
_OLDEST = 120
_SHARE_ROUNDING = 2e-4  # three times 0.3333 is 1

# A key that takes one value or a table is checked as whichever it is, for one clear message.
ONE, TABLE = Tag("<one>"), Tag("<table>")
BY_SHAPE = Discriminator(
    lambda value: ONE.tag if isinstance(value, str | float | int) else TABLE.tag
)


class Settings(BaseModel):
    """A table of the run file: immutable, with unknown keys and non-finite numbers refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _by_age(table: Any) -> Any:
    if not isinstance(table, Mapping):
        return table
    labelled = []
    for key, value in table.items():
        if isinstance(value, Mapping):  # TOML reads the key 59.5 as 5 within 59
            labelled += [(f"{key}.{fraction}", each) for fraction, each in value.items()]
        else:
            labelled.append((str(key), value))
    by_age = {}
    for label, value in labelled:
        age = float(label) if label.replace(".", "", 1).isdecimal() else math.nan
        if not 0 <= age <= _OLDEST:
            raise ValueError(f"{label!r} is not an age from 0 to {_OLDEST}")
        if age in by_age:
            raise ValueError(f"the age {label} is given twice")
        by_age[age] = value
    return {f"{age:.10g}": by_age[age] for age in sorted(by_age)}


_Rate = Annotated[float, Field(ge=0, le=0.5)]
_Age = Annotated[float, Field(ge=0, le=_OLDEST)]
_AGES = Field(min_length=1, max_length=_OLDEST)
_RateByAge = Annotated[
    dict[str, Annotated[float, Field(gt=0, le=0.5)]], _AGES, BeforeValidator(_by_age)
]
_SharesByAge = Annotated[
    dict[str, Annotated[float, Field(gt=0, le=1)]], _AGES, BeforeValidator(_by_age)
]


class DeathBase(Settings):
    """The death base's own rules. With them it follows none of the benefit base's."""

    roll_up: float = Field(
        0.0, ge=0, le=0.25, description="Compound growth a year, at `roll_up_frequency`."
    )
    ratchet: bool = Field(False, description="It rises to the account, at `ratchet_frequency`.")
    stop_age: float = Field(NO_STOP, ge=0, description="Ends its roll-up and its ratchet.")
    withdrawals: Literal["pro_rata", "dollar_for_dollar", "ignored"] = Field(
        "pro_rata", description="How a guaranteed withdrawal cuts it."
    )
    ends_when_empty: bool = Field(False, description="No death benefit while the account is 0.")
    fee: float = Field(
        0.0, ge=0, le=0.2, description="A rate on the death base, taken with the rider fee."
    )


class PurchaseBasis(Settings):
    """The income rate is 1 over a yearly life annuity-due on this basis."""

    interest: float = Field(ge=-0.05, le=0.2, description="Annual effective interest.")
    setback: float = Field(0.0, ge=-20, le=20, description="Years taken off the age.")


class Terms(Settings):
    """What a product promises and charges. Rates are decimals: 0.012 is 1.2% a year."""

    benefits: tuple[Benefit, ...] = Field(
        min_length=1, description="At most one living benefit, with or without `death`."
    )
    base_fee: float = Field(0.0, ge=0, le=0.2, description="Charge a year on the account.")
    base_fee_frequency: FrequencyOrContinuous = Field(
        "continuous", description="When the base fee is taken."
    )
    rider_fee: float = Field(
        0.0, ge=0, le=0.2, description="Charge a year that counts as fee_value."
    )
    rider_fee_on: Literal["account", "benefit_base", "greater", "withdrawal_balance"] = Field(
        "account", description="What the rider fee is a rate on."
    )
    rider_fee_frequency: FrequencyOrContinuous = Field(
        "continuous", description="When the rider fee is taken."
    )
    roll_up: float = Field(0.0, ge=0, le=0.25, description="Annual growth of the bases.")
    roll_up_kind: Literal["compound", "simple"] = Field(
        "compound", description="A simple roll-up is a rate on the column bonus_base."
    )
    roll_up_frequency: Literal["continuous", "yearly"] = Field(
        "continuous", description="A yearly roll-up adds a whole year's growth on anniversaries."
    )
    roll_up_stop_age: float = Field(NO_STOP, ge=0, description="Age at which roll-up stops.")
    roll_up_years: float = Field(NO_STOP, ge=0, description="Roll-up stops this long after issue.")
    greater_of: bool = Field(
        False, description="The column roll_up_base rolls up, and the base is never below it."
    )
    ratchet: bool = Field(False, description="The bases rise to the account on ratchet dates.")
    ratchet_frequency: Frequency = Field("yearly", description="When the bases ratchet.")
    ratchet_stop_age: float = Field(
        NO_STOP, ge=0, description="Dates from this age on do not ratchet."
    )
    ratchet_first: bool = Field(False, description="A ratchet comes before that date's withdrawal.")
    renewal_years: float = Field(
        0.0, ge=0, multiple_of=1, description="Years between renewals, from issue; 0 for none."
    )
    withdrawal_rate: Annotated[Annotated[_Rate, ONE] | Annotated[_RateByAge, TABLE], BY_SHAPE] = (
        Field(0.0, description="Share of the benefit base withdrawn a year.")
    )
    empty_withdrawal_rate: float | None = Field(
        None, ge=0, le=0.5, description="The rate once the account is empty; by default the same."
    )
    withdrawal_frequency: FrequencyOrContinuous = Field(
        "continuous", description="Dated withdrawals fall on dates counted from issue."
    )
    withdrawal_start_age: Annotated[
        Annotated[_Age, ONE] | Annotated[_SharesByAge, TABLE], BY_SHAPE
    ] = Field(0.0, description="Age at which withdrawals start and roll-up stops; 0: now.")
    balance_steps_up: bool = Field(
        False, description="Roll-ups and ratchets also raise the withdrawal balance."
    )
    balance_at_maturity: bool = Field(
        False, description="What the account lacks of the balance is paid at maturity."
    )
    guaranteed_annuity_rate: float = Field(
        0.0, ge=0, le=0.5, description="Yearly income for each unit of benefit base."
    )
    purchase_basis: PurchaseBasis | None = Field(
        None, description="In place of guaranteed_annuity_rate."
    )
    exercise_from_year: float = Field(
        0.0, ge=0, description="Years after issue from which the income can be taken early."
    )
    exercise_rate: float = Field(
        0.0, ge=0, le=1, description="Share who take the income on an anniversary where it pays."
    )
    death_base: DeathBase | None = Field(None, description="The death base's own rules.")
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
    def _terms_fit_together(self) -> Self:
        living = [benefit for benefit in self.benefits if benefit != "death"]
        if len(living) > 1:
            raise ValueError(
                f"{' and '.join(living)} cannot be combined: "
                "choose one living benefit, with or without death"
            )
        for term in self.terms_in_use():
            if lacking := self.lacks_for(term):
                raise ValueError(f"{term} needs {lacking}")
        if self.rider_fee_on == "withdrawal_balance" and not self.withdraws:
            raise ValueError(f"rider_fee_on = withdrawal_balance needs {_any_of(_WITHDRAWALS)}")
        if self.purchase_basis and self.guaranteed_annuity_rate:
            raise ValueError("give either purchase_basis or guaranteed_annuity_rate, not both")
        whole = sum(self.by_age("withdrawal_start_age").values()) or 1.0
        if abs(whole - 1) > _SHARE_ROUNDING:
            raise ValueError(f"the shares of withdrawal_start_age add up to {whole:g}, not 1")
        return self

    @property
    def withdraws(self) -> bool:
        return "withdrawal" in self.benefits or "lifetime_withdrawal" in self.benefits

    @property
    def withdrawals_a_year(self) -> int:
        """0 where withdrawals are continuous."""
        return 12 // (MONTHS_APART[self.withdrawal_frequency] or 13)

    def lacks_for(self, term: str) -> str | None:
        """What the product would need for this term to apply; None if it has it."""
        table, _, key = term.partition(".")
        if table in _NEEDS and set(_NEEDS[table]).isdisjoint(self.benefits):
            return _any_of(_NEEDS[table])
        if key and getattr(self, table) is None:
            return f"a table {table}"
        ratchets = self.ratchet or (self.death_base is not None and self.death_base.ratchet)
        if term in ("ratchet_frequency", "ratchet_first") and not ratchets:
            return "a ratchet"
        return None

    def terms_in_use(self) -> list[str]:
        """The terms, other than `benefits`, that differ from their defaults."""
        return [
            name
            for name, field in Terms.model_fields.items()
            if name != "benefits" and getattr(self, name) != field.default
        ]

    def number(self, term: str) -> float:
        """The product's value of one of NUMERIC_TERMS; NaN where it has none, or one by age."""
        table, _, key = term.rpartition(".")
        owner = getattr(self, table) if table else self
        value = NUMERIC_TERMS[term].default if owner is None else getattr(owner, key)
        return float(value) if isinstance(value, float | int) else math.nan

    def by_age(self, term: str) -> dict[float, float]:
        """A term's table, by rising age; empty where it is one number."""
        table = getattr(self, term)
        return {float(age): each for age, each in table.items()} if isinstance(table, dict) else {}


def _any_of(benefits: tuple[str, ...]) -> str:
    return f"the benefit {' or '.join(benefits)}"


_WITHDRAWALS = ("withdrawal", "lifetime_withdrawal")
_NEEDS = {
    "renewal_years": ("maturity",),
    "withdrawal_rate": _WITHDRAWALS,
    "empty_withdrawal_rate": _WITHDRAWALS,
    "withdrawal_frequency": _WITHDRAWALS,
    "withdrawal_start_age": _WITHDRAWALS,
    "ratchet_first": _WITHDRAWALS,
    "balance_steps_up": _WITHDRAWALS,
    "balance_at_maturity": ("withdrawal",),
    "guaranteed_annuity_rate": ("income",),
    "purchase_basis": ("income",),
    "exercise_from_year": ("income",),
    "exercise_rate": ("income",),
    "death_base": ("death",),
}


def _numeric_terms() -> dict[str, FieldInfo]:
    fields = dict(Terms.model_fields)
    fields |= {f"death_base.{key}": each for key, each in DeathBase.model_fields.items()}
    fields |= {f"purchase_basis.{key}": each for key, each in PurchaseBasis.model_fields.items()}
    for name, number in {"withdrawal_rate": _Rate, "withdrawal_start_age": _Age}.items():
        one = Annotated[number, Field(description=fields[name].description)]  # type: ignore[valid-type]
        fields[name] = FieldInfo.from_annotated_attribute(one, 0.0)  # type: ignore[arg-type]
    return {
        name: field for name, field in fields.items() if field.annotation in (float, float | None)
    }


# An inforce column of one of these names overrides the product's value, within the field's bounds.
NUMERIC_TERMS = _numeric_terms()
