"""The density through one stage, collecting cash flows and leaving rows for the backward pass."""

import math

from valuation.contracts.dates import SAME_DATE
from valuation.contracts.records import WITHDRAWAL
from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.lanes import LANES, get, put, repeat
from valuation.numerics.pointers import floats, integers
from valuation.pricers.lognormal.lattice import short_rate
from valuation.pricers.lognormal.lattice.accounts import count_in_force, enter_period
from valuation.pricers.lognormal.lattice.diffusion import (
    Weights,
    diffuse_forward,
    neighbour_weights,
    set_diffusivity,
)
from valuation.pricers.lognormal.lattice.flows import (
    add_flows,
    cut_death_base,
    set_deaths,
    set_rows,
)
from valuation.pricers.lognormal.lattice.frames import follow_frame
from valuation.pricers.lognormal.lattice.layout import frame_at, step_at, visit_at
from valuation.pricers.lognormal.lattice.periods import alive, pass_period
from valuation.pricers.lognormal.lattice.resolution import (
    LONGEST_SEGMENT,
    force_of_lapse,
    longest_period,
)
from valuation.pricers.lognormal.totals import FORCE

_ROWS_A_VISIT = 5
_QUARTER = 0.25


@subroutine
def _next_segment(contract: Record, work: Record, stage: Record) -> tuple[float, int, float]:
    """Until a rate changes or a large withdrawal is made: the end, its periods, and their lapse."""
    lapse, times = force_of_lapse(contract, work, work.time), floats(work.times)
    ahead = min(work.time + LONGEST_SEGMENT / 2, stage.stop)
    period = min(longest_period(contract, work, stage, lapse, ahead), stage.longest_period)
    time, stop = work.time + SAME_DATE, stage.stop
    year, forces = int(contract.duration + time) + 1, floats(work.lapse_forces)
    while year < work.lapse_years and forces[year] == forces[year - 1]:
        year += 1
    if year < work.lapse_years:
        stop = min(stop, year - contract.duration)
    for change in (contract.withdrawals_from, contract.roll_up_until, contract.death_roll_up_until):
        stop = min(stop, change) if change > time else stop
    if work.counting:
        count_in_force(work, stage)
        stop = min(stop, math.floor(time) + 1.0)
    if contract.withdrawal_years == _QUARTER and period < 2 * _QUARTER:
        date = work.date
        while times[date] < stop and (
            times[date] < time or not integers(work.events)[date] & WITHDRAWAL
        ):
            date += 1
        stop = min(stop, times[date])
    stop = stage.stop if stop > stage.stop - SAME_DATE else stop
    if stop - work.time > LONGEST_SEGMENT:
        stop = work.time + (stop - work.time) / math.ceil((stop - work.time) / LONGEST_SEGMENT)
    return stop, max(math.ceil((stop - work.time) / period - 1e-6), 1), lapse


@inlined
def _prepare(
    contract: Record,
    work: Record,
    stage: Record,
    frame: Record,
    visit: Record,
    earlier: float,
    last: bool,
) -> None:
    """A frame's rows for the step. `earlier` is the variance since the last period's middle."""
    period, stride = work.period, stage.stride
    early, late = (earlier, frame.late_zero), (0.0, frame.zero)
    visit.diffusivity, visit.stays, visit.flows = work.top, work.top + stride, work.top + 2 * stride
    work.top += stride if last else 3 * stride
    if not last:
        follow_frame(contract, work, frame)
        late = period.early_variance, period.zero - period.zero_slope / 4
        frame.late_zero = period.zero + period.zero_slope / 4
        set_rows(contract, work, stage, visit, frame.lasts)
        if stage.pro_rata:
            cut_death_base(work, stage, frame.cut)
    visit.zero = (early[0] * early[1] + late[0] * late[1]) / (early[0] + late[0] + 1e-300)
    set_diffusivity(floats(work.cells), visit.diffusivity, stage, early, late)


