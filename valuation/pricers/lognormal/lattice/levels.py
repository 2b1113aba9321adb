"""The levels of a second state variable, as a ratio to the benefit base.

A level moves with the contract's events, so a path that nothing resets stays on its own. *Exact*
levels carry such paths where they have real mass. All others are interpolated among *even* levels.
Where the value has jumps in the second state the even levels fall midway between them, and where
it has one large kink they start from it.
"""

import math

from valuation.contracts.dates import SAME_DATE
from valuation.contracts.records import (
    BALANCE,
    BONUS_BASE,
    DEATH_BASE,
    IGNORED,
    RECURRING,
    ROLL_UP,
    ROLL_UP_BASE,
    WITHDRAWAL,
)
from valuation.numerics.arrays import Record, Records
from valuation.numerics.compiled import subroutine
from valuation.numerics.elementary import log
from valuation.numerics.lanes import Lanes, larger
from valuation.pricers.lognormal.lattice.crossing import SAME_LEVEL
from valuation.pricers.lognormal.lattice.layout import MOST_EXACT_LEVELS, MOST_LEVELS

_ROLL_UPS, _WITHDRAWALS = (kind.bit_length() - 1 for kind in (ROLL_UP, WITHDRAWAL))
assert max(_ROLL_UPS, _WITHDRAWALS) < RECURRING
_LINEAR = -1.0
_CUT_OFFSET = 0.3  # of the base: a death base that withdrawals cut needs no fine levels near 0
_LEAST_SHARE = 0.35  # see `share_at_middle`
_FINEST_TERM = 0.04  # of the base: the closest that a slow withdrawal brings the levels
_USUAL_LEVELS, _NARROW = 32, 3.0


@subroutine
def coordinate(level: Lanes, offset: float) -> Lanes:
    """That in which levels are even: the level itself, or the logarithm of it plus an offset."""
    return level if offset == _LINEAR else (1 + offset) * log(larger(level + offset, 1e-12))


@subroutine
def even_level(stage: Record, number: int) -> float:
    place, offset = stage.level_first + number * stage.level_spacing, stage.level_offset
    return max(place if offset == _LINEAR else math.exp(place / (1 + offset)) - offset, 0.0)


@subroutine
def level_offset(contract: Record, second: int) -> float:
    if second == BALANCE:
        return _LINEAR
    return _CUT_OFFSET if second == DEATH_BASE and contract.death_cut != IGNORED else 0.0


@subroutine
def share_at_middle(account: Lanes, withdrawn: float) -> Lanes:
    """About what pro rata withdrawals leave of the death base by the stage's middle.

    A level stands for the death base then, and the account diffuses along it. The errors of doing
    so before and after the middle cancel. Any positive share is consistent, so near ruin it is
    floored.
    """
    return larger(1.0 - withdrawn / larger(account, 1e-300), _LEAST_SHARE)


@subroutine
def account_on_ridge(level: float, withdrawn: float) -> float:
    """The account that equals its own death base, at a level under pro rata withdrawals."""
    return min(level + withdrawn, level / _LEAST_SHARE)


@subroutine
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


@subroutine
def still_matters(contract: Record, second: int, time: float) -> bool:
    return second not in (ROLL_UP_BASE, BONUS_BASE) or years_of_roll_up(contract, time) > 0


@subroutine
def choose_exact_levels(
    contract: Record,
    now: Record,
    before: Record,
    stage: Record,
    blocks: Records,
    outcome: Record,
    least_mass: float,
) -> None:
    """Those that the last stage had, and a new one where a reset has made the level 1."""
    count, outcome.unit_level = 0, -1
    jumps = now.second == ROLL_UP_BASE or (now.second == BALANCE and contract.has_term)
    if (jumps or (stage.ridge and not stage.pro_rata)) and outcome.unit > least_mass:
        count, outcome.unit_level = 1, 0
    for level in range(before.levels):
        block = blocks[before.first_block + level]
        block.image_level = -1
        is_exact = level < before.exact_levels or before.keeps_levels
        wanted = is_exact and now.second and not (before.pro_rata or stage.pro_rata)
        is_unit = outcome.unit_level >= 0 and abs(block.image - 1) <= SAME_LEVEL
        if wanted and not is_unit and block.image_mass > least_mass and count < MOST_EXACT_LEVELS:
            block.image_level, count = count, count + 1
    stage.levels, stage.exact_levels, stage.keeps_levels = count, count, False


