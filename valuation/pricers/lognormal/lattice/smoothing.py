"""The smooth step that stands in for every jump and kink within a stage.

A sum over nodes of a smooth density times a sharp step is only first-order accurate. This step
differs from the sharp one by nothing in its first five moments, and the spectrum of its slope has a
double zero at the grid's own frequency. So the sum is sixth-order accurate, and does not depend on
where the step falls between nodes.
"""

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.legendre import leggauss

from valuation.numerics.compiled import inlined
from valuation.numerics.lanes import Lanes, clip, larger

REACH = 3.0  # nodes on either side over which the step rises
INDEX = tuple(map(float, range(8)))  # each lane's node within its vector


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


@inlined
def share_above(reaches: Lanes) -> Lanes:
    """How much of a node lies above a step that is so many of its reaches below the node."""
    z = clip(reaches, -1.0, 1.0)
    square = z * z
    fourth = square * square
    low = (_RISE[0] + _RISE[1] * square) + fourth * (_RISE[2] + _RISE[3] * square)
    high = (_RISE[4] + _RISE[5] * square) + fourth * (_RISE[6] + _RISE[7] * square)
    return 0.5 + z * (low + fourth * fourth * high)


@inlined
def inverse_reach(sweep: Lanes) -> Lanes:
    """A step that sweeps over many nodes in a period is widened, so that none is jumped over."""
    return 1.0 / larger(0.7 * REACH * sweep, REACH)
