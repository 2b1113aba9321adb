"""The hedge target at many account sizes, from splines through a few."""

from collections.abc import Callable

import numpy as np

from valuation.numerics.arrays import Bools, Floats
from valuation.pricers.results import Ladder

# The hedge targets of the wanted policies with their accounts multiplied by factors. Both have
# shape (sizes, policies).
Revalue = Callable[[Floats, Bools], Floats]

_NODES = (5, 9, 17, 33, 65)
_NARROWEST = 0.2  # range of the factors' square roots
_MARGIN = 0.04  # of that range, on each side: a spline's slope is poor at its ends


def ladder_of(revalue: Revalue, factors: Floats, step: Floats, tolerance: Floats) -> Ladder:
    """Interpolate where that is cheaper and accurate; revalue either side of each size elsewhere.

    `step` is each policy's relative bump for slopes, and `tolerance` its allowed error in money.
    """
    ladder = Ladder(np.zeros(factors.shape), np.zeros(factors.shape))
    left = np.ones(len(factors), dtype=bool)
    levels = [nodes for nodes in _NODES if nodes < 2 * factors.shape[1]]
    if len(levels) > 1:
        left = _interpolate(revalue, factors, tolerance, levels, ladder)
    if left.any():
        sizes = np.vstack([factors.T * (1 + side * step) for side in (-1, 0, 1)])
        down, middle, up = np.split(revalue(sizes, left), 3)
        ladder.hedge_target[left] = middle.T[left]
        ladder.slope[left] = ((up - down) / (2 * step)).T[left]
    return ladder


def _interpolate(
    revalue: Revalue, factors: Floats, tolerance: Floats, levels: list[int], ladder: Ladder
) -> Bools:
    """Double the nodes until the new ones were foreseen; returns the policies that never were.

    Nodes are even in the factor's square root, which is nearly its logarithm and allows 0.
    """
    from scipy.interpolate import CubicSpline  # slow to import

    roots = np.sqrt(factors)
    margin = _MARGIN * np.maximum(np.ptp(roots, axis=1), _NARROWEST)
    low = np.maximum(roots.min(axis=1) - margin, 0.0)
    width = roots.max(axis=1) + margin - low
    places = (roots - low[:, None]) / width[:, None]
    left = np.ones(len(factors), dtype=bool)

    def targets_at(nodes: Floats) -> Floats:
        return revalue((low + width * nodes[:, None]) ** 2, left)

    nodes = np.linspace(0, 1, levels[0])
    targets = targets_at(nodes)
    for count in levels[1:]:
        finer = np.linspace(0, 1, count)
        refined = CubicSpline(nodes, targets)(finer)
        between = targets_at(finer[1::2])
        done = left & (np.abs(refined[1::2] - between).max(axis=0) <= tolerance)
        refined[1::2] = between
        nodes, targets = finer, refined
        value, slope = _evaluate(CubicSpline(nodes, targets).c[..., done], places[done])
        ladder.hedge_target[done] = value
        ladder.slope[done] = slope * (roots / (2 * width[:, None]))[done]
        left &= ~done
        if not left.any():
            break
    return left


def _evaluate(coefficients: Floats, places: Floats) -> tuple[Floats, Floats]:
    """Each policy's own spline (4, pieces, policies) on (0, 1), and its slope, at its `places`."""
    pieces = coefficients.shape[1]
    piece = np.minimum((places * pieces).astype(np.int64), pieces - 1)
    cubic, square, linear, constant = coefficients[:, piece, np.arange(len(places))[:, None]]
    x = places - piece / pieces
    value = ((cubic * x + square) * x + linear) * x + constant
    return value, (3 * cubic * x + 2 * square) * x + linear
