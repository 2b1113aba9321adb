"""A period's lapses and cash flows at each node, and their sums over the density."""

import math

from valuation.contracts.events import kept_pro_rata
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.elementary import log
from valuation.numerics.lanes import (
    LANES,
    Lanes,
    get,
    greatest,
    if_above,
    lanes_of,
    larger,
    put,
    repeat,
)
from valuation.numerics.pointers import Numbers, floats
from valuation.pricers.lognormal.lattice.layout import (
    BASE_FEES,
    CLAIMS,
    DEATH_ACCOUNT,
    DEATH_LEVEL,
    EDGE_NODES,
    EDGE_REACHES,
    FEES,
    FUNDED,
    LOGS,
    OVERDRAFT,
    kink_at,
)
from valuation.pricers.lognormal.lattice.smoothing import INDEX, REACH, inverse_reach, share_above

_LEAST_BASE = 1e-9  # keeps moneyness where the slopes of a linear multiplier still cancel
_ROOT_12 = math.sqrt(12.0)
Sums = tuple[Lanes, Lanes, Lanes, Lanes]  # living claims, death claims, fees and base fees


@inlined
def _nodes_of(y: Lanes, stage: Record) -> Lanes:
    return (log(larger(y, 1e-300)) - stage.log_first) * (1 / stage.spacing)


@subroutine
def _set_ruin(work: Record, stage: Record) -> int:
    """The rows that the kinks change, for the nodes that they reach; returns how many those are."""
    cells, count = floats(work.cells), work.period.kinks
    for number in range(count):
        cells[LOGS + number] = kink_at(work.kinks, number).zero
    for first in range(LOGS, LOGS + count, LANES):
        put(cells, first, _nodes_of(get(cells, first), stage))
    reached = LANES * int(min(cells[LOGS + count - 1] + REACH + LANES, stage.nodes) / LANES)
    for node in range(0, reached, LANES):
        index, y = (lanes_of(INDEX) + float(node)) * (1 / REACH), get(cells, stage.y + node)
        claims = fees = overdraft = repeat(0.0)
        funded, all_below = repeat(1.0), node + LANES - 1 + REACH
        for number in range(count):
            kink, position = kink_at(work.kinks, number), cells[LOGS + number]
            if position > node - REACH:
                below = (
                    repeat(1.0)
                    if position > all_below
                    else share_above(position * (1 / REACH) - index)
                )
                depth = below * (kink.zero - y)
                claims += kink.claim_slope * depth + kink.claim_step * below
                funded -= kink.empty_slope * depth + kink.empty_step * below
                fees, overdraft = (
                    fees + kink.fee_slope * depth,
                    overdraft + kink.death_slope * depth,
                )
        put(cells, CLAIMS + node, claims)
        put(cells, FEES + node, fees)
        put(cells, FUNDED + node, funded)
        put(cells, OVERDRAFT + node, overdraft)
    return reached


@inlined
def _set_edges(work: Record, stage: Record, count: int) -> None:
    """The fractional node of each edge of lapse, and the inverse of its reach."""
    cells, period, edges = floats(work.cells), work.period, floats(work.edges)
    for first in range(0, count, LANES):
        edge = get(edges, first)
        level = edge * period.lapse_base + period.zero
        sweep = (edge * period.lapse_base_move + period.zero_slope) / (
            level * stage.spacing + 1e-300
        )
        put(cells, EDGE_NODES + first, _nodes_of(level, stage))
        put(cells, EDGE_REACHES + first, inverse_reach(larger(sweep, 0.0 - sweep)))


