"""Between a stage's last points and the next stage's rows: mass forward, and values back.

A point is shared among eight nodes and up to four levels. Where a ratchet has raised the second
state to the account, the point is on a *ridge* across which the value bends sharply. It is then
shared along the ridge, among levels each at its own account.
"""

import math

from valuation.numerics.arrays import Floats, Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.elementary import log
from valuation.numerics.lanes import (
    LANES,
    Lanes,
    absolute,
    clip,
    floor,
    get,
    if_above,
    larger,
    put,
    repeat,
    total,
)
from valuation.pricers.lognormal.lattice.layout import (
    CARRIED,
    CASH,
    LEVEL,
    MASS,
    NEAR,
    PAD,
    QUADRATURE,
    SHARES,
    SOURCE,
    TARGET,
)
from valuation.pricers.lognormal.lattice.quadrature import (
    BELOW,
    JUMP,
    deposit,
    stencil_within,
    weights_at,
)

OUTERMOST = 1.5  # nodes from either end, beyond which a point is moved in
EXACT = -1e300  # in place of a point's level, times 2 + the number of its exact level
_CUBIC = 4  # levels


@inlined
def _level_shares(place: Lanes, count: int) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """The first even level that a point is shared among, and Lagrange's weights from it on."""
    first = clip(floor(place) - 1.0, 0.0, max(count - _CUBIC, 0))
    x = place - first
    b, c, d, none = x - 1.0, x - 2.0, x - 3.0, repeat(0.0)
    if count >= _CUBIC:
        return first, b * c * d * (-1 / 6), x * c * d * 0.5, x * b * d * -0.5, x * b * c * (1 / 6)
    if count == 3:
        return first, b * c * 0.5, x * c * -1.0, x * b * 0.5, none
    return first, 1.0 - x, x, none, none


@subroutine
def locate(cells: Floats, stage: Record, block: Record, counting: bool) -> None:
    """Turn the points' accounts and levels into the cells of the stage's rows that they are among.

    TARGET becomes the position past the stencil's fourth node. LEVEL becomes the stencil's first
    cell, plus a half where several levels share the point; on a ridge it is -1 less the first
    level. Below the grid values are flat, and above it they are taken to grow with the account.
    """
    stride, highest = block.stride, stage.nodes - 1 - OUTERMOST
    per_top = 0.0 if counting or stage.all_empty else cells[stage.inverse_y + stage.nodes - 2]
    per_top *= math.sqrt(cells[stage.y + 1] * cells[stage.inverse_y])
    empty = (math.log(stage.shift + 1e-300) - stage.log_first) / stage.spacing
    long_empty = math.inf if stage.all_empty else min(empty, BELOW)
    count = stage.levels - stage.exact_levels
    below_first = -0.99 if count >= _CUBIC and stage.level_offset < 0 else 0.0  # a balance's end
    for cell in range(block.start, block.start + block.end, LANES):
        y = larger(get(cells, cell + TARGET * stride) + stage.shift, 1e-200)
        on_ridge = get(cells, cell + SHARES * stride) if stage.ridge and count else repeat(0.0)
        position = (log(y) - stage.log_first) * (1 / stage.spacing)
        position = if_above(long_empty, position, 0.0, clip(position, OUTERMOST, highest))
        node = clip(floor(position), BELOW, stage.nodes - BELOW - 2.0)
        put(cells, cell + TARGET * stride, position - node)
        beyond = if_above(on_ridge, 0.0, 1.0, larger(y * per_top, 1.0))
        put(cells, cell + CARRIED * stride, get(cells, cell + CARRIED * stride) * beyond)
        put(cells, cell + MASS * stride, get(cells, cell + MASS * stride) * beyond)
        first = node + (PAD - BELOW)
        if stage.levels > 1 or stage.ridge:
            marked = get(cells, cell + LEVEL * stride)
            exact = if_above(marked, EXACT, max(block.image_level, 0), marked * (1 / EXACT) - 2.0)
            level, shared = floor(exact + 0.5), repeat(0.0)
            if count:
                place = (marked - stage.level_first) * (1 / stage.level_spacing)
                place = clip(place, below_first, count - 1.0)
                nearest = larger(floor(place + 0.5), 0.0)
                shares = _level_shares(place, count)
                for each in range(_CUBIC):
                    put(cells, cell + (SHARES + each) * stride, shares[each + 1])
                shared = if_above(absolute(place - nearest), 1e-7, 0.5, shared)
                even = if_above(shared, 0.0, shares[0], nearest) + float(stage.exact_levels)
                level, shared = (
                    if_above(marked, EXACT, even, level),
                    if_above(marked, EXACT, shared, 0.0),
                )
            first += level * float(stage.stride) + shared
            if count:
                ridge = (-1.0 - stage.exact_levels) - shares[0]
                first = if_above(on_ridge, 0.0, ridge, first)
        put(cells, cell + LEVEL * stride, first)


