"""The levels of a second state variable, as a ratio to the benefit base.

A level moves with the contract's events, so a path that nothing resets stays on its own. *Exact*
levels carry such paths where they have real mass. All others are interpolated among *even* levels.
Where the value has jumps in the second state the even levels fall midway between them, and where it
has one large kink they start from it.
"""

import math

from valuation.contracts.dates import SAME_DATE
from valuation.contracts.records import (
    BALANCE,
    BONUS_BASE,
    DEATH_BASE,
    IGNORED,
    ROLL_UP,
    ROLL_UP_BASE,
    WITHDRAWAL,
    column_of,
)
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.elementary import log
from valuation.numerics.lanes import (
    LANES,
    Lanes,
    absolute,
    get,
    greatest,
    if_above,
    lane,
    larger,
    least,
    put,
    repeat,
    smaller,
)
from valuation.numerics.pointers import floats
from valuation.pricers.lognormal.lattice.crossing import SAME_LEVEL
from valuation.pricers.lognormal.lattice.layout import (
    LEVEL,
    MASS,
    MOST_EXACT_LEVELS,
    MOST_LEVELS,
    SHARES,
    TARGET,
    block_at,
    frame_at,
)
from valuation.pricers.lognormal.lattice.resolution import has_drawn_ridge

EXACT = -1.0  # less the number of its exact level, in place of a point's level
LINEAR = -1.0  # in place of an offset
_ROLL_UPS, _WITHDRAWALS = column_of(ROLL_UP), column_of(WITHDRAWAL)
_CUT_OFFSET = 0.3  # of the base: a death base that withdrawals cut needs no fine levels near 0
_LEAST_SHARE = 0.35  # see `share_at_middle`
_FINEST_TERM = 0.04  # of the base: the closest that a slow withdrawal brings the levels
_USUAL_LEVELS, _NARROW = 32, 3.0
_MOST_CLOSING = 1.7  # by which a kept spacing, or one between jumps, is closer than is wanted


@inlined
def coordinate(level: Lanes, offset: float) -> Lanes:
    """That in which levels are even: the level itself, or the logarithm of it plus an offset."""
    return level if offset == LINEAR else (1 + offset) * log(larger(level + offset, 1e-12))


@subroutine
def even_level(stage: Record, number: int) -> float:
    place, offset = stage.level_first + number * stage.level_spacing, stage.level_offset
    return max(place if offset == LINEAR else math.exp(place / (1 + offset)) - offset, 0.0)


@inlined
def share_at_middle(account: Lanes, withdrawn: float) -> Lanes:
    """About what pro rata withdrawals leave of the death base by the stage's middle.

    A level stands for the death base then, and the account diffuses along it. The errors of doing
    so before and after the middle cancel. Any positive share is consistent, so near ruin it is
    floored.
    """
    return larger(1.0 - withdrawn / larger(account, 1e-300), _LEAST_SHARE)


@inlined
def account_on_ridge(level: float, withdrawn: float) -> float:
    """The account that equals its own second state, at a level."""
    return min(level + withdrawn, level / _LEAST_SHARE)


@inlined
def _dates_passed(contract: Record, kind: int, time: float) -> int:
    months = 12 * (contract.duration + time + SAME_DATE) - contract.first_month[kind]
    return max(math.floor(months / contract.months_apart[kind]) + 1, 0)


@subroutine
def years_of_roll_up(contract: Record, time: float) -> float:
    """Those still to come."""
    if contract.months_apart[_ROLL_UPS] == 0:
        return max(min(contract.roll_up_until, contract.end) - time, 0.0)
    years = (contract.last_month[_ROLL_UPS] - contract.first_month[_ROLL_UPS]) // 12 + 1
    return max(years - _dates_passed(contract, _ROLL_UPS, time), 0)


