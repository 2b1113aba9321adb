"""Zero curves from files: a row a date and a column a tenor, or a row a tenor."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from valuation.errors import InputError
from valuation.inputs import limits
from valuation.inputs.cells.dates import to_dates
from valuation.inputs.cells.format import Format
from valuation.inputs.locations import shown
from valuation.inputs.names import find_column, listed, simplified
from valuation.inputs.runfile.schema import CurveFile
from valuation.inputs.tables import TableFile
from valuation.inputs.tables.sheet import Sheet, open_small, read_sheet, require_columns
from valuation.inputs.tenors import heads_a_tenor, quoted_tenors, tenor_of
from valuation.market import ZeroCurve
from valuation.market.bootstrap import from_compounded, from_par_yields
from valuation.numerics.arrays import Bools, Floats

_TIMES_A_YEAR = {"annual": 1, "semiannual": 2, "quarterly": 4}
_DATE_NAMES = ("date", "observation_date", "time_period")
_TENOR_NAMES = ("tenor", "term", "maturity", "years", "year", "datatypefm")  # the last is the ECB's
_RATE_NAMES = ("rate", "obs_value")
_NO_RATE = ("nd", "#n/a", "-")  # beside the usual empty cells
_LEAST_IN_PERCENT = 0.001
_LONGEST_HOLIDAY = 4  # days


@dataclass(frozen=True, eq=False)
class QuotedCurve:
    """A curve with the file's own rates, as decimals at the curve's tenors."""

    curve: ZeroCurve
    quotes: Floats
    dated: date | None


def read_curve(
    location: str, spec: CurveFile, on: date, format: Format, notes: list[str]
) -> QuotedCurve:
    expected = [spec.column] if spec.column else [*_DATE_NAMES, *_TENOR_NAMES, *_RATE_NAMES]
    table, file = open_small(location, expected, format, spec.sheet), shown(location)
    dated = _date_column(location, table, format)
    if dated is not None and any(map(heads_a_tenor, table.header)):
        if spec.column:
            raise InputError(
                f"{file}: has a row a date and a column a tenor, so {spec.column!r} is not a "
                "curve: leave `column` out, and the row of the valuation date is used"
            )
        sheet, tenors, day = _row_for_date(location, table, dated, spec, on, format, notes)
        names = [name for name in sheet.cells.columns if name.startswith("rate")]
        rates = np.concatenate([_rates(sheet, name, spec) for name in names])
    else:
        sheet, tenors, day = _rows_of_tenors(location, table, dated, spec, on, format, notes)
        rates = _rates(sheet, "rate", spec)
    quoted = np.flatnonzero(~np.isnan(rates))
    if len(quoted) < len(rates):
        blank = listed(f"{tenor:.4g}" for tenor in tenors[np.isnan(rates)])
        notes.append(f"{sheet.file}: these tenors have no rate, and are left out: {blank}")
    order = quoted[np.argsort(tenors[quoted])]
    return QuotedCurve(_curve(file, tenors[order], rates[order], spec), rates[order], day)


def _named(names: tuple[str, ...], table: TableFile, location: str) -> int | None:
    places = (find_column(name, table.header, shown(location)) for name in names)
    return next((at for at in places if at is not None), None)


def _date_column(location: str, table: TableFile, format: Format) -> int | None:
    """By its name; or the first column, where dates stand beside columns of tenors."""
    if (named := _named(_DATE_NAMES, table, location)) is not None:
        return named
    if not any(map(heads_a_tenor, table.header[1:])):
        return None
    column = read_sheet(location, table, {"date": 0}, format).cells.columns["date"]
    orders = (
        format.model_copy(update={"date_order": each, "two_digit_years": True})
        for each in ("day_first", "month_first")
    )
    found = max((~np.isnat(to_dates(column, order, 2100)[0])).mean() for order in orders)
    return 0 if found >= 0.5 else None


def _row_for_date(
    location: str,
    table: TableFile,
    dated: int,
    spec: CurveFile,
    on: date,
    format: Format,
    notes: list[str],
) -> tuple[Sheet, Floats, date | None]:
    file = shown(location)
    tenors = quoted_tenors(file, table.header, spec, notes)
    tenors = {at: years for at, years in tenors.items() if years and at != dated}
    if simplified(table.header[dated]) == "months":  # the Bank of England's short end
        tenors = {at: months / 12 for at, months in tenors.items()}
    others = {str(at): at for at in range(len(table.header)) if at not in (dated, *tenors)}
    columns = {f"rate {at}": at for at in tenors}
    sheet = read_sheet(location, table, {"date": dated, **columns, **others}, format).emptied(
        _NO_RATE
    )
    if unused := [sheet.cells.labels[name] for name in others if sheet.filled([name]).any()]:
        notes.append(f"{file}: these columns are not tenors of the curve: {listed(unused)}")
    sheet = sheet.take(sheet.filled(columns))  # a holiday's row is there, but has no rates
    sheet, day = _on_date(sheet.settled(columns, ["date"]), on, notes)
    sheet.refuse(np.arange(len(sheet.cells)) > 0, "date", "is in the file twice")
    return sheet, np.array(list(tenors.values())), day


def _on_date(sheet: Sheet, on: date, notes: list[str]) -> tuple[Sheet, date]:
    if not len(sheet.cells):
        raise InputError(f"{sheet.file}: no row has a rate")
    dates = sheet.dates("date", on.year + 10)
    earlier = dates[dates <= np.datetime64(on)]
    if not len(earlier) or (on - earlier.max().item()).days > _LONGEST_HOLIDAY:
        raise InputError(
            f"{sheet.file}: no row is dated {on}, the valuation date, or up to {_LONGEST_HOLIDAY} "
            f"days before; its rates run from {dates.min()} to {dates.max()}"
        )
    if (day := earlier.max().item()) != on:
        notes.append(f"{sheet.file}: there are no rates for {on}, so the row of {day} is used")
    return sheet.take(dates == earlier.max()), day


def _rows_of_tenors(
    location: str,
    table: TableFile,
    dated: int | None,
    spec: CurveFile,
    on: date,
    format: Format,
    notes: list[str],
) -> tuple[Sheet, Floats, date | None]:
    header, file = table.header, shown(location)
    titled = next((at for at, name in enumerate(header) if simplified(name) in _TENOR_NAMES), None)
    columns = {"rate": _rate_column(location, table, titled, dated, spec.column)}
    columns |= {} if dated is None else {"date": dated}
    # Without a telling name, the tenors are in the first column that has any.
    for at in range(columns["rate"]) if titled is None else [titled]:
        sheet = read_sheet(location, table, {"tenor": at, **columns}, format).emptied(_NO_RATE)
        known = np.array([tenor_of(text) is not None for text in sheet.texts("tenor")])
        if at != dated and known.any():
            break
    else:
        raise InputError(f"{file}: no column holds tenors, such as 1, 2Y or 6M")
    # EIOPA's parameters stand above the first tenor. In a plain table every row counts.
    below = np.arange(len(known)) >= (known.argmax() if titled is None else 0)
    sheet.refuse(below & ~known, "tenor", "is not a tenor, such as 1, 2Y or 6M")
    if "month" in header[at].lower():
        sheet.refuse(known, "tenor", "tenors must be in years, or have a unit as in 6M")
    sheet, day = sheet.take(known), None
    if dated is not None:
        sheet, day = _rows_for_date(sheet, on, notes, titled=titled is not None)
    quoted = quoted_tenors(file, sheet.texts("tenor"), spec, notes)
    sheet = sheet.take(np.isin(np.arange(len(sheet.cells)), list(quoted)))
    tenors = np.array(list(quoted.values()))
    if titled is None and len([name for name in header if name.strip()]) > 2:
        _require_order(sheet, tenors)
    tenors = _from_row_zero(sheet, tenors, spec, notes, titled=titled is not None)
    return sheet.take(tenors > 0).settled(["rate"]), tenors[tenors > 0], day


def _rate_column(
    location: str, table: TableFile, tenor: int | None, dated: int | None, column: str | None
) -> int:
    named = [at for at, name in enumerate(table.header) if name.strip() and at != dated]
    if column:
        return require_columns(location, table, [column])[column]
    if (titled := _named(_RATE_NAMES, table, location)) is not None:
        return titled
    if dated is not None and tenor is None:
        raise InputError(
            f"{shown(location)}: no column is a tenor such as '10 Yr'; if a row is a tenor, name "
            "the column of rates with `column`"
        )
    if len(named) == 2:
        return named[0] if tenor == named[1] else named[1]
    raise InputError(
        f"{shown(location)}: name the column of rates with `column` under [market.curve]; "
        f"there are: {listed(table.header[at] for at in named)}"
    )


def _rows_for_date(
    sheet: Sheet, on: date, notes: list[str], *, titled: bool
) -> tuple[Sheet, date | None]:
    """A row for each date and tenor; or one curve, beside its date or its maturity dates."""
    labels, dates = sheet.texts("tenor"), set(sheet.texts("date"))
    if len(dates) == 1:
        if str(on) not in (text := dates.pop()):
            notes.append(f"{sheet.file} is dated {text!r}, and is used for {on}")
        return sheet, None
    if not titled and not _has_unit(labels).all():
        raise InputError(
            f"{sheet.file}: its rows are dates, and no column is a tenor such as '10 Yr'; if "
            f"{sheet.cells.labels['tenor']} holds tenors, name it `tenor`"
        )
    if len(set(labels)) == len(labels):
        return sheet, None
    return _on_date(sheet.take(sheet.filled(["rate"])).settled([], ["date"]), on, notes)


def _has_unit(labels: list[str]) -> Bools:
    return np.array([label[-1:].isalpha() for label in labels])


def _require_order(sheet: Sheet, tenors: Floats) -> None:
    """Among several columns of bare numbers, only their order tells tenors from rates."""
    steps = np.diff(tenors, prepend=-1)
    if (steps[1:] > 0).any():
        cause = "does not rise, so the column may not hold tenors; if it does, name it `tenor`"
        sheet.refuse((steps < 0) & ~_has_unit(sheet.texts("tenor")), "tenor", cause)


def _from_row_zero(
    sheet: Sheet, tenors: Floats, spec: CurveFile, notes: list[str], *, titled: bool
) -> Floats:
    """Rows 0, 1, 2 can be years that start then, as in a table saved with its index."""
    counted = len(tenors) > 1 and np.array_equal(tenors, np.arange(len(tenors)))
    if spec.row_zero == "first_year":
        if not counted:
            raise InputError(f"{sheet.file}: row_zero is set, but the rows are not 0, 1, 2, ...")
        return tenors + 1
    if spec.row_zero or not (sheet.filled(["rate"]) & (tenors == 0)).any():
        return tenors
    remedy = 'if it is the one-year rate, set row_zero = "first_year" under [market.curve]'
    if counted and not titled:
        raise InputError(
            f"{sheet.file}: the rows are numbered from 0, and row 0 has a rate: {remedy}; if its "
            'tenor is 0, set row_zero = "ignore"'
        )
    notes.append(f"{sheet.file}: the rate at tenor 0 is left out" + f"; {remedy}" * counted)
    return tenors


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