@subroutine
def add_even_levels(
    contract: Record, now: Record, stage: Record, low: float, high: float, wanted: float
) -> None:
    """Cover the coordinates from `low` to `high`, about as closely as is `wanted`."""
    rolled = contract.roll_up_force * years_of_roll_up(contract, stage.start)
    if now.second == ROLL_UP_BASE:  # one that can never reach the base is as good as none
        low, high = max(low, -rolled), max(high, -rolled)
    if now.second == BALANCE and contract.has_term:
        wanted = min(
            wanted, max(contract.withdrawal_rate, _FINEST_TERM) / math.sqrt(now.refinement)
        )
    most = min(
        _USUAL_LEVELS * (3 if now.sizes > 1 else 1) * max(now.refinement, 1.0), MOST_LEVELS - 8
    )
    wanted = max(wanted, (high - low) / most)
    # Levels that keep their places need no interpolation.
    spacing = now.level_spacing if wanted / 1.5 < now.level_spacing < wanted * 1.15 else wanted
    has_jumps = now.second == BALANCE and contract.has_term and contract.withdrawal_years > 0
    if has_jumps and now.level_spacing * most > high - low:  # across which none would be good
        spacing = now.level_spacing
    # A band that is narrow beside the jumps gets close levels of its own, which then stay exact.
    stage.keeps_levels = has_jumps and now.level_spacing == 0 and high - low < _NARROW * wanted
    if stage.keeps_levels:
        spacing = max(high - low, 1e-6) / (2 * _NARROW)
    offset = stage.level_offset
    steady = (now.second == DEATH_BASE and not stage.pro_rata) or now.second == BONUS_BASE
    if now.second == ROLL_UP_BASE and high > low:
        anchor = -rolled
    elif has_jumps:
        # The value jumps wherever the balance lasts for one more withdrawal: stay between jumps.
        each = contract.withdrawal_rate * contract.withdrawal_years
        growth = math.exp(rolled) if contract.withdrawals_from > stage.start else 1.0
        ratio = spacing / (each * growth)
        ratio = math.floor(ratio + 0.3) if ratio > 0.7 else 1 / math.ceil(1 / ratio - 0.3)
        spacing = ratio * each * growth
        anchor = min(ratio, 1.0) * each * growth / 2 - (growth - 1) * contract.balance_steps_up
        if contract.months_apart[_WITHDRAWALS]:
            anchor -= each * _dates_passed(contract, _WITHDRAWALS, stage.start)
    elif steady and high - low > 3 * spacing:
        anchor = (1 + offset) * math.log(offset) if offset > 0 else 0.0
    else:
        width = (high - low) / wanted
        count = max(math.ceil(width) + 1, 4) if width > 1 / 3 else 3 if width > 1 / 30 else 2
        count = count if width > 1e-5 else 1
        stage.level_first, stage.level_spacing = low, max((high - low) / max(count - 1, 1), 1e-300)
        stage.levels += count
        return
    first, last = math.floor((low - anchor) / spacing), math.ceil((high - anchor) / spacing)
    first -= (4 - min(last - first + 1, 4)) // 2
    if offset == _LINEAR:
        first = max(first, math.floor(-anchor / spacing) + 1)
    elif offset > 0 or now.second == ROLL_UP_BASE:  # the anchor is the lowest that there can be
        first = max(first, 0)
    stage.level_first, stage.level_spacing = anchor + first * spacing, spacing
    stage.levels += max(last - first + 1, 4)
    now.level_spacing = spacing * (not stage.keeps_levels)
