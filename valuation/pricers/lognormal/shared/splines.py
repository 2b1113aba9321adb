"""Functions of the moneyness u, as cubic B-splines, and Galerkin's inner products of them.

The first coefficient is the value of an empty account, and the others are the splines'. The weight
of the inner product is 1 / (u + c)², under which diffusion is close to symmetric.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # which imports its slow `interpolate` only when that is used
from numpy.polynomial.legendre import leggauss
from scipy import sparse

from valuation.assumptions import LapseBasis
from valuation.numerics.arrays import Floats, Ints

DEGREE = 3
# The parts of the pricing equation's operator: 1; u² ∂²/2; u ∂; the multiplier of lapse; and
# ∂, which takes an account of 0 on to the empty one.
PARTS = 5
MASS, DIFFUSION, DRIFT, LAPSE, OUTFLOW = range(PARTS)
_SHIFT = 0.3  # c
_CUTS = 2  # of each cell, for the quadrature
_NODES, _WEIGHTS = leggauss(4)


@dataclass(frozen=True, eq=False)
class Splines:
    """`breaks` rise from 0. One that is given twice lets the second derivative jump."""

    breaks: Floats

    @cached_property
    def knots(self) -> Floats:
        return np.pad(self.breaks, DEGREE, mode="edge")

    def __len__(self) -> int:
        return len(self.breaks) + DEGREE

    def _quadrature(self, kinks: Floats) -> tuple[Floats, Floats, Ints]:
        """Points, weights and rows, for each row of `kinks`. Each starts with the empty account."""
        cuts = self.breaks[:-1, None] + np.diff(self.breaks)[:, None] * np.arange(_CUTS) / _CUTS
        cuts = np.tile(np.append(cuts, self.breaks[-1]), (len(kinks), 1))
        cuts = np.sort(np.hstack([cuts, np.clip(kinks, 0.0, self.breaks[-1])]), axis=1)
        half = np.diff(cuts)[:, :, None] / 2
        points = (cuts[:, :-1, None] + half * (1 + _NODES)).reshape(len(kinks), -1)
        weights = (half * _WEIGHTS).reshape(points.shape) / (points + _SHIFT) ** 2
        points, weights = np.insert(points, 0, 0.0, axis=1), np.insert(weights, 0, 1.0, axis=1)
        return points[weights > 0], weights[weights > 0], np.nonzero(weights > 0)[0]

    def at(self, u: Floats) -> tuple[Floats, Floats]:
        """The four coefficients that count at each point, and their weights; each (points, 4).

        Beyond the last knot a value is taken to be in proportion to u.
        """
        top = self.breaks[-1]
        found = scipy.interpolate.BSpline.design_matrix(np.clip(u, 0.0, top), self.knots, DEGREE)
        columns, weights = (each.reshape(-1, DEGREE + 1) for each in (found.indices, found.data))
        funded = u[:, None] > 0
        weights = np.where(funded, weights * np.maximum(u / top, 1.0)[:, None], 1 / (DEGREE + 1))
        return (columns + 1) * funded, weights

    def testing(self, kinks: Floats) -> tuple[sparse.csr_array, Floats, Ints]:
        """A matrix from values at some points to inner products; the points; and their levels.

        `kinks` (levels, any) are where the function may have a kink or a jump.
        """
        points, weights, level = self._quadrature(kinks)
        columns, values = self.at(points)
        entries, places = values * weights[:, None], columns + len(self) * level[:, None]
        starts, shape = (
            np.arange(len(points) + 1) * (DEGREE + 1),
            (len(points), len(self) * len(kinks)),
        )
        return (
            sparse.csr_array((entries.ravel(), places.ravel(), starts), shape).T.tocsr(),
            points,
            level,
        )

    def operators(self, lapse: LapseBasis, empty_stays: bool) -> Floats:
        """Each of PARTS by diagonals, shape (functions, 2 × DEGREE + 1, PARTS)."""
        points, weights, _ = self._quadrature(lapse.edges[None, :, 0])
        u, count = points[1:], len(self)
        each = scipy.interpolate.BSpline(self.knots, np.eye(count - 1), DEGREE)
        values, slopes, curvatures = (each(u, order) for order in range(3))
        # Diffusion dies out over the last cell, so the far end needs no condition.
        fading = np.minimum((self.breaks[-1] - u) / (self.breaks[-1] - self.breaks[-2]), 1.0) ** 2
        tests, full = values.T * weights[1:], np.zeros((PARTS, count, count))
        full[MASS, 1:, 1:] = tests @ values
        full[DIFFUSION, 1:, 1:] = tests * (fading * u * u / 2) @ curvatures
        full[DRIFT, 1:, 1:] = tests * u @ slopes
        full[LAPSE, 1:, 1:] = tests * lapse.multiplier(u) @ values
        full[OUTFLOW, 1:, 1:] = tests @ slopes
        full[OUTFLOW, 1, :2] += np.array([-1, 1]) / _SHIFT**2
        full[MASS, 0, 0] = 1.0
        if not empty_stays:
            full[LAPSE, 0, 0] = lapse.multipliers[0]
        rows = np.arange(count)[:, None]
        padded = np.pad(full, ((0, 0), (0, 0), (DEGREE, DEGREE)))
        return np.ascontiguousarray(
            padded[:, rows, rows + np.arange(2 * DEGREE + 1)].transpose(1, 2, 0)
        )

    @cached_property
    def polynomials(self) -> Floats:
        """Each cell's splines in powers of u less its start, shape (cells, 4 splines, 4)."""
        each, starts = (
            scipy.interpolate.BSpline(self.knots, np.eye(len(self) - 1), DEGREE),
            self.breaks[:-1],
        )
        taylor = np.stack([each(starts, k) / (1, 1, 2, 6)[k] for k in range(DEGREE + 1)], axis=-1)
        cells = np.arange(len(starts))[:, None]
        return np.ascontiguousarray(taylor[cells, cells + np.arange(DEGREE + 1)])
