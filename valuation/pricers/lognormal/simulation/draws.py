"""Each policy's own normal draws: scrambled Sobol points on a Brownian bridge, a replicate a lane.

A point of the bridge takes its Sobol dimension and its scrambling from its time since issue. So
tomorrow's run follows the same Brownian paths as today's, and a finer grid only adds detail.
"""

from functools import cache
from math import sqrt

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from valuation.contracts.dates import SAME_DATE
from valuation.numerics.arrays import Floats, Records, record_type
from valuation.numerics.compiled import inlined, subroutine
from valuation.numerics.elementary import log
from valuation.numerics.lanes import LANES, Lanes, load, repeat, store
from valuation.numerics.lanes import sqrt as lanes_sqrt
from valuation.pricers.lognormal.simulation.grid import TICKS_A_YEAR

Words = NDArray[np.uint32]

# Later points of a bridge take the dimensions again, scrambled afresh.
_DIMENSIONS = 512
# Ticks between the points of each level of the bridge: from 32 years down to one tick.
_SPACINGS = (*(TICKS_A_YEAR * years for years in (32, 16, 8, 4, 2, 1)), 48, 24, 8, 4, 2, 1)
_OFF_THE_TICKS = len(_SPACINGS)  # the last level

# A point is `left_share` of its left neighbour, `right_share` of its right, and `deviation` draws.
# Records are in the order of drawing, but for `per_root_year` and `level`, which are by step.
BRIDGE = record_type("left_share right_share deviation per_root_year", "point left right level")
# Rows of a policy's words, each with a column for every draw and lane.
_POINT, _MULTIPLIER, _SHIFT, DIRECTIONS = range(4)


@cache
def sobol_directions(bits: int) -> Words:
    """Direction numbers for 2 ** bits points, shape (bits, dimensions), lowest bit first."""
    from scipy.stats import qmc  # slow to import

    sobol, numbers = qmc.Sobol(_DIMENSIONS, scramble=False, bits=32), []
    sobol.random(1)
    for bit in range(bits):  # in Gray code, point 2 ** (bit + 1) - 1 is that direction alone
        numbers.append(sobol.fast_forward((1 << bit) - 1).random(1)[0] * 2**32)
    words, places = np.array(numbers, dtype=np.uint32).reshape(bits, _DIMENSIONS, 1), np.arange(32)
    return ((words >> places & 1) << places[::-1]).sum(axis=-1).astype(np.uint32)


@subroutine
def plan_bridge(steps: Records, duration: float, bridge: Records) -> None:
    """Order the steps' stops, the last first and then level by level. Point 0 is today."""
    count = len(steps)
    for at in range(count):
        tick, level = _tick(duration + steps[at].stop), 0
        while level < _OFF_THE_TICKS and (tick < 0 or tick % _SPACINGS[level]):
            level += 1
        bridge[at].level = level if at < count - 1 else -1
        bridge[at].per_root_year = 1 / sqrt(steps[at].stop - steps[at].start + 1e-20)
    planned = 0
    for level in range(-1, _OFF_THE_TICKS + 1):
        left = right = 0
        for point in range(1, count + 1):
            if bridge[point - 1].level == level:
                right = max(right, point)
                while right < count and bridge[right - 1].level >= level:
                    right += 1
                start, time = steps[left].start, steps[point - 1].stop
                share = (time - start) / max(steps[right - 1].stop - start, 1e-300)
                share = share if level >= 0 else 0.0
                plan = bridge[planned]
                plan.point, plan.left, plan.right = point, left, right if level >= 0 else 0
                plan.left_share, plan.right_share = 1 - share, share
                plan.deviation = sqrt(max((time - start) * (1 - share), 0.0))
                planned += 1
            if bridge[point - 1].level <= level:
                left = point


@subroutine
def _tick(tenure: float) -> int:
    """-1 between ticks."""
    tick = int(tenure * TICKS_A_YEAR + 0.5)
    return tick if abs(tenure - tick / TICKS_A_YEAR) < SAME_DATE else -1


@subroutine
def _rank(tenure: float, level: int, last: float) -> int:
    """A point's place in the bridge that the contract had at issue, if it had every tick."""
    tick = int(tenure * TICKS_A_YEAR + 0.5)
    if level < 0 or level == _OFF_THE_TICKS:
        return 0 if level < 0 else _DIMENSIONS // 2 + tick
    if level == 0:
        return tick // _SPACINGS[0]
    coarser = _SPACINGS[level - 1]
    return int(last * TICKS_A_YEAR + 1e-3) // coarser + tick // _SPACINGS[level] - tick // coarser


@inlined
def mix(first: np.uint64, second: int) -> np.uint64:
    """A hash of two words, by the finaliser of Steele, Lea and Flood's SplitMix64."""
    x = np.uint64(first) + np.uint64(second + 1) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@subroutine
