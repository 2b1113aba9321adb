"""From the numbers in a published table to annual q by attained age."""

import re
from collections.abc import Collection
from itertools import pairwise

from valuation.errors import InputError
from valuation.inputs.mortality.select import select_rates, ultimate_rates
from valuation.inputs.mortality.xtbml import Grid, Xtbml
from valuation.inputs.runfile.schema import MortalityBasis, RateTable, YearRates

_FEWEST_SURVIVOR_AGES = 3


def unbroken(file: str, keys: Collection[int], what: str, remedy: str = "") -> range:
    if not keys:
        raise InputError(f"{file}: there are no rates by {what}")
    if min(keys) < 0 or max(keys) - min(keys) > 1000:
        raise InputError(f"{file}: {what}s cannot run from {min(keys)} to {max(keys)}")
    span = range(min(keys), max(keys) + 1)
    if gaps := [key for key in span if key not in keys]:
        raise InputError(f"{file}: there is no rate for {what} {gaps[0]}{remedy}")
    return span


def rate_table(file: str, found: Xtbml, basis: MortalityBasis, notes: list[str]) -> RateTable:
    if found.by_year:
        return _by_year(file, found, basis.years, notes)
    if found.by_duration and not found.by_age:
        raise InputError(f"{file}: holds select rates, and no ultimate rates to follow them")
    unbroken(file, found.by_age, "age")
    ultimate, select = found.by_age, {}
    if found.by_duration:
        unbroken(file, {year for row in found.by_duration.values() for year in row}, "duration")
        ultimate = ultimate_rates(file, found, basis, notes)
        select = select_rates(file, found, ultimate, basis.select_rows, notes)
    elif _holds_survivors(ultimate):
        notes.append(_survivors_note(file))
        ultimate = _from_survivors(ultimate)
    _require_rates(file, ultimate)
    remedy = '; select_rows = "ignore" uses the ultimate rates alone'
    issue_ages = (
        unbroken(file, {age for age, _ in select}, "issue age", remedy) if select else range(0)
    )
    period = range(max((year + 1 for _, year in select), default=0))
    # An ultimate table often starts where the youngest select period ends.
    rates = [ultimate[age] for age in sorted(ultimate)]
    first_age = min(ultimate)
    while (young := _latest_selected(select, first_age - 1, period)) is not None:
        first_age, rates = first_age - 1, [young, *rates]
    return RateTable(
        first_age=first_age,
        rates=tuple(rates),
        first_select_age=issue_ages.start,
        select=tuple(tuple(select.get((age, year)) for year in period) for age in issue_ages),
    )


def _latest_selected(select: dict[tuple[int, int], float], age: int, period: range) -> float | None:
    return next((select[age - year, year] for year in period if (age - year, year) in select), None)


def _require_rates(file: str, rates: dict[int, float]) -> None:
    for age, rate in rates.items():
        if not 0 <= rate <= 1:
            raise InputError(
                f"{file}: {rate:g} at age {age} is not between 0 and 1: rates are decimals, not "
                "per cent or per thousand"
            )


def _holds_survivors(column: dict[int, float]) -> bool:
    """Survivors l(x) start at a radix of 1 or more and never rise, which no q does."""
    numbers = [column[age] for age in sorted(column)]
    return (
        len(numbers) >= _FEWEST_SURVIVOR_AGES
        and numbers[0] >= 1
        and 0 <= numbers[-1] < numbers[0]
        and all(later <= earlier for earlier, later in pairwise(numbers))
    )


def _from_survivors(alive: dict[int, float]) -> dict[int, float]:
    """q(x) = 1 - l(x + 1) / l(x)."""
    return {
        age: 1 - alive[age + 1] / alive[age] for age in alive if alive[age] and age + 1 in alive
    }


def _survivors_note(file: str) -> str:
    return f"{file} holds survivors l(x), so q(x) is taken as 1 - l(x + 1) / l(x)"


def _by_year(file: str, found: Xtbml, given: str | None, notes: list[str]) -> RateTable:
    years = unbroken(file, {year for row in found.by_year.values() for year in row}, "year")
    columns: Grid = {year: {} for year in years}
    for age, row in found.by_year.items():
        for year, rate in row.items():
            columns[year][age] = rate
    for year, column in columns.items():
        unbroken(file, column, "age", f" in {year}")
    if all(map(_holds_survivors, columns.values())):
        notes.append(_survivors_note(file))
        columns = {year: _from_survivors(column) for year, column in columns.items()}
    for column in columns.values():
        _require_rates(file, column)
    ages = unbroken(file, {age for column in columns.values() for age in column}, "age")

    def rate_at(age: int, year: int) -> float:
        if age in columns[year]:
            return columns[year][age]
        if age > max(columns[year]):
            return 1.0
        # A generation has no rates for the ages that it had passed when the table was made.
        nearest = min((each for each in years if age in columns[each]), key=lambda y: abs(y - year))
        return columns[nearest][age]

    rates = tuple(tuple(rate_at(age, year) for year in years) for age in ages)
    meaning = given or _meaning_of_years(file, found.about, columns, notes)
    by_year = YearRates.model_validate({"years": meaning, "first_year": years[0], "rates": rates})
    return RateTable(
        first_age=ages[0], rates=tuple(row[-1] for row in rates), select=(), by_year=by_year
    )


def _meaning_of_years(file: str, about: str, columns: Grid, notes: list[str]) -> str:
    first_ages = [min(column) for column in columns.values()]
    if len(first_ages) > 2 and first_ages[0] == first_ages[1] + 1 == first_ages[2] + 2:
        return "birth"  # each generation starts at its age in one and the same year
    if re.search("year of birth|birth year|cohort", about, re.I):
        return "birth"
    if re.search("calendar year", about, re.I):
        return "calendar"
    birth = re.search(r"g[ée]n[ée]ration\b", about, re.I)
    taken, other = ("years of birth", "calendar") if birth else ("calendar years", "birth")
    notes.append(f'{file}: its years are taken as {taken}; if they are not, set years = "{other}"')
    return "birth" if birth else "calendar"
