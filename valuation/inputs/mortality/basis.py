"""A `[mortality.NAME]` table, with its files read."""

import re
from collections.abc import Callable

import numpy as np

from valuation.errors import InputError
from valuation.inputs import limits
from valuation.inputs.cells.format import Format
from valuation.inputs.locations import read_whole, shown
from valuation.inputs.mortality.rates import rate_table, unbroken
from valuation.inputs.mortality.xtbml import Xtbml, is_xml, read_xtbml
from valuation.inputs.names import simplified
from valuation.inputs.runfile.schema import ImprovementScale, MortalityBasis, RateTable, ScaleTable
from valuation.inputs.tables.sheet import open_small, read_sheet, require_columns

SEXES = ("male", "female")
_RATE_NAMES = ("q", "qx", "rate")
_MOST_IMPROVEMENT = 0.3
_NEARLY_ALL = 0.75  # published scales have up to a quarter of their rates against the trend


def read_basis(
    basis: MortalityBasis, locate: Callable[[str], str], format: Format, notes: list[str]
) -> tuple[MortalityBasis, dict[str, str]]:
    """The basis with every file replaced by its rates, and the title of each sex's table."""
    tables: dict[str, RateTable] = {}
    titles = dict.fromkeys(SEXES, "written in the run file")
    stated: set[str] = set()
    for sex in SEXES:
        source = basis.file or getattr(basis, sex)
        if isinstance(source, str):
            location = locate(source)
            file = shown(location)
            found = _read(location, sex, format, both_sexes=bool(basis.file), scale=False)
            if found.sex not in (None, sex):
                notes.append(f"{file} is a {found.sex} table, but is used for both sexes")
            titles[sex] = f"{found.name} ({shown(source)})" if found.name else shown(source)
            source = rate_table(file, found, basis, notes)
            if found.age_basis == "next_birthday" and not basis.age_basis:
                notes.append(f"{file} is by age next birthday, so row x is for age x - 1 last")
                source = _a_year_younger(file, source)
            stated |= {found.age_basis.replace("next", "last")} if found.age_basis else set()
        tables[sex] = source
    if len(stated) > 1 and not basis.age_basis:
        raise InputError("one table is by age last birthday and one by age nearest; set age_basis")
    if any(table.by_year for table in tables.values()):
        if basis.improvement:
            raise InputError("a table by age and year has its own improvement: leave that key out")
        if any(table.select for table in tables.values()):
            raise InputError('one table is by year and one is select; set select_rows = "ignore"')
    read = {
        "age_basis": basis.age_basis or min(stated, default="last_birthday"),
        "improvement": basis.improvement and _improvement(basis.improvement, locate, format),
        "multiplier": basis.multiplier,
    }
    return MortalityBasis.model_validate(tables | read), titles


def _a_year_younger(file: str, table: RateTable) -> RateTable:
    if table.first_age == 0 or (table.select and table.first_select_age == 0):
        raise InputError(f"{file}: is by age next birthday, but starts at age 0; set age_basis")
    first_select_age = max(table.first_select_age - 1, 0)
    return table.model_copy(
        update={"first_age": table.first_age - 1, "first_select_age": first_select_age}
    )


def _read(location: str, sex: str, format: Format, *, both_sexes: bool, scale: bool) -> Xtbml:
    file, content = shown(location), read_whole(location)
    if not is_xml(content):
        return Xtbml(_rates_by_age(location, sex, format, scale))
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


def _improvement(
    scale: ImprovementScale, locate: Callable[[str], str], format: Format
) -> ImprovementScale:
    """With every fall in mortality as a positive number."""
    tables = {}
    for sex in SEXES:
        table = getattr(scale, sex)
        if isinstance(table, str):
            location = locate(table)
            table = _scale_table(location, sex, format)
            if not scale.sign:
                _require_usual_sign(shown(location), table)
        if scale.sign == "negative":
            if _negative_share(table) < 1 - _NEARLY_ALL:
                raise InputError(f'sign is "negative", but the {sex} scale is mostly positive')
            rates = tuple(tuple(0.0 - rate for rate in row) for row in table.rates)
            table = table.model_copy(update={"rates": rates})
        tables[sex] = table
    return scale.model_copy(update=tables | {"sign": None})


def _negative_share(table: ScaleTable) -> float:
    rates = np.array(table.rates)
    return float(np.mean(rates[rates != 0] < 0)) if rates.any() else 0.5


def _require_usual_sign(file: str, table: ScaleTable) -> None:
    if _negative_share(table) > _NEARLY_ALL:
        raise InputError(
            f"{file}: most of its rates are negative, which would make mortality rise each year. "
            'If it writes improvement as negative numbers, set sign = "negative" in `improvement`;'
            ' if mortality does rise, set sign = "positive"'
        )


def _scale_table(location: str, sex: str, format: Format) -> ScaleTable:
    file, found = shown(location), _read(location, sex, format, both_sexes=False, scale=True)
    if found.by_duration:
        raise InputError(f"{file}: the scale's second axis is not calendar years")
    if re.search("lamb?da", found.name, re.I):
        raise InputError(
            f"{file}: holds the exponents of a trend, and not yearly falls in q; save the falls "
            "as a scale, or the projected rates as a table by age and year"
        )
    if not found.by_year:
        ages = unbroken(file, found.by_age, "age")
        return ScaleTable(first_age=ages[0], rates=tuple((found.by_age[age],) for age in ages))
    ages = unbroken(file, found.by_year, "age")
    years = {age: unbroken(file, found.by_year[age], "year") for age in ages}
    if len(set(years.values())) > 1:
        raise InputError(f"{file}: every age needs a rate for each year")
    rates = tuple(tuple(found.by_year[age][year] for year in years[age]) for age in ages)
    return ScaleTable(first_age=ages[0], first_year=years[ages[0]][0], rates=rates)
