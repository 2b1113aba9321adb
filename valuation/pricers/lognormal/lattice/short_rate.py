"""A Hull-White short rate, carried as moments of the density at each node.

Let ξ be the short rate less today's forward rate. Weighted by the discount factor it is normal,
with mean 0 and variance s²(t). Row k holds mₖ, the mass times the mean of sᵏ Heₖ(ξ / s), where Heₖ
is Hermite's polynomial. With A = a ∂/∂a, the reversion κ, and c the covariance a year of the rate
with the account's own return, each row diffuses and lapses as the density does, and besides

    dmₖ/dt = -kκ mₖ + (Aᵀ - 1) mₖ₊₁ + k (s² + c) Aᵀ mₖ₋₁.

Odd rows move only with even ones, so a step is a leapfrog. Only m₀ has cash flows within a stage.
At a stage's end the rows become masses at Gauss-Hermite nodes of ξ, each with its own annuity.
"""

import math

import numpy as np
from numpy.polynomial import hermite_e

from valuation.numerics.arrays import Floats, Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.lanes import (
    LANES,
    Lanes,
    get,
    if_above,
    lanes_of,
    larger,
    one_after,
    one_before,
    put,
    repeat,
    three_after,
    three_before,
    total,
    two_after,
    two_before,
)
from valuation.numerics.pointers import Numbers, floats
from valuation.pricers.lognormal.lattice.diffusion import pad
from valuation.pricers.lognormal.lattice.layout import MIXED, MOST_MOMENTS, ONES, SHARE, SUMS
from valuation.pricers.lognormal.lattice.smoothing import INDEX

_TABLE = MOST_MOMENTS * MOST_MOMENTS


def hermite_tables() -> Floats:
    """For each number of moments, Heₖ(uₗ), and that times the node's weight over k!; by k and l."""
    tables = np.zeros((MOST_MOMENTS + 1, 2, MOST_MOMENTS, MOST_MOMENTS))
    for count in range(1, MOST_MOMENTS + 1):
        nodes, weights = hermite_e.hermegauss(count)
        values = hermite_e.hermevander(nodes, count - 1).T
        factorials = np.array([float(math.factorial(k)) for k in range(count)])[:, None]
        tables[count, :, :count, :count] = values, values * weights / weights.sum() / factorials
    return tables


@inlined
def standard_node(work: Record, level: int) -> float:
    """uₗ, which is He₁(uₗ)."""
    return floats(work.hermite)[2 * _TABLE * work.moments + MOST_MOMENTS + level]


@subroutine
def duration(work: Record, years: float) -> float:
    """Hull and White's B."""
    return -math.expm1(-work.reversion * years) / work.reversion if work.reversion > 1e-9 else years


@subroutine
def rate_variance(work: Record, time: float) -> float:
    return work.rate_volatility**2 * duration(work, 2 * time) / 2


@subroutine
def set_step(work: Record, step: Record) -> None:
    """The integrals of s² + c that the odd rows take before and after the even ones move.

    The first is the mean over the step of the running integral, which makes the variance exact.
    """
    years, starts = step.stop - step.start, floats(work.starts)
    piece, time, covariance = work.piece, step.stop, 0.0
    while time > step.start:
        covariance += floats(work.covariances)[piece] * max(
            time - max(starts[piece], step.start), 0.0
        )
        time, piece = min(time, starts[piece]), piece - 1
    first, last = rate_variance(work, step.start), rate_variance(work, step.stop)
    middle = rate_variance(work, step.start + years / 2)
    step.early_covariance = years * (first + 2 * middle) / 6 + covariance / 2
    step.late_covariance = years * (2 * middle + last) / 6 + covariance / 2
    step.decay = math.exp(-work.reversion * years / 2)


@inlined
def _slope(previous: Lanes, these: Lanes, later: Lanes) -> Lanes:
    """By node, to sixth order."""
    near = one_after(these, later) - one_before(previous, these)
    middle = two_after(these, later) - two_before(previous, these)
    return (
        0.75 * near
        - 0.15 * middle
        + (three_after(these, later) - three_before(previous, these)) * (1 / 60)
    )


@inlined
def _set_share(cells: Numbers, stage: Record, zero: float) -> None:
    """a / (G Y h): A is this times the slope by node. And the 1 in A - 1, which the still nodes
    at the top lack: there values grow with the account, so A - 1 gives nothing."""
    for node in range(0, stage.nodes, LANES):
        put(cells, ONES + node, if_above(lanes_of(INDEX), stage.nodes - node - 3.0, 0.0, 1.0))
        share = larger(1.0 - zero * get(cells, stage.inverse_y + node), 0.0)
        put(cells, SHARE + node, share * get(cells, stage.inner + node) * (1 / stage.spacing))


