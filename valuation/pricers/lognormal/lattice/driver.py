"""One policy from its first stage to its last and back, and the loop over policies."""

import math

from valuation.contracts import records as r
from valuation.contracts.clock import JUST_BEFORE
from valuation.contracts.dates import SAME_DATE
from valuation.contracts.events import opening_state
from valuation.contracts.timetable import list_dates
from valuation.numerics.arrays import Floats, Ints, Record, Records
from valuation.numerics.compiled import kernel, subroutine
from valuation.numerics.lanes import lanes_of
from valuation.pricers.lognormal.lattice import layout as at
from valuation.pricers.lognormal.lattice.backward import solve_backward
from valuation.pricers.lognormal.lattice.crossing import cross_level, makes_ridge, room_for
from valuation.pricers.lognormal.lattice.flows import book
from valuation.pricers.lognormal.lattice.forward import DEATH_CLAIMS, FEES, LIVING_CLAIMS, run_stage
from valuation.pricers.lognormal.lattice.grids import fit_grid, measure_points, open_stage
from valuation.pricers.lognormal.lattice.layout import Results, Setting, Workspace
from valuation.pricers.lognormal.lattice.levels import (
    add_even_levels,
    choose_exact_levels,
    level_offset,
    still_matters,
    years_of_roll_up,
)
from valuation.pricers.lognormal.lattice.periods import alive, weights_now
from valuation.pricers.lognormal.lattice.quadrature import deposit, read
from valuation.pricers.lognormal.lattice.resolution import (
    first_reach,
    force_of_mortality,
    level_spacing,
    plan_stage,
)
from valuation.pricers.lognormal.lattice.transfer import locate, take_up

_MOST_FINENESS = 16
_LEAST_AT_RISK = 1.0  # of the exposure
_COARSEST_POINTS = 1.3  # nodes of the next stage between two points, before they alias
_RATCHETS = r.RATCHET.bit_length() - 1


@subroutine
def _list_dates(contract: Record, work: Workspace, refinement: float) -> None:
    """The contract's dates, with those that coincide as one.

    A continuous fee on the greater of account and base is not linear in the account, so its excess
    over the fee on the base is taken in the middles of short slices of time.
    """
    times, events, slices, now = work.times, work.events, work.slices, work.progress[0]
    half = len(times) - len(times) // (2 + max(refinement, 1.0))
    count, time, now.dates = list_dates(contract, times[int(half) :], events[int(half) :]), 0.0, 0
    sliced = (
        contract.fee_on == r.ON_GREATER and contract.rider_fee_years == 0 and contract.rider_fee > 0
    )
    for date in range(int(half), int(half) + count):
        gap = times[date] - time
        if gap < 2 * JUST_BEFORE and now.dates:
            events[now.dates - 1] |= events[date]
            continue
        parts = math.ceil(12 * refinement * gap - 1e-6) * sliced
        for part in range(parts):
            times[now.dates], events[now.dates] = time + (part + 0.5) * gap / parts, 0
            slices[now.dates], now.dates = gap / parts, now.dates + 1
        time = max(times[date], JUST_BEFORE)
        times[now.dates], events[now.dates], slices[now.dates] = time, events[date], 0.0
        now.dates += 1


@subroutine
def _set_outlooks(contract: Record, setting: Setting, outlooks: Floats) -> None:
    rolling, piece, outlook = years_of_roll_up(contract, 0.0), len(setting.forwards) - 1, 0.0
    for year in range(int(contract.end), -1, -1):
        while setting.starts[piece] > year:
            piece -= 1
        growth = max(contract.roll_up_force * (year < rolling), contract.death_roll_up_force)
        growth -= setting.forwards[piece]
        if growth > 0 or outlook > 0:
            policy_year = min(int(contract.duration) + year, len(setting.lapse_forces) - 1)
            growth -= (
                setting.lapse_forces[policy_year]
                * setting.lapse[0].bottom
                * (not contract.withdraws)
            )
            outlook = max(
                outlook + growth - force_of_mortality(contract, setting.mortality, year), 0.0
            )
        outlooks[year] = outlook


