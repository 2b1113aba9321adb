"""The tables of the run file."""

from datetime import date
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from valuation.contracts import Settings, Terms
from valuation.contracts.terms import BY_SHAPE, ONE, TABLE
from valuation.inputs import limits
from valuation.inputs.cells.format import Format
from valuation.inputs.runfile.kinds import (
    FundFee,
    LapseRate,
    Rates,
    Share,
    Volatilities,
)
from valuation.pricers.registry import DEFAULT_MODEL, MODELS
from valuation.risk.reserves.settings import ReserveSettings

_WEIGHT_ROUNDING = 2e-4  # three times 0.3333 is 1

Age = Annotated[int, Field(ge=0, le=limits.MAX_AGE)]
Year = Annotated[int, Field(ge=1800, le=2300)]
Location = Annotated[str, Field(min_length=1)]


class CurveFile(Settings):
    """A file of rates: a row a date and a column a tenor, or a row a tenor."""

    file: Location
    quotes: Literal["zero", "par"] = Field(description="Par yields are bootstrapped.")
    compounding: Literal["continuous", "annual", "semiannual", "quarterly"] = Field(
        description="For par yields, how often coupons are paid."
    )
    percent: bool = Field(False, description="The file writes 4.2 for 4.2%.")
    sheet: str | None = None
    column: str | None = Field(None, description="The column of rates, where a row is a tenor.")
    row_zero: Literal["first_year", "ignore"] | None = Field(
        None, description="Where rows are numbered 0, 1, 2: whether row 0 is the one-year rate."
    )

    @model_validator(mode="after")
    def _par_yields_have_coupons(self) -> Self:
        if self.quotes == "par" and self.compounding == "continuous":
            raise ValueError("par yields need annual, semiannual or quarterly compounding")
        return self


class MarketTable(Settings):
    zero_rates: Rates | None = Field(
        None, description="Continuously compounded: one number, or by tenor in years."
    )
    curve: CurveFile | None = None
    volatility: dict[str, Volatilities] = Field(
        {}, max_length=limits.MAX_INDICES, description="Implied, by index; this names the indices."
    )
    correlation: dict[str, dict[str, Annotated[float, Field(ge=-1, le=1)]]] = Field(
        {}, description="Pairs that are not given are 0."
    )

    @model_validator(mode="after")
    def _has_one_curve(self) -> Self:
        if (self.zero_rates is None) == (self.curve is None):
            raise ValueError("give either zero_rates or a [market.curve] file")
        return self


class Fund(Settings):
    weights: dict[str, Share] = Field(description="By index; they add up to 1.")
    fee: FundFee = Field(0.0, description="Continuous charge on the money in the fund.")

    @field_validator("weights")
    @classmethod
    def _add_up(cls, weights: dict[str, float]) -> dict[str, float]:
        if abs(sum(weights.values()) - 1) > _WEIGHT_ROUNDING:
            raise ValueError(f"add up to {sum(weights.values()):g}, not 1")
        return weights


class YearRates(Settings):
    """One sex's annual q by age and year."""

    years: Literal["birth", "calendar"]
    first_year: Year
    rates: tuple[tuple[Share, ...], ...] = Field(
        description="A row an age, and a column a year; the first and last years continue."
    )


class RateTable(Settings):
    """One sex's annual q, written out in place of a file."""

    first_age: Age
    rates: tuple[Share, ...] = Field(min_length=1, max_length=2 * limits.MAX_AGE)
    first_select_age: Age = 0
    select: tuple[tuple[Share | None, ...], ...] = Field(
        (), description="A row an age at issue, and a column a policy year."
    )
    by_year: YearRates | None = Field(default=None, description="`rates` is then its last year.")

    @model_validator(mode="after")
    def _years_fit(self) -> Self:
        if self.by_year and (
            len({len(row) for row in self.by_year.rates}) != 1
            or [row[-1:] for row in self.by_year.rates] != [(rate,) for rate in self.rates]
        ):
            raise ValueError("by_year needs a rate for each age and year, and ends with `rates`")
        return self


