"""A stage's end: the date's events at each of its `points`, which the next stage starts from."""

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
    ROLL_UP_BASE,
)
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.lanes import (
    LANES,
    Lanes,
    absolute,
    get,
    if_above,
    lane,
    larger,
    put,
    repeat,
    smaller,
    total,
)
from valuation.numerics.pointers import Numbers, floats, integers
from valuation.pricers.lognormal.lattice.frames import state_of
from valuation.pricers.lognormal.lattice.guarantee import add_by_guarantee, guarantee_at
from valuation.pricers.lognormal.lattice.layout import (
    CARRIED,
    CASH,
    LEVEL,
    MASS,
    QUADRATURE,
    SUMS,
    TARGET,
    block_at,
    frame_at,
)
from valuation.pricers.lognormal.lattice.periods import alive
from valuation.pricers.lognormal.lattice.points import place_points

SAME_LEVEL = 1e-10  # relative
LONG_EMPTY = -1e9  # an account
# Masses, in multiples of the least that matters, by which the lowest and highest accounts are kept.
TIERS = (1.0, 1e2, 1e4)
_NUDGE = 1e-9  # of a guarantee, for the claims' derivative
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
    place_points(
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
            if second == DEATH_BASE
            else after[3]
            if second == BALANCE
            else after[4]
            if second == ROLL_UP_BASE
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
