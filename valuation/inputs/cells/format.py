"""How a file spells its numbers and dates: what its cells show, and what the run file says."""

import codecs
from collections import Counter
from dataclasses import dataclass, field
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from valuation.contracts import Settings
from valuation.errors import InputError

# A spelling this many times commoner than its rival is the file's; the others are bad cells.
_CLEAR_MAJORITY = 10
CHOICES = {"date_order": ("day_first", "month_first"), "decimal_mark": (".", ",")}


class Format(Settings):
    """Settles what a file leaves ambiguous. Whatever is left out is taken from the file."""

    date_order: Literal["day_first", "month_first"] | None = Field(
        default=None, description="Whether 01/02/2025 is 1 February or 2 January."
    )
    decimal_mark: Literal[".", ","] | None = Field(
        default=None, description="Whether 1,234 is above a thousand or below two."
    )
    day_numbers: Literal["excel", "excel_1904", "sas", "unix"] | None = Field(
        default=None, description="What a date such as 22096 counts from: 1900, 1904, 1960 or 1970."
    )
    encoding: str | None = Field(
        default=None, description="Code page of text files that are not Unicode, such as cp1250."
    )
    sheet: str | None = Field(default=None, description="The inforce workbook's sheet.")
    time_zone: str | None = Field(
        default=None, description="Zone in which UTC timestamps become dates, such as Asia/Tokyo."
    )
    two_digit_years: bool = Field(
        default=False,
        description="Read 31/12/75: births and issues as past, maturities as up to 80 years ahead.",
    )

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError(f"{name!r} is not an encoding; try cp1252 or cp1250") from None

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            return name and ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a time zone; try UTC or Europe/Paris") from None


@dataclass
class Clues:
    """How many cells show each spelling, with the first example of each."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)

    def note(self, spelling: str, count: int, example: str) -> None:
        self.counts[spelling] += count
        self.examples.setdefault(spelling, example)

    def add(self, other: "Clues") -> None:
        for spelling, count in other.counts.items():
            self.note(spelling, count, other.examples[spelling])

    def winner(self, first: str, second: str) -> str | None:
        rare, common = sorted((first, second), key=self.counts.__getitem__)
        return common if self.counts[common] > _CLEAR_MAJORITY * self.counts[rare] else None


def settle(file: str, clues: Clues, given: Format, *, others: Clues | None = None) -> Format:
    """The format of a whole file. `others` speaks for the book where the file itself does not."""
    others = others or Clues()
    if clues.counts["near_midnight"] and not given.time_zone:
        raise InputError(
            f"{file}: {clues.examples['near_midnight']} is a UTC time whose date depends on the "
            'zone: set time_zone under [format], such as "UTC" or "Europe/Paris"'
        )
    if clues.counts["short_year"] > clues.counts["full_year"] and not given.two_digit_years:
        raise InputError(
            f"{file}: {clues.examples['short_year']} has no century: save the dates with "
            "four-digit years, or set two_digit_years = true under [format]"
        )
    if doubt := not given.day_numbers and _doubtful_day_number(clues):
        raise InputError(
            f"{file}: {doubt} is too long ago as one of Excel's day numbers: set day_numbers under "
            '[format] to "sas" for days from 1960, "unix" for days from 1970, or "excel"'
        )
    chosen = {key: _choose(file, clues, others, key, getattr(given, key)) for key in CHOICES}
    if clues.counts["excel_1904"] and given.day_numbers in (None, "excel"):
        chosen["day_numbers"] = "excel_1904"
    return given.model_copy(update=chosen)


def _doubtful_day_number(clues: Clues) -> str | None:
    """Issue dates tell best, since the years in which they are likely do not overlap."""
    for column in ("issue_date", "birth_date"):
        remote, recent = clues.counts[f"remote {column}"], clues.counts[f"recent {column}"]
        if remote or recent:
            return clues.examples[f"remote {column}"] if remote >= recent else None
    return None


def _choose(file: str, clues: Clues, others: Clues, setting: str, given: str | None) -> str | None:
    choices = CHOICES[setting]
    shown = clues.winner(*choices)
    if given and shown and given != shown:
        raise InputError(
            f'{file}: {clues.examples[shown]} shows {setting} = "{shown}", but [format] says '
            f'"{given}"'
        )
    if given or shown:
        return given or shown
    remedy = f'set {setting} = "{choices[0]}" or "{choices[1]}" under [format]'
    if all(clues.counts[each] for each in choices):
        first, second = (clues.examples[each] for each in choices)
        raise InputError(f"{file}: {first} and {second} are spelt in opposite ways: {remedy}")
    if not clues.counts[setting]:  # the cells that could be read either way
        return None
    if sum(bool(others.counts[each]) for each in choices) == 1:
        return others.winner(*choices)
    raise InputError(f"{file}: {clues.examples[setting]} can be read in two ways: {remedy}")
