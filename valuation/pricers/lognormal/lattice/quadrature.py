"""Reading a row between its nodes, and summing over it across a kink or a jump."""

import math

import numpy as np
from numpy.polynomial import Polynomial

from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.lanes import LANES, Lanes, get, lanes_of, put, total
from valuation.numerics.pointers import Numbers

BELOW = LANES // 2 - 1  # nodes of the stencil below the one that a position follows


def _rows(table: Floats) -> tuple[tuple[float, ...], ...]:
    return tuple(tuple(map(float, row)) for row in table)


def _lagrange(nodes: Floats) -> Floats:
    """Coefficients (powers, nodes) of each node's Lagrange polynomial."""
    products = [Polynomial.fromroots(np.delete(nodes, at)) for at in range(len(nodes))]
    return np.array([each.coef / each(x) for each, x in zip(products, nodes, strict=True)]).T


_W0, _W1, _W2, _W3, _W4, _W5, _W6, _W7 = _rows(_lagrange(np.arange(LANES, dtype=float) - BELOW))

# Four probes on each side of a turning point, in units of their spacing, and the weights that give
# the jump there in a function and in its first two derivatives.
PROBES = tuple(map(float, np.arange(LANES) - 3.5))
_SIDES = [_lagrange(np.array(side)) for side in (PROBES[:4], PROBES[4:])]
JUMP, _SLOPE_JUMP, _CURVATURE_JUMP = _rows(np.hstack([-_SIDES[0], _SIDES[1]])[:3] * [[1], [1], [2]])


@inlined
def weights_at(x: float) -> Lanes:
    """Of eight nodes, at x past the fourth."""
    square = x * x
    low = (lanes_of(_W0) + lanes_of(_W1) * x) + (lanes_of(_W2) + lanes_of(_W3) * x) * square
    high = (lanes_of(_W4) + lanes_of(_W5) * x) + (lanes_of(_W6) + lanes_of(_W7) * x) * square
    return low + high * (square * square)


@inlined
def stencil(position: float) -> tuple[int, Lanes]:
    """The first of the eight nodes around a position above -8, and their weights."""
    node = int(position + LANES) - LANES
    return node - BELOW, weights_at(position - node)


@inlined
def stencil_within(position: float, nodes: int) -> tuple[int, Lanes]:
    """`stencil`, off centre where the row would end."""
    node = min(max(int(position), BELOW), nodes - BELOW - 2)
    return node - BELOW, weights_at(position - node)


@inlined
def filtered(cells: Numbers, start: int, weights: int, step: int) -> Lanes:
    """The sum of eight vectors a `step` apart, times the eight numbers from the cell `weights`."""
    sums = get(cells, start) * cells[weights]
    for each in range(1, LANES):
        sums += get(cells, start + each * step) * cells[weights + each]
    return sums


@subroutine
def read(cells: Numbers, row: int, position: float) -> float:
    first, weights = stencil(position)
    return total(weights * get(cells, row + first))


@subroutine
def deposit(cells: Numbers, row: int, position: float, amount: float) -> None:
    """The transpose of `read`: it keeps the amount's first eight moments."""
    first, weights = stencil(position)
    put(cells, row + first, get(cells, row + first) + weights * amount)


@inlined
def taylor_stencil(position: float) -> tuple[int, Lanes, Lanes, Lanes]:
    """`stencil`, and the weights of the slope and of half the curvature there."""
    node = int(position)
    x = position - node
    value, slope, half = lanes_of(_W7) * x + lanes_of(_W6), lanes_of(_W7), lanes_of(_W7) * 0.0
    for coefficients in (_W5, _W4, _W3, _W2, _W1, _W0):
        half, slope, value = half * x + slope, slope * x + value, value * x + lanes_of(coefficients)
    return node - BELOW, value, slope, half


@inlined
def probe_weights(position: float, apart: float) -> Lanes:
    """What the probes add to a sum over whole positions to make it the integral.

    By Euler and Maclaurin's formula the sum lacks Bₖ(t) / k! times the jump in the (k - 1)th
    derivative, where t is the distance to the next whole position and Bₖ is Bernoulli's polynomial.
    """
    t, inverse = math.floor(position) + 1 - position, 1 / apart
    second, third = (t * t - t + 1 / 6) / 2, t * (t - 0.5) * (t - 1) * (1 / 6)
    kinks = lanes_of(_SLOPE_JUMP) * second + lanes_of(_CURVATURE_JUMP) * (third * inverse)
    return lanes_of(JUMP) * (t - 0.5) + kinks * inverse
