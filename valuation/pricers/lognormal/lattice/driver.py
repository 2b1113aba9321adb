"""One policy from its first stage to its last and back, and the loop over policies."""

import math

from valuation.contracts import records as r
from valuation.contracts.dates import SAME_DATE
from valuation.numerics.arrays import Ints, Record, Records
from valuation.numerics.compiled import kernel, subroutine
from valuation.numerics.pointers import floats, integers
from valuation.pricers.lognormal.lattice import layout as at
from valuation.pricers.lognormal.lattice import short_rate
from valuation.pricers.lognormal.lattice.accounts import enter_date
from valuation.pricers.lognormal.lattice.backward import solve_backward
from valuation.pricers.lognormal.lattice.crossing import cross, makes_ridge
from valuation.pricers.lognormal.lattice.forward import run_stage
from valuation.pricers.lognormal.lattice.grids import fit_grid, open_stage, window
from valuation.pricers.lognormal.lattice.hand_over import hand_over
from valuation.pricers.lognormal.lattice.layout import block_at, frame_at, stage_at
from valuation.pricers.lognormal.lattice.levels import (
    choose_levels,
    name_exact_levels,
    years_of_roll_up,
)
from valuation.pricers.lognormal.lattice.opening import begin, read_results
from valuation.pricers.lognormal.lattice.periods import alive
from valuation.pricers.lognormal.lattice.points import room_for
from valuation.pricers.lognormal.lattice.resolution import level_spacing, near_cash, plan_stage
from valuation.pricers.lognormal.lattice.transfer import exchange_table, locate, open_table, take_up
from valuation.pricers.lognormal.totals import CELLS, COST

_MOST_FINENESS = 16
_COARSEST_POINTS = 1.3  # nodes or levels of the next stage between two points, before they alias
_LEAST_AT_RISK = 1e-2  # of the exposure: empty accounts need no grid, but must be kept clear of it
_RATCHETS = r.column_of(r.RATCHET)
_RESERVED = 4 * (at.MOST_LEVELS + at.MOST_EXACT_LEVELS) * (at.MOST_NODES + at.PAD)  # cells
_OWN = at.WORK.fields["variances"][1] // 8  # type: ignore[index]


@subroutine
def _mean_withdrawn(contract: Record, work: Record, stage: Record) -> float:
    """The mean over the stage of what has been withdrawn in it, from a base of 1."""
    length, date, times, years = stage.stop - stage.start, work.date, floats(work.times), 0.0
    if contract.withdrawal_years == 0:
        years = min(stage.stop - contract.withdrawals_from, length) ** 2 / 2
    while contract.withdrawal_years and times[date] < stage.stop - SAME_DATE:
        if integers(work.events)[date] & r.WITHDRAWAL:
            years += contract.withdrawal_years * (stage.stop - times[date])
        date += 1
    return contract.withdrawal_rate * years / length


@subroutine
def _plan_next(contract: Record, work: Record, before: Record, stage: Record) -> int:
    """Lay out the stage that follows, and return the points a node that it needs of the last."""
    outcome, happens = work.outcome, integers(work.events)[before.date] if before.date >= 0 else 0
    work.exposure = outcome.worth * max(outcome.at_risk, _LEAST_AT_RISK * outcome.exposure)
    work.account = (
        outcome.accounts / outcome.funded if outcome.funded > 1e-9 * outcome.exposure else 1.0
    )
    if happens & r.RENEWAL:
        work.origin = work.reset = work.time
        work.reset_share, work.first_reach = 1.0, 1 / work.refinement
    elif outcome.reset * outcome.worth > work.rules.node_tail:
        work.reset, work.reset_share = work.time, outcome.reset * outcome.worth / work.exposure
    if work.second in (r.ROLL_UP_BASE, r.BONUS_BASE) and years_of_roll_up(contract, work.time) == 0:
        work.second = 0
    usual, gathered = plan_stage(contract, work, stage)
    stage.withdrawn = _mean_withdrawn(contract, work, stage) if stage.pro_rata else 0.0
    stage.ridge, (low, high) = makes_ridge(contract, work.second, happens), window(work, stage)
    fit_grid(contract, work, before, stage, low, high, usual, gathered)
    years, wanted = contract.months_apart[_RATCHETS] / 12 or 1.0, 0.0
    if work.second:
        wanted = level_spacing(contract, work, math.sqrt(stage.peak_variance * math.sqrt(years)))
    choose_levels(contract, work, before, stage, wanted)

    apart = 0.0
    if not (stage.same_grid or stage.all_empty) and outcome.reset < 0.999 * outcome.funded:
        for account in (work.account, 0.0 if low <= 0 else work.account):
            apart = max(
                apart, (account + outcome.offset) / ((account + stage.shift) * stage.spacing)
            )
    if stage.levels > stage.exact_levels + 3 and outcome.reset > 0:
        apart = max(apart, (1 + outcome.offset) / max(stage.level_spacing, wanted))
    return min(math.ceil(apart * before.spacing / _COARSEST_POINTS), _MOST_FINENESS)


