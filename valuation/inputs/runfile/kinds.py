"""Kinds of value that several tables of the run file use."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from valuation.assumptions.lapse import MOST_LAPSE
from valuation.contracts.terms import BY_SHAPE, ONE, TABLE
from valuation.inputs import limits
from valuation.inputs.names import DECIMALS_HINT

_TENOR = re.compile(r"(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?) ?([a-z]*)\.?")
_UNITS_A_YEAR = {"years": 1, "yrs": 1, "months": 12, "mos": 12, "weeks": 365 / 7, "wks": 365 / 7}


def tenor_years(label: str) -> float | None:
    """The years in `10`, `10Y`, `6 Mo` or `13 weeks`; None for any other text."""
    match = _TENOR.fullmatch(label.strip().lower())
    units = [count for unit, count in _UNITS_A_YEAR.items() if match and unit.startswith(match[2])]
    return float(match[1].replace(",", ".")) / units[0] if match and units else None


def _by_tenor(quotes: Any) -> Any:
    if not isinstance(quotes, Mapping):
        return quotes
    labelled = []
    for key, value in quotes.items():
        if isinstance(value, Mapping):  # TOML reads the key 0.5 as 5 within 0
            labelled += [(f"{key}.{fraction}", quote) for fraction, quote in value.items()]
        else:
            labelled.append((str(key), value))
    by_years = {}
    for label, quote in labelled:
        years = tenor_years(label)
        if not years or years > limits.MAX_TENOR_YEARS:
            raise ValueError(
                f"{label!r} is not a tenor: give years, above 0 and up to {limits.MAX_TENOR_YEARS}"
            )
        if years in by_years:
            raise ValueError(f"the tenor {label} is given twice")
        by_years[years] = quote
    return {repr(years).removesuffix(".0"): by_years[years] for years in sorted(by_years)}


def _decimal(least: float, most: float) -> AfterValidator:
    def check(value: float) -> float:
        if not least <= value <= most:
            raise ValueError(f"{value:g} is not between {least:g} and {most:g}; {DECIMALS_HINT}")
        return value

    return AfterValidator(check)


def _finite_force(rate: float) -> float:
    if rate > MOST_LAPSE:
        raise ValueError(
            f"a lapse rate of 1 has an infinite force, -ln(1 - rate): write at most {MOST_LAPSE}, "
            "or end the contract with its maturity date"
        )
    return rate


Rate = Annotated[float, _decimal(limits.MIN_RATE, limits.MAX_RATE)]
Volatility = Annotated[float, _decimal(0, limits.MAX_VOLATILITY)]
FundFee = Annotated[float, _decimal(0, limits.MAX_FUND_FEE)]
Share = Annotated[float, _decimal(0, 1)]
LapseRate = Annotated[float, _decimal(0, 1), AfterValidator(_finite_force)]

_TENORS = Field(min_length=1, max_length=limits.MAX_TENORS)
Rates = Annotated[
    Annotated[Rate, ONE] | Annotated[dict[str, Rate], _TENORS, BeforeValidator(_by_tenor), TABLE],
    BY_SHAPE,
]
Volatilities = Annotated[
    Annotated[Volatility, ONE]
    | Annotated[dict[str, Volatility], _TENORS, BeforeValidator(_by_tenor), TABLE],
    BY_SHAPE,
]


def tenor_quotes(quotes: float | dict[str, float]) -> float | dict[float, float]:
    if isinstance(quotes, dict):
        return {float(tenor): quote for tenor, quote in quotes.items()}
    return quotes
