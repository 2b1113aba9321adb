"""Cells as numbers."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from valuation.inputs.cells.format import Clues, Format
from valuation.inputs.cells.text import EMPTY_WORDS, flags, is_text, to_text
from valuation.numerics.arrays import Bools, Floats

_SPACES = " \u00a0\u202f\u2009"
_CURRENCY = f"[{_SPACES}]*[$€£¥][{_SPACES}]*"


def _pattern(mark: str, thousands: str) -> str:
    gap = f"[{thousands}{_SPACES}'’]"
    grouped = rf"[1-9]\d{{0,2}}({gap}\d\d)*({gap}\d{{3}})+"  # pairs are Indian lakhs and crores
    return rf"^[-+]?((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+|%)?$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def to_numbers(column: pa.Array, format: Format) -> tuple[Floats, Bools]:
    """The numbers, NaN where a cell holds none, and which cells hold something else."""
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        values = _floats(column)
    else:
        text, mark = to_text(column), (format.decimal_mark if is_text(column) else None) or "."
        quick = _plain_numbers(text) if mark == "." else None
        if quick is None:
            return _spelt_numbers(text, mark)
        values = quick
    infinite = np.isinf(values)
    return (np.where(infinite, np.nan, values) if infinite.any() else values), infinite


def number_clues(column: pa.Array, point_is_decimal: bool, cite: Callable[[int], str]) -> Clues:
    """Which decimal mark the cells show. `cite` names the cell at an index."""
    clues = Clues()
    if not is_text(column):
        return clues
    text = to_text(column)
    if _plain_numbers(text) is None:
        text = _tidied(text)
        point, comma = (flags(pc.match_substring_regex(text, _PATTERNS[mark])) for mark in ".,")
    else:
        point = flags(pc.match_substring(text, "."))
        comma = flags(pc.match_substring_regex(text, r"^[-+]?[1-9]\d{0,2}\.\d{3}$"))
    doubt = (
        point & comma & flags(pc.match_substring_regex(text, "," if point_is_decimal else "[.,]"))
    )
    for spelling, cells in {
        ".": point & ~comma,
        ",": comma & ~point,
        "decimal_mark": doubt,
    }.items():
        if cells.any():
            clues.note(spelling, int(cells.sum()), cite(int(cells.argmax())))
    return clues


def _floats(column: pa.Array) -> Floats:
    if pa.types.is_float32(column.type):  # by its shortest spelling, so that 0.2 stays 0.2
        column = column.cast(pa.string())
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _plain_numbers(text: pa.Array) -> Floats | None:
    try:
        return _floats(pc.if_else(pc.equal(text, ""), None, text))
    except pa.ArrowInvalid:
        return None


def _tidied(text: pa.Array) -> pa.Array:
    """Without currency signs, and with every way of writing a negative as a leading minus."""
    if not pc.any(pc.match_substring_regex(text, r"[$€£¥%(−–]|-$")).as_py():
        return text
    for pattern, replacement in (
        (_CURRENCY, ""),
        (f"[{_SPACES}]+%", "%"),
        ("[−–]", "-"),
        (r"^\((.+)\)$", r"-\1"),
        (r"^(.+)-$", r"-\1"),
    ):
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _spelt_numbers(text: pa.Array, mark: str) -> tuple[Floats, Bools]:
    empty = flags(pc.is_in(pc.ascii_lower(text), pa.array(EMPTY_WORDS)))
    text = _tidied(text)
    digits = pc.if_else(pc.match_substring_regex(text, _PATTERNS[mark]), text, None)
    digits = pc.replace_substring_regex(digits, rf"[^-+\deE%{mark}]", "")
    values = _floats(pc.replace_substring(pc.replace_substring(digits, ",", "."), "%", "e-2"))
    finite = np.isfinite(values)
    return np.where(finite, values, np.nan), ~finite & ~empty
