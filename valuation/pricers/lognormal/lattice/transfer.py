"""Between a stage's last points and the next stage's rows: mass forward, and values back.

A point is shared among up to four levels, and reaches their nodes in one of three ways.

- It is *kept* on its node, where the next stage goes on with the same grid.
- It is *gathered* with others: at the base, at either end of the grid, or on the *ridge* where a
  ratchet has raised the second state to the account. The value bends sharply across a ridge, so
  there a point is shared along it, among levels each at its own account.
- Otherwise it is shared among the eight nodes around it.
"""

import math

from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.elementary import log
from valuation.numerics.lanes import (
    LANES,
    Lanes,
    absolute,
    clip,
    floor,
    get,
    greatest,
    if_above,
    lanes_of,
    larger,
    least,
    put,
    repeat,
    smaller,
    total,
)
from valuation.numerics.pointers import Numbers, floats
from valuation.pricers.lognormal.lattice.crossing import SAME_LEVEL
from valuation.pricers.lognormal.lattice.layout import (
    CARRIED,
    CASH,
    LEVEL,
    LOGS,
    MASS,
    PAD,
    QUADRATURE,
    SHARES,
    SOURCE,
    TARGET,
)
from valuation.pricers.lognormal.lattice.levels import (
    EXACT,
    LINEAR,
    account_on_ridge,
    coordinate,
    even_level,
)
from valuation.pricers.lognormal.lattice.quadrature import (
    BELOW,
    JUMP,
    PROBES,
    filtered,
    stencil_within,
    taylor_stencil,
    weights_at,
)
from valuation.pricers.lognormal.lattice.smoothing import INDEX

_OUTERMOST = 1.5  # nodes from either end, beyond which a point is gathered
_CUBIC = 4  # levels
# In TARGET, in place of a position.
_BOTTOM, _TOP, _AT_BASE, _ON_RIDGE, _KEPT = -1.0, -2.0, -3.0, -4.0, -5.0
_PLACES = 4


@inlined
def _table(stage: Record, place: float, level: int) -> int:
    """The cell of a level's mass or value where points gather; its position is a table later."""
    return stage.gathered + (-1 - int(place)) * (stage.levels + _CUBIC) + level


@inlined
def _position(stage: Record, account: float) -> float:
    position = (math.log(account + stage.shift + 1e-200) - stage.log_first) / stage.spacing
    return min(max(position, _OUTERMOST), stage.nodes - 1 - _OUTERMOST)


@subroutine
def open_table(work: Record, stage: Record) -> None:
    """Make room for what is gathered, and note each level's position there."""
    cells, size = floats(work.cells), _PLACES * (stage.levels + _CUBIC)
    stage.gathered, at_base = work.top, _position(stage, 1.0)
    for cell in range(work.top, work.top + size, LANES):
        put(cells, cell, repeat(0.0))
    work.top += LANES * math.ceil(2 * size / LANES)
    for level in range(stage.levels):
        on_ridge = at_base
        if stage.ridge and level >= stage.exact_levels:
            on_ridge = _position(
                stage,
                account_on_ridge(even_level(stage, level - stage.exact_levels), stage.withdrawn),
            )
        (
            cells[size + _table(stage, _AT_BASE, level)],
            cells[size + _table(stage, _ON_RIDGE, level)],
        ) = at_base, on_ridge


@subroutine
def exchange_table(work: Record, stage: Record, rows: int, values: bool) -> None:
    """Deposit what has been gathered on the stage's rows; or read their `values` into the table."""
    cells, size = floats(work.cells), _PLACES * (stage.levels + _CUBIC)
    for level in range(stage.levels):
        row = rows + level * stage.stride
        for place in (_AT_BASE, _ON_RIDGE):
            cell = _table(stage, place, level)
            if cells[cell] != 0 or (values and (stage.ridge or place == _AT_BASE)):
                node, weights = stencil_within(cells[size + cell], stage.nodes)
                if values:
                    cells[cell] = total(get(cells, row + node) * weights)
                else:
                    put(cells, row + node, get(cells, row + node) + weights * cells[cell])
        for place, node in ((_BOTTOM, row), (_TOP, row + stage.nodes - 1)):
            if values:
                cells[_table(stage, place, level)] = cells[node]
            else:
                cells[node] += cells[_table(stage, place, level)]


