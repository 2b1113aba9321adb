"""The market of each step, and the scrambled Sobol points that drive it."""

from collections import deque

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from tests.literal.market import account_variance, integrated_rate

QUASI_RANDOM_POINTS = 96  # of each Brownian motion


def market_by_step(contract, times, rate_bump, volatility_bump):
    """Shocks multiply the Brownian increments. Within a step the rate's motion is a straight line,
    which leaves out a variance of σ² h² / 12 a year: under 1e-6."""
    rates, h = contract.rates, np.maximum(np.diff(times), 1e-30)
    variance, correlation = account_variance(
        contract.market, contract.weights, rates.correlation, times, volatility_bump
    )
    if rates.volatility == 0:
        correlation = 0.0
    forward = np.diff(integrated_rate(contract.market["zero_rates"], times, rate_bump))
    columns = {
        "drift": forward - variance / 2,
        "variance": variance,
        "own_shock": np.sqrt(variance * (1 - correlation**2) / h),
        "shared_shock": np.sqrt(variance / h) * correlation,
        "decay": np.exp(-rates.reversion * h),
        "loading": rates.loading(h),
        "rate_shock": rates.volatility * rates.loading(h) / h,
        "integral_shock": rates.volatility * (4 * rates.loading(h / 2) + rates.loading(h)) / 6,
        "convexity": np.diff(rates.variance(times)) / 2,
    }
    return np.rec.fromarrays(list(columns.values()), names=list(columns)).view(np.ndarray)


def bridge(times, first):
    """The order in which to fill a Brownian motion: (point, left, right), (share, deviation).

    The points `first` are all filled before any other, since the value turns mostly on them.
    """
    first = np.union1d(first, [0, len(times) - 1])
    order, spans = [(len(times) - 1, 0, 0)], [(0.0, np.sqrt(times[-1]))]
    coarse, fine = deque([(0, len(times) - 1)]), deque()
    while coarse or fine:
        queue = coarse or fine
        left, right = queue.popleft()
        inside = np.arange(left + 1, right)
        if queue is coarse:
            inside = first[(first > left) & (first < right)]
            if not len(inside):
                fine.append((left, right))
        if not len(inside):
            continue
        point = inside[np.argmin(np.abs(times[inside] - (times[left] + times[right]) / 2))]
        gap = times[right] - times[left]
        share = (times[point] - times[left]) / gap if gap > 0 else 0.0
        order.append((point, left, right))
        spans.append((share, np.sqrt(gap * share * (1 - share))))
        queue += [(left, point), (point, right)]
    return np.array(order, dtype=np.int64), np.array(spans)


def draws(paths, stochastic_rates, rng):
    """Each path's first instant, and its normals for the account and for the rate."""
    motions = 2 if stochastic_rates else 1
    points = qmc.Sobol(motions * QUASI_RANDOM_POINTS + 1, seed=rng).random(paths) + 2.0**-31
    normals = ndtri(points[:, :-1])
    rate = normals[:, 1::2] if stochastic_rates else normals[:, :0]
    return tuple(np.array(part, order="C") for part in (points[:, -1], normals[:, ::motions], rate))
