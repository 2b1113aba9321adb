"""The points at which a stage's last date is evaluated, with their masses and weights.

The events have kinks and jumps, which a sum over nodes would miss by where they fall. So each gets
eight more points, whose weights make the sum an integral: see `quadrature.probe_weights`.
"""

import math

from valuation.contracts import events
from valuation.contracts.events import State
from valuation.contracts.records import (
    DEATH_RATCHET,
)
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.elementary import log, small_exp
from valuation.numerics.lanes import (
    LANES,
    Lanes,
    absolute,
    get,
    if_above,
    lanes_of,
    larger,
    least,
    put,
    repeat,
    total,
)
from valuation.numerics.pointers import Numbers, floats, integers
from valuation.pricers.lognormal.lattice.guarantee import guarantee_at
from valuation.pricers.lognormal.lattice.layout import (
    LEVEL,
    LOGS,
    MASS,
    POINT_ROWS,
    QUADRATURE,
    SOURCE,
    TARGET,
    frame_at,
)
from valuation.pricers.lognormal.lattice.quadrature import (
    BELOW,
    PROBES,
    filtered,
    probe_weights,
    read,
    taylor_stencil,
    weights_at,
)
from valuation.pricers.lognormal.lattice.smoothing import INDEX

_SAME_POINT, _PROBES_APART = 4e-3, 0.125  # nodes
_SPARE = LANES * (LANES + 1)  # points: the probes, and a vector for the image
_ORDER = (7, 5, 4, 3, 2, *events.ONLY_IN_CASH)  # of the turning points; the first wins a tie
_GAP_IN_PROBES = 4.5  # to the next turning point, so that a point's probes stop short of it
_PROBED_MASS = 1 / 8  # of the least that matters, in the two nodes around a turning point


