"""One diffusion step, backward for values and forward for the density.

With D = Y² ∂²/∂Y² and f = (a / GY)², a step of variance v is 1 + v f D/2 + (v f D)²/8. The
three-point D is exact on 1 and Y, and its h² error is taken out by a second pass, which makes the
step fourth-order accurate. It is stable for v up to 4h²/3. The two outermost nodes on each side
do not diffuse: out there values are linear in the account.
"""

import math

from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import subroutine
from valuation.numerics.lanes import LANES, Lanes, clip, load, store
from valuation.pricers.lognormal.lattice.layout import (
    DAMPING,
    FREE,
    INVERSE_Y,
    PAD,
    SCRATCH,
    Record,
)

Stencil = tuple[float, float, float, float, float]


@subroutine
def neighbour_weights(spacing: float) -> tuple[float, float]:
    """The weights in D of the nodes below and above."""
    half = math.exp(spacing / 2)
    scale = 1 / (2 * spacing * math.sinh(spacing / 2))
    return scale * half, scale / half


@subroutine
def even_stencil(variance: float, spacing: float, below: float, above: float) -> Stencil:
    """The change over a step where f = 1, as weights of five nodes."""
    first = variance / 2
    second = first * (variance / 4 - spacing * spacing / 12)
    centre = -below - above
    return (
        second * below * below,
        below * (first + 2 * second * centre),
        first * centre + second * (centre * centre + 2 * below * above),
        above * (first + 2 * second * centre),
        second * above * above,
    )


@subroutine
def apply(rows: Floats, row: int, column: int, weights: Stencil) -> Lanes:
    outer = weights[0] * load(rows, row, column - 2) + weights[4] * load(rows, row, column + 2)
    inner = weights[1] * load(rows, row, column - 1) + weights[3] * load(rows, row, column + 1)
    return outer + (inner + weights[2] * load(rows, row, column))


@subroutine
def _three_point(rows: Floats, row: int, column: int, below: float, above: float) -> Lanes:
    sides = below * load(rows, row, column - 1) + above * load(rows, row, column + 1)
    return sides - (below + above) * load(rows, row, column)


@subroutine
def set_damping(rows: Floats, nodes: int, step: Record, early_zero: float) -> None:
    """v f / 2 at each node, from where the account is empty before and after the step."""
    early, late = step.early_variance / 2, (step.variance - step.early_variance) / 2
    for column in range(PAD, PAD + nodes, LANES):
        inverse = load(rows, INVERSE_Y, column)
        before = clip(1.0 - early_zero * inverse, 0.0, 1.0)
        after = clip(1.0 - step.zero * inverse, 0.0, 1.0)
        damping = early * before * before + late * after * after
        store(rows, DAMPING, column, damping * load(rows, FREE, column))


@subroutine
def damped_backward(rows: Floats, row: int, stage: Record, below: float, above: float) -> None:
    """Diffuse `row` into its pair."""
    bias = stage.spacing * stage.spacing / 12
    for column in range(PAD, PAD + stage.nodes, LANES):
        bend = _three_point(rows, row, column, below, above)
        store(rows, row ^ 1, column, bend)
        store(rows, SCRATCH, column, (0.5 * load(rows, DAMPING, column) - bias) * bend)
    for column in range(PAD, PAD + stage.nodes, LANES):
        bend = load(rows, row ^ 1, column) + _three_point(rows, SCRATCH, column, below, above)
        store(rows, row ^ 1, column, load(rows, row, column) + load(rows, DAMPING, column) * bend)


@subroutine
def damped_forward(rows: Floats, row: int, stage: Record, below: float, above: float) -> None:
    """The transpose of `damped_backward`."""
    bias = stage.spacing * stage.spacing / 12
    for column in range(PAD, PAD + stage.nodes, LANES):
        store(rows, row ^ 1, column, load(rows, DAMPING, column) * load(rows, row, column))
    for column in range(PAD, PAD + stage.nodes, LANES):
        bend = _three_point(rows, row ^ 1, column, above, below)
        spread = load(rows, row ^ 1, column) + (0.5 * load(rows, DAMPING, column) - bias) * bend
        store(rows, SCRATCH, column, spread)
    for column in range(PAD, PAD + stage.nodes, LANES):
        change = _three_point(rows, SCRATCH, column, above, below)
        store(rows, row ^ 1, column, load(rows, row, column) + change)
