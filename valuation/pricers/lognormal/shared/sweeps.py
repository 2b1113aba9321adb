"""The linear algebra of a step, on a lane for each policy.

A step is the two-stage Radau IIA method, which is of third order and damps kinks (Hairer and
Wanner, Solving Ordinary Differential Equations II, section IV.5). With M the splines' inner
products and L the equation's operator over the step, it needs one complex banded solve, in z M - L.
The density at a share s of the step is the real part of (OPENING + s TREND) times the solution.
"""

import math

from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.lanes import LANES, Lanes, get, put, single
from valuation.numerics.pointers import Numbers, indices, singles
from valuation.pricers.lognormal.shared import layout as at
from valuation.pricers.lognormal.shared.splines import DEGREE, PARTS

POLE = 2 + 1j * math.sqrt(2)  # z
OPENING, TREND = 3j * math.sqrt(2) * (1 - 2 * POLE / 3), 3j * math.sqrt(2) * POLE
CLOSING = OPENING + TREND
Pair = tuple[Lanes, Lanes]  # real and imaginary parts
Memory = tuple[Numbers, Numbers]  # the factors, and the first substitution's results
PAIR = 2 * LANES
# A row of the factors: the unit lower triangle's row, the upper's column, and 1 over the pivot.
LOWER, UPPER, _PIVOT, FACTORS = 0, DEGREE * PAIR, 2 * DEGREE * PAIR, (2 * DEGREE + 1) * PAIR
ROW = (2 * DEGREE + 1) * PARTS  # of the operators


@inlined
def pair_at(cells: Numbers, cell: int) -> Pair:
    return get(cells, cell), get(cells, cell + LANES)


@inlined
def put_pair(cells: Numbers, cell: int, value: Pair) -> None:
    put(cells, cell, value[0])
    put(cells, cell + LANES, value[1])


@inlined
def times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inlined
def less(value: Pair, a: Pair, b: Pair) -> Pair:
    """value - a b."""
    return value[0] - a[0] * b[0] + a[1] * b[1], value[1] - a[0] * b[1] - a[1] * b[0]


@inlined
def _entry(operators: Numbers, cell: int, rates: tuple[Lanes, ...]) -> Pair:
    real = rates[0] * operators[cell] - rates[1] * operators[cell + 1]
    real = real - rates[2] * operators[cell + 2] - rates[3] * operators[cell + 3]
    real = real - rates[4] * operators[cell + 4]
    return real, single(POLE.imag) * operators[cell]


@subroutine
def factorise(work: Record) -> None:
    """z M - L by Doolittle's method. Both tables have DEGREE rows of zeros at either end."""
    fields, operators, out = singles(work.fields), singles(work.operators), singles(work.factors)
    rates = (
        POLE.real - get(fields, at.SHIFT),
        get(fields, at.VARIANCE),
        get(fields, at.GROWTH),
        get(fields, at.LAPSES),
        get(fields, at.OUTFLOWS),
    )
    for cell in range(work.splines * FACTORS, (work.splines + DEGREE) * FACTORS, LANES):
        put(out, cell, single(0.0))
        put(out, cell - (work.splines + DEGREE) * FACTORS, single(0.0))
    for row in range(work.splines):
        middle, here = row * ROW + DEGREE * PARTS, row * FACTORS
        one, two = here - FACTORS, here - 2 * FACTORS
        left3 = _entry(operators, middle - 3 * PARTS, rates)
        left2 = less(_entry(operators, middle - 2 * PARTS, rates), left3, pair_at(out, two + UPPER))
        left1 = _entry(operators, middle - PARTS, rates)
        left1 = less(left1, left3, pair_at(out, one + UPPER + PAIR))
        left1 = less(left1, left2, pair_at(out, one + UPPER))
        up3 = _entry(operators, middle - 3 * (ROW - PARTS), rates)
        up2 = less(_entry(operators, middle - 2 * (ROW - PARTS), rates), up3, pair_at(out, two))
        up1 = _entry(operators, middle - (ROW - PARTS), rates)
        up1 = less(less(up1, up3, pair_at(out, one + PAIR)), up2, pair_at(out, one))
        pivot = _entry(operators, middle, rates)
        pivot = pivot if row else (pivot[0] - get(fields, at.SPARED), pivot[1])
        pivot = _eliminate(out, here, 3, pivot, left3, up3)
        pivot = _eliminate(out, here, 2, pivot, left2, up2)
        pivot = _eliminate(out, here, 1, pivot, left1, up1)
        scale = 1.0 / (pivot[0] * pivot[0] + pivot[1] * pivot[1])
        put_pair(out, here + _PIVOT, (pivot[0] * scale, 0.0 - pivot[1] * scale))


@inlined
def _eliminate(out: Numbers, here: int, away: int, pivot: Pair, left: Pair, up: Pair) -> Pair:
    inverse = pair_at(out, here - away * FACTORS + _PIVOT)
    upper = times(up, inverse)
    put_pair(out, here + LOWER + (away - 1) * PAIR, times(left, inverse))
    put_pair(out, here + UPPER + (away - 1) * PAIR, upper)
    return less(pivot, left, upper)


@inlined
def no_pairs() -> tuple[Pair, Pair, Pair]:
    zero = single(0.0), single(0.0)
    return zero, zero, zero


@inlined
def sweep_up(
    memory: Memory, row: int, side: int, value: Pair, last: tuple[Pair, Pair, Pair]
) -> tuple[Pair, Pair, Pair]:
    """One row of the first substitution. `last` are the three results before it, nearest first."""
    (factors, sweep), cell = memory, row * FACTORS + side
    value = less(value, pair_at(factors, cell + 2 * PAIR), last[2])
    value = less(
        less(value, pair_at(factors, cell + PAIR), last[1]), pair_at(factors, cell), last[0]
    )
    put_pair(sweep, row * PAIR, value)
    return value, last[0], last[1]


@inlined
def sweep_down(
    memory: Memory, row: int, side: int, last: tuple[Pair, Pair, Pair]
) -> tuple[Pair, Pair, Pair]:
    """And of the second, on the other `side`."""
    (factors, sweep), cell = memory, row * FACTORS
    value = times(pair_at(factors, cell + _PIVOT), pair_at(sweep, row * PAIR))
    value = less(value, pair_at(factors, cell + side + 3 * FACTORS + 2 * PAIR), last[2])
    value = less(value, pair_at(factors, cell + side + 2 * FACTORS + PAIR), last[1])
    return less(value, pair_at(factors, cell + side + FACTORS), last[0]), last[0], last[1]


@subroutine
def multiply(
    work: Record, matrix: tuple[int, int, int], tiles: int, source: int, target: int, adds: bool
) -> None:
    """The first `tiles` of a `Tiles` matrix times `source`, in the mask's lanes; all by address."""
    ends, places, entries = indices(matrix[0]), indices(matrix[1]), singles(matrix[2])
    given, out, weight = singles(source), singles(target), get(singles(work.masks), 0)
    for tile in range(tiles):
        a = b = c = d = single(0.0)
        for entry in range(ends[tile], ends[tile + 1]):
            value, cell = get(given, places[entry]), entry * at.TILE
            a, b = a + entries[cell] * value, b + entries[cell + 1] * value
            c, d = c + entries[cell + 2] * value, d + entries[cell + 3] * value
        cell, sums = tile * at.TILE * LANES, (a * weight, b * weight, c * weight, d * weight)
        for row in range(at.TILE):
            here = cell + row * LANES
            put(out, here, sums[row] + get(out, here) if adds else sums[row])
