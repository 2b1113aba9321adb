"""How volatile the paths are, beside the volatilities at which the hedge is priced."""

from collections.abc import Iterable

import numpy as np

from valuation.market import Market
from valuation.numerics.arrays import Floats
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.paths import Paths

MOST_MONTHS = 120


def realised_volatilities(pages: Iterable[Paths], market: Market) -> Floats:
    """By index, a year: the deviation of all the monthly log returns beyond the short rate."""
    count, sums, squares = 0, *np.zeros((2, len(market.indices)))
    for paths in pages:
        logs = np.log(paths.factors) - OuterPaths(paths, market).rates.T[:, :, None] / 12
        count += logs.shape[0] * logs.shape[1]
        sums, squares = sums + logs.sum(axis=(0, 1)), squares + (logs**2).sum(axis=(0, 1))
    return np.sqrt(12 * np.maximum(squares - sums**2 / count, 0.0) / max(count - 1, 1))


def implied_volatilities(market: Market, years: float) -> Floats:
    """By index, to that term."""
    totals = [each.forward_variance.integral(years) for each in market.volatilities]
    return np.sqrt(np.array(totals) / years)
