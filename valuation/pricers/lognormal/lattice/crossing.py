"""A stage's end: the date's events at every node, as weighted points for the next stage.

The events have kinks and jumps, which a sum over nodes would miss by where they fall. So each gets
eight more points, whose weights make the sum an integral: see `quadrature.probe_weights`.
"""

import math

from valuation.contracts import events
from valuation.contracts.events import State
from valuation.contracts.records import (
    BALANCE,
    BASE_FEE,
    DEATH_BASE,
    DEATH_RATCHET,
    EXERCISE,
    MATURITY,
    RATCHET,
    RENEWAL,
)
from valuation.numerics.arrays import Floats, Record
from valuation.numerics.compiled import subroutine
from valuation.numerics.elementary import log, small_exp
from valuation.numerics.lanes import (
    LANES,
    Lanes,
    absolute,
    get,
    if_above,
    lane,
    lanes_of,
    larger,
    put,
    repeat,
    smaller,
    total,
)
from valuation.pricers.lognormal.lattice.layout import (
    CARRIED,
    CASH,
    LEVEL,
    LOGS,
    MASS,
    NEAR,
    POINT_ROWS,
    QUADRATURE,
    SOURCE,
    TARGET,
)
from valuation.pricers.lognormal.lattice.periods import state_of
from valuation.pricers.lognormal.lattice.quadrature import BELOW, PROBES, probe_weights, read
from valuation.pricers.lognormal.lattice.smoothing import INDEX

SAME_LEVEL = 1e-10  # relative
_SAME_POINT, _PROBES_APART = 4e-3, 0.125  # nodes
LONG_EMPTY = -1e9  # an account
_NO_MASS = 1e-9
_NUDGE = 1e-9  # of a guarantee, for the claims' derivative


@subroutine
def makes_ridge(contract: Record, second: int, happens: int) -> bool:
    """Whether the date raises the second state to an account that may be below the base."""
    if second == BALANCE:
        return bool(happens & RATCHET and contract.balance_steps_up)
    follows = happens & (RATCHET | RENEWAL) and contract.death_follows_base
    return bool(second == DEATH_BASE and (happens & DEATH_RATCHET or follows))


@subroutine
def room_for(stage: Record) -> int:
    """Cells in each row of a block: the regular points, the probes, and a vector for the image."""
    return (stage.nodes + LANES * (stage.fineness > 1)) * stage.fineness + LANES * (LANES + 1)


@subroutine
def _place_regular(cells: Floats, stage: Record, frame: Record, block: Record) -> None:
    """Each point's mass, its Y in TARGET and, under pro rata, its share of the level in LEVEL."""
    at, stride, fineness = block.start, block.stride, stage.fineness
    block.count = block.end = stride - LANES * (LANES + 1)
    for point in range(0, block.count, LANES):
        put(cells, at + QUADRATURE * stride + point, repeat(1 / fineness))
        if fineness == 1:
            put(cells, at + MASS * stride + point, get(cells, frame.mass + point))
            put(cells, at + TARGET * stride + point, get(cells, stage.y + point))
            if stage.pro_rata:
                put(cells, at + LEVEL * stride + point, get(cells, frame.cut + point))
    for point in range(block.count * (fineness > 1)):
        position = point / fineness - LANES // 2
        cells[at + TARGET * stride + point] = math.exp(stage.log_first + position * stage.spacing)
        _place(cells, stage, frame, block, point, position, position)


@subroutine
def _place(
    cells: Floats,
    stage: Record,
    frame: Record,
    block: Record,
    point: int,
    position: float,
    near: float,
) -> None:
    at, stride = block.start + point, block.stride
    cells[at + SOURCE * stride], cells[at + MASS * stride] = (
        position,
        read(cells, frame.mass, position, near),
    )
    cells[at + NEAR * stride] = near
    if stage.pro_rata:
        inside = min(max(near, BELOW), stage.nodes - BELOW - 1.0)
        cells[at + LEVEL * stride] = read(cells, frame.cut, position + inside - near, inside)


