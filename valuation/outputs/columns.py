"""What a column's name says about it: whether it adds up, and how its numbers are written."""

import re
from collections.abc import Iterable, Sequence

import pandas as pd

# True for every amount, or the names of the columns to add up.
Total = bool | Sequence[str]

# Numbers that name a row.
_ORDINALS = ("year", "month", "position", "inforce_row", "scenario", "level")
_RATIO = re.compile(r"(.*_)?(errors?|share|age|rate|ratio|bp|years|in_force)")
# Rows that differ in these are alternatives, or in other units, and are never added.
_APART = ({"scenario"}, {"step"}, {"greek", "bucket"}, {"profile", "bucket"})


def is_figure(values: pd.Series) -> bool:
    """A quantity, as opposed to text or a number that names its row."""
    numeric = pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)
    return numeric and values.name not in _ORDINALS


def decimals(values: pd.Series) -> int:
    """0 for counts, zeros and large sums of money, and more as a column gets small."""
    largest = values.abs().max() if values.notna().any() else 0
    if pd.api.types.is_integer_dtype(values) or not 1e-9 < largest < 10_000:
        return 0
    return 2 if largest >= 10 else 6 if 1e-6 < largest < 0.001 else 4


def totals(frame: pd.DataFrame, total: Total) -> pd.DataFrame:
    """One row of sums, or one for each shock, Greek or step. A column with gaps has no sum."""
    if isinstance(total, bool):
        total = [
            str(name)
            for name, values in frame.items()
            if total and is_figure(values) and not _RATIO.fullmatch(str(name))
        ]
    if not total or frame.empty:
        return pd.DataFrame()
    if apart := _apart(frame):
        groups = frame.groupby(apart, sort=False, dropna=False)[list(total)]
        return groups.sum().where(groups.count().eq(groups.size(), axis=0)).reset_index()
    return pd.DataFrame({name: [frame[name].sum(skipna=False)] for name in total})


def combined(parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The totals of a table, from those of its pages."""
    frame = pd.concat(parts, ignore_index=True)
    return totals(frame, [name for name in frame.columns if name not in _apart(frame)])


def _apart(frame: pd.DataFrame) -> list[str]:
    present = {name for names in _APART if names <= set(frame.columns) for name in names}
    return [name for name in frame.columns if name in present]
