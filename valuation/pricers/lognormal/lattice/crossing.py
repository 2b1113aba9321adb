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
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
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
    least,
    put,
    repeat,
    smaller,
    total,
)
from valuation.numerics.pointers import Numbers, floats, integers
from valuation.pricers.lognormal.lattice.frames import state_of
from valuation.pricers.lognormal.lattice.layout import (
    CARRIED,
    CASH,
    LEVEL,
    LOGS,
    MASS,
    POINT_ROWS,
    QUADRATURE,
    SOURCE,
    SUMS,
    TARGET,
    block_at,
    frame_at,
)
from valuation.pricers.lognormal.lattice.periods import alive
from valuation.pricers.lognormal.lattice.quadrature import (
    BELOW,
    PROBES,
    filtered,
    probe_weights,
    read,
    taylor_stencil,
    weights_at,
)
from valuation.pricers.lognormal.lattice.short_rate import standard_node
from valuation.pricers.lognormal.lattice.smoothing import INDEX

SAME_LEVEL = 1e-10  # relative
LONG_EMPTY = -1e9  # an account
# Masses, in multiples of the least that matters, by which the lowest and highest accounts are kept.
TIERS = (1.0, 1e2, 1e4)
_SAME_POINT, _PROBES_APART = 4e-3, 0.125  # nodes
_SPARE = LANES * (LANES + 1)  # points: the probes, and a vector for the image
_NUDGE = 1e-9  # of a guarantee, for the claims' derivative
_ORDER = (7, 5, 4, 3, 2, *events.ONLY_IN_CASH)  # of the turning points; the first wins a tie
_CLAIMS, _FEES, _BASE_FEES, _EXPOSURE, _AT_RISK, _FUNDED, _ACCOUNTS, _RESET, _UNIT, LOWEST = range(
    SUMS, SUMS + 10 * LANES, LANES
)
HIGHEST = LOWEST + len(TIERS) * LANES


@inlined
def makes_ridge(contract: Record, second: int, happens: int) -> bool:
    """Whether the date raises the second state to an account that may be below the base."""
    if second == BALANCE:
        return bool(happens & RATCHET and contract.balance_steps_up)
    follows = happens & (RATCHET | RENEWAL) and contract.death_follows_base
    return bool(second == DEATH_BASE and (happens & DEATH_RATCHET or follows))


@inlined
def guarantee_at(work: Record, stage: Record, level: int) -> float:
    """What a unit of base is worth on the stage's last date: a polynomial in the short rate."""
    powers, value = floats(work.guarantees + 8 * work.powers * stage.guarantee), 0.0
    for power in range(work.powers - 1, -1, -1):
        value = value * (standard_node(work, level) if work.moments else 0.0) + powers[power]
    return value


