"""Matching the names that users type to the names that exist."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

from valuation.errors import InputError

DECIMALS_HINT = "rates are decimals, so 4.2% is written 0.042"
_MOST_LISTED = 30


def simplified(name: str) -> str:
    """The name without case, spaces or punctuation: `Policy ID` is `policy_id`."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold()) or name.strip()


def find_column(name: str, header: Sequence[str], file: str) -> int | None:
    """Where a column is in a header: as it is spelt, or else by its simplified name."""
    found = [at for at, each in enumerate(header) if each.strip() == name] or [
        at for at, each in enumerate(header) if simplified(each) == simplified(name)
    ]
    if len(found) > 1:
        places = " and ".join(f"{at + 1} ({header[at]!r})" for at in found)
        raise InputError(f"{file}: columns {places} both stand for {name}; rename or remove one")
    if found and "%" in header[found[0]] and "%" not in name:
        raise InputError(
            f"{file}: the column {header[found[0]]!r} seems to be in percent: name it {name}, and "
            "write its cells as 0.042 or 4.2%"
        )
    return found[0] if found else None


def listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more if names else "none"


def nearest(name: str, known: Iterable[str], likeness: float = 0.6) -> str | None:
    """The known name that is most like `name`, if any is as alike as `likeness`, from 0 to 1."""
    by_key = {each.casefold(): each for each in known if each}
    found = difflib.get_close_matches(name.casefold(), by_key, n=1, cutoff=likeness)
    return by_key[found[0]] if found else None


def suggestion(name: str, known: Iterable[str]) -> str:
    """The nearest known name, or all of them where none is near."""
    names = list(dict.fromkeys(filter(None, known)))
    if near := nearest(name, names):
        return f"did you mean {near!r}?"
    return f"there are: {listed(names)}" if names else "there are none"


def refuse(subject: str, problems: Sequence[str]) -> None:
    """Raises one error that lists all the problems, if there are any."""
    if len(problems) == 1:
        raise InputError(f"{subject}: {problems[0]}")
    if problems:
        lines = "".join(f"\n  - {problem}" for problem in problems[:_MOST_LISTED])
        raise InputError(f"{subject} has {len(problems)} problems:{lines}")
