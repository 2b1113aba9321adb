"""Mortality tables and improvement scales from files, as the run file would write them out."""

from collections.abc import Callable, Collection

import numpy as np

from valuation.errors import InputError
from valuation.inputs import limits
from valuation.inputs.cells.format import Format
from valuation.inputs.locations import read_whole, shown
from valuation.inputs.names import simplified
from valuation.inputs.runfile.schema import MortalityBasis, RateTable, ScaleTable
from valuation.inputs.tables.sheet import open_small, read_sheet, require_columns
from valuation.inputs.xtbml import Xtbml, is_xml, read_xtbml

SEXES = ("male", "female")
_RATE_NAMES = ("q", "qx", "rate")
_MOST_IMPROVEMENT = 0.3


def read_basis(
    basis: MortalityBasis, locate: Callable[[str], str], format: Format, notes: list[str]
) -> MortalityBasis:
    """The basis with every file replaced by its rates."""
    tables: dict[str, RateTable] = {}
    stated: set[str] = set()
    for sex in SEXES:
        source = basis.file or getattr(basis, sex)
        if isinstance(source, str):
            location = locate(source)
            found = _read(location, sex, format, both_sexes=bool(basis.file), scale=False)
            if found.sex not in (None, sex):
                notes.append(
                    f"{shown(location)} is a {found.sex} table, but is used for both sexes"
                )
            source = _rate_table(shown(location), found, basis.select_rows)
            stated |= {found.age_basis} if found.age_basis else set()
        tables[sex] = source
    if len(stated) > 1 and not basis.age_basis:
        raise InputError("one table is by age last birthday and one by age nearest; set age_basis")
    improvement = basis.improvement and basis.improvement.model_copy(
        update={
            sex: _scale_table(locate(source), sex, format)
            for sex in SEXES
            if isinstance(source := getattr(basis.improvement, sex), str)
        }
    )
    age_basis = basis.age_basis or min(stated, default="last_birthday")
    return MortalityBasis.model_validate(
        {
            **tables,
            "age_basis": age_basis,
            "improvement": improvement,
            "multiplier": basis.multiplier,
        }
    )


def _read(location: str, sex: str, format: Format, *, both_sexes: bool, scale: bool) -> Xtbml:
    file, content = shown(location), read_whole(location)
    if not is_xml(content):
        return Xtbml(_rates_by_age(location, sex, format, scale), {}, scale, None, False, None)
    found = read_xtbml(file, content)
    if found.is_scale != scale:
        kinds = "a mortality table", "an improvement scale"
        raise InputError(f"{file}: is {kinds[found.is_scale]}, where {kinds[scale]} is needed")
    if not both_sexes and found.sex not in (None, sex):
        raise InputError(
            f"{file}: is a {found.sex} table, but is given as {sex}; to use one table for both "
            "sexes, give it as `file`"
        )
    return found


def _rates_by_age(location: str, sex: str, format: Format, scale: bool) -> dict[int, float]:
    table = open_small(location, ["age", *SEXES, *_RATE_NAMES], format)
    present = {simplified(name) for name in table.header}
    name = next((each for each in (sex, sex[0], *_RATE_NAMES) if each in present), sex)
    sheet = read_sheet(location, table, require_columns(location, table, ["age", name]), format)
    sheet = sheet.settled(["age", name])
    ages, rates = sheet.numbers("age"), sheet.numbers(name, allow_empty=True)
    sheet.refuse((ages % 1 != 0) | (ages < 0) | (ages > 2 * limits.MAX_AGE), "age", "is not an age")
    first = np.unique(ages, return_index=True)[1]
    sheet.refuse(~np.isin(np.arange(len(ages)), first), "age", "is in the file twice")
    least, most = (-_MOST_IMPROVEMENT, _MOST_IMPROVEMENT) if scale else (0, 1)
    sheet.refuse(
        (rates < least) | (rates > most),
        name,
        f"is not between {least} and {most}: rates are decimals, not per cent or per thousand",
    )
    given = ~np.isnan(rates)
    if given.any() and not scale:  # one sex's rates may end first, but both start with the table
        sheet.refuse(~given & (ages == ages.min()), name, "is empty at the table's first age")
    return dict(zip(ages[given].astype(int).tolist(), rates[given].tolist(), strict=True))


def _unbroken(file: str, keys: Collection[int], what: str) -> range:
    if not keys:
        raise InputError(f"{file}: there are no rates by {what}")
    if min(keys) < 0 or max(keys) - min(keys) > 1000:
        raise InputError(f"{file}: {what}s cannot run from {min(keys)} to {max(keys)}")
    span = range(min(keys), max(keys) + 1)
    if gaps := [key for key in span if key not in keys]:
        raise InputError(f"{file}: there is no rate for {what} {gaps[0]}")
    return span


def _rate_table(file: str, found: Xtbml, select_rows: str | None) -> RateTable:
    ages = _unbroken(file, found.by_age, "age")
    select: dict[tuple[int, int], float] = {}
    if found.grid and select_rows != "ignore":
        attained = select_rows == "attained_age" if select_rows else found.rows_are_attained_ages
        years = _unbroken(file, {year for row in found.grid.values() for year in row}, "duration")
        select = {
            (age - attained * (year - years[0]), year - years[0]): rate
            for age, row in found.grid.items()
            for year, rate in row.items()
            if age >= attained * (year - years[0])
        }
    issue_ages = _unbroken(file, {age for age, _ in select}, "issue age") if select else range(0)
    period = range(max((year + 1 for _, year in select), default=0))
    # An ultimate table often starts where the youngest select period ends.
    young = [age for age in issue_ages if age < ages[0] and (age, 0) in select]
    rates = [select[age, 0] for age in young] + [found.by_age[age] for age in ages]
    return RateTable(
        first_age=ages[0] - len(young),
        rates=tuple(rates),
        first_select_age=issue_ages.start,
        select=tuple(tuple(select.get((age, year)) for year in period) for age in issue_ages),
    )


def _scale_table(location: str, sex: str, format: Format) -> ScaleTable:
    file, found = shown(location), _read(location, sex, format, both_sexes=False, scale=True)
    if not found.grid:
        ages = _unbroken(file, found.by_age, "age")
        return ScaleTable(first_age=ages[0], rates=tuple((found.by_age[age],) for age in ages))
    ages = _unbroken(file, found.grid, "age")
    years = {age: _unbroken(file, found.grid[age], "year") for age in ages}
    rates = tuple(tuple(found.grid[age][year] for year in years[age]) for age in ages)
    return ScaleTable(first_age=ages[0], first_year=years[ages[0]][0], rates=rates)
