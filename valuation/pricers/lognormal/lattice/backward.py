"""Cost and fees, from the end of the contract back to the valuation date."""

import math

from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import subroutine
from valuation.numerics.lanes import LANES, Lanes, load, repeat, store
from valuation.pricers.lognormal.lattice.diffusion import (
    apply,
    damped_backward,
    even_stencil,
    neighbour_weights,
    set_damping,
)
from valuation.pricers.lognormal.lattice.layout import (
    COST,
    FEES,
    FREE,
    INDEX,
    PAD,
    PERSISTENCY,
    TARGET,
    Basis,
    Record,
    Workspace,
    Y,
)
from valuation.pricers.lognormal.lattice.smoothing import REACH, share_above
from valuation.pricers.lognormal.lattice.transfer import carry_back, set_grid


@subroutine
def _smoothed(stage: Record, log_level: float, sweep: float) -> tuple[float, float]:
    """A step's fractional node and inverse width. One that sweeps over many nodes is widened."""
    inverse = 1 / stage.spacing
    return (log_level - stage.log_first) * inverse, 1 / (
        REACH * max(1.0, 0.7 * abs(sweep) * inverse)
    )


@subroutine
def find_jumps(jumps: Floats, basis: Basis, stage: Record, step: Record) -> tuple[int, float]:
    """List the multiplier's steps that touch the grid; returns how many, and the level below."""
    count, below, log_base = 0, basis.multipliers[0], math.log(step.base)
    for edge in range(len(basis.edges)):
        level = basis.edges[edge] * step.base + step.zero
        move = basis.edges[edge] * step.base_move + step.zero_move
        log_level = math.log(level) if stage.flowing else basis.log_edges[edge] + log_base
        node, inverse = _smoothed(stage, log_level, move / level)
        size = basis.multipliers[edge + 1] - basis.multipliers[edge]
        if node * inverse < -1:
            below += size
        elif (node - stage.nodes) * inverse < 1:
            jumps[count, 0], jumps[count, 1], jumps[count, 2] = node, inverse, size
            count += 1
    return count, below


@subroutine
def _settle(
    rows: Floats,
    history: Floats,
    jumps: Floats,
    count: int,
    below: float,
    stage: Record,
    step: Record,
    side: int,
    cell: int,
) -> None:
    """A period's lapses and cash flows, with the account held at its middle."""
    insured, flowing = step.death_slope > 0, stage.flowing
    strike, strike_width, empty, empty_width = 0.0, 0.0, 0.0, 0.0
    if insured:
        level = step.death + step.zero
        strike, strike_width = _smoothed(
            stage, math.log(level), (step.death_move + step.zero_move) / level
        )
    if flowing:
        empty, empty_width = _smoothed(stage, math.log(step.zero), step.zero_move / step.zero)
    passed = 0
    lapse, fee, fee_zero, fee_tilt = step.lapse, step.fee, step.fee_zero, step.fee_tilt
    for column in range(PAD, PAD + stage.nodes, LANES):
        index, y = load(rows, INDEX, column), load(rows, Y, column)
        first, last = column - PAD, column - PAD + LANES - 1
        while passed < count and (first - jumps[passed, 0]) * jumps[passed, 1] >= 1:
            below += jumps[passed, 2]
            passed += 1
        multiplier: Lanes = repeat(below)
        for jump in range(passed, count):
            if (last - jumps[jump, 0]) * jumps[jump, 1] > -1:
                multiplier += jumps[jump, 2] * share_above(index, jumps[jump, 0], jumps[jump, 1])
        cost, fees = repeat(0.0), fee * (y - fee_zero)
        if flowing and (first - empty) * empty_width < 1:
            funded = share_above(index, empty, empty_width)
            multiplier, fees = multiplier * funded, fees * funded
            cost = (step.debt_level - step.debt * y) * (1.0 - funded)
        x = lapse * multiplier
        square = x * x
        half = (1.0 - 0.5 * x) + square * ((1 / 8 - x * (1 / 48)) + square * (1 / 384))
        mean, stays = 1.0 + square * (1 / 24), half * half
        if insured and (first - strike) * strike_width < 1:
            claim = step.death_level * (mean - x * step.death_level_tilt)
            claim -= step.death_slope * y * (mean - x * step.death_slope_tilt)
            cost += half * claim * (1.0 - share_above(index, strike, strike_width))
        fees *= half * (mean - x * fee_tilt)
        store(rows, COST + side, column, cost + stays * load(rows, COST + side, column))
        store(rows, FEES + side, column, fees + stays * load(rows, FEES + side, column))
        store(history, PERSISTENCY, cell + column, stays)


