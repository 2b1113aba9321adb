"""Between a policy's points, each a moneyness and a level, and its lane of coefficients."""

from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.lanes import LANES
from valuation.numerics.pointers import floats, integers, singles
from valuation.pricers.lognormal.shared.splines import DEGREE
from valuation.pricers.lognormal.totals import RATE_CURVATURE, RATE_SLOPE, TOTALS

_TOTALS, _ORDER = len(TOTALS), DEGREE + 1


@inlined
def _locate(work: Record, u: float) -> tuple[int, float]:
    """The cell, and the distance into it."""
    breaks, low, high = floats(work.breaks), 0, work.splines - _ORDER
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if breaks[middle] <= u else (low, middle)
    return low, min(u, breaks[high]) - breaks[low]


@subroutine
def _value_at(work: Record, point: int, values: int) -> tuple[float, float, float]:
    """H, u ∂H/∂u and u² ∂²H/∂u², from the coefficients of a lane that starts at `values`."""
    u, a, b, c, d = floats(work.accounts)[point], 0.0, 0.0, 0.0, 0.0
    (cell, x), first = _locate(work, u), integers(work.first_levels)[point] * work.splines
    for spline in range(_ORDER):
        value, row = 0.0, first + cell + 1 + spline if u > 0 else first
        for level in range(work.level_width):
            share = floats(work.level_weights)[point * work.level_width + level]
            value += share * singles(values)[(row + level * work.splines) * LANES]
        if u <= 0:
            return value, 0.0, 0.0
        powers = floats(work.polynomials + 8 * _ORDER * (cell * _ORDER + spline))
        a, b = a + value * powers[0], b + value * powers[1]
        c, d = c + value * powers[2], d + value * powers[3]
    slope, curvature = b + x * (2 * c + 3 * x * d), 2 * c + 6 * x * d
    return a + x * (b + x * (c + x * d)), u * slope, u * u * curvature


@inlined
def read(work: Record, policy: int, lane: int) -> None:
    values, first = work.values + 4 * lane, policy * work.sizes
    for point in range(first, first + work.sizes):
        found = _value_at(work, point, values)
        for column in range(3):
            floats(work.by_size)[3 * point + column] = found[column]
    if work.moments:
        totals = floats(work.totals + 8 * _TOTALS * policy)
        totals[RATE_SLOPE] = _value_at(work, first, values + 4 * work.block)[1]
        totals[RATE_CURVATURE] = _value_at(work, first, values + 8 * work.block)[0]


@inlined
def place(work: Record, policy: int, lane: int) -> None:
    """The transpose of `read`: add each point's mass."""
    values = singles(work.values + 4 * lane)
    for point in range(policy * work.sizes, (policy + 1) * work.sizes):
        u, mass = floats(work.accounts)[point], floats(work.masses)[point]
        (cell, x), first = _locate(work, u), integers(work.first_levels)[point] * work.splines
        for spline in range(0 if mass == 0 else _ORDER if u > 0 else 1):
            powers = floats(work.polynomials + 8 * _ORDER * (cell * _ORDER + spline))
            value = powers[0] + x * (powers[1] + x * (powers[2] + x * powers[3]))
            row, value = (first + cell + 1 + spline, mass * value) if u > 0 else (first, mass)
            for level in range(work.level_width):
                share = floats(work.level_weights)[point * work.level_width + level]
                values[(row + level * work.splines) * LANES] += share * value
