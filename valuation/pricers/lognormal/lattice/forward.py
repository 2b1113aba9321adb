"""Sensitivities to every forward rate and variance, from one pass of the density (the adjoint).

With p the density of policies in force and H the hedge target's present value at time t,

    ∂H₀/∂r(t) = ⟨p, a ∂H/∂a - H⟩   and   ∂H₀/∂σ²(t) = ⟨p, a² ∂²H/∂a²⟩ / 2.
"""

from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import subroutine
from valuation.numerics.lanes import LANES, Lanes, load, repeat, store, total
from valuation.pricers.lognormal.lattice.backward import cell_of, final_strike_node
from valuation.pricers.lognormal.lattice.diffusion import (
    apply,
    damped_forward,
    even_stencil,
    neighbour_weights,
    set_damping,
)
from valuation.pricers.lognormal.lattice.layout import (
    DENSITY,
    FREE,
    INDEX,
    INVERSE_Y,
    PAD,
    PERSISTENCY,
    TARGET,
    Workspace,
    Y,
)
from valuation.pricers.lognormal.lattice.smoothing import REACH, share_above
from valuation.pricers.lognormal.lattice.transfer import carry_forward, set_grid


@subroutine
def _fold_back(
    rows: Floats, history: Floats, row: int, cell: int, inner: int, outward: int
) -> float:
    """Move the mass beyond column `inner` onto it and its inner neighbour, keeping its mean.

    Dated withdrawals leave small accounts at the edge of the grid; elsewhere too little gets there.
    Values are linear out there, and the mass times their intercept is returned.
    """
    level, gap = rows[Y, inner], rows[Y, inner - outward] - rows[Y, inner]
    moved = 0.0
    for column in (inner + outward, inner + 2 * outward):
        inward = (rows[Y, column] - level) / gap
        rows[row, inner] += rows[row, column] * (1 - inward)
        rows[row, inner - outward] += rows[row, column] * inward
        moved += rows[row, column]
        rows[row, column] = 0.0
    target = history[TARGET, cell + inner]
    return moved * (target - level * (history[TARGET, cell + inner - outward] - target) / gap)


@subroutine
def solve_forward(
    starts: Floats,
    work: Workspace,
    count: int,
    strike: float,
    start: int,
    by_rate: Floats,
    by_variance: Floats,
) -> float:
    """Add each market piece's sensitivities for an account on node `start` of the first stage.

    Returns the sensitivity to the final strike.
    """
    rows, history, steps = work.rows, work.history, work.steps
    stage, side, piece, emptied, drawn = work.stages[0], 0, 0, 0.0, False
    for column in range(PAD, PAD + stage.nodes, LANES):
        store(rows, DENSITY, column, repeat(0.0))
    rows[DENSITY, PAD + start] = 1.0
    for number in range(count):
        if number > 0:
            emptied += carry_forward(rows, work.links, stage, work.stages[number], side)
            drawn = drawn or stage.draw > 0
            stage, side = work.stages[number], 0
            set_grid(rows, stage)
        below, above = neighbour_weights(stage.spacing)
        near, far = 8 / (12 * stage.spacing), 1 / (12 * stage.spacing)
        for index in range(stage.first_step, stage.last_step + 1):
            step, row, zero = steps[index], DENSITY + side, 0.0
            if stage.flowing:
                early_zero = steps[index - 1].zero if index > stage.first_step else stage.shift
                set_damping(rows, stage.nodes, step, early_zero)
                damped_forward(rows, row, stage, below, above)
                zero = (early_zero + step.zero) / 2
            weights = even_stencil(step.variance, stage.spacing, above, below)
            first_cell = cell_of(stage, index)
            rate: Lanes = repeat(0.0)
            variance: Lanes = repeat(0.0)
            for column in range(PAD, PAD + stage.nodes, LANES):
                cell, old = first_cell + column, load(rows, row, column)
                free = load(rows, FREE, column)
                if stage.flowing:
                    change = load(rows, row ^ 1, column) - old
                else:
                    change = apply(rows, row, column, weights)
                target = load(history, TARGET, cell)
                slope = near * (load(history, TARGET, cell + 1) - load(history, TARGET, cell - 1))
                slope -= far * (load(history, TARGET, cell + 2) - load(history, TARGET, cell - 2))
                slope *= 1.0 - zero * load(rows, INVERSE_Y, column)
                rate += (old + 0.5 * change) * free * (slope - target)
                variance += change * target
                new = old + change
                if index < stage.last_step:
                    new *= load(history, PERSISTENCY, cell)
                store(rows, row ^ 1, column, new if stage.flowing or drawn else new * free)
            side ^= 1

            per_rate = total(rate) - emptied * step.empty
            if drawn:  # the sum above left out the mass that reached the outer nodes
                for inner, outward in ((PAD + 2, -1), (PAD + stage.nodes - 3, 1)):
                    missed = _fold_back(rows, history, DENSITY + side, first_cell, inner, outward)
                    if index < stage.last_step:
                        missed /= history[PERSISTENCY, first_cell + inner]
                    per_rate -= missed / 2
            per_variance = total(variance) / step.variance
            time = step.start
            while True:
                overlap = min(starts[piece + 1], step.stop) - time
                by_rate[piece] += per_rate * overlap
                by_variance[piece] += per_variance * overlap
                if starts[piece + 1] >= step.stop:
                    break
                piece += 1
                time = starts[piece]

    node, paid = final_strike_node(stage, strike), repeat(0.0)
    for column in range(PAD, PAD + stage.nodes, LANES):
        below_strike = 1.0 - share_above(load(rows, INDEX, column), node, 1 / REACH)
        paid += load(rows, DENSITY + side, column) * below_strike
    return stage.weight * total(paid)
