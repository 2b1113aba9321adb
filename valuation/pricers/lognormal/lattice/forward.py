"""The density through one stage, collecting cash flows and leaving rows for the backward pass."""

import math

from valuation.contracts.dates import SAME_DATE
from valuation.contracts.records import WITHDRAWAL
from valuation.numerics.arrays import Floats, Record
from valuation.numerics.compiled import subroutine
from valuation.numerics.lanes import get, repeat, total
from valuation.pricers.lognormal.lattice import layout as at
from valuation.pricers.lognormal.lattice.diffusion import (
    Weights,
    diffuse_forward,
    neighbour_weights,
    set_diffusivity,
)
from valuation.pricers.lognormal.lattice.flows import (
    book,
    cut_death_base,
    row_total,
    set_deaths,
    set_rows,
    settle,
)
from valuation.pricers.lognormal.lattice.layout import Results, Setting, Workspace
from valuation.pricers.lognormal.lattice.periods import alive, follow_frame, pass_period
from valuation.pricers.lognormal.lattice.resolution import (
    LONGEST_SEGMENT,
    force_of_lapse,
    longest_period,
)
from valuation.pricers.results import YEARLY

DEATH_CLAIMS, LIVING_CLAIMS, FEES, IN_FORCE = map(
    YEARLY.index, ("death_claims", "living_claims", "fees", "in_force")
)
_ROWS_A_VISIT = 5
_QUARTER = 0.25


@subroutine
def _segment_end(
    contract: Record, setting: Setting, work: Workspace, stage: Record, period: float
) -> float:
    """The next time at which a rate changes, or a large withdrawal is made."""
    now = work.progress[0]
    time, stop = now.time + SAME_DATE, stage.stop
    year = int(contract.duration + time) + 1
    if year < len(setting.lapse_forces):
        stop = min(stop, year - contract.duration)
    for change in (contract.withdrawals_from, contract.roll_up_until, contract.death_roll_up_until):
        stop = min(stop, change) if change > time else stop
    if now.counting:
        stop = min(stop, math.floor(time) + 1.0)
    if contract.withdrawal_years == _QUARTER and period < 2 * _QUARTER:
        date = now.date
        while work.times[date] < stop and (
            work.times[date] < time or not work.events[date] & WITHDRAWAL
        ):
            date += 1
        stop = min(stop, work.times[date])
    stop = stage.stop if stop > stage.stop - SAME_DATE else stop
    parts = math.ceil((stop - now.time) / LONGEST_SEGMENT)
    return stop if parts <= 1 else now.time + (stop - now.time) / parts


@subroutine
def count_in_force(work: Workspace, stage: Record, by_year: Floats) -> None:
    """If a year ends now."""
    now = work.progress[0]
    year = int(now.time + SAME_DATE)
    if now.counting and 0 < year <= len(by_year) and now.time < year + SAME_DATE:
        mass = 0.0
        for frame in work.frames[: stage.levels]:
            mass += row_total(work.cells, frame.mass, stage.nodes) * frame.lasts
        by_year[year - 1, IN_FORCE] = max(mass * alive(now), 0.0)


@subroutine
def run_stage(
    contract: Record,
    setting: Setting,
    variances: Floats,
    work: Workspace,
    stage: Record,
    results: Results,
) -> bool:
    """From its start to just before its last date; False if the workspace is too small."""
    now, period, basis = work.progress[0], work.period[0], setting.lapse[0]
    weights, exposure, opening = (
        neighbour_weights(stage.spacing),
        now.exposure,
        alive(now) * now.discount,
    )
    stage.first_step, stage.first_visit, now.growth = now.steps, now.visits, 1.0
    middle, earlier, left, end, lapse = now.time, 0.0, 0, now.time, 0.0
    while True:
        room = (_ROWS_A_VISIT * stage.stride) * stage.levels
        if now.top + room > len(work.cells) or now.visits + stage.levels > len(work.visits):
            return False
        if now.steps == len(work.steps):
            return False
        step, last = work.steps[now.steps], now.time >= stage.stop
        step.start, step.stop, step.variance, step.paid = middle, now.time, earlier, now.paid
        if not last:
            if left == 0:
                count_in_force(work, stage, results.by_year)
                now.exposure = exposure * min(alive(now) * now.discount / opening, 1.0)
                lapse = force_of_lapse(contract, setting, now.time)
                ahead = min(now.time + LONGEST_SEGMENT / 2, stage.stop)
                longest = longest_period(contract, setting, now, stage, lapse, ahead)
                longest = min(longest, stage.longest_period)
                end = _segment_end(contract, setting, work, stage, longest)
                left = max(math.ceil((end - now.time) / longest - 1e-6), 1)
            deferring = now.time < contract.withdrawals_from - SAME_DATE and not now.counting
            stop, left = end if left == 1 else now.time + (end - now.time) / left, left - 1
            pass_period(contract, setting, variances, work.cells, now, period, stop)
            period.lapse = lapse * period.length
            period.partial = basis.partial_force * period.length * deferring
            step.stop = middle = period.start + period.length / 2
            step.variance += period.early_variance
        _take_step(contract, setting, work, stage, results, weights, earlier, last)
        now.steps, earlier = now.steps + 1, period.late_variance
        if last:
            stage.steps = now.steps - stage.first_step
            return True


