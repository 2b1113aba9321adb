"""Tenors as curve files name them: in plain words, or in a central bank's series codes."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from valuation.errors import InputError
from valuation.inputs import limits
from valuation.inputs.runfile.kinds import tenor_years
from valuation.inputs.runfile.schema import CurveFile


class Tenor(NamedTuple):
    years: float
    quotes: str | None = None  # what the series is known to hold
    compounding: str | None = None


_ECB = r"(?=\d)(?:(?P<years>\d+)Y)?(?:(?P<months>\d+)M)?"
_SERIES = [
    (re.compile(rf"(?<![A-Z\d]){code}(?![A-Z\d])", re.I), quotes, compounding)
    for code, quotes, compounding in (
        (r"SVENY(?P<years>\d\d)", "zero", "continuous"),  # Federal Reserve
        (r"SVENPY(?P<years>\d\d)", "par", "semiannual"),
        (r"SVEN1?F(?P<years>\d\d)", "forward", None),
        (r"RIFLGFC(?:Y(?P<years>\d\d)|M(?P<months>\d\d))(?=_N)", "par", "semiannual"),
        (r"DGS(?:(?P<years>\d+)|(?P<months>\d+)MO)", "par", "semiannual"),  # FRED
        (r"ZC(?P<hundredths>\d{3,})YR", "zero", None),  # Bank of Canada
        (f"SR_{_ECB}", "zero", "continuous"),
        (f"PY_{_ECB}", "par", None),
        (f"IF_{_ECB}", "forward", None),
    )
]
_UNITS_A_YEAR = {"years": 1, "months": 12, "hundredths": 100}


def tenor_of(label: str) -> Tenor | None:
    """The tenor in `10`, `6 Mo`, `SVENY10`, `DGS3MO`, `ZC1000YR` or `SR_1Y6M`."""
    if (years := tenor_years(label)) is not None:
        return Tenor(years)
    for code, quotes, compounding in _SERIES:
        if match := code.search(label):
            parts = match.groupdict(default="0").items()
            years = sum(int(count) / _UNITS_A_YEAR[unit] for unit, count in parts)
            return Tenor(years, quotes, compounding)
    return None


def heads_a_tenor(label: str) -> bool:
    """Whether a column has a tenor for its name, and not a year such as 2025."""
    return (tenor := tenor_of(label)) is not None and 0 < tenor.years <= limits.MAX_TENOR_YEARS


def quoted_tenors(
    file: str, labels: Sequence[str], spec: CurveFile, notes: list[str]
) -> dict[int, float]:
    """Years by place among the labels. Of several kinds of series, the one that `spec` names."""
    found = {at: tenor for at, label in enumerate(labels) if (tenor := tenor_of(label))}
    found = {at: tenor for at, tenor in found.items() if tenor.quotes != "forward"}
    if not found:
        raise InputError(f"{file}: holds forward rates, where zero rates or par yields are needed")
    chosen = {at: tenor for at, tenor in found.items() if tenor.quotes in (None, spec.quotes)}
    chosen = chosen or found
    at, first = next(iter(chosen.items()))
    for key in ("quotes", "compounding"):
        if (known := getattr(first, key)) not in (None, getattr(spec, key)):
            notes.append(
                f'{file}: {labels[at].strip()} is published with {key} = "{known}", but is read '
                f'with "{getattr(spec, key)}", as [market.curve] says'
            )
    return {at: tenor.years for at, tenor in chosen.items()}