@subroutine
def _begin(
    contract: Record,
    setting: Setting,
    variances: Floats,
    guarantees: Floats,
    accounts: Floats,
    work: Workspace,
) -> None:
    """Open the first stage, with an equal mass on each of the accounts."""
    now, stage, rules = work.progress[0], work.stages[0], setting.rules[0]
    low = high = accounts[0]
    for account in accounts:
        low, high = min(low, account), max(high, account)
    now.time = now.origin = now.reset = now.paid = now.level_spacing = now.guaranteed = 0.0
    now.first_alive = now.discount = now.spread_discount = now.reset_share = 1.0
    now.second_alive, now.sizes, now.refinement = (
        1.0 * (contract.second_row >= 0),
        len(accounts),
        rules.refinement,
    )
    now.date = now.piece = now.exercises = now.stages = now.steps = now.visits = now.blocks = (
        now.widest
    ) = 0
    now.top, now.account = at.FIRST_FREE, min(max((low + high) / 2, 1e-300), 1.0)
    # A yearly event is large, and ends a stage like any that is not linear in the account.
    now.in_frame = r.BASE_FEE * (contract.base_fee_years < 1) | r.WITHDRAWAL * (
        contract.withdrawal_years < 1
    )
    now.in_frame |= r.RIDER_FEE * (contract.rider_fee_years < 1 and contract.fee_on != r.ON_GREATER)
    for guaranteed in guarantees:
        now.guaranteed = max(now.guaranteed, guaranteed)
    now.guaranteed = max(now.guaranteed, 1.0 * contract.balance_at_maturity)
    _list_dates(contract, work, rules.refinement)
    _set_outlooks(contract, setting, work.outlooks)
    now.mass = (
        1.0
        if now.counting
        else 1 / max(low, 1.0, contract.death_benefit_base * contract.pays_death / 1.5)
    )
    size = max(1.0, 0.3 * low, now.guaranteed, contract.death_benefit_base * contract.pays_death)
    now.exposure = now.mass * size * math.exp(work.outlooks[0])
    now.first_reach = first_reach(contract, setting, variances[0], low, high)

    period, gathered = plan_stage(contract, setting, variances, work, stage)
    reach = math.exp(
        math.sqrt(-2 * math.log(rules.node_tail / rules.refinement**2) * stage.variance)
    )
    fit_grid(
        contract,
        rules,
        now,
        stage,
        low / reach if low > 0 else -1.0,
        high * reach,
        period,
        gathered,
    )
    position = _position(stage, low)
    if low == high:  # on a node, so that its derivatives need no interpolation
        stage.log_first += (position - int(position + 0.5)) * stage.spacing
    now.account_node, stage.levels, stage.exact_levels, stage.withdrawn = (
        int(position + 0.5),
        1,
        1,
        0.0,
    )
    stage.ridge = stage.keeps_levels = 0
    work.frames[0].level = opening_state(contract)[now.second]
    open_stage(contract, work.cells, now, stage, work.frames, opening_state(contract))
    for account in accounts:
        position = _position(stage, account)
        deposit(work.cells, work.frames[0].mass, position, position, now.mass / len(accounts))


@subroutine
def _position(stage: Record, account: float) -> float:
    node = (math.log(max(account + stage.shift, 1e-300)) - stage.log_first) / stage.spacing
    return min(node, stage.nodes - 4.0) if account > 0 else 0.0


@subroutine
def _cross(contract: Record, guarantees: Floats, work: Workspace, stage: Record) -> bool:
    """Evaluate the stage's end at every level; False if the workspace is too small."""
    now, outcome = work.progress[0], work.outcome[0]
    room = at.POINT_ROWS * room_for(stage) * stage.levels + 4 * at.MOST_LEVELS * (
        at.MOST_NODES + at.PAD
    )
    if now.top + room > len(work.cells) or stage.first_block + stage.levels > len(work.blocks):
        return False
    happens, years = (
        (work.events[stage.date], work.slices[stage.date]) if stage.date >= 0 else (0, 0.0)
    )
    stage.guarantee = now.exercises + 1 if happens & r.EXERCISE and not happens & r.MATURITY else 0
    years_left = years_of_roll_up(contract, now.time) * (now.second == r.ROLL_UP_BASE)
    now.roll_up_left = math.exp(contract.roll_up_force * years_left)
    outcome.claims = outcome.fees = outcome.base_fees = outcome.by_guarantee = outcome.exposure = (
        0.0
    )
    outcome.at_risk = outcome.funded = outcome.accounts = outcome.reset = outcome.unit = 0.0
    for level in range(stage.levels):
        frame, block = work.frames[level], work.blocks[stage.first_block + level]
        block.end, block.image_mass, block.boundary_mass = 0, 0.0, 0.0
        if frame.lasts:
            shared, weight = work.frames[0] if stage.one_frame else frame, alive(now) * now.discount
            guaranteed = guarantees[stage.guarantee]
            cross_level(
                contract,
                work.cells,
                now,
                stage,
                frame,
                shared,
                block,
                outcome,
                happens,
                guaranteed,
                years,
                weight,
            )
    return True


