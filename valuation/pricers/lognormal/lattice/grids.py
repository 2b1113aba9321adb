"""Each stage's grid: the last one's nodes where they will still do, and otherwise new ones."""

import math

from valuation.contracts.events import State
from valuation.contracts.records import (
    BONUS_BASE,
    DEATH_BASE,
    DOLLAR_FOR_DOLLAR,
    ON_ACCOUNT,
    ROLL_UP_BASE,
)
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.elementary import small_exp
from valuation.numerics.lanes import LANES, get, greatest, if_above, lanes_of, least, put, repeat
from valuation.numerics.pointers import floats
from valuation.pricers.lognormal.lattice.crossing import HIGHEST, LOWEST, TIERS
from valuation.pricers.lognormal.lattice.diffusion import pad
from valuation.pricers.lognormal.lattice.frames import set_state
from valuation.pricers.lognormal.lattice.layout import MOST_NODES, PAD, frame_at
from valuation.pricers.lognormal.lattice.levels import even_level, share_at_middle
from valuation.pricers.lognormal.lattice.quadrature import BELOW
from valuation.pricers.lognormal.lattice.resolution import largest_jump
from valuation.pricers.lognormal.lattice.smoothing import INDEX, REACH

STABLE_RATIO = 1.25  # of a step's variance to h²: see `diffusion`
_FINEST_SPACING, _COARSEST_SPACING = 1e-5, 0.25
_LINEAR_FROM = 300.0  # times the base: an account whose value is in proportion to it
_LEAST_SHIFT = 0.2  # of the usual
_ROUGH_JUMP = 0.5  # in the force of lapse
_BELOW_EMPTY = BELOW + REACH - 0.5  # nodes; the lowest one that takes mass must be clear of ruin
# The last grid is kept while its spacing, and its shift, are within these ratios of the ideal.
_KEPT_SPACING, _KEPT_SHIFT = (0.72, 1.12), (0.5, 2.5)
# Deviations by which each tier of mass can diffuse before what is left of it does not matter.
_REACHES = tuple(math.sqrt(2 * math.log(3 * tier)) for tier in TIERS)


@subroutine
def window(work: Record, stage: Record) -> tuple[float, float]:
    """The accounts that the points of the last stage's end can reach in this one."""
    cells, low, high, deviation = floats(work.cells), math.inf, -math.inf, math.sqrt(stage.variance)
    for tier in range(len(TIERS)):
        lowest, highest = (
            least(get(cells, LOWEST + tier * LANES)),
            greatest(get(cells, HIGHEST + tier * LANES)),
        )
        reach = math.exp(_REACHES[tier] * deviation)
        low, high = min(low, lowest, lowest / reach), max(high, highest, highest * reach)
    if work.moments:  # ripples would be magnified by ever larger accounts
        high = min(high, _LINEAR_FROM * max(low, work.guaranteed, 1.0))
    return (low, high) if low <= high else (work.account, work.account)


@inlined
def _spacing(
    contract: Record,
    work: Record,
    low: float,
    high: float,
    shift: float,
    usual: float,
    gathered: float,
) -> float:
    """For steps of the `usual` variance, or of up to the `gathered` where fewer nodes will do."""
    rules = work.rules
    top, middle = high / (high + shift), work.account / (work.account + shift)
    scale = max(middle * middle / rules.step_ratio, top * top / STABLE_RATIO)
    width = math.log((high + shift) / (max(low, 0.0) + shift))
    rough = contract.withdraws or work.reset or largest_jump(contract, work, 0.0) > _ROUGH_JUMP
    enough = rules.enough_rough_nodes if rough or work.sizes > 1 else rules.enough_nodes
    enough *= math.sqrt(work.refinement * math.sqrt(min(work.exposure, 1.0)))
    coarser = min(width / (enough * (4 if work.sizes > 1 else 1)), math.sqrt(scale * gathered))
    spacing = min(max(math.sqrt(scale * usual), coarser), _COARSEST_SPACING)
    return max(spacing, width / (MOST_NODES - 4 * LANES), _FINEST_SPACING)


