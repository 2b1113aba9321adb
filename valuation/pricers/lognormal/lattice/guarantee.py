"""What the base is worth on a stage's last date, at each node of the short rate."""

from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined
from valuation.numerics.pointers import floats
from valuation.pricers.lognormal.lattice.short_rate import standard_node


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
