"""Integration over time, in pieces."""

import numpy as np
from scipy.special import roots_legendre

from valuation.numerics.arrays import Floats


def gauss_rule(edges: Floats, points: int) -> tuple[Floats, Floats]:
    """Rising Gauss-Legendre nodes and their weights, `points` between each pair of `edges`."""
    nodes, weights = roots_legendre(points)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()