class ScaleTable(Settings):
    """One sex's yearly falls in q, written out in place of a file."""

    first_age: Age
    first_year: Year = 2000
    rates: tuple[tuple[Annotated[float, Field(ge=-0.3, le=0.3)], ...], ...] = Field(
        min_length=1, description="A row an age, and a column a year; the last of each continues."
    )

    @model_validator(mode="after")
    def _is_rectangular(self) -> Self:
        if len({len(row) for row in self.rates}) > 1 or not self.rates[0]:
            raise ValueError("every age needs a rate for each year")
        return self


RateSource = Annotated[Annotated[Location, ONE] | Annotated[RateTable, TABLE], BY_SHAPE]
ScaleSource = Annotated[Annotated[Location, ONE] | Annotated[ScaleTable, TABLE], BY_SHAPE]


class ImprovementScale(Settings):
    male: ScaleSource
    female: ScaleSource
    base_year: Year = Field(description="The calendar year of the unimproved table.")
    sign: Literal["positive", "negative"] | None = Field(
        None, description="The sign with which the scales write a fall in mortality."
    )


class MortalityBasis(Settings):
    file: Location | None = Field(
        None, description="Columns age, male and female; or one XTbML table for both sexes."
    )
    male: RateSource | None = None
    female: RateSource | None = None
    age_basis: Literal["last_birthday", "nearest_birthday"] | None = Field(
        None, description="By default what an XTbML file says, and otherwise last_birthday."
    )
    select_rows: Literal["issue_age", "attained_age", "ignore"] | None = Field(
        None, description="What the ages of an XTbML select table are; by default what it says."
    )
    ultimate_rows: Literal["issue_age", "attained_age"] | None = Field(
        None, description="What the ages of a select table's ultimate rates are."
    )
    years: Literal["birth", "calendar"] | None = Field(
        None, description="What the years of an XTbML table by age and year are."
    )
    improvement: ImprovementScale | None = None
    multiplier: float = Field(
        1.0, ge=0, le=limits.MAX_MORTALITY_MULTIPLIER, description="Of every annual q below 1."
    )

    @model_validator(mode="after")
    def _covers_both_sexes(self) -> Self:
        if not (self.male is None) == (self.female is None) == (self.file is not None):
            raise ValueError("give either file, or both male and female")
        return self


class LapseTable(Settings):
    by_policy_year: tuple[LapseRate, ...] = Field(
        min_length=1, max_length=limits.MAX_TERM_YEARS, description="Annual; the last continues."
    )
    moneyness: tuple[Annotated[float, Field(gt=0)], ...] = Field(
        (), max_length=limits.MAX_LAPSE_BANDS - 1, description="Rising edges of the bands of A/K."
    )
    multipliers: tuple[Annotated[float, Field(ge=0, le=20)], ...] = Field(
        (1.0,), description="Of the force of lapse: one for each band, or each point if linear."
    )
    interpolation: Literal["step", "linear"] = Field(
        "step", description="A linear multiplier is flat beyond the ends of `moneyness`."
    )
    while_withdrawing: float = Field(
        1.0, ge=0, le=20, description="Multiplies the force of lapse from the start age on."
    )
    partial_withdrawals: float = Field(
        0.0, ge=0, lt=1, description="Share of the account a year, until withdrawals start."
    )

    @model_validator(mode="after")
    def _bands_fit(self) -> Self:
        if any(low >= high for low, high in pairwise(self.moneyness)):
            raise ValueError("moneyness must rise from each edge to the next")
        if self.moneyness and self.moneyness[0] >= 10:
            raise ValueError("moneyness is the ratio A/K, so 70% is written 0.7")
        steps = self.interpolation == "step"
        if not steps and len(self.moneyness) < 2:
            raise ValueError("linear interpolation needs two or more points of moneyness")
        if len(self.multipliers) != len(self.moneyness) + steps:
            raise ValueError(
                f"{len(self.moneyness)} moneyness {'edges' if steps else 'points'} need "
                f"{len(self.moneyness) + steps} multipliers, not {len(self.multipliers)}"
            )
        return self


class ProductTable(Terms):
    model: str = Field(DEFAULT_MODEL, description="A key of [models], or a kind of model.")
    mortality: str | None = Field(None, description="A key of [mortality]; without it, no deaths.")
    lapse: str | None = Field(None, description="A key of [lapse]; without it, no lapses.")

    @property
    def terms(self) -> Terms:
        return Terms(**self.model_dump(include=set(Terms.model_fields)))