@inlined
def _choose_exact(contract: Record, work: Record, before: Record, stage: Record) -> None:
    """Those that the last stage had, and a new one where a reset has made the level 1."""
    outcome, count = work.outcome, 0
    tail = work.rules.exact_level_tail / (outcome.worth * max(work.refinement, 1.0) ** 2)
    tail, outcome.unit_level = min(tail, outcome.exposure / 64), -1
    jumps = work.second == ROLL_UP_BASE or (work.second == BALANCE and contract.has_term)
    if (jumps or (stage.ridge and not stage.pro_rata)) and outcome.unit > tail:
        count, outcome.unit_level = 1, 0
    for level in range(before.levels):
        block = block_at(work.blocks, before.first_block + level)
        is_exact = (level < before.exact_levels or before.keeps_levels) and not (
            before.pro_rata or stage.pro_rata
        )
        is_unit = outcome.unit_level == 0 and abs(block.image - 1) <= SAME_LEVEL
        block.image_level = -1
        if is_exact and not is_unit and block.image_mass > tail and count < MOST_EXACT_LEVELS:
            block.image_level, count = count, count + 1
    stage.levels = stage.exact_levels = count


@inlined
def _mark_points(work: Record, before: Record, stage: Record, tail: float) -> tuple[float, float]:
    """Mark in LEVEL those on exact levels, and in SHARES those on a ridge.

    Returns the lowest and highest level of the others, where their mass matters.
    """
    cells, unit_level = floats(work.cells), work.outcome.unit_level
    least_mass = work.outcome.least_mass * tail / work.rules.node_tail
    low, high = repeat(math.inf), repeat(-math.inf)
    for number in range(before.first_block, before.first_block + before.levels):
        block = block_at(work.blocks, number)
        stride, image = block.stride, block.image if block.image_level >= 0 else -1.0
        for cell in range(block.start, block.start + block.end, LANES):
            account, own = get(cells, cell + TARGET * stride), get(cells, cell + LEVEL * stride)
            level = own * share_at_middle(account, stage.withdrawn) if stage.pro_rata else own
            level = if_above(
                absolute(own - image), SAME_LEVEL * image, level, EXACT - block.image_level
            )
            if unit_level == 0:
                level = if_above(absolute(own - 1.0), SAME_LEVEL, level, EXACT)
            put(cells, cell + LEVEL * stride, level)
            if stage.ridge:
                off = if_above(level, EXACT / 2, absolute(account - own), math.inf)
                put(cells, cell + SHARES * stride, if_above(off, SAME_LEVEL * own, 0.0, 1.0))
            mass = if_above(level, EXACT / 2, absolute(get(cells, cell + MASS * stride)), 0.0)
            mass *= larger(level, 1.0)
            low = if_above(mass, least_mass, smaller(low, level), low)
            high = if_above(mass, least_mass, larger(high, level), high)
    return least(low), greatest(high)


@inlined
def _between_jumps(
    contract: Record, time: float, rolled: float, spacing: float
) -> tuple[float, float]:
    """A spacing near this one, and a level, that keep a balance's levels between its jumps.

    The value jumps wherever the balance lasts for one more withdrawal.
    """
    each = contract.withdrawal_rate * contract.withdrawal_years
    growth = math.exp(rolled) if contract.withdrawals_from > time else 1.0
    ratio = spacing / (each * growth)
    ratio = math.floor(ratio + 0.3) if ratio > 0.7 else 1 / math.ceil(1 / ratio - 0.3)
    anchor = min(ratio, 1.0) * each * growth / 2 - (growth - 1) * contract.balance_steps_up
    if contract.months_apart[_WITHDRAWALS]:
        anchor -= each * _dates_passed(contract, _WITHDRAWALS, time)
    return ratio * each * growth, anchor


