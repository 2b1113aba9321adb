"""Functions of a second state variable, as a share of the base, by their values at some levels."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss

from valuation.numerics.arrays import Floats, Ints

_SMOOTH_WIDTH = 6  # withdrawals move the levels dozens of times, and a cubic would blur them


@dataclass(frozen=True, eq=False)
class Levels:
    """Between `bounds` k - 1 and k, Lagrange's polynomial through `width` levels from `first[k]`.

    It is in ln(level + `offset`), or without an offset in the level itself.
    """

    values: Floats
    bounds: Floats
    first: Ints
    width: int
    offset: float | None = None

    @classmethod
    def single(cls) -> "Levels":
        return cls(np.ones(1), np.zeros(0), np.zeros(1, np.int64), 1)

    @classmethod
    def smooth(cls, highest: float, spacing: float, offset: float) -> "Levels":
        """From 0, evenly in the logarithm."""
        width = _SMOOTH_WIDTH
        count = max(math.ceil(math.log1p(highest / offset) / spacing) + 1, width)
        values = np.geomspace(offset, highest + offset, count) - offset
        first = np.clip(np.arange(count - 1) - (width // 2 - 1), 0, count - width)
        return cls(values, values[1:-1], first, width, offset)

    @classmethod
    def with_jumps(cls, ends: Floats) -> "Levels":
        """A parabola between each of the rising `ends` and the next. They need not meet."""
        nodes = (1 + leggauss(3)[0]) / 2
        values = (ends[:-1, None] + np.diff(ends)[:, None] * nodes).ravel()
        return cls(values, ends[1:-1], 3 * np.arange(len(ends) - 1), 3)

    def __len__(self) -> int:
        return len(self.values)

    def at(self, level: Floats) -> tuple[Ints, Floats]:
        """The levels that count at each point, and their weights; each (points, width)."""
        level = np.maximum(level, 0.0)
        used = self.first[np.searchsorted(self.bounds, level)][:, None] + np.arange(self.width)
        x, nodes = self._coordinate(level), self._coordinate(self.values)[used].T
        weights = np.ones(nodes.shape)
        for own, other in np.argwhere(~np.eye(self.width, dtype=bool)):
            weights[own] *= (x - nodes[other]) / (nodes[own] - nodes[other])
        return used, weights.T

    def _coordinate(self, level: Floats) -> Floats:
        return level if self.offset is None else np.log(level + self.offset)