@inlined
def _scale(cells: Numbers, stage: Record, rows: int, decay: float) -> None:
    factor, nodes = 1.0, stage.nodes
    for row in range(rows + stage.stride, rows + stage.levels * stage.stride, stage.stride):
        factor *= decay
        for node in range(row, row + nodes, LANES):
            put(cells, node, get(cells, node) * factor)


@inlined
def _leap(step: Record, number: int) -> tuple[int, float, float]:
    """Which rows move in each of the three leaps, for how long, and with what covariance."""
    years = step.stop - step.start
    if number == 1:
        return 0, years, step.early_covariance + step.late_covariance
    return 1, years / 2, step.late_covariance if number else step.early_covariance


@subroutine
def couple_forward(cells: Numbers, stage: Record, step: Record, rows: int, zero: float) -> None:
    """One step of the equation above, on the rows from `rows` on."""
    nodes, stride, count = stage.nodes, stage.stride, stage.levels
    _set_share(cells, stage, zero)
    _scale(cells, stage, rows, step.decay)
    for number in range(3):
        first, years, covariance = _leap(step, number)
        for k in range(first, count, 2):
            row, up, down = rows + k * stride, years * (k + 1 < count), k * covariance
            higher, lower = row + stride * (k + 1 < count), row - stride * (k > 0)
            for node in range(0, nodes, LANES):
                mixed = up * get(cells, higher + node) + down * get(cells, lower + node)
                put(cells, MIXED + node, mixed * get(cells, SHARE + node))
            pad(cells, MIXED + nodes)
            previous, these = repeat(0.0), get(cells, MIXED)
            for node in range(0, nodes, LANES):
                later = get(cells, MIXED + node + LANES)
                change = _slope(previous, these, later) + up * get(cells, higher + node) * get(
                    cells, ONES + node
                )
                put(cells, row + node, get(cells, row + node) - change)
                previous, these = these, later
    _scale(cells, stage, rows, step.decay)


@subroutine
def couple_backward(cells: Numbers, stage: Record, step: Record, rows: int, zero: float) -> None:
    """The transpose of `couple_forward`."""
    nodes, stride, count = stage.nodes, stage.stride, stage.levels
    _set_share(cells, stage, zero)
    _scale(cells, stage, rows, step.decay)
    for number in range(2, -1, -1):
        first, years, covariance = _leap(step, number)
        for k in range(first, count, 2):
            row, up, down = rows + k * stride, years * (k + 1 < count), k * covariance
            higher, lower = row + stride * (k + 1 < count), row - stride * (k > 0)
            previous, these = repeat(0.0), get(cells, row)
            for node in range(0, nodes, LANES):
                later = get(cells, row + node + LANES)
                slope = _slope(previous, these, later) * get(cells, SHARE + node)
                put(
                    cells,
                    higher + node,
                    get(cells, higher + node) + up * (slope - these * get(cells, ONES + node)),
                )
                put(cells, lower + node, get(cells, lower + node) + down * slope)
                previous, these = these, later
    _scale(cells, stage, rows, step.decay)


@subroutine
def by_covariance(cells: Numbers, stage: Record, masses: int, rows: int) -> float:
    """∂H/∂c a year: the sum of k ⟨mₖ₋₁, A Hₖ⟩. It uses the shares of `couple_backward`."""
    sums = repeat(0.0)
    for k in range(1, stage.levels):
        row, mass = rows + k * stage.stride, masses + (k - 1) * stage.stride
        previous, these = repeat(0.0), get(cells, row)
        for node in range(0, stage.nodes, LANES):
            later = get(cells, row + node + LANES)
            slope = _slope(previous, these, later) * get(cells, SHARE + node)
            sums += slope * get(cells, mass + node) * float(k)
            previous, these = these, later
    return total(sums)


@subroutine
def convert(
    work: Record, stage: Record, rows: int, deviation: float, to_nodes: bool, values: bool
) -> None:
    """Masses from moments to the rate's nodes, or back; or with `values`, the transpose of that."""
    cells, count, stride = floats(work.cells), stage.levels, stage.stride
    table = floats(work.hermite + 8 * _TABLE * (2 * count + to_nodes))
    factor, from_moments = 1 / deviation if to_nodes else deviation, to_nodes != values
    if from_moments:
        _scale(cells, stage, rows, factor)
    along, across = (MOST_MOMENTS, 1) if from_moments else (1, MOST_MOMENTS)
    for node in range(rows, rows + stage.nodes, LANES):
        for source in range(count):
            put(cells, SUMS + source * LANES, get(cells, node + source * stride))
        for target in range(count):
            sums = repeat(0.0)
            for source in range(count):
                sums += get(cells, SUMS + source * LANES) * table[source * along + target * across]
            put(cells, node + target * stride, sums)
    if not from_moments:
        _scale(cells, stage, rows, factor)