@subroutine
def take_up(cells: Floats, stage: Record, block: Record, first_row: int) -> None:
    """Deposit a located block's mass on the stage's rows."""
    stride, rows, apart = block.stride, first_row - PAD, stage.stride
    shared = min(stage.levels - stage.exact_levels, _CUBIC)
    # Neighbours write to overlapping cells, and would wait for each other.
    for first in range(block.start, block.start + LANES):
        for cell in range(first, block.start + block.end, LANES):
            place, mass = cells[cell + LEVEL * stride], cells[cell + MASS * stride]
            if mass == 0:
                continue
            if place < 0:
                for each in range(shared):
                    level = each - 1 - int(place)
                    node, weights = stencil_within(cells[stage.ridge + level], stage.nodes)
                    at, part = (
                        first_row + level * apart + node,
                        cells[cell + (SHARES + each) * stride],
                    )
                    put(cells, at, get(cells, at) + weights * (mass * part))
                continue
            at, weights = rows + int(place), weights_at(cells[cell + TARGET * stride]) * mass
            if int(place) == place:
                put(cells, at, get(cells, at) + weights)
                continue
            for each in range(shared):
                part = cells[cell + (SHARES + each) * stride]
                put(cells, at + each * apart, get(cells, at + each * apart) + weights * part)


@inlined
def _later_value(cells: Floats, after: Record, cell: int, stride: int, first_row: int) -> float:
    """The transpose of `take_up`, for one point."""
    place, values = cells[cell + LEVEL * stride], repeat(0.0)
    shared, apart = min(after.levels - after.exact_levels, _CUBIC), after.stride
    if place < 0:
        for each in range(shared):
            level = each - 1 - int(place)
            node, weights = stencil_within(cells[after.ridge + level], after.nodes)
            part = cells[cell + (SHARES + each) * stride]
            values += get(cells, first_row + level * apart + node) * weights * part
        return total(values)
    at = first_row - PAD + int(place)
    if int(place) == place:
        values = get(cells, at)
    else:
        for each in range(shared):
            values += get(cells, at + each * apart) * cells[cell + (SHARES + each) * stride]
    return total(values * weights_at(cells[cell + TARGET * stride]))


@subroutine
def values_at_end(
    cells: Floats, stage: Record, after: Record, block: Record, row: int, later_rows: int
) -> float:
    """Write a level's H just before the stage's last date, from that on `later_rows`, if any.

    Returns H's jump across the exercise boundary.
    """
    for node in range(-PAD, stage.stride, LANES):
        put(cells, row + node, repeat(0.0))
    stride, jump = block.stride, 0.0
    for point in range(block.end):
        cell = block.start + point
        value, carried = cells[cell + CASH * stride], cells[cell + CARRIED * stride]
        if later_rows and carried != 0:
            value += carried * _later_value(cells, after, cell, stride, later_rows)
        if point < block.count and stage.fineness == 1:
            cells[row + point] = value
            continue
        position, near = cells[cell + SOURCE * stride], cells[cell + NEAR * stride]
        deposit(cells, row, position, near, value * cells[cell + QUADRATURE * stride])
        if block.boundary and 0 <= point - block.boundary < LANES:
            jump += JUMP[point - block.boundary] * value
    return jump
