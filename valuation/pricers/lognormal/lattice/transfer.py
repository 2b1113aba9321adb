"""From one stage's grid to the next, through the withdrawal, renewal or ratchet between them."""

import math

from valuation.numerics.arrays import Floats
from valuation.numerics.compiled import subroutine
from valuation.numerics.lanes import LANES, load, repeat, store
from valuation.pricers.lognormal.lattice.layout import (
    COST,
    DENSITY,
    FEES,
    FINE_COST,
    FINE_FEES,
    FREE,
    INVERSE_Y,
    PAD,
    SCRATCH,
    Record,
    Records,
    Y,
)
from valuation.pricers.lognormal.lattice.smoothing import REACH, bell, point_above


@subroutine
def set_grid(rows: Floats, stage: Record) -> None:
    ratio, level = math.exp(stage.spacing), math.exp(stage.log_first)
    stride = 1.0
    for column in range(PAD, PAD + LANES):
        rows[Y, column], rows[INVERSE_Y, column] = level * stride, 1 / (level * stride)
        stride *= ratio
    end = PAD + stage.nodes
    level_lanes, inverse_lanes = load(rows, Y, PAD), load(rows, INVERSE_Y, PAD)
    for column in range(PAD, end, LANES):
        store(rows, Y, column, level_lanes)
        store(rows, INVERSE_Y, column, inverse_lanes)
        store(rows, FREE, column, repeat(1.0))
        level_lanes, inverse_lanes = level_lanes * stride, inverse_lanes * (1 / stride)
    rows[FREE, PAD] = rows[FREE, PAD + 1] = rows[FREE, end - 2] = rows[FREE, end - 1] = 0.0
    for row in range(DENSITY + 2):
        store(rows, row, end, repeat(0.0))
    store(rows, SCRATCH, end, repeat(0.0))


@subroutine
def cubic_scales(ratio: float) -> tuple[float, float, float, float]:
    """Denominators of Lagrange's cubic through 1/ratio, 1, ratio and ratio², inverted."""
    a, c, d = 1 / ratio, ratio, ratio * ratio
    return (
        1 / ((a - 1) * (a - c) * (a - d)),
        1 / ((1 - a) * (1 - c) * (1 - d)),
        1 / ((c - a) * (c - 1) * (c - d)),
        1 / ((d - a) * (d - 1) * (d - c)),
    )


@subroutine
def locate(
    link: Record,
    rows: Floats,
    nodes: int,
    node: int,
    level: float,
    share: float,
    ratio: float,
    scales: tuple[float, float, float, float],
) -> int:
    """Make `link` read `share` of the grid at Y = `level`: cubic inside, linear beyond.

    The search runs up from `node`, and the node found is returned for the next search.
    """
    while node < nodes - 4 and rows[Y, PAD + node + 1] <= level:
        node += 1
    link.node = PAD + node - 1
    y = level * rows[INVERSE_Y, PAD + node]
    a, b, c, d = y - 1 / ratio, y - 1, y - ratio, y - ratio * ratio
    if b < 0 or c > 0:
        above = share * b / (ratio - 1)
        link.share_0, link.share_1, link.share_2, link.share_3 = 0.0, share - above, above, 0.0
    else:
        low, high = a * b * share, c * d * share
        link.share_0, link.share_1 = b * high * scales[0], a * high * scales[1]
        link.share_2, link.share_3 = d * low * scales[2], c * low * scales[3]
    return node


@subroutine
def read(link: Record, rows: Floats, row: int) -> float:
    node = link.node
    low = link.share_0 * rows[row, node] + link.share_1 * rows[row, node + 1]
    return low + link.share_2 * rows[row, node + 2] + link.share_3 * rows[row, node + 3]


@subroutine
def _deposit(link: Record, rows: Floats, row: int, mass: float) -> None:
    rows[row, link.node] += mass * link.share_0
    rows[row, link.node + 1] += mass * link.share_1
    rows[row, link.node + 2] += mass * link.share_2
    rows[row, link.node + 3] += mass * link.share_3


@subroutine
def _node_of(stage: Record, account: float) -> float:
    return (math.log(account / stage.growth + stage.zero) - stage.log_first) / stage.spacing