@inlined
def _place_regular(cells: Numbers, stage: Record, frame: Record, cut: int, block: Record) -> None:
    """Each point's mass, its Y in TARGET and, under pro rata, its share of the level in LEVEL."""
    at, stride, fineness = block.start, block.stride, stage.fineness
    if fineness == 1:
        for node in range(0, block.count, LANES):
            put(cells, at + QUADRATURE * stride + node, repeat(1.0))
            put(cells, at + MASS * stride + node, get(cells, frame.mass + node))
            put(cells, at + TARGET * stride + node, get(cells, stage.y + node))
            if stage.pro_rata:
                put(cells, at + LEVEL * stride + node, get(cells, cut + node))
        return
    last = stage.nodes - BELOW - 1
    for phase in range(fineness):  # a row of points for each share of a node, from 4 nodes below
        past, first = phase / fineness, at + phase * (stage.nodes + LANES)
        put(cells, LOGS, weights_at(past))
        y = math.exp(stage.log_first + (past - LANES // 2) * stage.spacing)
        y_lanes, ratio = (
            get(cells, stage.y) * (y / cells[stage.y]),
            cells[stage.y + LANES] / cells[stage.y],
        )
        for point in range(0, stage.nodes + LANES, LANES):
            cell, node = first + point, point - LANES // 2
            put(cells, cell + QUADRATURE * stride, repeat(1 / fineness))
            put(cells, cell + TARGET * stride, y_lanes)
            put(cells, cell + MASS * stride, filtered(cells, frame.mass + node - BELOW, LOGS, 1))
            y_lanes *= ratio
            if stage.pro_rata:
                position, share = (
                    lanes_of(INDEX) + (node + past),
                    filtered(cells, cut + node - BELOW, LOGS, 1),
                )
                share = if_above(position, float(last), cells[cut + last], share)
                put(
                    cells,
                    cell + LEVEL * stride,
                    if_above(position, float(BELOW), share, cells[cut + BELOW]),
                )


@inlined
def _near(cells: Numbers, row: int, weights: tuple[Lanes, Lanes, Lanes], offsets: Lanes) -> Lanes:
    values = get(cells, row)
    return total(values * weights[0]) + offsets * (
        total(values * weights[1]) + offsets * total(values * weights[2])
    )


@inlined
def _place_probes(
    work: Record,
    stage: Record,
    frame: Record,
    cut: int,
    block: Record,
    turns: Lanes,
    base_in_y: float,
) -> None:
    """`turns` holds each turning point's Y, or 0. SOURCE gets its position and their spacing."""
    cells, stride, fineness = floats(work.cells), block.stride, stage.fineness
    positions = (log(larger(turns, 1e-300)) - stage.log_first) * (1 / stage.spacing)
    put(cells, LOGS, positions)
    put(cells, LOGS + LANES, turns)
    block.end = block.last = block.count
    block.boundary, done = 0, repeat(math.inf)
    for turn in _ORDER:
        position = cells[LOGS + turn]
        if not BELOW < position < stage.nodes - BELOW - 1:
            continue
        if (
            abs(cells[frame.mass + int(position)]) + abs(cells[frame.mass + int(position) + 1])
            < work.outcome.least_mass * _PROBED_MASS
        ):
            continue
        gaps = absolute(positions - position) * float(fineness)
        if least(absolute(done - position)) * fineness < _SAME_POINT:
            continue
        done = if_above(gaps, 0.0, done, positions)
        apart = min(least(if_above(_SAME_POINT, gaps, 1.0, gaps)) / _GAP_IN_PROBES, _PROBES_APART)
        at, offsets = block.start + block.last, lanes_of(PROBES) * (apart / fineness)
        node, value, slope, half = taylor_stencil(position)
        mass = _near(cells, frame.mass + node, (value, slope, half), offsets)
        put(cells, at + MASS * stride, mass)
        if stage.pro_rata:
            put(cells, at + LEVEL * stride, _near(cells, cut + node, (value, slope, half), offsets))
        put(
            cells,
            at + TARGET * stride,
            cells[LOGS + LANES + turn] * small_exp(offsets * stage.spacing),
        )
        put(
            cells,
            at + QUADRATURE * stride,
            probe_weights(position * fineness, apart) * (1 / fineness),
        )
        cells[at + SOURCE * stride], cells[at + SOURCE * stride + 1] = position, apart / fineness
        if turn == events.PROMISE:
            move = base_in_y / (cells[LOGS + LANES + turn] * stage.spacing)
            block.boundary, block.boundary_mass = (
                block.last,
                move * total(get(cells, frame.mass + node) * value),
            )
        block.last += LANES
        block.end = block.end if turn in events.ONLY_IN_CASH else block.last


@subroutine
def place_points(
    contract: Record,
    work: Record,
    stage: Record,
    level: int,
    block: Record,
    state: State,
    growth: float,
) -> None:
    cells, frame = floats(work.cells), frame_at(work.frames, level)
    shared, base = frame_at(work.frames, 0) if stage.one_frame else frame, state[1]
    block.count = (stage.nodes + LANES * (stage.fineness > 1)) * stage.fineness
    block.start, block.stride = work.top, block.count + _SPARE
    work.top += POINT_ROWS * block.stride
    _place_regular(cells, stage, frame, shared.cut, block)
    accounts = repeat(-1.0)
    if stage.date >= 0 and floats(work.fee_years)[stage.date] > 0:
        accounts = if_above(lanes_of(INDEX), LANES - 2.0, base, accounts)
    elif stage.date >= 0:
        happens, death_base = integers(work.events)[stage.date], state[2]
        # Iterate to the point at which the death base equals the account.
        for _ in range(4 if stage.pro_rata and happens & DEATH_RATCHET else 0):
            node = (
                math.log(death_base / growth + shared.zero + 1e-300) - stage.log_first
            ) / stage.spacing
            death_base = state[2] * read(
                cells, shared.cut, min(max(node, BELOW), stage.nodes - BELOW - 1.0)
            )
        state = state[0], base, death_base, state[3], state[4], state[5]
        guaranteed = guarantee_at(work, stage, level)
        accounts = events.turning_points(contract, happens, state, guaranteed, work.roll_up_left)
    turns = if_above(0.0, accounts, 0.0, accounts * (1 / growth) + shared.zero)
    _place_probes(work, stage, frame, shared.cut, block, turns, base / growth)
    at, stride = block.start + block.last, block.stride
    image = shared.zero - (lanes_of(INDEX) + 1.0) * (1 / growth)
    put(cells, at + TARGET * stride, image)
    for row in (MASS, QUADRATURE, LEVEL):
        put(cells, at + row * stride, repeat(0.0))


@inlined
def room_for(stage: Record) -> int:
    """The cells that a stage's points take."""
    return POINT_ROWS * stage.levels * ((stage.nodes + LANES) * stage.fineness + _SPARE)