@subroutine
def fit_grid(
    contract: Record,
    work: Record,
    before: Record,
    stage: Record,
    low: float,
    high: float,
    usual: float,
    gathered: float,
) -> None:
    """Cover accounts from `low` to `high`. The first stage is its own `before`."""
    rules, outcome = work.rules, work.outcome
    stage.all_empty = high <= 0
    if stage.all_empty:
        low, high, work.account = -1.0, 0.0, 1.0
    has_fixed_fee = contract.rider_fee * (contract.fee_on != ON_ACCOUNT) + contract.death_fee > 0
    rate = contract.withdrawal_rate * stage.withdrawing
    drawn = (rate + contract.rider_fee) * (stage.stop - stage.start)
    ideal = max(
        rules.shift * work.account,
        rules.shift_withdrawals * rate * max(contract.withdrawal_years, 1 / 12),
    )
    if stage.withdrawing and work.lapse.first > 0:  # the density jumps at ruin, where lapse ends
        jump = stage.peak_noise * contract.withdrawal_years * work.exposure * work.refinement
        ideal *= min(max(rules.ruin_error / (jump + 1e-300), _LEAST_SHIFT), 1.0)
    shifts = low <= 0 or ((has_fixed_fee or stage.withdrawing) and low - drawn < work.account / 4)
    shift = outcome.offset if outcome.offset > 1e-12 else 0.0
    stage.same_grid = stage.start > 0 and outcome.scale > 0 and not stage.all_empty
    stage.same_grid &= ideal * _KEPT_SHIFT[0] * shifts <= shift <= ideal * _KEPT_SHIFT[1]
    if stage.same_grid:
        ratio = before.spacing / _spacing(contract, work, low, high, shift, usual, gathered)
        stage.same_grid = (
            _KEPT_SPACING[0] < ratio < _KEPT_SPACING[1] and before.nodes < MOST_NODES / 2
        )
    if not stage.same_grid:
        shift = ideal * shifts
    spacing = (
        before.spacing
        if stage.same_grid
        else _spacing(contract, work, low, high, shift, usual, gathered)
    )
    log_low = math.log(max(low + shift, shift / 2)) - 2 * spacing
    if low <= 0:
        log_low = max(log_low - (BELOW - 2) * spacing, math.log(shift) - _BELOW_EMPTY * spacing)
    if stage.same_grid:
        log_first = before.log_first + math.log(outcome.scale)
        stage.moved = math.floor((log_low - log_first) / spacing + 0.3)
        log_low = log_first + stage.moved * spacing
    needed = (math.log(high + shift) - log_low) / spacing + 2.5
    stage.nodes = min(LANES * max(math.ceil(needed / LANES), 2), MOST_NODES)
    spare = int((stage.nodes - needed) / 2) * (low > 0)
    stage.log_first, stage.moved = log_low - spare * spacing, stage.moved - spare
    stage.shift, stage.spacing, stage.stride = shift, spacing, stage.nodes + PAD
    top = 1 - shift * math.exp(-stage.log_first - (stage.nodes - 3) * spacing) if shift > 0 else 1.0
    stable = 1.04 * STABLE_RATIO * spacing * spacing / (stage.peak_noise * top * top + 1e-300)
    if work.moments:  # the leapfrog's fastest wave must cross less than a node
        stable = min(
            stable,
            spacing / (2 * math.sqrt(work.moments) * stage.rate_deviation * max(top, 0.0) + 1e-300),
        )
    stage.longest_period = min(stage.longest_period, stable)


@inlined
def take_row(work: Record, stage: Record) -> int:
    """A row of zeros."""
    row, cells = work.top, floats(work.cells)
    work.top += stage.stride
    for node in range(row, row + stage.stride, LANES):
        put(cells, node, repeat(0.0))
    return row


@inlined
def _write_nodes(work: Record, stage: Record) -> None:
    cells, nodes, stride = floats(work.cells), stage.nodes, stage.stride
    pad(cells, work.top)
    stage.y, stage.inverse_y, stage.inner = (
        work.top + PAD,
        work.top + PAD + stride,
        work.top + PAD + 2 * stride,
    )
    work.top += PAD + 3 * stride
    ratio = small_exp(stage.spacing / 4)
    ratio = (ratio * ratio) * (ratio * ratio)
    square, fourth = ratio * ratio, (ratio * ratio) * (ratio * ratio)
    powers = (
        1.0,
        ratio,
        square,
        square * ratio,
        fourth,
        fourth * ratio,
        fourth * square,
        fourth * square * ratio,
    )
    y = lanes_of(powers) * math.exp(stage.log_first)
    for node in range(0, nodes, LANES):
        index = lanes_of(INDEX) + float(node)
        put(cells, stage.y + node, y)
        put(cells, stage.inverse_y + node, 1.0 / y)
        put(
            cells,
            stage.inner + node,
            if_above(index, 1.0, if_above(index, nodes - 3.0, 0.0, 1.0), 0.0),
        )
        y *= fourth * fourth
    pad(cells, stage.y + nodes)
    pad(cells, stage.inner + nodes)


@subroutine
def open_stage(contract: Record, work: Record, stage: Record, state: State) -> None:
    """Write the grid's rows, and each level's frame with no mass yet.

    `state` has the amounts that all levels share, and the exact levels' frames have their `level`.
    """
    _write_nodes(work, stage)
    cells, second = floats(work.cells), work.second
    if second == DEATH_BASE:  # which then only scales the death benefit
        adds = contract.simple and contract.death_follows_base
        stage.one_frame = not (
            contract.death_fee or contract.death_cut == DOLLAR_FOR_DOLLAR or adds
        )
    else:  # these two act only on dates that end a stage
        dated = second in (ROLL_UP_BASE, BONUS_BASE) and stage.start >= contract.roll_up_until
        stage.one_frame = dated or not second
    scales = second == DEATH_BASE and stage.one_frame
    for level in range(stage.levels):
        frame = frame_at(work.frames, level)
        own = (
            frame.level
            if level < stage.exact_levels
            else even_level(stage, level - stage.exact_levels)
        )
        frame.level, own = (own, 1.0) if scales else (1.0, own)
        death_base, balance = own if second == 2 else state[2], own if second == 3 else state[3]
        rolled, bonus = own if second == 4 else state[4], own if second == 5 else state[5]
        set_state(frame, (0.0, 1.0, death_base, balance, rolled, bonus))
        frame.zero = frame.late_zero = stage.shift
        frame.kept, frame.lasts, frame.mass = 1.0, 1.0, take_row(work, stage)
    for level in range((1 if stage.one_frame else stage.levels) * stage.pro_rata):
        row = frame_at(work.frames, level).cut = take_row(work, stage)
        for node in range(0, stage.nodes, LANES):
            account = get(cells, stage.y + node) - stage.shift
            put(cells, row + node, 1.0 / share_at_middle(account, stage.withdrawn))
    work.widest = max(work.widest, (stage.levels + 1) * stage.stride)
