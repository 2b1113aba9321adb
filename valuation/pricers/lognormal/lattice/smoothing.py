"""The smooth step that stands in for every jump and kink.

A sum over nodes of a smooth density times a sharp step is only first-order accurate. This step
differs from the sharp one by nothing in its first five moments, and the spectrum of its slope has a
double zero at the grid's own frequency. So the sum is sixth-order accurate, and does not depend on
where the step falls between nodes.
"""

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.legendre import leggauss

from valuation.numerics.compiled import subroutine
from valuation.numerics.lanes import Lanes, clip

REACH = 3.0  # nodes on either side over which the step rises


def _slope() -> Polynomial:
    """(1 - z²)³ times the even polynomial that meets the five conditions on [-1, 1]."""
    z, weights = leggauss(40)
    terms = [Polynomial([1, 0, -1]) ** 3 * Polynomial.basis(2 * power) for power in range(5)]
    phase = 2 * np.pi * REACH * z
    tests = np.array([z**0, z**2, z**4, np.cos(phase), z * np.sin(phase)])
    shares = np.linalg.solve(
        tests * weights @ np.array([term(z) for term in terms]).T, np.eye(5)[0]
    )
    return sum((term * share for term, share in zip(terms, shares, strict=True)), Polynomial([0]))


_RISE = tuple(map(float, _slope().integ().coef[1::2]))


@subroutine
def _rise(z: Lanes) -> Lanes:
    """The step less a half, for lanes or a number within [-1, 1]."""
    square = z * z
    fourth = square * square
    low = (_RISE[0] + _RISE[1] * square) + fourth * (_RISE[2] + _RISE[3] * square)
    high = (_RISE[4] + _RISE[5] * square) + fourth * (_RISE[6] + _RISE[7] * square)
    return z * (low + fourth * fourth * high)


@subroutine
def share_above(index: Lanes, node: float, inverse_width: float) -> Lanes:
    """How much of each node lies above a step at the fractional `node`."""
    return 0.5 + _rise(clip((index - node) * inverse_width, -1.0, 1.0))


@subroutine
def point_above(nodes_above: float) -> float:
    """The same for one point, that many nodes above the step."""
    if abs(nodes_above) >= REACH:
        return 1.0 if nodes_above > 0 else 0.0
    return 0.5 + _rise(nodes_above / REACH)


@subroutine
def bell(nodes_away: float) -> float:
    """The step's slope, up to a factor: the weights that carry a fine grid to a coarse one."""
    return point_above(nodes_away + 1e-4) - point_above(nodes_away - 1e-4)
