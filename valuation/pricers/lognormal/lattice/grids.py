"""Each stage's grid: fitted to the points that the last one left, which it then takes up."""

import math

from valuation.contracts import events
from valuation.contracts.records import (
    BONUS_BASE,
    DEATH_BASE,
    DOLLAR_FOR_DOLLAR,
    ON_ACCOUNT,
    ROLL_UP_BASE,
)
from valuation.numerics.arrays import Floats, Record, Records
from valuation.numerics.compiled import subroutine
from valuation.numerics.elementary import small_exp
from valuation.numerics.lanes import (
    LANES,
    absolute,
    get,
    greatest,
    if_above,
    lanes_of,
    larger,
    least,
    put,
    repeat,
    smaller,
    split,
    sqrt,
)
from valuation.pricers.lognormal.lattice.crossing import SAME_LEVEL
from valuation.pricers.lognormal.lattice.diffusion import pad
from valuation.pricers.lognormal.lattice.layout import LEVEL, MASS, MOST_NODES, PAD, SHARES, TARGET
from valuation.pricers.lognormal.lattice.levels import (
    account_on_ridge,
    coordinate,
    even_level,
    share_at_middle,
)
from valuation.pricers.lognormal.lattice.periods import set_state
from valuation.pricers.lognormal.lattice.quadrature import BELOW
from valuation.pricers.lognormal.lattice.resolution import STABLE_RATIO
from valuation.pricers.lognormal.lattice.smoothing import INDEX, REACH
from valuation.pricers.lognormal.lattice.transfer import EXACT, OUTERMOST

_FINEST_SPACING, _COARSEST_SPACING = 1e-5, 0.25
_BELOW_EMPTY = BELOW + REACH - 0.5  # nodes; the lowest one that takes mass must be clear of ruin

Bounds = tuple[float, float, float, float]  # of the account, and of the even levels' coordinate


@subroutine
def measure_points(
    cells: Floats,
    second: int,
    before: Record,
    stage: Record,
    blocks: Records,
    unit_level: int,
    least_mass: float,
    least_level_mass: float,
) -> Bounds:
    """What the stage must cover. Each point's level becomes its coordinate, and SHARES says
    whether it is on a ridge.

    A point can diffuse until what is left of its mass, in the tail of a normal, is `least_mass`.
    """
    low = first = repeat(math.inf)
    high = last = repeat(-math.inf)
    deviation = math.sqrt(stage.variance)
    for number in range(before.first_block, before.first_block + before.levels):
        block = blocks[number]
        for point in range(0, block.end, LANES):
            cell, stride = block.start + point, block.stride
            account = get(cells, cell + TARGET * stride)
            mass = absolute(get(cells, cell + MASS * stride))
            ratio = mass * larger(account, 1.0) * ((point < block.count) / least_mass)
            reach = small_exp(sqrt(split(larger(ratio, 1.0))[1] * math.log(4)) * (deviation / 4))
            reach = (reach * reach) * (reach * reach)
            low = if_above(ratio, 1.0, smaller(low, smaller(account, account / reach)), low)
            high = if_above(ratio, 1.0, larger(high, larger(account, account * reach)), high)
            if second:
                level = get(cells, cell + LEVEL * stride)
                cut = level * share_at_middle(account, stage.withdrawn) if stage.pro_rata else level
                place = coordinate(cut, stage.level_offset)
                if block.image_level >= 0:
                    apart = absolute(level - block.image)
                    place = if_above(
                        apart, SAME_LEVEL * block.image, place, EXACT * (2 + block.image_level)
                    )
                if unit_level >= 0:
                    place = if_above(
                        absolute(level - 1.0), SAME_LEVEL, place, EXACT * (2 + unit_level)
                    )
                off = if_above(place, EXACT, absolute(account - level), math.inf)
                on_ridge = if_above(off, SAME_LEVEL * level, 0.0, 1.0 * (stage.ridge > 0))
                put(cells, cell + SHARES * stride, on_ridge)
                put(cells, cell + LEVEL * stride, place)
                mass = if_above(place, EXACT, mass, 0.0)
                first = if_above(mass, least_level_mass, smaller(first, place), first)
                last = if_above(mass, least_level_mass, larger(last, place), last)
    return least(low), greatest(high), least(first), greatest(last)


