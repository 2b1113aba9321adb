"""Cells as text."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from valuation.numerics.arrays import Bools, Ints
from valuation.numerics.zones import is_zoned, zoned_text

# How R, pandas, SAS and databases write an empty number or date.
EMPTY_WORDS = ("", ".", "na", "n/a", "nan", "nat", "null", "none", "\\n", "<na>")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff"


def plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array, without dictionary encoding, and with every kind of text as `string`."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if column.type in (pa.binary(), pa.large_binary(), pa.binary_view()):
        return _from_bytes(column)
    if column.type in (pa.large_string(), pa.string_view()):
        return column.cast(pa.string())
    return column


def _from_bytes(column: pa.Array) -> pa.Array:
    """Text where a cell is text, and otherwise hexadecimal, as for a UUID.

    Each cell decides for itself, so that an id does not depend on its partition.
    """
    with suppress(pa.ArrowInvalid):
        text = column.cast(pa.string())
        if not pc.any(pc.match_substring_regex(text, _CONTROL.pattern)).as_py():
            return text
    cells = column.to_pylist()
    return pa.array([None if cell is None else _text_or_hex(cell) for cell in cells], pa.string())


def _text_or_hex(cell: bytes) -> str:
    try:
        text = cell.decode()
    except UnicodeDecodeError:
        return cell.hex()
    return cell.hex() if _CONTROL.search(text) else text


def is_text(column: pa.Array) -> bool:
    return pa.types.is_string(column.type)


def to_text(column: pa.Array) -> pa.Array:
    """Trimmed text, never null. Whole numbers have no decimal point."""
    if pa.types.is_floating(column.type):
        numbers = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        whole = (numbers == np.round(numbers)) & (np.abs(numbers) <= 2**53)
        digits = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
        column = pc.if_else(whole, digits, pa.array(numbers, from_pandas=True).cast(pa.string()))
    elif is_zoned(column):
        column = zoned_text(column)
    elif pa.types.is_decimal(column.type):
        column = pc.replace_substring_regex(column.cast(pa.string()), r"\.0*$", "")
    elif pa.types.is_fixed_size_binary(column.type):  # a UUID
        column = pa.array([cell and cell.hex() for cell in column.to_pylist()], pa.string())
    elif isinstance(column.type, pa.BaseExtensionType) or pa.types.is_nested(column.type):
        column = pa.array([None if cell is None else str(cell) for cell in column.to_pylist()])
    text = pc.utf8_trim(column.cast(pa.string()).fill_null(""), _PADDING)
    if not joined(text).isascii():  # macOS stores accents apart from their letters
        encoded = text.dictionary_encode()
        words = [unicodedata.normalize("NFC", word) for word in encoded.dictionary.to_pylist()]
        text = pa.array(words, pa.string()).take(encoded.indices)
    if pc.any(pc.starts_with(text, '="')).as_py():  # how exports keep leading zeros for Excel
        return pc.replace_substring_regex(text, r'^="([^"]*)"$', r"\1")
    return text


def joined(text: pa.Array) -> bytes:
    """The cells' bytes, a line each."""
    return (
        pc.binary_join(pa.ListArray.from_arrays([0, len(text)], text), "\n")[0]
        .as_buffer()
        .to_pybytes()
    )


def flags(condition: pa.Array) -> Bools:
    return condition.fill_null(False).to_numpy(zero_copy_only=False)


def distinct(column: pa.Array) -> tuple[list[str], Ints]:
    """The different cells as text, in order of appearance, and which of them each row holds."""
    encoded = (column.fill_null("") if is_text(column) else to_text(column)).dictionary_encode()
    return to_text(encoded.dictionary).to_pylist(), encoded.indices.to_numpy().astype(np.int64)


def look_up(column: pa.Array, meaning: Callable[[str], int]) -> Ints:
    """Each cell's meaning, worked out once for each different text."""
    words, codes = distinct(column)
    return np.array([meaning(word) for word in words], dtype=np.int64)[codes]