@inlined
def _share_levels(cells: Numbers, stage: Record, block: Record, cell: int) -> None:
    """Write each point's first level, and from there its Lagrange weights."""
    stride, count = block.stride, stage.levels - stage.exact_levels
    marked, none = get(cells, cell + LEVEL * stride), repeat(0.0)
    first, shares = repeat(max(block.image_level, 0)), (repeat(1.0), none, none, none)
    if count:
        place = (coordinate(marked, stage.level_offset) - stage.level_first) * (
            1 / stage.level_spacing
        )
        lowest = (
            -0.99 if count >= _CUBIC and stage.level_offset == LINEAR else 0.0
        )  # a balance's end
        place = if_above(marked, EXACT / 2, clip(place, lowest, count - 1.0), none)
        nearest = larger(floor(place + 0.5), 0.0)
        apart = absolute(place - nearest)
        first = if_above(
            apart, 1e-7, clip(floor(place) - 1.0, 0.0, max(count - _CUBIC, 0)), nearest
        )
        x = if_above(apart, 1e-7, place - first, none)
        b, c, d = x - 1.0, x - 2.0, x - 3.0
        if count >= _CUBIC:
            shares = b * c * d * (-1 / 6), x * c * d * 0.5, x * b * d * -0.5, x * b * c * (1 / 6)
        else:
            shares = (
                (b * c * 0.5, x * c * -1.0, x * b * 0.5, none)
                if count == 3
                else (1.0 - x, x, none, none)
            )
        first += float(stage.exact_levels)
    put(cells, cell + LEVEL * stride, if_above(marked, EXACT / 2, first, EXACT - marked))
    for each in range(_CUBIC):
        put(cells, cell + (SHARES + each) * stride, shares[each])


@subroutine
def locate(work: Record, before: Record, stage: Record, block: Record) -> None:
    """Turn each point's account into its position on the stage's grid, or how else it gets there.

    Below the grid values are flat, and above it they are taken to grow with the account.
    """
    cells, stride, nodes, shift = floats(work.cells), block.stride, stage.nodes, stage.shift
    inward = math.sqrt(cells[stage.y + 1] * cells[stage.inverse_y])
    highest, per_top = (
        cells[stage.y + nodes - 2] / inward,
        0.0 if work.counting else cells[stage.inverse_y + nodes - 1],
    )
    lowest = (
        math.inf
        if stage.all_empty
        else max(min(shift, cells[stage.y + BELOW]), cells[stage.y + 1] * inward)
    )
    keeps = stage.same_grid and before.fineness == 1
    ridge = stage.ridge and stage.levels > stage.exact_levels
    first, last = repeat(math.inf), repeat(-math.inf)
    for point in range(0, block.end, LANES):
        cell, node = block.start + point, point - stage.moved
        account = get(cells, cell + TARGET * stride)
        y = account + shift
        way = if_above(lowest, y, _BOTTOM, if_above(y, highest, _TOP, 0.0))
        way = if_above(SAME_LEVEL, absolute(account - 1.0), _AT_BASE, way)
        if keeps and point < block.count and -LANES < node < nodes:
            way = if_above(absolute(y - get(cells, stage.y + node)), 1e-9 * y, way, _KEPT)
        if ridge:
            way = if_above(get(cells, cell + SHARES * stride), 0.0, _ON_RIDGE, way)
        index = lanes_of(INDEX) + float(point)
        first = if_above(way, _KEPT, first, smaller(first, index))
        last = if_above(way, _KEPT, last, larger(last, index))
        if greatest(way) == 0:
            position = (log(larger(y, 1e-200)) - stage.log_first) * (1 / stage.spacing)
            way = if_above(0.0, way, way, larger(position, 0.0))
        beyond = if_above(
            absolute(way - _TOP),
            0.5,
            1.0,
            larger(y * per_top, 1 / (inward * inward * inward) if per_top else 1.0),
        )
        put(cells, cell + TARGET * stride, way)
        put(cells, cell + CARRIED * stride, get(cells, cell + CARRIED * stride) * beyond)
        put(cells, cell + MASS * stride, get(cells, cell + MASS * stride) * beyond)
        if work.second:
            _share_levels(cells, stage, block, cell)
    block.first_kept = block.last_kept = 0
    if keeps and greatest(last) >= 0:
        block.first_kept, block.last_kept = int(least(first)), int(greatest(last)) + 1
    stage.shares_levels = work.second > 0


@inlined
def _level_range(
    cells: Numbers, stage: Record, block: Record, cell: int, kept: Lanes
) -> tuple[int, int]:
    """The levels that the kept points of a vector reach."""
    if not stage.shares_levels:
        return block.image_level, block.image_level + 1
    first = get(cells, cell + LEVEL * block.stride)
    reach = if_above(
        absolute(get(cells, cell + SHARES * block.stride) - 1.0), 0.0, float(_CUBIC), 1.0
    )
    low, high = (
        least(if_above(kept, 0.0, first, 1e9)),
        greatest(if_above(kept, 0.0, first + reach, 0.0)),
    )
    return int(low), min(int(high), stage.levels)


@inlined
def _share_of(cells: Numbers, stage: Record, block: Record, cell: int, level: int) -> Lanes:
    """Each point's share on one level."""
    if not stage.shares_levels:
        return repeat(1.0)
    stride, share = block.stride, repeat(0.0)
    past = float(level) - get(cells, cell + LEVEL * stride)
    for each in range(_CUBIC):
        share = if_above(past, each - 0.5, get(cells, cell + (SHARES + each) * stride), share)
    return if_above(past, _CUBIC - 0.5, 0.0, share)


@inlined
def _levels_of(cells: Numbers, stage: Record, block: Record, cell: int) -> tuple[int, int]:
    """A point's first level, and how many it is shared among."""
    if not stage.shares_levels:
        return block.image_level, 1
    level = int(cells[cell + LEVEL * block.stride])
    return level, 1 if cells[cell + SHARES * block.stride] == 1 else min(
        _CUBIC, stage.levels - level
    )


