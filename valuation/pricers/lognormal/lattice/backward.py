"""The hedge target H from the last stage back to the first, on the rows that the density left.

This is the transpose of the forward pass, so the two give every sensitivity. With p the density,

    ∂H₀/∂r(t) = ⟨p, a ∂H/∂a - H⟩   and   ∂H₀/∂σ²(t) = ⟨p, a² ∂²H/∂a²⟩ / 2.
"""

from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.lanes import (
    LANES,
    Lanes,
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
from valuation.numerics.pointers import Numbers, floats
from valuation.pricers.lognormal.lattice import short_rate
from valuation.pricers.lognormal.lattice.diffusion import diffuse_backward, neighbour_weights
from valuation.pricers.lognormal.lattice.guarantee import add_by_guarantee
from valuation.pricers.lognormal.lattice.layout import (
    PAD,
    block_at,
    stage_at,
    step_at,
    visit_at,
)
from valuation.pricers.lognormal.lattice.sheets import keep_row, open_sheets
from valuation.pricers.lognormal.lattice.transfer import exchange_table, values_at_end
from valuation.pricers.lognormal.totals import BY_CHARGE


@inlined
def _add_derivatives(
    cells: Numbers, stage: Record, visit: Record, row: int, slopes: Lanes, curvatures: Lanes
) -> tuple[Lanes, Lanes]:
    """12h ⟨p, a ∂H/∂a⟩, and 12h² ⟨p, a² ∂²H/∂a²⟩ times half the step's variance."""
    previous, these, zero, spacing = repeat(0.0), get(cells, row), visit.zero, stage.spacing
    for node in range(0, stage.nodes, LANES):
        later, mass = get(cells, row + node + LANES), get(cells, visit.mass + node)
        up, down = one_after(these, later), one_before(previous, these)
        far_up, far_down = two_after(these, later), two_before(previous, these)
        slope = 8.0 * (up - down) - (far_up - far_down)
        curvature = 16.0 * (up + down) - (far_up + far_down) - 30.0 * these - spacing * slope
        share = larger(1.0 - zero * get(cells, stage.inverse_y + node), 0.0)
        slopes += mass * slope * (share * get(cells, stage.inner + node))
        curvatures += mass * curvature * get(cells, visit.diffusivity + node)
        previous, these = these, later
    return slopes, curvatures


@inlined
def _unsettle(cells: Numbers, nodes: int, row: int, visit: Record, pays: bool) -> None:
    """From H after a period's lapses and cash flows to H before them."""
    stays, flows, deaths = visit.stays, visit.flows, visit.deaths
    for node in range(0, nodes, LANES):
        values = get(cells, stays + node) * get(cells, row + node)
        if pays:
            values += get(cells, flows + node) + (
                get(cells, deaths + node) if deaths else repeat(0.0)
            )
        put(cells, row + node, values)


@inlined
def _add_sensitivities(
    work: Record, step: Record, slope: float, by_variance: float, by_covariance: float
) -> None:
    """Each a year, to the pieces of the market that the step spans."""
    starts, time = floats(work.starts), step.stop
    while True:
        years = max(time - max(starts[work.piece], step.start), 0.0)
        floats(work.by_rate)[work.piece] += (slope - (work.paid - step.paid)) * years
        floats(work.by_variance)[work.piece] += by_variance * years
        floats(work.totals)[BY_CHARGE] -= slope * years
        if work.moments:
            floats(work.by_covariance)[work.piece] += by_covariance * years
        if starts[work.piece] <= step.start:
            return
        time, work.piece = min(time, starts[work.piece]), work.piece - 1


@subroutine
def _run_stage_back(work: Record, stage: Record, rows: int) -> None:
    """H on `rows`, from just before the stage's last date to its start."""
    cells, weights, nodes = floats(work.cells), neighbour_weights(stage.spacing), stage.nodes
    per_slope, later = 1 / (12 * stage.spacing), 0.0
    for index in range(stage.steps - 1, -1, -1):
        step, visits = (
            step_at(work.steps, stage.first_step + index),
            stage.first_visit + index * stage.levels,
        )
        first, settles = visit_at(work.visits, visits), index < stage.steps - 1
        if work.moments and first.mass:
            for level in range(stage.levels * settles):
                _unsettle(cells, nodes, rows + level * stage.stride, first, level == 0)
            short_rate.couple_backward(cells, stage, step, rows, first.zero)
        slopes = curvatures = repeat(0.0)
        for level in range(stage.levels):
            visit, row = visit_at(work.visits, visits + level), rows + level * stage.stride
            if not visit.mass:
                continue
            if settles and not work.moments:
                _unsettle(cells, nodes, row, visit, True)
            if work.kept:
                keep_row(work, stage, index + 1, level, row)
            diffuse_backward(cells, row, visit.diffusivity, nodes, weights)
            if work.kept:
                keep_row(work, stage, index, level, row)
            if work.greeks:
                slopes, curvatures = _add_derivatives(cells, stage, visit, row, slopes, curvatures)
        if work.greeks:
            now = (
                short_rate.by_covariance(cells, stage, first.mass, rows)
                if work.moments and first.mass
                else 0.0
            )
            by_variance = total(curvatures) * per_slope / (stage.spacing * step.variance)
            mean, later = (now + later) / 2 if settles else now, now
            _add_sensitivities(work, step, total(slopes) * per_slope, by_variance, mean)


@subroutine
def solve_backward(work: Record) -> int:
    """Returns the first row of the first stage's H. Adds the sensitivities, if they are wanted."""
    rows = 0
    if work.kept:
        open_sheets(work)
    for number in range(work.stage_count - 1, -1, -1):
        stage, after = stage_at(work.stages, number), stage_at(work.stages, number + 1)
        later_rows, rows = rows, work.top + PAD + number % 2 * work.widest
        if later_rows:
            if work.moments:
                short_rate.convert(work, after, later_rows, stage.rate_deviation, False, True)
            exchange_table(work, after, later_rows, True)
        for level in range(stage.levels):
            block = block_at(work.blocks, stage.first_block + level)
            jump = values_at_end(work, stage, after, block, rows + level * stage.stride, later_rows)
            if work.greeks and stage.guarantee > 0 and block.boundary:
                add_by_guarantee(work, stage, level, -jump * block.boundary_mass)
        if work.moments:
            short_rate.convert(work, stage, rows, stage.rate_deviation, True, True)
        _run_stage_back(work, stage, rows)
    return rows