@subroutine
def _place_probes(
    cells: Floats, stage: Record, frame: Record, block: Record, turns: Lanes, base_in_y: float
) -> None:
    """`turns` holds each turning point's Y, or 0."""
    put(cells, LOGS, (log(larger(turns, 1e-300)) - stage.log_first) * (1 / stage.spacing))
    stride, fineness, block.boundary = block.stride, stage.fineness, 0
    for turn in range(LANES - 1, -1, -1):
        position, apart = cells[LOGS + turn], _PROBES_APART / fineness
        if not BELOW < position < stage.nodes - BELOW - 1:
            continue
        for other in range(LANES):
            gap = abs(cells[LOGS + other] - position)
            if gap >= _SAME_POINT / fineness:
                apart = min(apart, gap / 4.5)
            elif other > turn:
                apart = 0.0
        mass = read(cells, frame.mass, position, position)
        if apart == 0 or abs(mass) < _NO_MASS:
            continue
        at, offsets = block.start + block.end, lanes_of(PROBES) * apart
        put(cells, at + TARGET * stride, lane(turns, turn) * small_exp(offsets * stage.spacing))
        weights = probe_weights(position * fineness, apart * fineness) * (1 / fineness)
        put(cells, at + QUADRATURE * stride, weights)
        put(cells, at + CARRIED * stride, repeat(1.0 * (turn not in events.ONLY_IN_CASH)))
        for probe in range(LANES):
            _place(
                cells,
                stage,
                frame,
                block,
                block.end + probe,
                position + PROBES[probe] * apart,
                position,
            )
        if turn == events.PROMISE:
            move = base_in_y / (lane(turns, turn) * stage.spacing)
            block.boundary, block.boundary_mass = block.end, move * mass
        block.end += LANES


@subroutine
def _turning_points(
    contract: Record,
    cells: Floats,
    stage: Record,
    frame: Record,
    state: State,
    happens: int,
    guaranteed: float,
    roll_up_left: float,
    growth: float,
) -> Lanes:
    """In Y, and 0 in the lanes that have none."""
    if stage.pro_rata and happens & DEATH_RATCHET:  # the account that equals its own death base
        death_base = state[2]
        for _ in range(4):
            node = (
                math.log(death_base / growth + frame.zero + 1e-300) - stage.log_first
            ) / stage.spacing
            inside = min(max(node, BELOW), stage.nodes - BELOW - 1.0)
            death_base = state[2] * read(cells, frame.cut, inside, inside)
        state = state[0], state[1], death_base, state[3], state[4], state[5]
    accounts = events.turning_points(contract, happens, state, guaranteed, roll_up_left)
    return if_above(0.0, accounts, 0.0, accounts * (1 / growth) + frame.zero)


