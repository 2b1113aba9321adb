"""exp and ln for kernels: the C library's are calls, which do not run on lanes."""

import math

from valuation.numerics.compiled import inlined
from valuation.numerics.lanes import Lanes, split

_LN_2 = math.log(2.0)


@inlined
def small_exp(x: Lanes) -> Lanes:
    """exp(x) for lanes or a number: within 1e-7 for |x| up to a half, and 3e-5 up to 1."""
    square = x * x
    high = (1 / 24 + x * (1 / 120)) + square * (1 / 720 + x * (1 / 5040))
    return (1.0 + x) + square * ((0.5 + x * (1 / 6)) + square * high)


@inlined
def log(x: Lanes) -> Lanes:
    """ln(x) for lanes above 0, within 1e-12, by the series of artanh."""
    rest, power = split(x)
    z = (rest - 1.0) / (rest + 1.0)
    y = z * z
    square = y * y
    high = (2 / 9 + y * (2 / 11)) + square * (2 / 13)
    return power * _LN_2 + z * (
        (2.0 + y * (2 / 3)) + square * ((2 / 5 + y * (2 / 7)) + square * high)
    )
