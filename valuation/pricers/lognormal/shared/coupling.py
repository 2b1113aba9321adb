"""A Hull-White short rate, as one more axis: the moments of `lattice.short_rate`.

With A = u ∂/∂u, the reversion κ, and g the rate's variance plus its covariance a year with the
account's own return, the value's coefficient of the rate's j-th Hermite polynomial gains

    -jκ Vⱼ + (A - 1) Vⱼ₋₁ + (j + 1) g A Vⱼ₊₁

a year. This is taken to second order between two steps, for the time of both. Its products of two
operators are the splines' own parts, so it needs no solve.
"""

from valuation.numerics.arrays import Record
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.lanes import LANES, Lanes, get, put, single
from valuation.numerics.pointers import singles
from valuation.pricers.lognormal.shared import layout as at
from valuation.pricers.lognormal.shared.splines import DEGREE, DIFFUSION, DRIFT, MASS, PARTS
from valuation.pricers.lognormal.shared.sweeps import ROW

_REACH = 2  # moments
_STABLE = 0.9  # which leaves room for the rate's variance to grow


@inlined
def longest_stable(work: Record, variance: float, of_rate: float) -> float:
    """The step in which diffusion damps every wave by more than the coupling magnifies it.

    `of_rate` is g. The fastest wave moves at √g times the outermost node of Hermite's polynomial,
    whose square is under 2.6 (moments - 1.7). Stability needs the step times that speed squared to
    be under 1.2 times the account's variance.
    """
    return _STABLE * variance / (2.6 * (work.moments - 1.7) * of_rate + 1e-30)


@inlined
def _weights(work: Record, j: int, k: int) -> tuple[Lanes, Lanes, Lanes]:
    """Of 1, u² ∂²/2 and A, by which Vₖ after the step enters Vⱼ before it."""
    fields, zero = singles(work.fields), single(0.0)
    years, scale = get(fields, at.COUPLED_YEARS), single(1.0)
    early, late = get(fields, at.EARLY_COVARIANCE), get(fields, at.LATE_COVARIANCE)
    for _ in range(j + k):
        scale *= get(fields, at.DECAY)
    if k == j - 2:
        scale *= years * years
        return 0.5 * scale, scale, -0.5 * scale
    if k == j - 1:
        return zero - years * scale, zero, years * scale
    if k == j:
        return scale, 2.0 * scale * years * (early * (j + 1.0) + late * float(j)), zero
    if k == j + 1:
        return zero, zero, scale * (early + late) * (j + 1.0)
    scale *= (early + late) * (early + late) * ((j + 1.0) * (j + 2.0))
    return zero, scale, 0.5 * scale


@subroutine
def couple(work: Record, source: int, target: int, forward: bool, adds: bool) -> None:
    """As `sweeps.multiply`, for the lanes of the first mask. `forward` is the transpose."""
    given, out, mixed = singles(source), singles(target), singles(work.mixed)
    operators, mask, block = singles(work.operators), get(singles(work.masks), 0), work.block
    across = ROW - PARTS if forward else PARTS
    for own in range(work.moments):
        for cell in range(0, 3 * work.splines * LANES, LANES):
            put(mixed, cell, single(0.0))
        for other in range(max(own - _REACH, 0), min(own + _REACH + 1, work.moments)):
            weights = _weights(work, other, own) if forward else _weights(work, own, other)
            for row in range(work.splines):
                value = get(given, other * block + row * LANES)
                for part in range(3):
                    cell = (3 * row + part) * LANES
                    put(mixed, cell, get(mixed, cell) + weights[part] * value)
        for row in range(work.splines):
            a = b = c = single(0.0)
            for away in range(-DEGREE, DEGREE + 1):
                entry, cell = row * ROW + DEGREE * PARTS + away * across, 3 * (row + away) * LANES
                a += operators[entry + MASS] * get(mixed, cell)
                b += operators[entry + DIFFUSION] * get(mixed, cell + LANES)
                c += operators[entry + DRIFT] * get(mixed, cell + 2 * LANES)
            cell, found = own * block + row * LANES, (a + b + c) * mask
            put(out, cell, found + get(out, cell) if adds else found)
