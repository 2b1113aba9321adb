"""The hedge target H from the last stage back to the first, on the rows that the density left.

This is the transpose of the forward pass, so the two give every sensitivity. With p the density,

    ∂H₀/∂r(t) = ⟨p, a ∂H/∂a - H⟩   and   ∂H₀/∂σ²(t) = ⟨p, a² ∂²H/∂a²⟩ / 2.
"""

from valuation.numerics.arrays import Floats, Record
from valuation.numerics.compiled import subroutine
from valuation.numerics.lanes import (
    LANES,
    get,
    larger,
    one_after,
    one_before,
    put,
    repeat,
    total,
    two_after,
    two_before,
)
from valuation.pricers.lognormal.lattice.diffusion import diffuse_backward, neighbour_weights
from valuation.pricers.lognormal.lattice.layout import (
    BY_CHARGE,
    PAD,
    Results,
    Workspace,
)
from valuation.pricers.lognormal.lattice.transfer import values_at_end


@subroutine
def _derivatives(cells: Floats, stage: Record, visit: Record, row: int) -> tuple[float, float]:
    """⟨p, a ∂H/∂a⟩ and, times the step's variance, ⟨p, a² ∂²H/∂a²⟩ / 2; to fourth order."""
    slopes = curvatures = previous = repeat(0.0)
    these, first, second = get(cells, row), 1 / (12 * stage.spacing), 1 / (12 * stage.spacing**2)
    for node in range(0, stage.nodes, LANES):
        later, mass = get(cells, row + node + LANES), get(cells, visit.mass + node)
        up, down = one_after(these, later), one_before(previous, these)
        far_up, far_down = two_after(these, later), two_before(previous, these)
        slope = first * (8.0 * (up - down) - (far_up - far_down))
        curvature = second * (16.0 * (up + down) - (far_up + far_down) - 30.0 * these) - slope
        share = larger(1.0 - visit.zero * get(cells, stage.inverse_y + node), 0.0)
        slopes += mass * slope * (share * get(cells, stage.inner + node))
        curvatures += mass * curvature * get(cells, visit.diffusivity + node)
        previous, these = these, later
    return total(slopes), total(curvatures)


@subroutine
def solve_backward(starts: Floats, work: Workspace, results: Results) -> int:
    """Returns the row of the first stage's H. Adds the sensitivities, where they are wanted."""
    cells, now, greeks = work.cells, work.progress[0], len(results.by_rate) > 0
    rows, piece = 0, now.piece
    for number in range(now.stages - 1, -1, -1):
        stage, after = work.stages[number], work.stages[number + 1]
        later_rows, rows = rows, now.top + PAD + number % 2 * now.widest
        for level in range(stage.levels):
            block = work.blocks[stage.first_block + level]
            jump = values_at_end(
                cells, stage, after, block, rows + level * stage.stride, later_rows
            )
            if greeks and stage.guarantee > 0:
                results.by_guarantee[stage.guarantee] -= jump * block.boundary_mass
        weights = neighbour_weights(stage.spacing)
        for index in range(stage.steps - 1, -1, -1):
            step, slope, curvature = work.steps[stage.first_step + index], 0.0, 0.0
            for level in range(stage.levels):
                visit = work.visits[stage.first_visit + index * stage.levels + level]
                row = rows + level * stage.stride
                if not visit.mass:
                    continue
                for node in range(0, stage.nodes * (index < stage.steps - 1), LANES):
                    flows = get(cells, visit.flows + node)
                    if visit.deaths:
                        flows += get(cells, visit.deaths + node)
                    put(
                        cells,
                        row + node,
                        flows + get(cells, visit.stays + node) * get(cells, row + node),
                    )
                diffuse_backward(cells, row, visit.diffusivity, stage.nodes, weights)
                if greeks:
                    more = _derivatives(cells, stage, visit, row)
                    slope, curvature = slope + more[0], curvature + more[1]
            time = step.stop
            while greeks:
                years = max(time - max(starts[piece], step.start), 0.0)
                results.by_rate[piece] += (slope - (now.paid - step.paid)) * years
                results.by_variance[piece] += curvature / step.variance * years
                results.totals[BY_CHARGE] -= slope * years
                if starts[piece] <= step.start:
                    break
                time, piece = min(time, starts[piece]), piece - 1
    return rows