@subroutine
def _take_step(
    contract: Record,
    setting: Setting,
    work: Workspace,
    stage: Record,
    results: Results,
    weights: Weights,
    earlier: float,
    last: bool,
) -> None:
    """Diffuse each level, and unless this is the stage's `last` step settle the period."""
    cells, now, period, kinks = work.cells, work.progress[0], work.period[0], work.kinks
    date, fixed_share, nodes, stride = now.date, 0.0, stage.nodes, stage.stride
    sums = repeat(0.0), repeat(0.0), repeat(0.0), repeat(0.0)
    for level in range(stage.levels):
        frame, visit = work.frames[level], work.visits[now.visits + level]
        visit.mass = frame.mass if frame.lasts else 0
        if level > 0 and stage.one_frame:
            shared = work.visits[now.visits]
            visit.zero, visit.diffusivity = shared.zero, shared.diffusivity
            visit.stays, visit.flows, visit.deaths = shared.stays, shared.flows, shared.deaths
            frame.lasts = work.frames[0].lasts
        elif visit.mass:
            early, late = (earlier, frame.late_zero), (0.0, frame.zero)
            visit.diffusivity, visit.stays, visit.flows = (
                now.top,
                now.top + stride,
                now.top + 2 * stride,
            )
            now.top += 3 * stride
            if not last:
                refinement = setting.rules[0].refinement
                date = follow_frame(
                    contract, cells, now, period, kinks, frame, work.times, work.events, refinement
                )
                late = period.early_variance, period.zero - period.zero_slope / 4
                frame.late_zero = period.zero + period.zero_slope / 4
                lowest = setting.lapse[0].first
                fixed_share = set_rows(
                    contract, cells, stage, period, kinks, setting.edges, visit, lowest, frame.lasts
                )
                if stage.pro_rata:
                    cut_death_base(cells, stage, period, kinks, frame.cut)
                if now.steps == 0:
                    results.totals[at.FORCE] = (
                        -math.log(cells[visit.stays + now.account_node] + 1e-300) / period.length
                    )
            visit.zero = (early[0] * early[1] + late[0] * late[1]) / (early[0] + late[0] + 1e-300)
            set_diffusivity(cells, visit.diffusivity, stage, early, late)
        if not visit.mass:
            continue
        frame.mass, now.top = now.top, now.top + stride
        diffuse_forward(cells, visit.mass, frame.mass, visit.diffusivity, nodes, weights)
        if last:
            continue
        if level == 0 or not stage.one_frame or frame.level != work.frames[level - 1].level:
            pays = contract.pays_death and set_deaths(
                contract, cells, stage, period, now.top, frame.level
            )
            visit.deaths, now.top = now.top * pays, now.top + stride * pays
        sums = settle(cells, nodes, frame.mass, visit, sums)
        if not stage.one_frame or level == stage.levels - 1:
            _collect(
                cells,
                now,
                period,
                results,
                total(sums[0]),
                total(sums[1]),
                total(sums[2]),
                total(sums[3]),
                fixed_share,
            )
            sums = repeat(0.0), repeat(0.0), repeat(0.0), repeat(0.0)
    now.visits, now.date = now.visits + stage.levels, date
    while not last and work.times[now.date] < now.time - SAME_DATE / 2:  # where all have ended
        now.date += 1


@subroutine
def _collect(
    cells: Floats,
    now: Record,
    period: Record,
    results: Results,
    living: float,
    deaths: float,
    fees: float,
    base_fees: float,
    fixed_share: float,
) -> None:
    totals, year = results.totals, int(period.start + SAME_DATE)
    totals[at.COST] += living + deaths
    totals[at.FEE_VALUE] += fees
    now.paid += living + deaths - fees
    if len(results.by_rate):  # the backward pass takes these as paid in the period's middle
        late = (
            living
            * cells[at.CLAIM_MOMENTS + at.LAG]
            / (cells[at.CLAIM_MOMENTS + at.VALUE] + 1e-300)
        )
        late -= (
            fees
            * fixed_share
            * cells[at.FEE_MOMENTS + at.LAG]
            / (cells[at.FEE_MOMENTS + at.VALUE] + 1e-300)
        )
        results.by_rate[now.piece] -= late * period.length
    if now.books:
        by_year = results.by_year
        totals[at.SPREAD_CLAIMS] += book(
            by_year, year, LIVING_CLAIMS, living, get(cells, at.CLAIM_MOMENTS)
        )
        totals[at.SPREAD_CLAIMS] += book(
            by_year, year, DEATH_CLAIMS, deaths, get(cells, at.DEATH_MOMENTS)
        )
        totals[at.SPREAD_FEES] += book(by_year, year, FEES, fees, get(cells, at.FEE_MOMENTS))
        totals[at.SPREAD_BASE_FEES] += book(
            by_year, len(by_year), FEES, base_fees, get(cells, at.BASE_FEE_MOMENTS)
        )
