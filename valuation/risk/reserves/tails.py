"""The conditional tail expectation of equally likely scenarios."""

import numpy as np

from valuation.numerics.arrays import Floats, Ints


def tail_expectation(losses: Floats, level: float) -> tuple[float, float | None]:
    """The mean of the worst 1 - `level` of `losses`, and its standard error.

    The scenario on the tail's edge counts for its fraction. The variance of the estimate is
    (Var(tail) + level × (CTE - VaR)²) / (scenarios in the tail), which includes the doubt about
    where the tail begins. With fewer than two scenarios in the tail there is no standard error.
    """
    places, weights, size = _tail(losses, level)
    tail = losses[places]
    mean = float(weights @ tail / size)
    if size < 2:
        return mean, None
    variance = weights @ (tail - mean) ** 2 / (size - 1) + level * (mean - tail[-1]) ** 2
    return mean, float(np.sqrt(variance / size))


def tail_shares(losses: Floats, level: float) -> Floats:
    """Each scenario's weight in the tail expectation, which is also its derivative."""
    (places, weights, size), shares = _tail(losses, level), np.zeros(len(losses))
    shares[places] = weights / size
    return shares


def _tail(losses: Floats, level: float) -> tuple[Ints, Floats, float]:
    """Its scenarios from the worst, how much each counts, and their sum."""
    size = round(len(losses) * (1 - level), 9) or 1.0
    places = np.argsort(-losses, kind="stable")[: int(np.ceil(size))]
    return places, np.minimum(size - np.arange(len(places)), 1.0), size
