"""The exponential and the normal distribution in plain arithmetic, so that loops vectorise."""

import math

from valuation.numerics.compiled import kernel

ROOT_TWO_PI = math.sqrt(2 * math.pi)


@kernel
def exp(x: float) -> float:
    """e^x as (e^(x/256))^256, to a relative 1e-12 for |x| < 50 and 1e-6 for |x| < 200."""
    y = max(x, -600.0) / 256
    e = 1 / 120 + y * (1 / 720 + y * (1 / 5040 + y * (1 / 40320 + y * (1 / 362880 + y / 3628800))))
    e = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * e))))
    for _ in range(8):
        e *= e
    return e


@kernel
def times_normal(amount: float, x: float, bell: float) -> float:
    """amount × Φ(x), given `bell` = amount × exp(-x²/2). Hart's (1968) approximation 5666."""
    a = abs(x)
    top = 6.37396220353165 + a * (0.700383064443688 + a * 0.0352624965998911)
    top = 112.079291497871 + a * (33.912866078383 + a * top)
    top = 220.206867912376 + a * (221.213596169931 + a * top)
    bottom = 16.064177579207 + a * (1.75566716318264 + a * 0.0883883476483184)
    bottom = 637.333633378831 + a * (296.564248779674 + a * (86.7807322029461 + a * bottom))
    bottom = 440.413735824752 + a * (793.826512519948 + a * bottom)
    tail = bell * top / bottom
    return tail if x < 0 else amount - tail