@subroutine
def cross_level(
    contract: Record,
    cells: Floats,
    now: Record,
    stage: Record,
    frame: Record,
    shared: Record,
    block: Record,
    outcome: Record,
    happens: int,
    guaranteed: float,
    fee_years: float,
    weight: float,
) -> None:
    """Fill one level's block and add to the outcome. `shared` is the frame that it follows.

    `fee_years` of a continuous fee on the greater of account and base are taken, as far as they
    exceed the frame's. `weight` is survival × discount.
    """
    _, base, death_base, balance, rolled, bonus = state_of(frame)
    if stage.one_frame:
        _, base, death_base, balance, _, _ = state_of(shared)
        death_base *= frame.level
    frame.zero, frame.cut, growth = shared.zero, shared.cut, now.growth * shared.kept
    state = 0.0, base, death_base, balance, rolled, bonus
    block.start, block.stride = now.top, room_for(stage)
    now.top += POINT_ROWS * block.stride
    _place_regular(cells, stage, frame, block)
    turns = _turning_points(
        contract, cells, stage, frame, state, happens, guaranteed, now.roll_up_left, growth
    )
    if fee_years > 0:
        turns = if_above(lanes_of(INDEX), 0.0, 0.0, base / growth + frame.zero)
    _place_probes(cells, stage, frame, block, turns, base / growth)

    at, stride = block.start, block.stride
    put(cells, at + TARGET * stride + block.end, repeat(frame.zero - 1 / growth))  # for the image
    for row in (MASS, QUADRATURE, LEVEL):
        put(cells, at + row * stride + block.end, repeat(0.0))
    claims = fees = base_fees = nudged = exposure = funded = accounts = repeat(0.0)
    at_risk = reset = unit = kept = repeat(0.0)
    share = events.base_fee_share(contract) if happens & BASE_FEE else 0.0
    raises_level = makes_ridge(contract, now.second, happens)
    lowest = cells[stage.y + 1] * (1 - stage.spacing / 2)
    for point in range(block.end, -1, -LANES):
        cell = at + point
        account = growth * (get(cells, cell + TARGET * stride) - frame.zero)
        cut = get(cells, cell + LEVEL * stride) if stage.pro_rata else repeat(1.0)
        opening = (
            account,
            repeat(base),
            death_base * cut,
            repeat(balance),
            repeat(rolled),
            repeat(bonus),
        )
        excess = events.fee_due(contract, opening, fee_years)
        excess -= events.fee_due(contract, events.with_account(opening, repeat(0.0)), fee_years)
        opening = events.with_account(opening, account - excess)
        mass = get(cells, cell + MASS * stride) * get(cells, cell + QUADRATURE * stride)
        nudge = _NUDGE if contract.pays_income and happens & (EXERCISE | MATURITY) else 0.0
        while True:  # once more with a larger guarantee, where that moves with interest rates
            after, claim, fee, lasts = events.on_date(
                contract, happens, opening, guaranteed + nudge
            )
            nudged += mass * claim * (1.0 if nudge else -1.0)
            if nudge == 0:
                break
            nudge = 0.0
        per_base = 1.0 / after[1]
        closing, level = after[0] * per_base, after[now.second] * per_base
        if point < block.count:  # the lowest node holds those that are long empty
            sunk = if_above(get(cells, cell + TARGET * stride), lowest, closing, LONG_EMPTY)
            closing = if_above(closing, 0.0, closing, sunk)
        carried = lasts if now.counting else lasts * after[1]
        if block.count <= point < block.end:
            carried *= get(cells, cell + CARRIED * stride)
        claims, fees = claims + mass * claim, fees + mass * (fee + excess)
        base_fees += mass * share * larger(account, 0.0)
        put(cells, cell + CASH * stride, weight * (claim - fee - excess))
        put(cells, cell + CARRIED * stride, carried)
        put(cells, cell + TARGET * stride, closing)
        put(cells, cell + LEVEL * stride, level)
        put(cells, cell + MASS * stride, mass * carried)
        if point == block.end:
            block.image = lane(level, 0)
            outcome.death_benefit_base = lane(after[2] * per_base, 0)
            outcome.withdrawal_balance = lane(after[3] * per_base, 0)
            outcome.roll_up_base = lane(after[4] * per_base, 0)
            outcome.bonus_base = lane(after[5] * per_base, 0)
            outcome.offset = (growth * frame.zero - 1) * lane(per_base, 0) - lane(closing, 0)
        elif point < block.count:
            mass = absolute(mass * carried)
            size = larger(larger(0.3 * closing, now.guaranteed), 1.0)
            size = mass * (larger(size, after[2] * per_base) if contract.pays_death else size)
            exposure, at_risk = exposure + size, at_risk + if_above(closing, 0.0, size, 0.0)
            funded += if_above(closing, 0.0, mass, 0.0)
            accounts += mass * smaller(larger(closing, 0.0), 1.0)
            top = repeat(1.0 if happens & (RATCHET | RENEWAL) else math.inf)
            top = smaller(top, level) if raises_level else top
            reset += if_above(closing, top * (1 - SAME_LEVEL), mass, 0.0)
            unit += if_above(SAME_LEVEL, absolute(level - 1.0), mass, 0.0)
            kept += if_above(absolute(level - block.image), SAME_LEVEL * block.image, 0.0, mass)
    block.image_mass = total(kept)
    outcome.claims += total(claims)
    outcome.fees += total(fees)
    outcome.base_fees += total(base_fees)
    outcome.by_guarantee += total(nudged) / _NUDGE
    outcome.exposure += total(exposure)
    outcome.at_risk += total(at_risk)
    outcome.funded += total(funded)
    outcome.accounts += total(accounts)
    outcome.reset += total(reset)
    outcome.unit += total(unit)