@subroutine
def _plan_next(
    contract: Record,
    setting: Setting,
    variances: Floats,
    work: Workspace,
    before: Record,
    stage: Record,
) -> int:
    """Lay out the stage that follows, and return the points a node that it needs of the last."""
    now, outcome, rules = work.progress[0], work.outcome[0], setting.rules[0]
    happens = work.events[before.date] if before.date >= 0 else 0
    worth = now.exposure / outcome.exposure  # of a unit of mass
    now.exposure = worth * max(outcome.at_risk, _LEAST_AT_RISK * outcome.exposure)
    now.account = (
        outcome.accounts / outcome.funded if outcome.funded > 1e-9 * outcome.exposure else 1.0
    )
    if happens & r.RENEWAL:
        now.origin = now.reset = now.time
        now.reset_share, now.first_reach = 1.0, 1 / rules.refinement
    elif outcome.reset * worth > rules.node_tail:
        now.reset, now.reset_share = now.time, outcome.reset * worth / now.exposure
    period, gathered = plan_stage(contract, setting, variances, work, stage)
    stage.withdrawn, stage.ridge = 0.0, makes_ridge(contract, now.second, happens)
    if stage.pro_rata:
        stage.withdrawn = _mean_withdrawn(contract, work, stage)
    stage.level_offset, finer = level_offset(contract, now.second), max(rules.refinement, 1.0) ** 2
    least = rules.exact_level_tail / (worth * finer)
    choose_exact_levels(
        contract, now, before, stage, work.blocks, outcome, min(least, outcome.exposure / 64)
    )
    per_point = min(now.exposure, 1.0) ** 0.5 / (
        worth * finer * math.sqrt(before.levels * now.sizes) * before.fineness
    )
    most = 1e-3 * outcome.exposure / (before.levels * before.fineness * now.sizes)
    low, high, first, last = measure_points(
        work.cells,
        now.second,
        before,
        stage,
        work.blocks,
        outcome.unit_level,
        min(rules.node_tail * per_point, most),
        min(rules.level_tail * per_point, most),
    )
    if low > high:
        low = high = now.account
    fit_grid(contract, rules, now, stage, low, high, period, gathered)
    years = contract.months_apart[_RATCHETS] / 12 or 1.0
    wanted = level_spacing(
        contract, setting, now, math.sqrt(stage.peak_variance * math.sqrt(years))
    )
    if first <= last:
        add_even_levels(contract, now, stage, first, last, wanted)
    if stage.levels == 0:
        stage.levels = stage.exact_levels = 1
        work.frames[0].spare = work.blocks[before.first_block].image

    apart = 0.0
    for account in (now.account, 0.0 if low <= 0 else now.account):
        apart = max(apart, (account + outcome.offset) / ((account + stage.shift) * stage.spacing))
    apart *= outcome.reset < 0.999 * outcome.funded and high > 0
    if stage.levels > stage.exact_levels + 3 and outcome.reset > 0:
        apart = max(apart, (1 + outcome.offset) / max(stage.level_spacing, wanted))
    return min(math.ceil(apart * before.spacing / _COARSEST_POINTS), _MOST_FINENESS)


@subroutine
def _mean_withdrawn(contract: Record, work: Workspace, stage: Record) -> float:
    """The mean over the stage of what has been withdrawn in it, from a base of 1."""
    length, date = stage.stop - stage.start, work.progress[0].date
    if contract.withdrawal_years == 0:
        return (
            contract.withdrawal_rate
            * min(stage.stop - contract.withdrawals_from, length) ** 2
            / (2 * length)
        )
    years = 0.0
    while work.times[date] < stage.stop - SAME_DATE:
        years += (stage.stop - work.times[date]) * (work.events[date] & r.WITHDRAWAL > 0)
        date += 1
    return contract.withdrawal_rate * contract.withdrawal_years * years / length


@subroutine
def _collect(work: Workspace, stage: Record, results: Results) -> None:
    """The cash flows of the stage's last date."""
    now, outcome, totals = work.progress[0], work.outcome[0], results.totals
    weight = alive(now) * now.discount
    totals[at.COST] += weight * outcome.claims
    totals[at.FEE_VALUE] += weight * outcome.fees
    now.paid += weight * (outcome.claims - outcome.fees)
    if len(results.by_rate) and work.events[stage.date] & (r.EXERCISE | r.MATURITY):
        results.by_guarantee[stage.guarantee] += weight * outcome.by_guarantee
    if now.books:
        by_year, year = results.by_year, max(math.ceil(now.time - SAME_DATE) - 1, 0)
        moments = weights_now(now) * lanes_of((1.0, 0.0, 0.0, 1.0, 1.0, 0.0, 0.0, 0.0))
        kind = DEATH_CLAIMS if work.events[stage.date] & r.LAST_DEATH else LIVING_CLAIMS
        totals[at.SPREAD_CLAIMS] += book(by_year, year, kind, weight * outcome.claims, moments)
        totals[at.SPREAD_FEES] += book(by_year, year, FEES, weight * outcome.fees, moments)
        totals[at.SPREAD_BASE_FEES] += weight * outcome.base_fees * now.spread_discount


