"""One diffusion step, forward for the density and backward for values.

With D = Y² ∂²/∂Y² and a diffusivity d = v (a / GY)² / 2, a step of variance v is 1 + dD + (dD)²/2.
The three-point D is exact on 1 and Y, and a second pass takes out its h² error, which makes the
step fourth-order accurate. It is stable for v up to 4h²/3. The two outermost nodes on each side do
not diffuse. Rows must be followed by PAD zeros.
"""

from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.elementary import small_exp
from valuation.numerics.lanes import (
    LANES,
    Lanes,
    get,
    larger,
    one_after,
    one_before,
    put,
    repeat,
)
from valuation.numerics.pointers import Numbers

Weights = tuple[float, float, float]  # of the nodes below and above in D, and h² / 12


@subroutine
def neighbour_weights(spacing: float) -> Weights:
    x = spacing * spacing / 4
    half = small_exp(spacing / 2)
    scale = 1 / (4 * x * (1 + x / 6 * (1 + x / 20)))  # of 2h sinh(h/2)
    return scale * half, scale / half, spacing * spacing / 12


@inlined
def pad(cells: Numbers, end: int) -> None:
    put(cells, end, repeat(0.0))
    put(cells, end + LANES, repeat(0.0))


@inlined
def set_diffusivity(
    cells: Numbers, row: int, stage: Record, early: tuple[float, float], late: tuple[float, float]
) -> None:
    """For a step of two parts, each given as its variance and its mean `zero`."""
    inverse_y, inner, nodes = stage.inverse_y, stage.inner, stage.nodes
    for node in range(0, nodes, LANES):
        inverse = get(cells, inverse_y + node)
        before, after = larger(1.0 - early[1] * inverse, 0.0), larger(1.0 - late[1] * inverse, 0.0)
        both = (early[0] / 2) * before * before + (late[0] / 2) * after * after
        put(cells, row + node, both * get(cells, inner + node))
    pad(cells, row + nodes)


@inlined
def _three_point(previous: Lanes, these: Lanes, later: Lanes, below: float, above: float) -> Lanes:
    sides = below * one_before(previous, these) + above * one_after(these, later)
    return sides - (below + above) * these


@inlined
def diffuse_forward(
    cells: Numbers, source: int, target: int, diffusivity: int, nodes: int, weights: Weights
) -> None:
    """The transpose of `diffuse_backward`. Neighbours stay in registers, two vectors ahead."""
    below, above, bias = weights
    d, d_next, previous = get(cells, diffusivity), get(cells, diffusivity + LANES), repeat(0.0)
    moving, moving_next = d * get(cells, source), d_next * get(cells, source + LANES)
    these = moving + (0.5 * d - bias) * _three_point(previous, moving, moving_next, above, below)
    for node in range(0, nodes, LANES):
        d, d_next = d_next, get(cells, diffusivity + node + 2 * LANES)
        moved, moving = moving, moving_next
        moving_next = d_next * get(cells, source + node + 2 * LANES)
        later = moving + (0.5 * d - bias) * _three_point(moved, moving, moving_next, above, below)
        change = _three_point(previous, these, later, above, below)
        put(cells, target + node, get(cells, source + node) + change)
        previous, these = these, later
    pad(cells, target + nodes)
    put(cells, target - LANES, repeat(0.0))  # the row before may have no zeros of its own


@inlined
def diffuse_backward(
    cells: Numbers, row: int, diffusivity: int, nodes: int, weights: Weights
) -> None:
    """In place."""
    below, above, bias = weights
    values, values_next, previous = get(cells, row), get(cells, row + LANES), repeat(0.0)
    d, curvature = (
        get(cells, diffusivity),
        _three_point(previous, values, values_next, below, above),
    )
    these = (0.5 * d - bias) * curvature
    for node in range(0, nodes, LANES):
        ahead, d_next = get(cells, row + node + 2 * LANES), get(cells, diffusivity + node + LANES)
        curvature_next = _three_point(values, values_next, ahead, below, above)
        later = (0.5 * d_next - bias) * curvature_next
        change = d * (curvature + _three_point(previous, these, later, below, above))
        put(cells, row + node, values + change)
        values, values_next, d, curvature = values_next, ahead, d_next, curvature_next
        previous, these = these, later