@subroutine
def set_rows(contract: Record, work: Record, stage: Record, visit: Record, lasts: float) -> None:
    """Write the visit's `stays` and `flows`, and the scratch rows.

    Lapse is a force x over the period, so a flow at a lag l is cut by exp(-x (1/2 + l)).
    """
    cells, period, count = (
        floats(work.cells),
        work.period,
        work.edge_count * (work.period.lapse > 0),
    )
    row = work.edge_count + LANES  # of the table of edges, their jumps and their changes of slope
    edges, jumps, slopes = (
        floats(work.edges),
        floats(work.edges + 8 * row),
        floats(work.edges + 16 * row),
    )
    ruined = (
        _set_ruin(work, stage) if kink_at(work.kinks, period.kinks - 1).zero > cells[stage.y] else 0
    )
    _set_edges(work, stage, count)
    lapse, zero, per_base = period.lapse, period.zero, 1 / max(period.lapse_base, _LEAST_BASE)
    lowest, fee_slope, fee_level = (
        lapse * work.lapse.first + period.partial,
        period.fee_slope,
        period.fee_level,
    )
    claim_lag, claim_square = period.claims_lag, period.claims_square / 2
    fee_lag, fee_square = period.fees_lag, period.fees_square / 2
    death_lag = period.death_slope_lag / (period.death_slope + 1e-300)
    stays, flows, ys, passed, level, slope = visit.stays, visit.flows, stage.y, 0, 0.0, 0.0
    for node in range(0, stage.nodes, LANES):
        y = get(cells, ys + node)
        moneyness = (y - zero) * per_base
        while (
            passed < count
            and (node - cells[EDGE_NODES + passed]) * cells[EDGE_REACHES + passed] >= 1
        ):
            level, slope = (
                level + jumps[passed] - slopes[passed] * edges[passed],
                slope + slopes[passed],
            )
            passed += 1
        multiplier = level + slope * moneyness
        for edge in range(passed, count):
            distance, scale = node - cells[EDGE_NODES + edge], cells[EDGE_REACHES + edge]
            if (distance + (LANES - 1)) * scale > -1:
                added = jumps[edge] + slopes[edge] * (moneyness - edges[edge])
                multiplier += added * share_above((lanes_of(INDEX) + distance) * scale)
        claims, funded, overdraft, fees = (
            repeat(0.0),
            repeat(1.0),
            repeat(0.0),
            fee_slope * y + fee_level,
        )
        x = lapse * multiplier + lowest
        if node < ruined:
            claims, fees = get(cells, CLAIMS + node), fees + get(cells, FEES + node)
            funded, overdraft = get(cells, FUNDED + node), get(cells, OVERDRAFT + node)
            x += (funded - 1.0) * (lowest * contract.withdraws)
        square = x * x
        half = (1.0 - 0.5 * x) + square * ((1 / 8 - x * (1 / 48)) + square * (1 / 384))
        claims *= half * (1.0 - x * claim_lag + square * claim_square)
        fees *= half * (1.0 - x * fee_lag + square * fee_square)
        put(cells, stays + node, half * half * lasts)
        put(cells, flows + node, claims - fees)
        put(cells, CLAIMS + node, claims)
        put(cells, FEES + node, fees)
        put(cells, FUNDED + node, funded)
        mean, late = half + half * square * (1 / 24), half * x
        if work.books:
            base_fees = funded * (period.base_fee_slope * y + period.base_fee_level)
            lag = period.base_fee_lag / (period.base_fee_slope + 1e-300)
            put(cells, BASE_FEES + node, base_fees * (mean - late * lag))
        if contract.pays_death:
            account = (period.death_slope * y - period.death_zero) * mean
            account -= late * (period.death_slope_lag * y - period.death_zero_lag)
            put(
                cells, DEATH_LEVEL + node, period.death_level * mean - late * period.death_level_lag
            )
            put(cells, DEATH_ACCOUNT + node, account)
            put(cells, OVERDRAFT + node, overdraft * (mean - late * death_lag))


