"""Whether quotes are Black or normal, and in which unit. A doubt is an error."""

import re
from collections.abc import Mapping

from valuation.errors import InputError

KINDS = BLACK, NORMAL = "black", "normal"
UNITS = {"decimal": 1.0, "percent": 1e-2, "bp": 1e-4}

_WORDS = {
    BLACK: r"black\d*|log ?normal|ln|sln|lnvols?|blackvols?",
    NORMAL: r"(?<!log )normal(i[sz]ed)?|norm|bachelier|n ?vols?|normalvols?|bps?|bpvols?",
    "decimal": r"decimals?",
    "percent": r"%|percent|pct",
    "bp": r"bps?|bpvols?|basis points?",
    "daily": r"day|daily",
}
# Where the median quote lies in any market. Each spans less than the factor between two units.
_USUAL = {BLACK: (0.04, 3.0), NORMAL: (0.0012, 0.04)}
_UNIT_NAMES = {"decimal": "as decimals", "percent": "in percent", "bp": "in basis points"}


def named_in(text: str, names: tuple[str, ...] | Mapping[str, float]) -> list[str]:
    """Which of these kinds or units a heading speaks of."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).lower().replace("%", " % ")
    words = " ".join(re.findall(r"[^\W_]+|%", spaced))
    return [name for name in names if re.search(rf"(?<!\S)({_WORDS[name]})(?!\S)", words)]


def settle_meaning(
    file: str, heading: str, title: str, median: float, kind: str | None, unit: str | None
) -> tuple[str, str, str]:
    """The kind, the unit, and a sentence that says how they were known.

    `heading` is what the table says of its quotes, and `title` the names of its file and sheet.
    `kind` and `unit` are what the user says.
    """
    if named_in(heading, ("daily",)):
        raise InputError(f"{file}: {heading!r} seems to be daily; volatilities must be annual")
    headed = named_in(heading, KINDS)
    if kind and headed and kind not in headed:
        raise InputError(f"{file}: {heading!r} says that the quotes are {headed[0]}, not {kind}")
    kinds, kind_from = _first_said(kind, headed, named_in(title, KINDS), KINDS)
    units, unit_from = _first_said(unit, named_in(heading, UNITS), [], tuple(UNITS))
    readings = [(k, u) for k in kinds for u in units if (k, u) != (BLACK, "bp")]
    usual = [(k, u) for k, u in readings if _USUAL[k][0] <= median * UNITS[u] <= _USUAL[k][1]]
    if len(found := readings if kind and unit else usual) != 1:
        could_be = " or ".join(_as_read(median, *each) for each in usual or readings)
        doubt = f"could be {could_be}" if usual else f"is unlike any market's as {could_be}"
        flags = "--quoted-as black or normal" + " and --unit decimal, percent or bp" * (not usual)
        if not readings:
            doubt = "cannot be a Black volatility in basis points"
        raise InputError(f"{file}: the median quote, {median:g}, {doubt}: say {flags}")
    ((kind, unit),) = found
    read = (
        f"{file}: read as {_name(kind)} volatilities ({kind_from}), {_UNIT_NAMES[unit]} "
        f"({unit_from}); the median is {_as_read(median, kind, unit)}"
    )
    return kind, unit, read + ", WHICH IS UNLIKE ANY MARKET'S" * (not usual)


def _first_said(
    given: str | None, headed: list[str], titled: list[str], every: tuple[str, ...]
) -> tuple[list[str], str]:
    said = {"as given": [given] if given else [], "as it says": headed, "by its name": titled}
    for source, names in said.items():
        if len(names) == 1:
            return names, source
    return list(every), "by their size"


def _name(kind: str) -> str:
    return "Black" if kind == BLACK else kind


def _as_read(quote: float, kind: str, unit: str) -> str:
    value = quote * UNITS[unit]
    return f"{100 * value:.4g}% Black" if kind == BLACK else f"{1e4 * value:.4g} bp normal"
