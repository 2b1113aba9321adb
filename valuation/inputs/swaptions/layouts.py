"""Swaption quotes as a list, with a row for each, or as a matrix of expiries and tenors."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from valuation.errors import InputError
from valuation.inputs import limits
from valuation.inputs.cells.format import Format
from valuation.inputs.locations import shown
from valuation.inputs.names import DECIMALS_HINT, listed, simplified
from valuation.inputs.runfile.kinds import tenor_years
from valuation.inputs.swaptions.meaning import KINDS, UNITS, named_in, settle_meaning
from valuation.inputs.tables import TableFile
from valuation.inputs.tables.sheet import Sheet, open_small, read_sheet
from valuation.inputs.tables.workbook import Worksheet
from valuation.numerics.arrays import Bools, Floats

MOST_SHIFT = 0.1
_NO_QUOTE = ("nd", "#n/a", "-", "--", "#n/a n/a")
_FARTHEST = 20  # times the median: beyond it a quote is in another unit
# A list's columns by their simplified names. A column has the first role that fits it.
_ROLES = {
    "type": r"(vol(atility)?|quote)?(type|kind|model|convention)|quotedas",
    "unit": r"(vol(atility)?|quote)?units?",
    "shift": r".*(shift|displacement)(size|pct|percent|bps?)?",
    "strike": r"(relative)?(strike|moneyness|offset).*",
    "quote": r".*vol.*|(black|normal|lognormal|bachelier|quote|value|mid|sigma|iv|atm)(bps?|pct)?",
    "expiry": r".*expir.*|option(?!type).*|opt(tenor|term).*|exercise.*|start.*",
    "tenor": r".*tenor.*|swap(?!tion|rate).*|(underlying|tail|length|term).*",
    "maturity": r"maturity.*",
}
_LIST_WORDS = (
    *("expiry", "expiry_years", "option_tenor", "tenor", "tenor_years", "swap_tenor", "swaption"),
    *("maturity", "vol", "volatility", "black_vol", "normal_vol", "quote"),
)
_MATRIX_WORDS = [f"{n}{unit}" for n in (*range(1, 11), 15, 20, 30) for unit in ("", "y", "yr")]
_PAIR = re.compile(r"(.+?) *(?:x|×|into|/|(?<=[a-z])[-_ ]?(?=\d)) *(.+)")


@dataclass(frozen=True, eq=False)
class Quotes:
    """Arrays have shape (quotes,). Times are in years, and volatilities and shifts are decimals."""

    file: str
    kind: str
    expiries: Floats
    tenors: Floats
    volatilities: Floats
    shifts: Floats | None
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Grid:
    """Arrays broadcast to (the sheet's rows, `columns` of quotes)."""

    sheet: Sheet
    columns: list[str]
    heading: str
    expiries: Floats
    tenors: Floats
    shifts: Floats | None = None


def label(expiry: float, tenor: float) -> str:
    """Such as 6Mx10Y."""
    return "x".join(f"{t:g}Y" if t % 1 == 0 else f"{12 * t:.3g}M" for t in (expiry, tenor))


def read_quotes(
    location: str,
    format: Format,
    *,
    kind: str | None = None,
    unit: str | None = None,
    rows: str | None = None,
    sheet: str | None = None,
) -> Quotes:
    """`rows` says whether a matrix has a row for each expiry or each tenor. Raises InputError."""
    table, file = _open(location, format, sheet), shown(location)
    places = {str(at): at for at in range(len(table.header))}
    cells = read_sheet(location, table, places, format).emptied(_NO_QUOTE)
    sheet = table.sheet if isinstance(table, Worksheet) else None
    notes = [f"{file}: the sheet {sheet} is read"] if sheet else []
    if any(_years(name) for name in table.header):
        grid = _matrix(table, cells, rows, notes)
    else:
        grid = _list(table, cells, kind, notes)
    values, signed = _numbers(grid)
    quoted = ~np.isnan(values)
    if not quoted.all():
        notes.append(f"{file}: cells without a quote are left out: {(~quoted).sum():,}")
    title = f"{file.rsplit('/', 1)[-1]} {sheet or ''}"
    if signed and unit == "bp":
        raise InputError(f"{file}: the quotes have percent signs, so they are not in basis points")
    median, heading = float(np.nanmedian(values)), grid.heading + " %" * signed
    kind, unit, how = settle_meaning(
        file, heading, title, median, kind, "percent" if signed else unit
    )
    expiries, tenors = (np.broadcast_to(t, values.shape) for t in (grid.expiries, grid.tenors))
    _refuse_repeats(grid, quoted, expiries, tenors)
    shifts = None if grid.shifts is None else grid.shifts[quoted]
    volatilities = values[quoted] * UNITS[unit]
    return Quotes(file, kind, expiries[quoted], tenors[quoted], volatilities, shifts, (how, *notes))


def chosen(quotes: Quotes, wanted: Sequence[str]) -> Bools:
    """The quotes that any of `wanted` names: one as 1x5 or 6Mx10Y, or a block as 1-10x5-30."""
    found = np.zeros(len(quotes.expiries), dtype=bool)
    for text in wanted:
        sides = [[_years(end) for end in side.split("-")] for side in text.lower().split("x")]
        if len(sides) != 2 or not all(len(side) <= 2 and all(side) for side in sides):
            raise InputError(
                f"{text!r} is not a choice of swaptions: write EXPIRYxTENOR, such as 1x5 or "
                "6Mx10Y, or with ranges, such as 1-10x5-30"
            )
        within = np.ones(len(found), dtype=bool)
        for times, side in zip((quotes.expiries, quotes.tenors), sides, strict=True):
            within &= (times > side[0] - 1e-3) & (times < side[-1] + 1e-3)
        if not within.any():
            there = listed(map(label, quotes.expiries, quotes.tenors))
            raise InputError(f"{quotes.file}: there is no quote for {text}; there are {there}")
        found |= within
    return found


def _open(location: str, format: Format, sheet: str | None) -> TableFile:
    """A list's rows hold tenors too, and so can look like the heading of a matrix."""
    matrix = open_small(location, [*_LIST_WORDS, *_MATRIX_WORDS], format, sheet)
    sheet = matrix.sheet if isinstance(matrix, Worksheet) else None
    listing = open_small(location, _LIST_WORDS, format, sheet)
    roles = set(map(_role, listing.header))
    if "quote" in roles and roles & {"expiry", "tenor"}:
        return listing
    times = [bool(_years(name)) for name in matrix.header]
    return matrix if sum(times) > 1 and not times[0] else listing


def _role(heading: str) -> str:
    name = simplified(heading)
    return next((role for role, words in _ROLES.items() if re.fullmatch(words, name)), "other")


def _years(text: str) -> float:
    """The time in `10`, `6M`, `1Y6M` or `30D`; 0 for any other text."""
    text = text.strip().lower()
    if days := re.fullmatch(r"(\d+) ?d(ays?)?", text):
        return int(days[1]) / 365
    if both := re.fullmatch(r"(\d+)y ?(\d+)m", text):
        return int(both[1]) + int(both[2]) / 12
    return tenor_years(text) or 0.0


def _times(sheet: Sheet, name: str, texts: list[str] | None = None) -> Floats:
    """Shape (rows, 1). Bare numbers are years, unless their heading says months."""
    heading = sheet.cells.labels[name].lower()
    unit = "m" if re.search(r"month|[_ (]m(os?|ths?)?\)?$", heading) else ""
    unit = "d" if "day" in heading else unit
    texts = sheet.texts(name) if texts is None else texts
    years = np.array([_years(text + unit * text[-1:].isdigit()) for text in texts])
    sheet.refuse(years == 0, name, "is not a length of time, such as 5, 5Y or 6M")
    most = limits.MAX_TENOR_YEARS / 4
    sheet.refuse(years > most, name, f"is over {most:g} years; write months as in 120M")
    return years[:, None]


def _matrix(table: TableFile, sheet: Sheet, rows: str | None, notes: list[str]) -> _Grid:
    header = table.header
    columns = [str(at) for at, name in enumerate(header) if _years(name)]
    before = [str(at) for at in range(int(columns[0])) if sheet.filled([str(at)]).any()]
    if not before:
        raise InputError(
            f"{sheet.file}: a matrix needs a row of tenors above it, and a column of expiries on "
            "its left"
        )
    for at in range(int(columns[0]), len(header)):
        if str(at) not in columns and sheet.filled([str(at)]).any():
            raise InputError(
                f"{sheet.file}: column {at + 1} of the matrix is headed {header[at]!r}, which is "
                "not a length of time, such as 5, 5Y or 6M"
            )
    sheet = sheet.take(sheet.filled(columns))  # footnotes
    down, across = _times(sheet, before[-1]), np.array([_years(header[int(at)]) for at in columns])
    if across.max() > limits.MAX_TENOR_YEARS / 4:
        raise InputError(f"{sheet.file}: a column is headed {across.max():g}; write months as 120M")
    corner = " ".join(header[: int(columns[0])]).strip()
    rows = rows or _rows_hold(sheet.file, corner, down, across)
    notes.append(f"{sheet.file}: read as a matrix with a row for each {rows}")
    return _Grid(sheet, columns, corner, *((down, across) if rows == "expiry" else (across, down)))


def _rows_hold(file: str, corner: str, down: Floats, across: Floats) -> str:
    """Only options run for less than a year. Failing that the corner tells, and then custom."""
    if (down.min() < 1) != (across.min() < 1):
        return "expiry" if down.min() < 1 else "tenor"
    words = re.findall(r"exp|opt|tenor|swap(?!tion)", corner.lower())
    if words and words[0] in ("tenor", "swap"):
        raise InputError(
            f"{file}: {corner!r} could head the rows or the columns: say --rows expiry or tenor"
        )
    return "expiry"


def _list(table: TableFile, sheet: Sheet, kind: str | None, notes: list[str]) -> _Grid:
    roles: dict[str, list[str]] = {}
    for at, name in enumerate(table.header):
        if sheet.filled([str(at)]).any():
            roles.setdefault(_role(name), []).append(str(at))
    if "maturity" in roles and ("expiry" in roles) != ("tenor" in roles):  # it is the other one
        roles["tenor" if "expiry" in roles else "expiry"] = roles.pop("maturity")
    labels, used = sheet.cells.labels, []

    def column(role: str) -> str:
        names = roles.get(role, [])
        if role == "quote" and len(names) > 1:
            names = [name for name in names if kind in named_in(labels[name], KINDS)] or names
        if len(names) == 1:
            used.append(names[0])
            return names[0]
        if names:
            remedy = "say --quoted-as black or normal, or " * (role == "quote" and not kind)
            both = " and ".join(labels[name] for name in names)
            raise InputError(f"{sheet.file}: {both} could each be the {role}: {remedy}keep one")
        raise InputError(
            f"{sheet.file}: no column holds the {role}. A list has the columns expiry, tenor and "
            "black_vol or normal_vol, and a matrix has tenors such as 5Y for headings; here they "
            f"are {listed(filter(None, table.header))}"
        )

    quote = column("quote")
    if "strike" in roles:
        sheet = _at_the_money(sheet, column("strike"), notes)
    heading = labels[quote]
    for name in (column(role) for role in ("type", "unit") if role in roles):
        if name in roles.get("type", []) and kind:
            wanted = np.array([kind in named_in(text, KINDS) for text in sheet.texts(name)])
            if wanted.any() and not wanted.all():
                notes.append(f"{sheet.file}: only the {wanted.sum():,} {kind} quotes are read")
                sheet = sheet.take(wanted)
        said = [named_in(text, (*KINDS, *UNITS)) for text in sheet.texts(name)]
        cause = "differs from the first row's; keep one kind, or choose it with --quoted-as"
        sheet.refuse(np.array([each != said[0] for each in said]), name, cause)
        heading += f" {sheet.texts(name)[0]}"
    paired = (name for name in labels if _PAIR.fullmatch(sheet.texts(name)[0].lower()))
    pairs = [name for name in paired if re.match(r"\d{1,3}\D", sheet.texts(name)[0])]
    if pairs and not ("expiry" in roles and "tenor" in roles):
        used.append(name := pairs[0])
        halves = [_PAIR.fullmatch(text.lower()) for text in sheet.texts(name)]
        times = [_times(sheet, name, [m[side] if m else "" for m in halves]) for side in (1, 2)]
    else:
        times = [_times(sheet, column(role)) for role in ("expiry", "tenor")]
    shifts = _shifts(sheet, column("shift")) if "shift" in roles else None
    if unused := [labels[name] for names in roles.values() for name in names if name not in used]:
        notes.append(f"{sheet.file}: these columns are not used: {listed(unused)}")
    return _Grid(sheet, [quote], heading, times[0], times[1], shifts)


def _at_the_money(sheet: Sheet, name: str, notes: list[str]) -> Sheet:
    pattern = r"(?i)atmf?|(atmf? ?)?[-+]?0*[.,]?0* ?(%|bps?)?"
    kept = np.array([bool(re.fullmatch(pattern, text)) for text in sheet.texts(name)])
    if not kept.any():
        cause = "is not ATM or 0; if every quote is at the money, leave this column out"
        sheet.refuse(~kept, name, cause)
    if not kept.all():
        notes.append(f"{sheet.file}: quotes away from the money are left out: {(~kept).sum():,}")
    return sheet.take(kept)


def _shifts(sheet: Sheet, name: str) -> Floats:
    units = named_in(sheet.cells.labels[name], UNITS)
    signed = np.array(["%" in text for text in sheet.texts(name)])
    shifts = np.nan_to_num(sheet.settled([name]).numbers(name, allow_empty=True))
    shifts *= np.where(signed, 1.0, UNITS[units[0]] if units else 1.0)
    cause = f"is not a shift from 0 to {MOST_SHIFT}; {DECIMALS_HINT}"
    sheet.refuse((shifts < 0) | (shifts > MOST_SHIFT), name, cause)
    return shifts[:, None]


def _numbers(grid: _Grid) -> tuple[Floats, bool]:
    """The quotes as they are written, NaN where there is none, and whether they have % signs."""
    sheet = grid.sheet.settled(grid.columns)
    values = np.column_stack([sheet.numbers(name, allow_empty=True) for name in grid.columns])
    if np.isnan(values).all():
        raise InputError(f"{sheet.file}: there are no quotes")
    signs = np.array([["%" in text for text in sheet.texts(name)] for name in grid.columns]).T
    values = np.where(signs, 100 * values, values)
    _refuse(grid, values <= 0, "is not a volatility above 0; leave the cell of no quote empty")
    _refuse(grid, ~np.isnan(values) & ~signs & signs.any(), "has no % sign, though others have")
    median = np.nanmedian(values)
    far = (values > _FARTHEST * median) | (values < median / _FARTHEST)
    _refuse(grid, far, f"seems to be in another unit than the median quote, {median:g}")
    return values, bool(signs.any())


def _refuse_repeats(grid: _Grid, quoted: Bools, expiries: Floats, tenors: Floats) -> None:
    pairs = np.column_stack([expiries[quoted], tenors[quoted]])
    again = quoted.copy()
    again.flat[np.flatnonzero(quoted)[np.unique(pairs, axis=0, return_index=True)[1]]] = False
    if again.any():
        swaption = label(expiries[again][0], tenors[again][0])
        _refuse(grid, again, f"is a second quote for {swaption}; keep one date, currency and kind")


def _refuse(grid: _Grid, bad: Bools, cause: str) -> None:
    for name, rows in zip(grid.columns, bad.T, strict=True):
        grid.sheet.refuse(rows, name, cause)