@inlined
def add_by_guarantee(work: Record, stage: Record, level: int, change: float) -> None:
    """The transpose of `guarantee_at`."""
    for power in range(work.powers):
        floats(work.by_guarantee)[work.powers * stage.guarantee + power] += change
        change *= standard_node(work, level) if work.moments else 0.0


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
            < work.outcome.least_mass / 8
        ):
            continue
        gaps = absolute(positions - position) * float(fineness)
        if least(absolute(done - position)) * fineness < _SAME_POINT:
            continue
        done = if_above(gaps, 0.0, done, positions)
        apart = min(least(if_above(_SAME_POINT, gaps, 1.0, gaps)) / 4.5, _PROBES_APART)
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
def _place_points(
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
        for _ in range(
            4 if stage.pro_rata and happens & DEATH_RATCHET else 0
        ):  # where it equals the account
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
    put(
        cells, at + TARGET * stride, shared.zero - (lanes_of(INDEX) + 1.0) * (1 / growth)
    )  # the image
    for row in (MASS, QUADRATURE, LEVEL):
        put(cells, at + row * stride, repeat(0.0))


@inlined
def _add(cells: Numbers, at: int, more: Lanes) -> None:
    put(cells, at, get(cells, at) + more)


@inlined
def _measure(cells: Numbers, account: Lanes, mass: Lanes, size: Lanes, least_mass: float) -> None:
    """Add regular points to what the next stage is planned on."""
    funded = if_above(account, 0.0, mass, 0.0)
    _add(cells, _EXPOSURE, mass * size)
    _add(cells, _AT_RISK, funded * size)
    _add(cells, _FUNDED, funded)
    _add(cells, _ACCOUNTS, funded * smaller(account, 1.0))
    mass *= larger(account, 1.0)
    for tier in range(len(TIERS)):
        low, high = get(cells, LOWEST + tier * LANES), get(cells, HIGHEST + tier * LANES)
        put(
            cells,
            LOWEST + tier * LANES,
            if_above(mass, least_mass * TIERS[tier], smaller(low, account), low),
        )
        put(
            cells,
            HIGHEST + tier * LANES,
            if_above(mass, least_mass * TIERS[tier], larger(high, account), high),
        )


@inlined
def _keep_image(
    outcome: Record, after: State, per_base: Lanes, zero_in_account: float, growth: float
) -> None:
    """From the empty accounts -1 and -2, which nothing resets."""
    outcome.death_benefit_base, outcome.withdrawal_balance = (
        lane(after[2] * per_base, 0),
        lane(after[3] * per_base, 0),
    )
    outcome.roll_up_base, outcome.bonus_base = (
        lane(after[4] * per_base, 0),
        lane(after[5] * per_base, 0),
    )
    closing = after[0] * per_base
    slope = lane(closing, 0) - lane(closing, 1)
    outcome.scale, outcome.offset = slope * growth, slope * (zero_in_account - 1) - lane(closing, 0)


@subroutine
def _cross_level(contract: Record, work: Record, stage: Record, level: int, block: Record) -> None:
    """Fill one level's block, and add to the sums."""
    cells, frame, second = floats(work.cells), frame_at(work.frames, level), work.second
    shared = frame_at(work.frames, 0) if stage.one_frame else frame
    _, base, death_base, balance, _, _ = state_of(shared)
    death_base, growth, zero = death_base * frame.level, work.growth * shared.kept, shared.zero
    rolled, bonus = frame.roll_up_base, frame.bonus_base
    _place_points(
        contract, work, stage, level, block, (0.0, base, death_base, balance, rolled, bonus), growth
    )

    happens = integers(work.events)[stage.date] if stage.date >= 0 else 0
    fee_years = floats(work.fee_years)[stage.date] if stage.date >= 0 else 0.0
    guaranteed, weight = guarantee_at(work, stage, level), alive(work) * work.discount
    share = events.base_fee_share(contract) if happens & BASE_FEE else 0.0
    nudges = contract.pays_income and work.greeks and happens & (EXERCISE | MATURITY)
    reset_at, ridge = (
        1.0 if happens & (RATCHET | RENEWAL) else math.inf,
        makes_ridge(contract, second, happens),
    )
    lowest, stride, image = cells[stage.y + 1] * (1 - stage.spacing / 2), block.stride, 0.0
    nudged = kept = repeat(0.0)
    for point in range(block.last, -1, -LANES):
        cell = block.start + point
        y, cut = (
            get(cells, cell + TARGET * stride),
            get(cells, cell + LEVEL * stride) if stage.pro_rata else repeat(1.0),
        )
        account, excess = growth * (y - zero), repeat(0.0)
        opening = (
            account,
            repeat(base),
            death_base * cut,
            repeat(balance),
            repeat(rolled),
            repeat(bonus),
        )
        if fee_years > 0:  # of a continuous fee, beyond the frame's on the base
            excess = events.fee_due(contract, opening, fee_years)
            excess -= events.fee_due(contract, events.with_account(opening, repeat(0.0)), fee_years)
            opening = events.with_account(opening, account - excess)
        mass = get(cells, cell + MASS * stride) * get(cells, cell + QUADRATURE * stride)
        nudge = _NUDGE if nudges else 0.0
        while True:  # once more with a larger guarantee, where that moves with interest rates
            after, claim, fee, lasts = events.on_date(
                contract, happens, opening, guaranteed + nudge
            )
            nudged += mass * claim * (1.0 if nudge else -1.0)
            if nudge == 0:
                break
            nudge = 0.0
        per_base, carried = 1.0 / after[1], lasts if work.counting else lasts * after[1]
        closing = after[0] * per_base
        own = (
            after[2]
            if second == 2
            else after[3]
            if second == 3
            else after[4]
            if second == 4
            else after[5]
        )
        own *= per_base
        if point == block.last:
            block.image = image = lane(own, 0)
            if level <= stage.exact_levels or work.outcome.scale == 0:  # an even level's, if any
                _keep_image(work.outcome, after, per_base, growth * zero, growth)
            continue
        _add(cells, _CLAIMS, mass * claim)
        _add(cells, _FEES, mass * (fee + excess))
        _add(cells, _BASE_FEES, mass * share * larger(account, 0.0))
        put(cells, cell + CASH * stride, weight * (claim - fee - excess))
        if point < block.count:  # the lowest node holds those that are long empty
            closing = if_above(closing, 0.0, closing, if_above(y, lowest, closing, LONG_EMPTY))
            held, size = absolute(mass * carried), larger(0.3 * closing, max(work.guaranteed, 1.0))
            size = larger(size, after[2] * per_base) if contract.pays_death else size
            _measure(cells, closing, held, size, work.outcome.least_mass)
            top = smaller(own, reset_at) if ridge else repeat(reset_at)
            _add(cells, _RESET, if_above(closing, top * (1 - SAME_LEVEL), held, 0.0))
            if second:
                _add(cells, _UNIT, if_above(SAME_LEVEL, absolute(own - 1.0), held, 0.0))
                kept += if_above(absolute(own - image), SAME_LEVEL * image, 0.0, held)
        put(cells, cell + CARRIED * stride, carried)
        put(cells, cell + TARGET * stride, closing)
        put(cells, cell + LEVEL * stride, own)
        put(cells, cell + MASS * stride, mass * carried)
    block.image_mass = total(kept)
    if nudges and stage.fineness == 1:
        add_by_guarantee(work, stage, level, weight * total(nudged) / _NUDGE)


@subroutine
def cross(contract: Record, work: Record, stage: Record) -> None:
    """Evaluate the stage's end at every level, and write the outcome."""
    cells, outcome = floats(work.cells), work.outcome
    for at in range(SUMS, HIGHEST + len(TIERS) * LANES, LANES):
        put(cells, at, repeat(0.0 if at < LOWEST else math.inf if at < HIGHEST else -math.inf))
    outcome.scale = 0.0
    for level in range(stage.levels):
        block = block_at(work.blocks, stage.first_block + level)
        block.count = block.end = block.last = block.boundary = 0
        block.image = block.image_mass = 0.0
        if frame_at(work.frames, level).lasts:
            _cross_level(contract, work, stage, level, block)
    outcome.claims, outcome.fees = total(get(cells, _CLAIMS)), total(get(cells, _FEES))
    outcome.base_fees, outcome.exposure = (
        total(get(cells, _BASE_FEES)),
        total(get(cells, _EXPOSURE)),
    )
    outcome.at_risk, outcome.funded = total(get(cells, _AT_RISK)), total(get(cells, _FUNDED))
    outcome.accounts, outcome.reset = total(get(cells, _ACCOUNTS)), total(get(cells, _RESET))
    outcome.unit = total(get(cells, _UNIT))


@inlined
def room_for(stage: Record) -> int:
    """The cells that `cross` takes."""
    return POINT_ROWS * stage.levels * ((stage.nodes + LANES) * stage.fineness + _SPARE)