@subroutine
def _end_stage(contract: Record, work: Record, stage: Record, after: Record) -> int:
    """Cross its last date and plan the next: 1 if there is one, 0 if not, and -1 without room."""
    outcome, top, second, finer = work.outcome, work.top, work.second, work.refinement**2
    happens = integers(work.events)[stage.date] if stage.date >= 0 else 0
    stage.guarantee = work.exercises + 1 if happens & r.EXERCISE and not happens & r.MATURITY else 0
    years = years_of_roll_up(contract, work.time) if second == r.ROLL_UP_BASE else 0.0
    work.roll_up_left = math.exp(contract.roll_up_force * years) if years else 1.0
    outlook = work.discount * math.exp(floats(work.outlooks)[int(work.time)])
    outcome.worth = alive(work) * (1.0 if work.counting else outlook) + 1e-300
    tail = (
        work.rules.node_tail
        * math.sqrt(min(work.exposure, 1.0) / (stage.levels * work.sizes))
        / max(finer, 1.0)
    )
    tail = min(tail, 1e-3 * work.exposure / (stage.levels * work.sizes)) / outcome.worth
    stage.first_block, stage.fineness = work.block_count, 1
    work.stage_count, work.block_count = work.stage_count + 1, work.block_count + stage.levels
    work.date = stage.date + 1 if stage.date >= 0 else work.date
    while (
        top + room_for(stage) + _RESERVED < work.most_cells and work.block_count <= work.most_blocks
    ):
        work.top, work.second, outcome.least_mass = top, second, tail / stage.fineness
        cross(contract, work, stage)
        if work.most_points and happens & r.RATCHET:
            return 0 if hand_over(work, stage) else -1
        if not outcome.exposure * outcome.worth > work.rules.last_exposure / finer:
            return 0
        fineness = _plan_next(contract, work, stage, after)
        if after.levels > at.MOST_LEVELS + at.MOST_EXACT_LEVELS:
            return -1
        if fineness <= 1 or stage.fineness > 1:
            return 1
        stage.fineness = fineness
    return -1


@subroutine
def _solve_forward(contract: Record, work: Record) -> bool:
    """Every stage in turn, until nothing is left; False if the tables are too small."""
    outcome = work.outcome
    while work.stage_count + 2 < work.most_stages:
        stage, after = (
            stage_at(work.stages, work.stage_count),
            stage_at(work.stages, work.stage_count + 1),
        )
        if not run_stage(contract, work, stage):
            return False
        if work.moments:
            short_rate.convert(
                work, stage, frame_at(work.frames, 0).mass, stage.rate_deviation, True, False
            )
        goes_on = _end_stage(contract, work, stage, after)
        if stage.date >= 0:
            enter_date(work, stage.date)
        if goes_on <= 0:
            return goes_on == 0
        work.exercises += stage.guarantee > 0
        name_exact_levels(work, stage)
        amounts = (
            outcome.death_benefit_base,
            outcome.withdrawal_balance,
            outcome.roll_up_base,
            outcome.bonus_base,
        )
        open_table(work, after)
        open_stage(
            contract, work, after, (0.0, 1.0, amounts[0], amounts[1], amounts[2], amounts[3])
        )
        rows = frame_at(work.frames, 0).mass
        for number in range(stage.first_block, work.block_count):
            locate(work, stage, after, block_at(work.blocks, number))
            take_up(work, after, block_at(work.blocks, number), rows)
        exchange_table(work, after, rows, False)
        if work.moments:
            short_rate.convert(work, after, rows, stage.rate_deviation, False, False)
    return False


@kernel
def solve(contracts: Records, seconds: Ints, moments: Ints, works: Records) -> None:
    """Fill each policy's results, in units of its base; NaN where the tables are too small.

    `contracts` have a base of 1. `seconds` says which amount has levels, and `moments` how many of
    the short rate's are followed. `works` is one WORK, whose OWN arrays are the first policy's.
    """
    work, addresses = works[0], integers(works.ctypes.data + 8 * _OWN)
    refinement = work.refinement
    for policy in range(len(contracts)):
        work.second, work.moments = seconds[policy], moments[policy]
        work.refinement = near_cash(contracts[policy], work, refinement)
        begin(contracts[policy], work)
        if not _solve_forward(contracts[policy], work):
            floats(work.totals)[COST] = math.nan
        elif work.backward:
            read_results(work, solve_backward(work))
        floats(work.totals)[CELLS] = work.top - at.FIRST_FREE
        for array in range(len(work.strides)):
            addresses[array] += work.strides[array]
