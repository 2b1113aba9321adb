"""Which encoding a text file is in."""

import codecs
import re
from collections.abc import Callable, Iterable

from valuation.errors import InputError

GUESSED_CODE_PAGE = "cp1252"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Other code pages, read as cp1252, give rare symbols or whole words of accented letters.
_NOT_WESTERN = re.compile(r"[^\x00-\x7fÀ-ÏÑ-ÖØ-Üß-ïñ-öø-üœ€£§°ºª«»’“”–—…\xa0]|[À-ü]{4}|£[^\W\d]")


def detect_encoding(file: str, blocks: Callable[[], Iterable[bytes]], given: str | None) -> str:
    """A byte-order mark decides; then valid UTF-8; then `given`; then Western European text."""
    head = next(iter(blocks()), b"")[:4096]
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for encoding in [marked] if marked else ["utf-8", given or GUESSED_CODE_PAGE]:
        guessed = encoding == GUESSED_CODE_PAGE and not given
        fault = _first_fault(blocks(), encoding, _NOT_WESTERN if guessed else None)
        if fault is None:
            return encoding
    if marked:
        raise InputError(f"{file}: starts as {marked} text but is not, near {fault!r}")
    raise InputError(
        f"{file}: the text near {fault!r} is not UTF-8 or {encoding}: save the file as UTF-8, or "
        'name its code page under [format], such as encoding = "cp1250"'
    )


def decode(file: str, content: bytes, given: str | None = None) -> str:
    return content.decode(detect_encoding(file, lambda: [content], given)).lstrip("\ufeff")


def _first_fault(
    blocks: Iterable[bytes], encoding: str, unlikely: re.Pattern[str] | None
) -> str | None:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for block in blocks:
            text = decoder.decode(block)
            if unlikely and (found := unlikely.search(text)):
                return text[max(found.start() - 15, 0) : found.end() + 15]
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        return error.object[max(error.start - 15, 0) : error.end + 15].decode("ascii", "replace")
    return None
