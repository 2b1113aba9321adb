"""Tables of text, ready for the template, with their units in the heading."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from valuation.report.text import number

VALUES = ("account_value", "guarantee_cost", "fee_value", "hedge_target")
BLANK = "(blank)"

_SCALES = ((1, "currency units"), (1e3, "thousands"), (1e6, "millions"), (1e9, "billions"))
_WIDEST = 1e7
_DECIMALS = ((1000, 0), (100, 1), (1, 2))


@dataclass(frozen=True)
class Column:
    heading: str
    cells: list[str]
    style: str = "number"


@dataclass(frozen=True)
class Group:
    """Neighbouring columns that share a unit."""

    unit: str
    columns: list[Column]


@dataclass(frozen=True)
class Table:
    """With `total`, the last row is set apart."""

    groups: list[Group]
    total: bool = False

    @property
    def columns(self) -> list[Column]:
        return [column for group in self.groups for column in group.columns]

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))


def heading(name: str) -> str:
    return name.replace("_", " ").capitalize()


def words(title: str, cells: Sequence[str], style: str = "name") -> Group:
    return Group("", [Column(title, [cell or BLANK for cell in cells], style)])


def scale_of(largest: float) -> tuple[float, str]:
    """The finest unit in which `largest` has at most seven digits."""
    return next((each for each in _SCALES if largest < each[0] * _WIDEST), _SCALES[-1])


def decimals_of(largest: float) -> int:
    return next((count for least, count in _DECIMALS if largest >= least), 4 if largest else 0)


def amounts(frame: pd.DataFrame, title: str = "", *, strong: str = "hedge_target") -> Group:
    """Columns of money in one unit. A missing amount is a dash."""
    frame = frame.astype(float)
    largest = frame.abs().max().fillna(0)
    size, unit = scale_of(largest.max())
    decimals = decimals_of(largest.max() / size)
    columns = [
        Column(
            heading(str(name)),
            ["–" if pd.isna(each) else number(each / size, decimals) for each in values],
            "number strong" if name == strong else "number",
        )
        for name, values in frame.items()
    ]
    return Group(f"{title}, in {unit}" if title else f"In {unit}", columns)


def totals_table(title: str, frame: pd.DataFrame, **groups: Sequence[str]) -> Table:
    """A row for each label of `frame` and one for their sum. Each keyword is a group of amounts."""
    total = len(frame) > 1
    if total:
        frame = pd.concat([frame, frame.sum(min_count=1).to_frame("Total").T])
    labels = words(title, list(frame.index))
    policies = words("Policies", [number(each) for each in frame["policies"]], "number")
    money = (amounts(frame[list(names)], heading(name)) for name, names in groups.items())
    return Table([labels, policies, *money], total)


def largest_rows(frame: pd.DataFrame, by: str, limit: int) -> pd.DataFrame:
    """At most `limit` rows, the largest first. The last sums any that do not fit."""
    ranked = frame.sort_values(by, key=abs, ascending=False, kind="stable")
    if len(ranked) <= limit:
        return ranked
    rest = ranked.iloc[limit - 1 :]
    return pd.concat([ranked.iloc[: limit - 1], rest.sum().to_frame(f"{len(rest):,} others").T])