@inlined
def _take_step(
    contract: Record, work: Record, stage: Record, weights: Weights, earlier: float, last: bool
) -> None:
    """Diffuse each level, and unless this is the stage's `last` step settle the period."""
    cells, nodes, stride, levels = floats(work.cells), stage.nodes, stage.stride, stage.levels
    first, masses, scale = visit_at(work.visits, work.visit_count), work.top, math.nan
    work.top += levels * stride
    sums = repeat(0.0), repeat(0.0), repeat(0.0), repeat(0.0)
    for level in range(levels):
        frame, visit = frame_at(work.frames, level), visit_at(work.visits, work.visit_count + level)
        visit.mass, visit.deaths = frame.mass if frame.lasts else 0, first.deaths if level else 0
        if not visit.mass:
            continue
        if level and stage.one_frame:
            visit.zero, visit.diffusivity = first.zero, first.diffusivity
            visit.stays, visit.flows = first.stays, first.flows
            frame.lasts = frame_at(work.frames, 0).lasts
        else:
            _prepare(contract, work, stage, frame, visit, earlier, last)
        frame.mass = masses + level * stride
        diffuse_forward(cells, visit.mass, frame.mass, visit.diffusivity, nodes, weights)
        if last or work.moments:
            continue
        if contract.pays_death and not (stage.one_frame and frame.level == scale):
            pays, scale = set_deaths(contract, work, stage, work.top, frame.level), frame.level
            visit.deaths, work.top = work.top * pays, work.top + stride * pays
        sums = add_flows(work, nodes, frame.mass, visit.deaths, sums)
        for node in range(0, nodes, LANES):
            put(
                cells,
                frame.mass + node,
                get(cells, frame.mass + node) * get(cells, visit.stays + node),
            )
        if not stage.one_frame or level == levels - 1:
            enter_period(work, sums)
            sums = repeat(0.0), repeat(0.0), repeat(0.0), repeat(0.0)
    if work.moments and first.mass:
        _move_rate(contract, work, stage, first, masses, last)
    work.visit_count += levels


@subroutine
def _move_rate(
    contract: Record, work: Record, stage: Record, visit: Record, masses: int, last: bool
) -> None:
    """The rest of a step under a short rate, where only the first row has cash flows."""
    cells, step = floats(work.cells), step_at(work.steps, work.step_count)
    short_rate.set_step(work, step)
    short_rate.couple_forward(cells, stage, step, masses, visit.zero)
    if last:
        return
    if contract.pays_death and set_deaths(contract, work, stage, work.top, 1.0):
        visit.deaths, work.top = work.top, work.top + stage.stride
    nothing = repeat(0.0)
    enter_period(
        work,
        add_flows(work, stage.nodes, masses, visit.deaths, (nothing, nothing, nothing, nothing)),
    )
    for row in range(masses, masses + stage.levels * stage.stride, stage.stride):
        for node in range(0, stage.nodes, LANES):
            put(cells, row + node, get(cells, row + node) * get(cells, visit.stays + node))


@subroutine
def run_stage(contract: Record, work: Record, stage: Record) -> bool:
    """From its start to just before its last date; False if the tables are too small."""
    period, weights = work.period, neighbour_weights(stage.spacing)
    exposure, opening = work.exposure, alive(work) * work.discount
    stage.first_step, stage.first_visit, work.growth = work.step_count, work.visit_count, 1.0
    middle, earlier, left, end, lapse = work.time, 0.0, 0, work.time, 0.0
    while (
        work.top + _ROWS_A_VISIT * stage.stride * stage.levels < work.most_cells
        and work.visit_count + stage.levels <= work.most_visits
        and work.step_count < work.most_steps
    ):
        step, last = step_at(work.steps, work.step_count), work.time >= stage.stop
        step.start, step.stop, step.variance, step.paid = middle, work.time, earlier, work.paid
        if not last:
            if left == 0:
                work.exposure = exposure * min(alive(work) * work.discount / opening, 1.0)
                end, left, lapse = _next_segment(contract, work, stage)
            deferring = work.time < contract.withdrawals_from - SAME_DATE and not work.counting
            pass_period(contract, work, end if left == 1 else work.time + (end - work.time) / left)
            left, period.lapse = left - 1, lapse * period.length
            period.partial = work.lapse.partial_force * period.length * deferring
            step.stop = middle = period.start + period.length / 2
            step.variance += period.early_variance
        _take_step(contract, work, stage, weights, earlier, last)
        if work.step_count == 0:
            stays = floats(work.cells)[visit_at(work.visits, 0).stays + work.account_node]
            floats(work.totals)[FORCE] = -math.log(stays + 1e-300) / period.length
        work.step_count, earlier = work.step_count + 1, period.late_variance
        if last:
            stage.steps = work.step_count - stage.first_step
            return True
    return False