@subroutine
def take_up(work: Record, stage: Record, block: Record, rows: int) -> None:
    """Deposit a located block's mass on the stage's rows, and in its table."""
    cells, stride, apart = floats(work.cells), block.stride, stage.stride
    for point in range(block.first_kept // LANES * LANES, block.last_kept, LANES):
        cell = block.start + point
        kept = if_above(get(cells, cell + TARGET * stride), _KEPT, 0.0, 1.0)
        mass, (low, high) = (
            kept * get(cells, cell + MASS * stride),
            _level_range(cells, stage, block, cell, kept),
        )
        for level in range(low, high):
            at = rows + level * apart + point - stage.moved
            put(cells, at, get(cells, at) + mass * _share_of(cells, stage, block, cell, level))
    # Neighbours write to overlapping cells and would wait for each other, so take them apart.
    interleaved = LANES if block.last_kept == 0 else 1
    for start in range(block.start, block.start + interleaved):
        for cell in range(start, block.start + block.end, interleaved):
            way, mass = cells[cell + TARGET * stride], cells[cell + MASS * stride]
            if way == _KEPT or mass == 0:
                continue
            level, shared = _levels_of(cells, stage, block, cell)
            if way < 0:
                at = _table(stage, way, level)
                for each in range(shared):
                    cells[at + each] += mass * (
                        cells[cell + (SHARES + each) * stride] if shared > 1 else 1.0
                    )
                continue
            node, weights = stencil_within(way, stage.nodes)
            for each in range(shared):
                at = rows + (level + each) * apart + node
                part = mass * (cells[cell + (SHARES + each) * stride] if shared > 1 else 1.0)
                put(cells, at, get(cells, at) + weights * part)


@inlined
def _add_later_values(cells: Numbers, after: Record, block: Record, rows: int) -> None:
    """The transpose of `take_up`: each point's CASH becomes its whole value."""
    stride, apart = block.stride, after.stride
    for point in range(block.first_kept // LANES * LANES, block.last_kept, LANES):
        cell, values = block.start + point, repeat(0.0)
        kept = if_above(get(cells, cell + TARGET * stride), _KEPT, 0.0, 1.0)
        low, high = _level_range(cells, after, block, cell, kept)
        for level in range(low, high):
            values += get(cells, rows + level * apart + point - after.moved) * _share_of(
                cells, after, block, cell, level
            )
        values = if_above(kept, 0.0, values * get(cells, cell + CARRIED * stride), 0.0)
        put(cells, cell + CASH * stride, get(cells, cell + CASH * stride) + values)
    for cell in range(block.start, block.start + block.end):
        way, value = cells[cell + TARGET * stride], 0.0
        if way == _KEPT:
            continue
        level, shared = _levels_of(cells, after, block, cell)
        if way < 0:
            at = _table(after, way, level)
            for each in range(shared):
                value += cells[at + each] * (
                    cells[cell + (SHARES + each) * stride] if shared > 1 else 1.0
                )
        else:
            (node, weights), values = stencil_within(way, after.nodes), repeat(0.0)
            for each in range(shared):
                part = cells[cell + (SHARES + each) * stride] if shared > 1 else 1.0
                values += get(cells, rows + (level + each) * apart + node) * part
            value = total(values * weights)
        cells[cell + CASH * stride] += cells[cell + CARRIED * stride] * value


@subroutine
def values_at_end(
    work: Record, stage: Record, after: Record, block: Record, row: int, later_rows: int
) -> float:
    """Write a level's H just before the stage's last date, from that on `later_rows`, if any.

    Returns H's jump across the exercise boundary.
    """
    cells, stride, jump = floats(work.cells), block.stride, 0.0
    if later_rows:
        _add_later_values(cells, after, block, later_rows)
    copies = block.count if stage.fineness == 1 else 0
    for node in range(-PAD, stage.stride, LANES):
        put(
            cells,
            row + node,
            get(cells, block.start + CASH * stride + node) if 0 <= node < copies else repeat(0.0),
        )
    for phase in range(stage.fineness if block.count > copies else 0):
        put(cells, LOGS, weights_at(phase / stage.fineness) * (1 / stage.fineness))
        cash = block.start + CASH * stride + phase * (stage.nodes + LANES) + LANES - 1
        for node in range(0, stage.nodes, LANES):
            put(cells, row + node, get(cells, row + node) + filtered(cells, cash + node, LOGS, -1))
    for cell in range(block.start + block.count, block.start + block.last, LANES):
        values, offsets = (
            get(cells, cell + CASH * stride),
            lanes_of(PROBES) * cells[cell + SOURCE * stride + 1],
        )
        if cell == block.start + block.boundary:
            jump = total(values * lanes_of(JUMP))
        values *= get(cells, cell + QUADRATURE * stride)
        node, value, slope, half = taylor_stencil(cells[cell + SOURCE * stride])
        change = (
            value * total(values)
            + slope * total(values * offsets)
            + half * total(values * offsets * offsets)
        )
        put(cells, row + node, get(cells, row + node) + change)
    return jump