@subroutine
def cut_death_base(work: Record, stage: Record, row: int) -> None:
    """Scale `row` by the period's pro rata withdrawals, and the death row by its mean."""
    cells, per_death = floats(work.cells), 1 / (work.period.death_level + 1e-300)
    for node in range(0, stage.nodes, LANES):
        y, left, mean, counted = (
            get(cells, stage.y + node),
            get(cells, row + node),
            repeat(0.0),
            0.0,
        )
        for number in range(work.period.kinks - 1):
            kink = kink_at(work.kinks, number)
            if kink.withdrawn > 0:
                mean += left * (kink.deaths * per_death - counted)
                # A continuous fee is taken half before the withdrawal.
                held = y - (kink.zero + kink_at(work.kinks, number + 1).zero - kink.withdrawn) / 2
                left, counted = left * kept_pro_rata(held, kink.withdrawn), kink.deaths * per_death
        put(cells, row + node, left)
        mean += left * (1 - counted)
        put(cells, DEATH_LEVEL + node, get(cells, DEATH_LEVEL + node) * mean)


@inlined
def _pro_rata_strike(cells: Numbers, nodes: int, death_base: float) -> float:
    """The fractional node above which the account exceeds the death base."""
    highest = repeat(-1.0)
    for node in range(0, nodes, LANES):
        gap = death_base * get(cells, DEATH_LEVEL + node) - get(cells, DEATH_ACCOUNT + node)
        highest = if_above(gap, 0.0, lanes_of(INDEX) + float(node), highest)
    last = int(greatest(highest))
    if last < 0 or last == nodes - 1:
        return -1e9 if last < 0 else 1e9
    inside = death_base * cells[DEATH_LEVEL + last] - cells[DEATH_ACCOUNT + last]
    outside = death_base * cells[DEATH_LEVEL + last + 1] - cells[DEATH_ACCOUNT + last + 1]
    return last + inside / (inside - outside)


@inlined
def set_deaths(contract: Record, work: Record, stage: Record, row: int, death_base: float) -> bool:
    """The death benefit at each node, on so many times the frame's death base; False if none."""
    cells, period, per_node = floats(work.cells), work.period, 1 / stage.spacing
    if not death_base * period.death_level > 0:
        return False
    if stage.pro_rata:
        upper = lower = _pro_rata_strike(cells, stage.nodes, death_base)
        spread, sweep = 0.0, period.death_move
    else:  # withdrawals spread the strike over the period, which two points stand for
        level, spread = (
            death_base * period.death_level / period.death_slope,
            abs(period.zero_slope) / _ROOT_12,
        )
        strike, spread = level + period.death_zero / period.death_slope, spread * (spread > 1e-12)
        sweep = (period.death_move * level + period.zero_slope) / strike
        upper = lower = (math.log(strike + spread) - stage.log_first) * per_node
        if spread > 0:
            lower = (math.log(max(strike - spread, 1e-300)) - stage.log_first) * per_node
    scale, apart = inverse_reach(abs(sweep) * per_node), spread * period.death_slope
    if upper * scale < -1:
        return False
    for node in range(0, stage.nodes, LANES):
        claims = repeat(0.0)
        if (node - upper) * scale < 1:
            insured = death_base * get(cells, DEATH_LEVEL + node)
            claims = gap = insured - get(cells, DEATH_ACCOUNT + node)
            if (node + LANES - 1 - lower) * scale > -1:
                claims = (gap + apart) * share_above(((upper - node) - lanes_of(INDEX)) * scale)
                if spread > 0:
                    claims += (gap - apart) * share_above(
                        ((lower - node) - lanes_of(INDEX)) * scale
                    )
                    claims *= 0.5
            claims -= get(cells, OVERDRAFT + node)
            if contract.ends_when_empty:
                claims -= insured * (1.0 - get(cells, FUNDED + node))
        put(cells, row + node, claims)
    return True


@inlined
def add_flows(work: Record, nodes: int, row: int, on_death: int, sums: Sums) -> Sums:
    """`sums`, with the cash flows of the density on `row`."""
    living, deaths, fees, base_fees = sums
    cells, books = floats(work.cells), work.books
    for node in range(0, nodes, LANES):
        mass = get(cells, row + node)
        living += mass * get(cells, CLAIMS + node)
        fees += mass * get(cells, FEES + node)
        if books:
            base_fees += mass * get(cells, BASE_FEES + node)
        if on_death:
            deaths += mass * get(cells, on_death + node)
    return living, deaths, fees, base_fees