@subroutine
def _solve_forward(
    contract: Record,
    setting: Setting,
    variances: Floats,
    guarantees: Floats,
    work: Workspace,
    results: Results,
) -> bool:
    """Every stage in turn, until nothing is left; False if the workspace is too small."""
    now, outcome, rules = work.progress[0], work.outcome[0], setting.rules[0]
    while now.stages + 2 < len(work.stages):
        stage, after = work.stages[now.stages], work.stages[now.stages + 1]
        if not run_stage(contract, setting, variances, work, stage, results):
            return False
        stage.first_block, stage.fineness, top, second = now.blocks, 1, now.top, now.second
        now.stages, now.blocks = now.stages + 1, now.blocks + stage.levels
        now.date = stage.date + 1 if stage.date >= 0 else now.date
        while True:
            now.top, now.second = top, second
            if not _cross(contract, guarantees, work, stage):
                return False
            worth = alive(now) * now.discount * math.exp(work.outlooks[int(now.time)])
            now.exposure = outcome.exposure * (alive(now) if now.counting else worth)
            ends = not now.exposure > rules.last_exposure / rules.refinement**2
            if ends:
                break
            now.second *= still_matters(contract, now.second, now.time)
            fineness = _plan_next(contract, setting, variances, work, stage, after)
            if fineness <= 1 or stage.fineness > 1:
                break
            stage.fineness = fineness
        if stage.date >= 0:
            _collect(work, stage, results)
        if ends:
            return True
        now.exercises += stage.guarantee > 0
        if after.exact_levels:
            work.frames[0].level = 1.0 if outcome.unit_level == 0 else work.frames[0].spare
        for block in work.blocks[stage.first_block : now.blocks]:
            if block.image_level >= 0:
                work.frames[block.image_level].level = block.image
        state = (
            0.0,
            1.0,
            outcome.death_benefit_base,
            outcome.withdrawal_balance,
            outcome.roll_up_base,
            outcome.bonus_base,
        )
        open_stage(contract, work.cells, now, after, work.frames, state)
        for block in work.blocks[stage.first_block : now.blocks]:
            locate(work.cells, after, block, now.counting)
            take_up(work.cells, after, block, work.frames[0].mass)
    return False


@subroutine
def _read_sizes(cells: Floats, stage: Record, row: int, accounts: Floats, by_size: Floats) -> None:
    """H and its derivatives, from five points a node apart."""
    for size in range(len(accounts)):
        position, share = _position(stage, accounts[size]), max(accounts[size], 0.0)
        share /= share + stage.shift
        value, up, down = (
            read(cells, row, position, position),
            read(cells, row, position + 1, position),
            read(cells, row, position - 1, position),
        )
        far_up, far_down = (
            read(cells, row, position + 2, position),
            read(cells, row, position - 2, position),
        )
        slope = (8 * (up - down) - (far_up - far_down)) / (12 * stage.spacing)
        curvature = (16 * (up + down) - (far_up + far_down) - 30 * value) / (12 * stage.spacing**2)
        by_size[size, 0], by_size[size, 1], by_size[size, 2] = (
            value,
            share * slope,
            share * share * (curvature - slope),
        )


@kernel
def solve(
    contracts: Records,
    seconds: Ints,
    setting: Setting,
    variances: Floats,
    guarantees: Floats,
    accounts: Floats,
    work: Workspace,
    every: tuple[Floats, ...],
    counting: bool,
    books: bool,
) -> None:
    """Fill `every` policy's Results, in units of its base; NaN where the workspace is too small.

    `contracts` have a base of 1, and `seconds` says which amount has levels. `variances` has shape
    (policies, pieces), and `accounts` (policies, sizes) is below 0 for an empty one. The totals are
    for one size. With `counting`, the only result is the chance in force by year.
    """
    now = work.progress[0]
    for policy in range(len(contracts)):
        results = Results(
            every[0][policy],
            every[1][policy],
            every[2][policy],
            every[3][policy],
            every[4][policy],
            every[5][policy],
        )
        contract, sizes = contracts[policy], accounts[policy]
        now.second, now.counting, now.books = seconds[policy], counting, books
        _begin(contract, setting, variances[policy], guarantees[policy], sizes, work)
        if not _solve_forward(
            contract, setting, variances[policy], guarantees[policy], work, results
        ):
            results.totals[0] = math.nan
        elif len(results.by_size):
            row = solve_backward(setting.starts, work, results)
            _read_sizes(work.cells, work.stages[0], row, sizes, results.by_size)
        results.totals[at.MASS_GIVEN], results.totals[at.CELLS] = now.mass, now.top - at.FIRST_FREE
