"""Step functions of time: forward rates, forward variances and forces of lapse."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from valuation.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Steps:
    """`values[k]` holds from `starts[k]` to `starts[k + 1]`, and the last for ever.

    `starts` rises from 0. Both have shape (pieces,); results have the shape of `time`.
    """

    starts: Floats
    values: Floats

    @classmethod
    def from_averages(cls, ends: ArrayLike, averages: ArrayLike) -> "Steps":
        """The steps whose average from 0 to each of `ends` is as given."""
        knots = np.concatenate([[0.0], np.asarray(ends, dtype=float)])
        totals = knots * np.concatenate([[0.0], np.asarray(averages, dtype=float)])
        return cls(knots[:-1], np.diff(totals) / np.diff(knots))

    @cached_property
    def totals(self) -> Floats:
        """The integral from 0 to each start."""
        return np.concatenate([[0.0], np.cumsum(self.values[:-1] * np.diff(self.starts))])

    def piece(self, time: ArrayLike) -> Ints:
        return np.maximum(np.searchsorted(self.starts, time, side="right") - 1, 0)

    def at(self, time: ArrayLike) -> Floats:
        """The value just after `time`."""
        return self.values.take(self.piece(time))

    def integral(self, time: ArrayLike) -> Floats:
        """The integral from 0 to `time`."""
        piece = self.piece(time)
        into_piece = np.asarray(time) - self.starts.take(piece)
        return self.totals.take(piece) + self.values.take(piece) * into_piece

    def after(self, time: float) -> "Steps":
        """The same function with its clock started at `time`."""
        first = int(self.piece(time))
        return Steps(np.maximum(self.starts[first:] - time, 0.0), self.values[first:])