@subroutine
def carry_back(
    rows: Floats, links: Records, stage: Record, after: Record, side: int, empty: float
) -> None:
    """Values at the end of `stage` from those, on `side`, at the start of the one `after` it.

    The grid in `rows` is that of `after`. The result is on side 0.
    """
    ratio, shift = math.exp(after.spacing), after.shift
    scales, fineness, base = cubic_scales(ratio), stage.fineness, stage.base
    points = stage.nodes * fineness
    resets = stage.ratchets or stage.renews
    reset_cost, reset_fees, reset_point, empty_point = 0.0, 0.0, math.inf, -math.inf
    if resets:
        link = links[stage.first_link + points]
        locate(link, rows, after.nodes, 2, base + shift, 1.0, ratio, scales)
        reset_cost, reset_fees = read(link, rows, COST + side), read(link, rows, FEES + side)
        reset_point = _node_of(stage, base + stage.draw) * fineness
    if stage.draw > 0:
        empty_point = _node_of(stage, stage.draw) * fineness

    node, level, rise = 2, math.exp(stage.log_first), math.exp(stage.spacing / fineness)
    for point in range(points):
        link = links[stage.first_link + point]
        account = stage.growth * (level - stage.zero) - stage.draw
        above, link.empty = point_above(point - reset_point), point_above(empty_point - point)
        share, link.reset = 1 - above - link.empty, above * account / base
        cash = -link.empty * account
        if stage.renews:
            link.reset, cash, share = link.reset + share, share * (base - account), 0.0
        node = locate(link, rows, after.nodes, node, account + shift, share, ratio, scales)
        rest = stage.weight * cash + link.reset * reset_cost + link.empty * empty
        rows[FINE_COST, PAD + point] = read(link, rows, COST + side) + rest
        rows[FINE_FEES, PAD + point] = read(link, rows, FEES + side) + link.reset * reset_fees
        level *= rise

    reach, scale = _filter(fineness)
    for node in range(stage.nodes):
        centre = PAD + node * fineness
        cost, fees = rows[FINE_COST, centre], rows[FINE_FEES, centre]
        if reach and reach <= node * fineness < points - reach:
            cost = fees = 0.0
            for offset in range(-reach, reach + 1):
                weight = scale * bell(offset / fineness)
                cost += weight * rows[FINE_COST, centre + offset]
                fees += weight * rows[FINE_FEES, centre + offset]
        rows[COST, PAD + node], rows[FEES, PAD + node] = cost, fees


@subroutine
def carry_forward(rows: Floats, links: Records, stage: Record, after: Record, side: int) -> float:
    """The transpose of `carry_back`, for the density. Returns the mass that was emptied."""
    fineness = stage.fineness
    points = stage.nodes * fineness
    for column in range(PAD, PAD + points, LANES):
        store(rows, FINE_COST, column, repeat(0.0))
    reach, scale = _filter(fineness)
    for node in range(stage.nodes):
        centre, mass = PAD + node * fineness, rows[DENSITY + side, PAD + node]
        if reach and reach <= node * fineness < points - reach:
            for offset in range(-reach, reach + 1):
                rows[FINE_COST, centre + offset] += mass * scale * bell(offset / fineness)
        else:
            rows[FINE_COST, centre] += mass

    for column in range(PAD, PAD + after.nodes, LANES):
        store(rows, DENSITY, column, repeat(0.0))
    reset, emptied = 0.0, 0.0
    for point in range(points):
        link, mass = links[stage.first_link + point], rows[FINE_COST, PAD + point]
        _deposit(link, rows, DENSITY, mass)
        reset += mass * link.reset
        emptied += mass * link.empty
    if stage.ratchets or stage.renews:
        _deposit(links[stage.first_link + points], rows, DENSITY, reset)
    return emptied


@subroutine
def _filter(fineness: int) -> tuple[int, float]:
    """How many fine points on each side are averaged into a node, and the weights' scale.

    Sampling a finer grid would alias a kink that it has barely smoothed.
    """
    if fineness == 1:
        return 0, 1.0
    reach, weights = int(REACH * fineness), 0.0
    for offset in range(-reach, reach + 1):
        weights += bell(offset / fineness)
    return reach, 1 / weights