@subroutine
def cell_of(stage: Record, step: int) -> int:
    """What to add to a node's column to find it in the history of a step."""
    return stage.first_cell + (step - stage.first_step) * stage.nodes - PAD


@subroutine
def final_strike_node(stage: Record, strike: float) -> float:
    level = max(strike / stage.growth + stage.zero, 1e-300)
    return (math.log(level) - stage.log_first) / stage.spacing


@subroutine
def solve_backward(basis: Basis, work: Workspace, count: int, strike: float, keep: bool) -> int:
    """Leaves the first stage's grid and values in `work.rows`, and returns the side they are on.

    With `keep`, the history of every step is left for the forward pass.
    """
    rows, history, steps = work.rows, work.history, work.steps
    stage, side = work.stages[count - 1], 0
    set_grid(rows, stage)
    node = final_strike_node(stage, strike)
    for column in range(PAD, PAD + stage.nodes, LANES):
        shortfall = strike - stage.growth * (load(rows, Y, column) - stage.zero)
        below = 1.0 - share_above(load(rows, INDEX, column), node, 1 / REACH)
        store(rows, COST, column, stage.weight * shortfall * below)
        store(rows, FEES, column, repeat(0.0))
    empty = stage.weight * strike
    if keep:  # the forward pass reads two cells past the last
        store(history, TARGET, cell_of(stage, stage.last_step + 1) + PAD, repeat(0.0))

    for number in range(count - 1, -1, -1):
        stage = work.stages[number]
        if number < count - 1:
            after = work.stages[number + 1]
            carry_back(rows, work.links, stage, after, side, empty)
            set_grid(rows, stage)
            empty, side = empty + stage.weight * stage.draw, 0
        below, above = neighbour_weights(stage.spacing)
        for index in range(stage.last_step, stage.first_step - 1, -1):
            step = steps[index]
            cell = cell_of(stage, index) if keep else 0
            if index < stage.last_step:
                jumps, lowest = find_jumps(work.jumps, basis, stage, step)
                _settle(rows, history, work.jumps, jumps, lowest, stage, step, side, cell)
                empty += step.death_level
            step.empty = empty
            cost, fees = COST + side, FEES + side
            if stage.flowing:
                early_zero = steps[index - 1].zero if index > stage.first_step else stage.shift
                set_damping(rows, stage.nodes, step, early_zero)
                for row in (cost, fees):
                    damped_backward(rows, row, stage, below, above)
            weights = even_stencil(step.variance, stage.spacing, below, above)
            for column in range(PAD, PAD + stage.nodes, LANES):
                old_cost, old_fees = load(rows, cost, column), load(rows, fees, column)
                if stage.flowing:
                    new_cost, new_fees = load(rows, cost ^ 1, column), load(rows, fees ^ 1, column)
                else:
                    free = load(rows, FREE, column)
                    new_cost = old_cost + free * apply(rows, cost, column, weights)
                    new_fees = old_fees + free * apply(rows, fees, column, weights)
                    store(rows, cost ^ 1, column, new_cost)
                    store(rows, fees ^ 1, column, new_fees)
                target = (old_cost - old_fees) + (new_cost - new_fees)
                store(history, TARGET, cell + column, 0.5 * target)
            side ^= 1
    return side
