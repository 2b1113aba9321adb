"""The conditional tail expectation of equally likely scenarios."""

import numpy as np

from valuation.numerics.arrays import Floats


def tail_expectation(losses: Floats, level: float) -> tuple[float, float | None]:
    """The mean of the worst 1 - `level` of `losses`, and its standard error.

    The scenario on the tail's edge counts for its fraction. The variance of the estimate is
    (Var(tail) + level × (CTE - VaR)²) / (scenarios in the tail), which includes the doubt about
    where the tail begins. With fewer than two scenarios in the tail there is no standard error.
    """
    size = round(len(losses) * (1 - level), 9) or 1.0
    tail = np.sort(losses)[::-1][: int(np.ceil(size))]
    weights = np.minimum(size - np.arange(len(tail)), 1.0)
    mean = float(weights @ tail / size)
    if size < 2:
        return mean, None
    variance = weights @ (tail - mean) ** 2 / (size - 1) + level * (mean - tail[-1]) ** 2
    return mean, float(np.sqrt(variance / size))
