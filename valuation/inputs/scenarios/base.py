"""What both layouts of scenario files have in common."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from valuation.contracts.dates import SAME_DATE
from valuation.errors import InputError
from valuation.inputs import limits
from valuation.inputs.names import DECIMALS_HINT
from valuation.numerics.arrays import Bools, Floats
from valuation.risk.reserves.paths import Paths

SHORT_RATE = "short_rate"
CELLS_AT_ONCE = 500_000
_MOST_FACTOR = 10.0
_PATHS_SAMPLED = 200
# No index grows twentyfold on top of 3% a month, other than by the noise of a wild volatility.
_MOST_JUMP, _MOST_GROWTH = math.log(20), 0.03
_LEAST_RATE, _MOST_RATE = -0.3, 0.6  # a generator's tails go beyond any market's quotes


@dataclass(frozen=True, eq=False, kw_only=True)
class ScenarioSet(ABC):
    """A small, picklable summary of valid scenario files."""

    names: tuple[str, ...]
    months: int  # of the shortest path
    shortest: str  # its file and name
    indices: tuple[str, ...]
    has_short_rate: bool
    input_hashes: dict[str, str]

    def __len__(self) -> int:
        return len(self.names)

    def require_years(self, years: float) -> int:
        """The months that cover a book's longest term. Raises InputError if a path is shorter."""
        needed = math.ceil(12 * (years - SAME_DATE))
        if needed > self.months:
            raise InputError(
                f"{self.shortest} has {self.months} months, which is shorter than the book: its "
                f"longest policy needs {needed}"
            )
        return needed

    def read(self, start: int = 0, stop: int | None = None, months: int | None = None) -> Paths:
        """Scenarios `start` to `stop` in the order of `names`, for their first `months`."""
        start, stop, _ = slice(start, stop).indices(len(self))
        months = self.months if months is None else self.require_years(months / 12)
        values = np.full((stop - start, months, len(self.indices) + self.has_short_rate), np.nan)
        self._fill(values, start, stop)
        if np.isnan(values).any():
            raise InputError("the scenario files have changed since they were checked")
        factors = np.ascontiguousarray(values[:, :, : len(self.indices)])
        short_rate = values[:, :, -1].copy() if self.has_short_rate else None
        return Paths(self.names[start:stop], factors, short_rate)

    def refuse_levels(self) -> None:
        """Raises InputError if the first paths hold cumulative levels in place of factors.

        Levels compound absurdly, and differ a little from each month to the next. A stress that is
        written by hand repeats its factors, and a random path's factors are nearly independent.
        """
        if self.months < 2:
            return
        paths = self.read(0, _PATHS_SAMPLED)
        logs = np.log(paths.factors)
        growth, changes = logs.cumsum(axis=1), np.diff(logs, axis=1)
        most = _MOST_JUMP + _MOST_GROWTH * np.arange(1, self.months + 1)[:, None]
        absurd = (growth > most).any(axis=1)
        drifting = (changes != 0).mean(axis=1) > 0.9
        persistent = (changes**2).mean(axis=1) < 0.5 * logs.var(axis=1)
        for path, index in np.argwhere(absurd & drifting & persistent):
            raise InputError(
                f"scenarios: {self.indices[index]} in scenario {paths.names[path]!r} looks like "
                "cumulative index levels, which as monthly factors would multiply it by "
                f"1e{growth[path, :, index].max() / math.log(10):.0f}; divide each month's level "
                "by that of the month before"
            )

    @abstractmethod
    def _fill(self, values: Floats, start: int, stop: int) -> None:
        """`values` has shape (scenarios, months, the indices and then any short rate)."""


def faults(name: str, values: Floats) -> list[tuple[Bools, str]]:
    """Which values of an index, or of the short rate, are refused and why."""
    if name == SHORT_RATE:
        cause = f"is not a rate between {_LEAST_RATE} and {_MOST_RATE}; {DECIMALS_HINT}"
        return [((values < _LEAST_RATE) | (values > _MOST_RATE), cause)]
    meaning = "a factor is one month's gross return, not a level, so a 2% fall is 0.98"
    return [
        (values <= 0, f"is not positive; {meaning}"),
        (values > _MOST_FACTOR, f"is above {_MOST_FACTOR:g}; {meaning}"),
        (
            np.full(values.shape, values.size >= 12 and np.median(values) < 0.5),
            f"is one of many that look like net returns; {meaning}",
        ),
    ]


def require_within_limits(file: str, scenarios: int, months: int) -> None:
    if scenarios > limits.MAX_SCENARIOS:
        raise InputError(f"{file}: has more scenarios than the limit of {limits.MAX_SCENARIOS:,}")
    if months > limits.MAX_SCENARIO_MONTHS:
        raise InputError(
            f"{file}: has more months than the limit of {limits.MAX_SCENARIO_MONTHS:,}"
        )
