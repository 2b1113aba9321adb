"""The backward pass's H, kept at each month's start as the sheets of `HedgeTables`.

Within a stage H is known at its ends and in the middle of each period, where it is the mean of its
values before and after the period's cash flows. Between those *knots* it is taken as linear in time
at each node. Sheets are left in the lattice's own terms, which `hedging` then translates.
"""

import math

from valuation.contracts.dates import SAME_DATE
from valuation.numerics.arrays import Record, record_type
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.lanes import LANES, get, put
from valuation.numerics.pointers import floats, records_of
from valuation.pricers.hedge_tables import LEVEL, MARGIN, SHEET
from valuation.pricers.lognormal.lattice.layout import block_at, stage_at, step_at, visit_at
from valuation.pricers.lognormal.lattice.levels import even_level

KEPT = record_type(
    "least_mass",  # of a node whose H is trusted, as a share of the stage's fullest
    "sheets starts levels cells"  # addresses; `starts` has the start of each sheet's stage
    " months most_levels most_cells"
    " policies level_count cell_count",  # so far
)
_kept_at, _sheet_at, _level_at = map(records_of, (KEPT, SHEET, LEVEL))


@inlined
def _first_month(time: float) -> int:
    """The first that starts then or later. The projection has passed a date on a month's start."""
    return max(math.ceil(12 * (time - SAME_DATE)), 1) if time > 0 else 0


@subroutine
def _trusted_nodes(work: Record, stage: Record, least_mass: float) -> tuple[int, int]:
    """The first and last that the density reaches. Nearer the window's ends, H is in error."""
    cells, fullest, low, high = floats(work.cells), 0.0, stage.nodes, 0
    for finding_ends in range(2):
        for step in (0, stage.steps - 1):
            for level in range(stage.levels):
                row = visit_at(work.visits, stage.first_visit + step * stage.levels + level).mass
                for node in range(stage.nodes if row else 0):
                    fullest = max(fullest, cells[row + node])
                    if finding_ends and cells[row + node] > least_mass * fullest:
                        low, high = min(low, node), max(high, node)
    last = stage.nodes - 1 - MARGIN
    low = min(max(low - 1, MARGIN - 1), last)
    return low, max(min(high + 1, last), low)


@subroutine
def _opening_level(work: Record, number: int, level: int) -> float:
    """NaN in the first stage, which has today's."""
    stage = stage_at(work.stages, number)
    if number == 0:
        return math.nan
    if level >= stage.exact_levels:
        return even_level(stage, level - stage.exact_levels)
    for before in range(stage_at(work.stages, number - 1).first_block, stage.first_block):
        if block_at(work.blocks, before).image_level == level:
            return block_at(work.blocks, before).image
    return 1.0


@subroutine
def open_sheets(work: Record) -> None:
    """The next policy's, with rows of zeros. Without room for one, its `scale` is NaN."""
    kept = _kept_at(work.kept, 0)
    first, kept.policies = kept.policies * kept.months, kept.policies + 1
    for number in range(work.stage_count):
        stage = stage_at(work.stages, number)
        low, high = _trusted_nodes(work, stage, kept.least_mass)
        for month in range(_first_month(stage.start), min(_first_month(stage.stop), kept.months)):
            sheet = _sheet_at(kept.sheets, first + month)
            cells = kept.cell_count + stage.levels * stage.nodes
            if cells > kept.most_cells or kept.level_count + stage.levels > kept.most_levels:
                sheet.scale = math.nan
                return
            floats(kept.starts)[first + month] = stage.start
            sheet.log_first, sheet.spacing = stage.log_first, stage.spacing
            sheet.low = math.exp(stage.log_first + (low + 1e-9) * stage.spacing)
            sheet.high = math.exp(stage.log_first + (high + 1e-9) * stage.spacing)
            sheet.withdrawn, sheet.scale = stage.withdrawn, 1.0
            sheet.levels, sheet.first_level = stage.levels, kept.level_count
            for place in range(stage.levels):
                level = _level_at(kept.levels, kept.level_count + place)
                level.level, level.zero = _opening_level(work, number, place), stage.shift
                level.row = kept.cell_count + place * stage.nodes
            kept.cell_count, kept.level_count = cells, kept.level_count + stage.levels


@inlined
def _knot(work: Record, stage: Record, knot: int) -> float:
    if knot >= stage.steps:
        return stage.stop
    return step_at(work.steps, stage.first_step + max(knot, 0)).start


@subroutine
def keep_row(work: Record, stage: Record, knot: int, level: int, row: int) -> None:
    """Add a level's H, from one side of a knot, to the months between the knots around it."""
    kept, cells, time = _kept_at(work.kept, 0), floats(work.cells), _knot(work, stage, knot)
    before, after = _knot(work, stage, knot - 1), _knot(work, stage, knot + 1)
    for month in range(_first_month(before), min(_first_month(after), kept.months)):
        sheet = _sheet_at(kept.sheets, (kept.policies - 1) * kept.months + month)
        if not sheet.levels:
            continue
        if month < _first_month(time):
            share = min(max(month / 12 - before, 0.0) / (time - before), 1.0)
        else:
            share = 1 - min(max(month / 12 - time, 0.0) / (after - time), 1.0)
        share *= 0.5 if 0 < knot < stage.steps else 1.0
        target, first = floats(kept.cells), _level_at(kept.levels, sheet.first_level + level).row
        for node in range(0, stage.nodes, LANES):
            put(target, first + node, get(target, first + node) + share * get(cells, row + node))