def start_sequence(
    seed: np.uint64,
    steps: Records,
    duration: float,
    bridge: Records,
    factors: int,
    directions: Words,
    words: Words,
) -> None:
    """Give each draw its dimension, and in each lane its scrambling."""
    last = duration + steps[len(steps) - 1].stop
    for planned in range(len(steps)):
        at = bridge[planned].point - 1
        tenure, level = duration + steps[at].stop, bridge[at].level
        key = mix(seed, int(tenure * 2**26 / 100 + 0.37) if level >= 0 else -1)
        for factor in range(factors):
            dimension = (factors * _rank(tenure, level, last) + factor) % _DIMENSIONS
            first = (planned * factors + factor) * LANES
            for lane in range(LANES):
                bits = mix(key, factor * LANES + lane)
                words[_POINT, first + lane] = 0
                words[_MULTIPLIER, first + lane] = bits | np.uint64(1)
                words[_SHIFT, first + lane] = bits >> np.uint64(32)
            for bit in range(len(directions)):
                for lane in range(LANES):
                    words[DIRECTIONS + bit, first + lane] = directions[bit, dimension]


@inlined
def _scramble(point: np.uint32, multiplier: np.uint32, shift: np.uint32) -> np.uint32:
    """Owen's nested scrambling by hashing (Burley 2020), from a point whose bits are reversed.

    Each operation changes a bit only by those below it. The shift alone makes the result uniform.
    """
    x = np.uint32(point * multiplier)
    x = np.uint32(np.uint32(x ^ np.uint32(x * np.uint32(0x3D20ADEA))) + shift)
    x = np.uint32(x ^ np.uint32(x * np.uint32(0x05526C56)))
    x = np.uint32(x ^ np.uint32(x * np.uint32(0x53A22864)))
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        by, keep = np.uint32(width), np.uint32(mask)
        x = np.uint32(((x >> by) & keep) | ((x & keep) << by))
    return np.uint32((x >> np.uint32(16)) | (x << np.uint32(16)))


def _fit_inverse_normal(degree: int = 17) -> tuple[float, ...]:
    """Φ⁻¹(u) / (2u - 1) as a polynomial in √(-ln 4u(1 - u)), within 2e-6. Highest power first."""

    def ratio(root: Floats) -> Floats:
        tail = np.exp(-root * root)
        centred = np.sqrt(1 - tail)
        return -ndtri(tail / (2 + 2 * centred)) / centred

    series = np.polynomial.Chebyshev.interpolate(ratio, degree, domain=[0, 2 * _MIDDLE_ROOT])
    return tuple(np.polynomial.chebyshev.cheb2poly(series.coef)[::-1].tolist())


_MIDDLE_ROOT = 2.32  # half of that root at the outermost 32-bit point
_INVERSE_NORMAL = _fit_inverse_normal()


@inlined
def _inverse_normal(centred: Lanes) -> Lanes:
    """Of u, given 2u - 1."""
    x = lanes_sqrt(1e-12 - log(1.0 - centred * centred)) * (1 / _MIDDLE_ROOT) - 1.0
    square, odd, even = x * x, repeat(0.0), repeat(0.0)
    for power in range(0, len(_INVERSE_NORMAL), 2):
        odd, even = (
            odd * square + _INVERSE_NORMAL[power],
            even * square + _INVERSE_NORMAL[power + 1],
        )
    return centred * (odd * x + even)


@subroutine
def next_normals(
    number: int,
    steps: Records,
    bridge: Records,
    factors: int,
    words: Words,
    draws: Floats,
    normals: Floats,
) -> None:
    """The sequence's point `number`, as a standard normal for each step, factor and lane.

    `draws` (1, any) is room to work. `normals` has shape (steps + 1, factors × LANES).
    """
    size, point = len(steps) * factors * LANES, words[_POINT]
    if number:
        bit = 0
        while not (number >> bit) & 1:
            bit += 1
        direction = words[DIRECTIONS + bit]
        for at in range(size):
            point[at] ^= direction[at]
    multiplier, shift, centred = words[_MULTIPLIER], words[_SHIFT], draws[0]
    for at in range(size):
        centred[at] = (_scramble(point[at], multiplier[at], shift[at]) + 0.5) * 2.0**-31 - 1.0
    for at in range(0, size, LANES):
        store(draws, 0, at, _inverse_normal(load(draws, 0, at)))
    for column in range(0, factors * LANES, LANES):
        store(normals, 0, column, repeat(0.0))
        for planned in range(len(steps)):
            plan = bridge[planned]
            level = plan.deviation * load(draws, 0, planned * factors * LANES + column)
            level += plan.left_share * load(normals, plan.left, column)
            level += plan.right_share * load(normals, plan.right, column)
            store(normals, plan.point, column, level)
        for at in range(len(steps)):
            rise = load(normals, at + 1, column) - load(normals, at, column)
            store(normals, at, column, rise * bridge[at].per_root_year)