@subroutine
def _add_even(
    contract: Record, work: Record, stage: Record, low: float, high: float, wanted: float
) -> None:
    """Cover the coordinates from `low` to `high`, about as closely as is `wanted`."""
    rolled, second, offset = (
        contract.roll_up_force * years_of_roll_up(contract, stage.start),
        work.second,
        stage.level_offset,
    )
    if second == ROLL_UP_BASE:  # one that can never reach the base is as good as none
        low, high = max(low, -rolled), max(high, -rolled)
    if second == BALANCE and contract.has_term:
        wanted = min(
            wanted, max(contract.withdrawal_rate, _FINEST_TERM) / math.sqrt(work.refinement)
        )
    is_wide = work.sizes > 1 or (second == DEATH_BASE and has_drawn_ridge(contract, work))
    most = _USUAL_LEVELS * (3 if is_wide else 1) * max(work.refinement, 1.0)
    most = min(most, (MOST_LEVELS - 8) / _MOST_CLOSING)
    wanted = max(wanted, (high - low) / most)
    # Levels that keep their places need no interpolation, of which none is good across a jump.
    has_jumps = second == BALANCE and contract.has_term and contract.withdrawal_years > 0
    keeps = (
        work.level_spacing * most > high - low
        if has_jumps
        else wanted / 1.5 < work.level_spacing < wanted * 1.15
    )
    spacing = work.level_spacing if keeps else wanted
    # A band that is narrow beside the jumps gets close levels of its own, which then stay exact.
    stage.keeps_levels = has_jumps and work.level_spacing == 0 and high - low < _NARROW * wanted
    if stage.keeps_levels:
        spacing = max(high - low, 1e-6) / (2 * _NARROW)
    steady = (second == DEATH_BASE and not stage.pro_rata) or second == BONUS_BASE
    if second == ROLL_UP_BASE and high > low:
        anchor = -rolled
    elif has_jumps:
        spacing, anchor = _between_jumps(contract, stage.start, rolled, spacing)
    elif steady and high - low > 3 * spacing:
        anchor = (1 + offset) * math.log(offset) if offset > 0 else 0.0
    else:
        width = (high - low) / wanted
        count = (
            max(math.ceil(width) + 1, 4)
            if width > 1 / 3
            else 3
            if width > 1 / 30
            else 2
            if width > 1e-5
            else 1
        )
        stage.level_first, stage.level_spacing = low, max((high - low) / max(count - 1, 1), 1e-300)
        stage.levels += count
        return
    first, last = (
        math.floor((low - anchor) / spacing + 1e-9),
        math.ceil((high - anchor) / spacing - 1e-9),
    )
    first -= (4 - min(last - first + 1, 4)) // 2
    if offset == LINEAR:
        first = max(first, math.floor(-anchor / spacing) + 1)
    elif offset > 0 or second == ROLL_UP_BASE:  # the anchor is the lowest that there can be
        first = max(first, 0)
    stage.level_first, stage.level_spacing = anchor + first * spacing, spacing
    stage.levels += max(last - first + 1, 4)
    work.level_spacing = spacing * (not stage.keeps_levels)


@subroutine
def choose_levels(
    contract: Record, work: Record, before: Record, stage: Record, wanted: float
) -> None:
    """The stage's levels, for the points that the one before it has left."""
    stage.keeps_levels, stage.level_offset, work.outcome.unit_level = False, 0.0, -1
    if not work.second:
        stage.levels = stage.exact_levels = max(work.moments, 1)
        for level in range(before.levels):
            block_at(work.blocks, before.first_block + level).image_level = (
                level if work.moments else 0
            )
        return
    if work.second == BALANCE:
        stage.level_offset = LINEAR
    elif work.second == DEATH_BASE and contract.death_cut != IGNORED:
        stage.level_offset = _CUT_OFFSET
    _choose_exact(contract, work, before, stage)
    tail = work.rules.drawn_level_tail if has_drawn_ridge(contract, work) else work.rules.level_tail
    low, high = _mark_points(work, before, stage, tail)
    if low <= high:
        ends = (
            coordinate(repeat(low), stage.level_offset),
            coordinate(repeat(high), stage.level_offset),
        )
        _add_even(contract, work, stage, lane(ends[0], 0), lane(ends[1], 0), wanted)
    if stage.levels == 0:
        stage.levels = stage.exact_levels = 1
        block_at(work.blocks, before.first_block).image_level = 0


@subroutine
def name_exact_levels(work: Record, before: Record) -> None:
    """Give each exact level's frame its value."""
    frame_at(work.frames, 0).level = 1.0
    for number in range(before.first_block, before.first_block + before.levels):
        block = block_at(work.blocks, number)
        if block.image_level >= 0:
            frame_at(work.frames, block.image_level).level = block.image