@subroutine
def fit_grid(
    contract: Record,
    rules: Record,
    now: Record,
    stage: Record,
    low: float,
    high: float,
    period: float,
    gathered_period: float,
) -> None:
    """Cover accounts from `low` to `high`, at the spacing that suits the two periods."""
    has_fixed_fee = contract.rider_fee * (contract.fee_on != ON_ACCOUNT) + contract.death_fee > 0
    drawn = (contract.withdrawal_rate * stage.withdrawing + contract.rider_fee) * (
        stage.stop - stage.start
    )
    stage.all_empty = high <= 0
    if stage.all_empty:
        low, high, now.account = -1.0, 0.0, 1.0
    near_ruin = (has_fixed_fee or stage.withdrawing) and low - drawn < now.account / 4
    each = contract.withdrawal_rate * max(contract.withdrawal_years, 1 / 12) * stage.withdrawing
    shift = max(rules.shift * now.account, rules.shift_withdrawals * each)
    shift = stage.shift = shift if low <= 0 or near_ruin else 0.0
    top, usual = high / (high + shift), now.account / (now.account + shift)
    deviation = math.sqrt(
        stage.peak_variance * max(usual * usual / rules.step_ratio, top * top / STABLE_RATIO)
    )
    log_low, log_high = math.log(max(low + shift, shift / 2)), math.log(high + shift)
    width = log_high - max(log_low, math.log(shift + 1e-300))
    enough = rules.enough_nodes * math.sqrt(rules.refinement) * min(now.exposure, 1.0) ** 0.25
    coarser = min(
        width / (enough * (4 if now.sizes > 1 else 1)), deviation * math.sqrt(gathered_period)
    )
    spacing = max(
        deviation * math.sqrt(period),
        min(coarser, _COARSEST_SPACING),
        width / (MOST_NODES - 4 * LANES),
        _FINEST_SPACING,
    )
    log_low -= 2 * spacing
    if low <= 0:
        log_low = max(log_low - (BELOW - 2) * spacing, math.log(shift) - _BELOW_EMPTY * spacing)
    needed = (log_high - log_low) / spacing + 3
    stage.nodes, stage.spacing = LANES * max(math.ceil(needed / LANES), 2), spacing
    stage.stride = stage.nodes + PAD
    stage.log_first = log_low - (stage.nodes - needed) * spacing / 2 * (low > 0)
    top = 1 - shift / math.exp(stage.log_first + (stage.nodes - 3) * spacing)
    stable = 1.04 * STABLE_RATIO * spacing * spacing / (stage.peak_variance * top * top + 1e-300)
    stage.longest_period = min(stage.longest_period, stable)


@subroutine
def take_row(cells: Floats, now: Record, stage: Record, value: float) -> int:
    row = now.top
    now.top += stage.stride
    for node in range(0, stage.nodes, LANES):
        put(cells, row + node, repeat(value))
    pad(cells, row + stage.nodes)
    return row


@subroutine
def open_stage(
    contract: Record,
    cells: Floats,
    now: Record,
    stage: Record,
    frames: Records,
    state: events.State,
) -> None:
    """Write the grid's rows, and each level's frame with no mass yet.

    `state` has the amounts that all levels share, and `frames` the exact levels' own in `level`.
    """
    stage.y, stage.inverse_y = take_row(cells, now, stage, 0.0), take_row(cells, now, stage, 0.0)
    stage.inner = take_row(cells, now, stage, 1.0)
    put(cells, stage.inner, if_above(lanes_of(INDEX), 1.0, 1.0, 0.0))
    put(cells, stage.inner + stage.nodes - LANES, if_above(lanes_of(INDEX), LANES - 3.0, 0.0, 1.0))
    ratio, y = math.exp(stage.spacing), math.exp(stage.log_first)
    for node in range(stage.nodes):
        cells[stage.y + node], y = y, y * ratio
    for node in range(0, stage.nodes, LANES):
        put(cells, stage.inverse_y + node, 1.0 / get(cells, stage.y + node))

    second = now.second
    if second == DEATH_BASE:  # which then only scales the death benefit
        adds = contract.simple and contract.death_follows_base
        stage.one_frame = not (
            contract.death_fee or contract.death_cut == DOLLAR_FOR_DOLLAR or adds
        )
    else:  # these two act only on dates that end a stage
        stage.one_frame = (
            second in (ROLL_UP_BASE, BONUS_BASE) and stage.start >= contract.roll_up_until
        )
    for level in range(stage.levels):
        frame = frames[level]
        own = (
            frame.level
            if level < stage.exact_levels
            else even_level(stage, level - stage.exact_levels)
        )
        scales = second == DEATH_BASE and stage.one_frame
        frame.level, own = (own, 1.0) if scales else (1.0, own)
        set_state(
            frame,
            (
                0.0,
                1.0,
                own if second == 2 else state[2],
                own if second == 3 else state[3],
                own if second == 4 else state[4],
                own if second == 5 else state[5],
            ),
        )
        frame.zero = frame.late_zero = stage.shift
        frame.kept = frame.lasts = 1.0
        frame.mass = take_row(cells, now, stage, 0.0)
    for level in range((1 if stage.one_frame else stage.levels) * stage.pro_rata):
        row = frames[level].cut = take_row(cells, now, stage, 0.0)
        for node in range(0, stage.nodes, LANES):
            account = get(cells, stage.y + node) - stage.shift
            put(cells, row + node, 1.0 / share_at_middle(account, stage.withdrawn))
    if stage.ridge:
        stage.ridge, now.top = now.top, now.top + LANES * math.ceil(stage.levels / LANES) + LANES
        for level in range(stage.exact_levels, stage.levels):
            account = even_level(stage, level - stage.exact_levels)
            account = account_on_ridge(account, stage.withdrawn) if stage.pro_rata else account
            position = (math.log(account + stage.shift + 1e-200) - stage.log_first) / stage.spacing
            cells[stage.ridge + level] = min(max(position, OUTERMOST), stage.nodes - 1 - OUTERMOST)
        put(cells, now.top - LANES, repeat(0.0))
    now.widest = max(now.widest, (stage.levels + 1) * stage.stride)
