"""Stopping at the first ratchet, where another solver values what follows.

The stage's points are written out. A second solve, which finds the same points, takes their values.
"""

from valuation.numerics.arrays import Record
from valuation.numerics.compiled import subroutine
from valuation.numerics.pointers import floats
from valuation.pricers.lognormal.lattice.layout import CARRIED, CASH, LEVEL, MASS, TARGET, block_at

# The columns of a point: the account and the level in units of the base, a mass, and H today.
COLUMNS = 4
ACCOUNT, SECOND, WEIGHT, VALUE = range(COLUMNS)


@subroutine
def hand_over(work: Record, stage: Record) -> bool:
    """For a stage of one level that has been crossed; False if there is no room for its points."""
    cells, block = floats(work.cells), block_at(work.blocks, stage.first_block)
    if block.end > work.most_points:
        return False
    for point in range(block.end):
        cell, row = block.start + point, floats(work.points + 8 * COLUMNS * point)
        row[ACCOUNT], row[SECOND] = (
            cells[cell + TARGET * block.stride],
            cells[cell + LEVEL * block.stride],
        )
        row[WEIGHT] = cells[cell + MASS * block.stride]
        cells[cell + CASH * block.stride] += cells[cell + CARRIED * block.stride] * row[VALUE]
    return True
