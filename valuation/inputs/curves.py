"""Zero curves from files: a row a date and a column a tenor, or a row a tenor."""

from datetime import date

import numpy as np

from valuation.errors import InputError
from valuation.inputs import limits
from valuation.inputs.cells.format import Format
from valuation.inputs.locations import shown
from valuation.inputs.names import find_column, listed, simplified
from valuation.inputs.runfile.kinds import tenor_years
from valuation.inputs.runfile.schema import CurveFile
from valuation.inputs.tables import TableFile
from valuation.inputs.tables.sheet import Sheet, open_small, read_sheet, require_columns
from valuation.market import ZeroCurve
from valuation.market.bootstrap import from_compounded, from_par_yields
from valuation.numerics.arrays import Floats

_TIMES_A_YEAR = {"annual": 1, "semiannual": 2, "quarterly": 4}
_TENOR_NAMES = ("tenor", "term", "maturity", "years", "year")
_LEAST_IN_PERCENT = 0.001
_LONGEST_HOLIDAY = 4  # days


def read_curve(
    location: str, spec: CurveFile, on: date, format: Format, notes: list[str]
) -> ZeroCurve:
    expected = [spec.column] if spec.column else ["date", *_TENOR_NAMES]
    table = open_small(location, expected, format, spec.sheet)
    dated = find_column("date", table.header, shown(location))
    if dated is not None and not spec.column:
        sheet = _row_for_date(location, table, dated, on, format, notes)
        names = [name for name in sheet.cells.columns if name != "date"]
        tenors = np.array([tenor_years(name) for name in names])
        rates = np.concatenate([_rates(sheet, name, spec) for name in names])
    else:
        sheet, tenors = _rows_of_tenors(location, table, spec.column, format)
        rates = _rates(sheet, "rate", spec)
    quoted = np.flatnonzero(~np.isnan(rates))
    if len(quoted) < len(rates):
        blank = listed(f"{tenor:.4g}" for tenor in tenors[np.isnan(rates)])
        notes.append(f"{sheet.file}: these tenors have no rate, and are left out: {blank}")
    order = quoted[np.argsort(tenors[quoted])]
    return _curve(shown(location), tenors[order], rates[order], spec)


def _row_for_date(
    location: str, table: TableFile, dated: int, on: date, format: Format, notes: list[str]
) -> Sheet:
    tenors = {name: at for at, name in enumerate(table.header) if tenor_years(name)}
    if not tenors:
        raise InputError(
            f"{shown(location)}: no column is a tenor such as '10 Yr'; if a row is a tenor, name "
            "the column of rates with `column`"
        )
    if unused := [
        name for at, name in enumerate(table.header) if at != dated and name not in tenors
    ]:
        notes.append(f"{shown(location)}: these columns are not tenors: {listed(unused)}")
    sheet = read_sheet(location, table, {"date": dated, **tenors}, format)
    sheet = sheet.settled(tenors, ["date"])
    dates = sheet.dates("date", on.year + 10)
    earlier = dates[dates <= np.datetime64(on)]
    if not len(earlier) or (on - earlier.max().item()).days > _LONGEST_HOLIDAY:
        raise InputError(
            f"{sheet.file}: no row is dated {on}, the valuation date, or up to {_LONGEST_HOLIDAY} "
            f"days before; its dates run from {dates.min()} to {dates.max()}"
        )
    if earlier.max() != np.datetime64(on):
        notes.append(f"{sheet.file}: no row is dated {on}, so that of {earlier.max()} is used")
    sheet = sheet.take(dates == earlier.max())
    sheet.refuse(np.arange(len(sheet.cells)) > 0, "date", "is in the file twice")
    return sheet


def _rows_of_tenors(
    location: str, table: TableFile, column: str | None, format: Format
) -> tuple[Sheet, Floats]:
    named = [at for at, name in enumerate(table.header) if name.strip()]
    tenor = next((at for at in named if simplified(table.header[at]) in _TENOR_NAMES), None)
    if column:
        rate = require_columns(location, table, [column])[column]
    elif (titled := find_column("rate", table.header, shown(location))) is not None:
        rate = titled
    elif len(named) == 2:
        rate = named[0] if tenor == named[1] else named[1]
    else:
        raise InputError(
            f"{shown(location)}: name the column of rates with `column` under [market.curve]; "
            f"there are: {listed(table.header[at] for at in named)}"
        )
    # Without a telling name, the tenors are in the first column that has any.
    for at in range(rate) if tenor is None else [tenor]:
        sheet = read_sheet(location, table, {"tenor": at, "rate": rate}, format)
        tenors = np.array([tenor_years(text) for text in sheet.texts("tenor")], dtype=float)
        if (known := ~np.isnan(tenors)).any():
            break
    else:
        raise InputError(f"{shown(location)}: no column holds tenors, such as 1, 2Y or 6M")
    # EIOPA's parameters stand above the first tenor. In a plain table every row counts.
    below = np.arange(len(tenors)) >= (known.argmax() if tenor is None else 0)
    sheet.refuse(below & ~known, "tenor", "is not a tenor, such as 1, 2Y or 6M")
    if "month" in table.header[at].lower():
        sheet.refuse(known, "tenor", "tenors must be in years, or have a unit as in 6M")
    return sheet.take(known & (tenors > 0)).settled(["rate"]), tenors[known & (tenors > 0)]


def _rates(sheet: Sheet, name: str, spec: CurveFile) -> Floats:
    rates = sheet.numbers(name, allow_empty=True)
    if spec.percent:
        rates = np.where(["%" in text for text in sheet.texts(name)], rates, rates / 100)
    remedy = (
        "" if spec.percent else "; if it is in percent, set percent = true under [market.curve]"
    )
    sheet.refuse(
        (rates < limits.MIN_RATE) | (rates > limits.MAX_RATE),
        name,
        f"is not a rate between {limits.MIN_RATE:.0%} and {limits.MAX_RATE:.0%}{remedy}",
    )
    return rates


def _curve(file: str, tenors: Floats, rates: Floats, spec: CurveFile) -> ZeroCurve:
    if not 0 < len(tenors) <= limits.MAX_TENORS or tenors[-1] > limits.MAX_TENOR_YEARS:
        raise InputError(
            f"{file}: a curve needs 1 to {limits.MAX_TENORS} rates, at tenors of up to "
            f"{limits.MAX_TENOR_YEARS} years"
        )
    if spec.percent and 0 < np.abs(rates).max() < _LEAST_IN_PERCENT:
        raise InputError(
            f"{file}: with percent = true every rate is below {_LEAST_IN_PERCENT:.1%}, so the file "
            "seems to hold decimals (as Excel's percentages do): leave `percent` out"
        )
    if (twice := np.diff(tenors) == 0).any():
        raise InputError(f"{file}: the tenor {tenors[twice.argmax()]:g} is there twice")
    if spec.compounding == "continuous":
        return ZeroCurve(tenors, rates)
    if spec.quotes == "zero":
        return from_compounded(tenors, rates, _TIMES_A_YEAR[spec.compounding])
    try:
        return from_par_yields(tenors, rates, _TIMES_A_YEAR[spec.compounding])
    except ValueError:
        raise InputError(f"{file}: no zero curve prices these yields at par") from None
