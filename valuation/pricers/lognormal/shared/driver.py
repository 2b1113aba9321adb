"""Eight policies from their plans to their results, and the loop over a cohort."""

from valuation.contracts.dates import SAME_DATE
from valuation.numerics.arrays import Record, Records
from valuation.numerics.compiled import inlined, kernel
from valuation.numerics.lanes import LANES, get, put, single
from valuation.numerics.pointers import floats, integers, singles
from valuation.pricers.lognormal.shared import layout as at
from valuation.pricers.lognormal.shared.accounts import COLUMNS, IN_FORCE, close, enter_step
from valuation.pricers.lognormal.shared.layout import IDLE, round_at, step_at
from valuation.pricers.lognormal.shared.passes import step_back, step_forward
from valuation.pricers.lognormal.shared.points import place, read
from valuation.pricers.lognormal.shared.rounds import (
    NO_ROOM,
    STEP_BYTES,
    apply_maps,
    fill_rounds,
    line_up,
)
from valuation.pricers.lognormal.shared.steps import plan_steps
from valuation.pricers.lognormal.totals import CELLS, TOTALS

_TOTALS = len(TOTALS)


@inlined
def _clear(address: int, cells: int) -> None:
    for cell in range(0, cells, LANES):
        put(singles(address), cell, single(0.0))


@inlined
def _solve_backward(work: Record, rounds: int) -> None:
    cells, values = work.block * max(work.moments, 1), singles(work.values)
    _clear(work.values, cells)
    for number in range(rounds - 1, -1, -1):
        each = round_at(work.rounds, number)
        work.fields, work.factors = each.fields, each.factors
        for part in range(0, at.MERGED * LANES, LANES):
            put(values, work.cash + 3 * part, get(singles(each.fields), at.CLAIMS + part))
            put(
                values,
                work.cash + 3 * part + LANES,
                0.0 - get(singles(each.fields), at.FEES + part),
            )
        apply_maps(work, each.steps, False)
        step_back(work, work.history + 8 * cells * number * work.forward)


@inlined
def _count(work: Record, step: Record, policy: int, lane: int) -> None:
    year, mass = int(step.stop + SAME_DATE), 0.0
    if 0 < year <= work.years and step.stop < year + SAME_DATE:
        for cell in range(lane, work.cash, LANES):
            mass += singles(work.values)[cell]
        row = COLUMNS * (policy * work.years + year - 1)
        floats(work.by_year)[row + IN_FORCE] = max(mass * step.claim, 0.0)


@inlined
def _solve_forward(contracts: Records, work: Record, rounds: int, first: int, count: int) -> None:
    cells = work.block * max(work.moments, 1)
    _clear(work.values, cells)
    for lane in range(count):
        place(work, first + lane, lane)
    for number in range(rounds):
        each = round_at(work.rounds, number)
        work.fields, work.factors = each.fields, each.factors
        step_forward(work, work.history + 8 * cells * number if work.backward else 0)
        _clear(work.values + 4 * work.cash, work.block - work.cash)
        apply_maps(work, each.steps, True)
        for lane in range(count):
            if each.steps[lane] != IDLE:
                step = step_at(work.steps, each.steps[lane])
                if work.counting:
                    _count(work, step, first + lane, lane)
                else:
                    enter_step(contracts[first + lane], work, step, first + lane, lane)
    for lane in range(count * work.backward):
        close(work, first + lane, lane)


@kernel
def solve(contracts: Records, works: Records, start: int) -> int:
    """Fill the results of the policies from `start` on, in units of their bases.

    Returns how far it came. If that is short, `missing` in the one WORK is NO_ROOM, or 1 more than
    the code of a map that is needed.
    """
    work = works[0]
    counts, cells = integers(work.counts), work.splines * work.levels * max(work.moments, 1)
    for first in range(start, len(contracts), LANES):
        count, work.missing = min(LANES, len(contracts) - first), 0
        for lane in range(LANES):
            counts[lane], address = 0, work.steps + STEP_BYTES * work.most_steps * lane
            if lane < count:
                counts[lane] = plan_steps(contracts[first + lane], work, first + lane, address)
                floats(work.totals)[(first + lane) * _TOTALS + CELLS] = counts[lane] * cells
                work.missing = NO_ROOM if counts[lane] < 0 else work.missing
        rounds = line_up(work)
        if work.missing:
            return first
        fill_rounds(work, rounds)
        if work.backward:
            _solve_backward(work, rounds)
            for lane in range(count):
                read(work, first + lane, lane)
        if work.forward:
            _solve_forward(contracts, work, rounds, first, count)
    return len(contracts)
