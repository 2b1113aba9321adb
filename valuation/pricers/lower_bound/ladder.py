"""The lower bound at many account sizes: a few are priced, and the rest interpolated."""

import numpy as np

from valuation.numerics.arrays import Bools, Floats
from valuation.numerics.compiled import kernel, subroutine
from valuation.pricers.lower_bound.lower import Lower, bound_policy, empty_lower, empty_work
from valuation.pricers.lower_bound.portfolio import Puts

# Of max(A, base), at the middle of an interval. Its halves, which are used, are far closer still.
_TOLERANCE = 2e-5


def cost_ladder(puts: Puts, accounts: Floats, base: Floats) -> tuple[Floats, Floats]:
    """The cost and its derivative in A at positive `accounts` (policies, sizes), in any order."""
    order = np.argsort(accounts, axis=1)
    rising = np.take_along_axis(accounts, order, axis=1)
    found = np.zeros((*accounts.shape, 3))
    priced = np.zeros(accounts.shape, dtype=bool)
    _bisect(puts, rising, base, empty_work(puts), empty_lower(puts), priced, found)
    cost, derivative = np.empty_like(rising), np.empty_like(rising)
    np.put_along_axis(cost, order, np.maximum(found[..., 0], 0.0), axis=1)
    np.put_along_axis(derivative, order, found[..., 1], axis=1)
    return cost, derivative


@kernel
def _bisect(
    puts: Puts,
    accounts: Floats,
    base: Floats,
    work: Floats,
    lower: Lower,
    priced: Bools,
    found: Floats,
) -> None:
    """Price both ends, then halve each interval, from the left, until its middle was foreseen."""
    last = accounts.shape[1] - 1
    by_market = bool(0)  # a literal False would compile bound_policy a second time
    for row in range(len(accounts)):
        sizes, known, curve = accounts[row], priced[row], found[row]
        low, high = 0, last
        while low < last or not known[last]:
            middle = (low + high) // 2
            for size in (low, middle, high):
                if not known[size]:
                    bound_policy(puts, row, sizes[size], by_market, work, lower)
                    for order in range(3):
                        curve[size, order] = lower.by_account[row, order]
                    known[size] = True
            limit = _TOLERANCE * max(sizes[low], base[row])
            if high - low > 2 and not _foreseen(sizes, curve, low, middle, high, limit):
                high = middle
                continue
            for size in range(low + 1, high):
                if size != middle:
                    left, right = (low, middle) if size < middle else (middle, high)
                    curve[size, 0], curve[size, 1] = _quintic(sizes, curve, left, right, size)
            low, high = high, min(high + 1, last)
            while not known[high]:
                high += 1


@subroutine
def _foreseen(sizes: Floats, curve: Floats, low: int, middle: int, high: int, limit: float) -> bool:
    width = sizes[high] - sizes[low]
    if width == 0:
        return True
    value, derivative = _quintic(sizes, curve, low, high, middle)
    miss = abs(value - curve[middle, 0]) + abs(derivative - curve[middle, 1]) * width / 4
    # The error has this shape, so a middle that lies near one end must be foreseen more closely.
    shape = 4 * (sizes[middle] - sizes[low]) * (sizes[high] - sizes[middle]) / (width * width)
    return miss < limit * shape * shape * shape


@subroutine
def _quintic(sizes: Floats, curve: Floats, low: int, high: int, at: int) -> tuple[float, float]:
    """Hermite's value and derivative, from two derivatives at each end."""
    width = sizes[high] - sizes[low]
    if width <= 1e-9 * sizes[high]:
        return curve[low, 0], curve[low, 1]
    t = (sizes[at] - sizes[low]) / width
    c0, c1, c2 = curve[low, 0], curve[low, 1] * width, curve[low, 2] * width * width / 2
    value = curve[high, 0] - c0 - c1 - c2
    slope = curve[high, 1] * width - c1 - 2 * c2
    curvature = curve[high, 2] * width * width / 2 - c2
    c3 = 10 * value - 4 * slope + curvature
    c4 = -15 * value + 7 * slope - 2 * curvature
    c5 = 6 * value - 3 * slope + curvature
    return (
        c0 + t * (c1 + t * (c2 + t * (c3 + t * (c4 + t * c5)))),
        (c1 + t * (2 * c2 + t * (3 * c3 + t * (4 * c4 + t * 5 * c5)))) / width,
    )
