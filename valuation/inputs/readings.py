"""The curve and the mortality tables as they were read, for a person to hold against the files."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import date

import numpy as np

from valuation.inputs.curves import QuotedCurve
from valuation.inputs.locations import shown
from valuation.inputs.runfile.schema import CurveFile, MortalityBasis, RateTable, ScaleTable
from valuation.numerics.arrays import Floats

_TENORS = (0, 0.5, 1, 2, 5, 10, 20, 30, 50, 1000)
_AGES = (40, 60, 80, 100)
_SAMPLE_AGE = 60
_POLICY_YEARS = 3


def describe_quotes(spec: CurveFile, read: QuotedCurve) -> str:
    tenors = read.curve.tenors
    kind = "par yields" if spec.quotes == "par" else "zero rates"
    dated = f" of {read.dated}" if read.dated else ""
    return (
        f"Curve: {shown(spec.file)}{dated}, {len(tenors)} tenors\n"
        f"  {kind} as read, {spec.compounding}: {_by_tenor(tenors, read.quotes)}\n"
        f"  zero rates as used, continuous: {_by_tenor(tenors, read.curve.rates)}"
    )


def describe_zero_rates(rates: float | dict[float, float]) -> str:
    if isinstance(rates, dict):
        quotes = _by_tenor(np.array(list(rates)), np.array(list(rates.values())))
    else:
        quotes = f"{rates:.3%} at every tenor"
    return f"Curve: written in the run file\n  zero rates, continuous: {quotes}"


def _by_tenor(tenors: Floats, rates: Floats) -> str:
    places = sorted({int(np.abs(tenors - tenor).argmin()) for tenor in _TENORS})
    places = list(range(len(tenors))) if len(tenors) <= len(_TENORS) else places
    return ", ".join(f"{tenors[at]:.4g}y {rates[at]:.3%}" for at in places)


def describe_basis(
    name: str, basis: MortalityBasis, titles: Mapping[str, str], on: date
) -> Iterator[str]:
    """A paragraph for each sex of a basis whose files have been read."""
    for sex, title in titles.items():
        table: RateTable = getattr(basis, sex)
        ages = range(table.first_age, table.first_age + len(table.rates))
        age_basis = str(basis.age_basis).replace("_", " ")
        lines = [
            f"Mortality {name}, {sex}: {title}",
            f"ages {ages[0]} to {ages[-1]}, {age_basis}",
            *_rates(table, ages, on.year),
        ]
        if scale := basis.improvement:
            lines.append(_improvement(getattr(scale, sex), scale.base_year, on.year))
        if basis.multiplier != 1:
            lines.append(f"each q is then multiplied by {basis.multiplier:g}")
        yield "\n  ".join(lines)


def _nearest(wanted: Iterable[int], known: range) -> list[int]:
    return sorted({min(max(each, known[0]), known[-1]) for each in wanted})


def _rates(table: RateTable, ages: range, year: int) -> Iterator[str]:
    rates = {age: table.rates[age - ages[0]] for age in _nearest(_AGES, ages)}
    label = "ultimate q" if table.select else "q"
    if grid := table.by_year:
        years = range(grid.first_year, grid.first_year + len(grid.rates[0]))
        kind = "year of birth" if grid.years == "birth" else "calendar year"
        yield f"by {kind}, {years[0]} to {years[-1]}; the first and last continue"
        label = f"q in {year}"
        for age in rates:
            (column,) = _nearest([year - age * (grid.years == "birth")], years)
            rates[age] = grid.rates[age - ages[0]][column - years[0]]
    yield f"{label}: " + ", ".join(f"{rate:.6g} at {age}" for age, rate in rates.items())
    if table.select:
        first = table.first_select_age
        (age,) = _nearest([_SAMPLE_AGE], range(first, first + len(table.select)))
        row = table.select[age - first]
        some = ", ".join("none" if q is None else f"{q:.6g}" for q in row[:_POLICY_YEARS])
        yield f"select q for {len(row)} years, from issue at {age}: {some}"


def _improvement(scale: ScaleTable, base_year: int, year: int) -> str:
    ages = range(scale.first_age, scale.first_age + len(scale.rates))
    (age,) = _nearest([_SAMPLE_AGE], ages)
    row = scale.rates[age - ages[0]]
    (column,) = _nearest([year - scale.first_year], range(len(row)))
    change = f"{'falls' if row[column] >= 0 else 'rises'} by {abs(row[column]):.2%}"
    return f"improved from {base_year}: in {year}, q at {age} {change}"
