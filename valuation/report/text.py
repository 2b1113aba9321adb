"""Numbers and names as a reader sees them."""

import re
import unicodedata
from datetime import date

MINUS = "−"

_SUFFIXES = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k"))
# Control characters, and those that reverse the direction of what follows them.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def number(value: float, decimals: int = 0, *, signed: bool = False) -> str:
    sign = "+" if signed and round(value, decimals) else ""
    return f"{value:{sign}z,.{decimals}f}".replace("-", MINUS)


def compact(value: float, *, signed: bool = False, digits: int = 3) -> str:
    """Significant digits and a suffix: 43.1m, −535k, 0.25."""
    rounded = float(f"{value:.{digits}g}")
    size, suffix = next((each for each in _SUFFIXES if abs(rounded) >= each[0]), (1, ""))
    if abs(rounded) < 1:
        return _trimmed(number(rounded, 4, signed=signed))
    whole_digits = len(str(int(abs(rounded) / size)))
    return number(rounded / size, max(digits - whole_digits, 0), signed=signed) + suffix


def tick(value: float) -> str:
    """A round number on an axis, with no digit lost and none added: 2.5m, 1.125bn."""
    size, suffix = next((each for each in _SUFFIXES if abs(value) >= each[0]), (1, ""))
    return _trimmed(number(value / size, 6)) + suffix


def move(value: float) -> str:
    return _trimmed(number(value, 3, signed=True))


def _trimmed(decimal: str) -> str:
    return decimal.rstrip("0").rstrip(".")


def percent(share: float) -> str:
    """Only none shows as 0%, and only all as 100%."""
    if 0 < share < 0.001:
        return "under 0.1%"
    return "over 99.9%" if 0.999 < share < 1 else f"{number(100 * share, 1)}%"


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def long_date(day: date) -> str:
    return f"{day.day} {day:%B %Y}"


def printable(text: str) -> str:
    return _UNPRINTABLE.sub("\ufffd", text)


def width(text: str) -> float:
    """About how many ems the text takes, in whatever sans-serif font the reader has."""
    return sum(
        1.0 if unicodedata.east_asian_width(each) in "WF" or each in "MW@%m" else
        0.72 if each.isupper() else 0.56
        for each in text
    )  # fmt: skip


def shortened(text: str, ems: float) -> str:
    """Cut in the middle, as long names tend to differ at their ends."""
    if width(text) <= ems:
        return text
    kept = int(ems)
    while kept > 1 and width(f"{text[:kept]}…{text[-kept:]}") > ems:
        kept -= 1
    return f"{text[:kept]}…{text[-kept:]}"
