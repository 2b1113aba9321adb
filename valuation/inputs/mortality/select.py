"""What the rows of a select and ultimate table stand for, which XTbML has no field to say.

Where the words do not tell, the numbers often do: at one attained age, q rises with the years
since selection, up to the ultimate rate.
"""

from itertools import pairwise
from statistics import median

from valuation.inputs.mortality.xtbml import Xtbml
from valuation.inputs.runfile.schema import MortalityBasis

Select = dict[tuple[int, int], float]  # by age at issue, and policy year from 0

_ADULT = 40  # below this age q does not rise steadily, and so shows nothing
_CLEAR_SHARE = 0.1  # of the ages
_DIP = 0.98  # a smaller fall is rounding or graduation
_HALF, _NEARLY_ONE = 0.5, (0.7, 1.05)


def select_rates(
    file: str, found: Xtbml, ultimate: dict[int, float], given: str | None, notes: list[str]
) -> Select:
    if given == "ignore":
        return {}
    by_issue, by_attained = _read_as(found, attained=False), _read_as(found, attained=True)
    if given:
        return by_attained if given == "attained_age" else by_issue
    if _says_attained(found) or by_issue == by_attained:
        return by_attained
    issue, attained = _falls(by_issue, ultimate), _falls(by_attained, ultimate)
    if attained > max(issue, _CLEAR_SHARE) or "issue age" in found.about.lower():
        return by_issue
    # The CMI prints q[x-t]+t in row x, and only some of its files were rearranged.
    if "continuous mortality investigation" in found.provider.lower() and issue > attained == 0:
        notes.append(
            f"{file}: the select rates rise with duration only if their rows are attained ages, "
            'so they are read that way; if they are not, set select_rows = "issue_age"'
        )
        return by_attained
    notes.append(
        f"{file} does not say what the ages of its select rates are, and they are taken as ages "
        'at issue; if row x holds q[x-t]+t, set select_rows = "attained_age"'
    )
    return by_issue


def ultimate_rates(
    file: str, found: Xtbml, basis: MortalityBasis, notes: list[str]
) -> dict[int, float]:
    """By attained age. On paper, the ultimate column of row x holds q(x + select period)."""
    period = 1 + max(year for _, year in _read_as(found, attained=False))
    shifted = {age + period: rate for age, rate in found.by_age.items()}
    if basis.ultimate_rows:
        return shifted if basis.ultimate_rows == "issue_age" else found.by_age
    attained = basis.select_rows == "attained_age" or _says_attained(found)
    if attained or found.by_age.keys() != found.by_duration.keys():
        return found.by_age
    # The last select rate is close to the ultimate rate of the same attained age.
    last = {
        age + year: rate
        for (age, year), rate in _read_as(found, attained=False).items()
        if year == period - 1
    }
    as_written, as_shifted = _ratio(last, found.by_age), _ratio(last, shifted)
    fits = _NEARLY_ONE[0] < as_shifted < _NEARLY_ONE[1]
    if fits and as_written < _HALF:
        notes.append(
            f"{file}: the ultimate rates follow on from the select rates only if row x holds "
            f"q(x + {period}), so they are read that way; if it holds q(x), set ultimate_rows = "
            '"attained_age"'
        )
        return shifted
    if as_written < _NEARLY_ONE[0] or (fits and as_written < as_shifted):
        notes.append(
            f"{file}: row x of the ultimate rates is taken to hold q(x); if it holds "
            f'q(x + {period}), set ultimate_rows = "issue_age"'
        )
    return found.by_age


def _says_attained(found: Xtbml) -> bool:
    return "q[x-t]+t" in found.about.replace(" ", "")


def _read_as(found: Xtbml, *, attained: bool) -> Select:
    first = min(year for row in found.by_duration.values() for year in row)
    return {
        (age - attained * (year - first), year - first): rate
        for age, row in found.by_duration.items()
        for year, rate in row.items()
        if age >= attained * (year - first)
    }


def _falls(select: Select, ultimate: dict[int, float]) -> float:
    """The share of attained ages at which q falls from some policy year to the next."""
    period = range(1 + max((year for _, year in select), default=0))
    falls = []
    for age in (age for age in ultimate if age >= _ADULT):
        rates = [select[age - year, year] for year in period if (age - year, year) in select]
        if rates:
            falls.append(
                any(later < _DIP * earlier for earlier, later in pairwise([*rates, ultimate[age]]))
            )
    return sum(falls) / max(len(falls), 1)


def _ratio(rates: dict[int, float], ultimate: dict[int, float]) -> float:
    ratios = [
        rate / ultimate[age] for age, rate in rates.items() if age >= _ADULT and ultimate.get(age)
    ]
    return median(ratios) if ratios else float("nan")
