"""Eight policies' steps in rounds, with the factors and the maps of each."""

from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.lanes import LANES, get, put
from valuation.numerics.pointers import floats, integers, singles
from valuation.pricers.lognormal.shared import layout as at
from valuation.pricers.lognormal.shared.coupling import couple
from valuation.pricers.lognormal.shared.layout import (
    COUPLING,
    IDLE,
    STEP,
    map_at,
    round_at,
    step_at,
)
from valuation.pricers.lognormal.shared.splines import DEGREE
from valuation.pricers.lognormal.shared.sweeps import FACTORS, factorise, multiply

NO_ROOM = -1  # in place of a missing map
STEP_BYTES, _ROUND_CELLS, _NEVER = STEP.itemsize, at.FIELDS * LANES, 1 << 40


@inlined
def _map_of(work: Record, code: int) -> int:
    for number in range(work.map_count):
        if map_at(work.maps, number).code == code:
            return number
    return -1


@subroutine
def line_up(work: Record) -> int:
    """Returns the number of rounds, or sets `missing`.

    A lane waits while another has a step of an earlier turn, so that lanes meet the same maps.
    """
    counts, taken, known = integers(work.counts), integers(work.counts + 8 * LANES), COUPLING
    for lane in range(LANES):
        taken[lane] = 0
    for count in range(work.most_steps):
        turn, each = _NEVER, round_at(work.rounds, count)
        for lane in range(LANES):
            if taken[lane] < counts[lane]:
                turn = min(turn, step_at(work.steps, lane * work.most_steps + taken[lane]).turn)
        if turn == _NEVER:
            return count
        for lane in range(LANES):
            number, each.steps[lane] = lane * work.most_steps + taken[lane], IDLE
            step = step_at(work.steps, number)
            if taken[lane] < counts[lane] and step.turn == turn:
                each.steps[lane], taken[lane] = number, taken[lane] + 1
                if step.code not in (known, COUPLING) and _map_of(work, step.code) < 0:
                    work.missing = step.code + 1
                    return 0
                known = step.code
    work.missing = NO_ROOM
    return 0


@subroutine
def fill_rounds(work: Record, count: int) -> None:
    """Put each round's steps in lanes, and factorise where a lane's rates have changed."""
    work.factors, apart = work.all_factors, 4 * FACTORS * (work.splines + DEGREE)
    for number in range(count):
        each, changed = round_at(work.rounds, number), number == 0
        work.fields = work.all_fields + 4 * _ROUND_CELLS * (number + 1)
        fields = singles(work.fields)
        for cell in range(0, _ROUND_CELLS, LANES):
            put(
                fields,
                cell,
                get(fields, cell - _ROUND_CELLS) * (1.0 if cell < at.RATES * LANES else 0.0),
            )
        for lane in range(LANES):
            if each.steps[lane] != IDLE:
                own = floats(work.steps + STEP_BYTES * each.steps[lane])
                for field in range(at.FIELDS):
                    fields[field * LANES + lane] = own[field]
        for cell in range(at.RATES * LANES):
            changed |= fields[cell] != fields[cell - _ROUND_CELLS]
        if changed:
            work.factors += apart
            factorise(work)
        each.fields, each.factors = work.fields, work.factors


@subroutine
def apply_maps(work: Record, steps: Record, forward: bool) -> None:
    """Each of a round's maps in turn, in the lanes that have it."""
    source, target = (work.products, work.values) if forward else (work.values, work.products)
    tiles, done = -(-(work.block if forward else work.cash) // (at.TILE * LANES)), 0
    for first in range(LANES):
        if steps[first] == IDLE or done >> first & 1:
            continue
        code, adds = step_at(work.steps, steps[first]).code, forward or done > 0
        for lane in range(LANES):
            has_it = steps[lane] != IDLE and step_at(work.steps, steps[lane]).code == code
            singles(work.masks)[lane], done = 1.0 if has_it else 0.0, done | has_it << lane
        if code == COUPLING:
            couple(work, source, target, forward, adds)
            continue
        each = map_at(work.maps, _map_of(work, code))
        matrix = each.back_starts, each.back_columns, each.back_values
        matrix = (each.starts, each.columns, each.values) if forward else matrix
        for offset in range(0, 4 * work.block * max(work.moments, 1), 4 * work.block):
            multiply(work, matrix, tiles, source + offset, target + offset, adds)