class RiskBenefitTable(Settings):
    """The market risk benefit, by the attributed-fee method."""

    credit_spread: Rates = Field(
        description="The insurer's own, continuous: one number, or by tenor in years."
    )
    base_fees: bool = Field(False, description="Base fees can be attributed, beside rider fees.")
    shares_from: str | None = Field(
        None, min_length=1, description="The id of an earlier run, whose shares fill empty cells."
    )


ShockRows = Annotated[list[dict[str, str | float]], Field(max_length=limits.MAX_SHOCKS)]


class RunFile(Settings):
    """What to value, on which market and assumptions. Paths are relative to the run file."""

    valuation_date: date = Field(ge=date(1900, 1, 1), le=date(2200, 1, 1))
    inforce: Location | None = Field(
        None, description="Parquet, CSV or xlsx: file, folder or glob."
    )
    shocks: Annotated[Annotated[Location, ONE] | Annotated[ShockRows, TABLE], BY_SHAPE] | None = (
        Field(None, description="A file of instant moves, or its rows.")
    )
    scenarios: (
        Annotated[Annotated[Location, ONE] | Annotated[dict[str, Location], TABLE], BY_SHAPE] | None
    ) = Field(None, description="Real-world paths: a file or folder, or one file an index.")
    store: str | None = Field(None, description="A SQLAlchemy URL.")
    segments: tuple[str, ...] = Field(
        (), max_length=limits.MAX_SEGMENTS, description="Inforce columns to group results by."
    )
    key_rates: tuple[Annotated[float, Field(gt=0, le=limits.MAX_TENOR_YEARS)], ...] = Field(
        (), max_length=limits.MAX_KEY_RATES, description="Tenors of the rho ladder, in years."
    )
    fund_mix: Literal["held", "drifts"] | None = Field(
        None, description="Whether an index move changes each policy's mix of funds; held if none."
    )
    partition_size: int = Field(
        50_000, ge=1, le=limits.MAX_PARTITION_SIZE, description="Most policies in one task."
    )
    columns: dict[str, str] = Field(
        {}, description='Our column names to the inforce\'s; "" leaves an optional one unused.'
    )
    format: Format = Format()
    market: MarketTable
    funds: dict[str, Fund] = Field({}, max_length=limits.MAX_FUNDS)
    mortality: dict[str, MortalityBasis] = Field({}, description="Annual q by sex and age.")
    lapse: dict[str, LapseTable] = Field({}, description="Lapse by policy year and moneyness.")
    models: dict[str, dict[str, Any]] = Field({}, description="The `kind` of each picks its keys.")
    products: dict[str, ProductTable] = Field(min_length=1)
    cash_flows: bool = Field(False, description="Store expected cash flows by year.")
    market_risk_benefit: RiskBenefitTable | None = None
    reserve: ReserveSettings = ReserveSettings()

    @field_validator("valuation_date", mode="before")
    @classmethod
    def _is_not_a_number(cls, value: Any) -> Any:
        if isinstance(value, int | float):
            raise ValueError("write the date as 2025-12-31")
        return value

    @field_validator("key_rates", "segments")
    @classmethod
    def _has_no_repeats(cls, values: tuple[Any, ...]) -> tuple[Any, ...]:
        if len(set(values)) < len(values):
            raise ValueError("has an entry twice")
        return values


def run_file_schema() -> dict[str, Any]:
    """The run file's JSON Schema, with a table for each registered model."""
    schema = RunFile.model_json_schema()
    for model in MODELS.values():
        own = model.model_json_schema(ref_template=f"#/$defs/{model.__name__}.{{model}}")
        for name, part in own.pop("$defs", {}).items():
            schema["$defs"][f"{model.__name__}.{name}"] = part
        schema["$defs"][model.__name__] = own | {"required": ["kind", *own.get("required", [])]}
    choices = [{"$ref": f"#/$defs/{model.__name__}"} for model in MODELS.values()]
    schema["properties"]["models"]["additionalProperties"] = {"oneOf": choices}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
