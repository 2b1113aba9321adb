"""Compare prices with the mean values along paths that another system made."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from valuation.market import Market, ShortRate
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.risk.audit.consistency import Moments
from valuation.risk.audit.path_values import path_values
from valuation.risk.audit.verification import (
    FALSE_ALARM,
    Comparison,
    price_batch,
    promised,
    tabulate,
)
from valuation.risk.book import Batch
from valuation.risk.measures import BASIS_POINT, VALUES
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.paths import Paths

_POLICIES_AT_ONCE = 250
_MONTHLY_STEPS = 1.0  # bp: the projection's own error


class _ByCostAndFees(Comparison):
    """A pricer that simulates states only the hedge target's error, which then stands for both."""

    @property
    def compared(self) -> Bools:
        return np.broadcast_to([True, True, False], self.priced.shape)


def reconcile(
    batches: list[Batch],
    market: Market,
    rates: Mapping[str, ShortRate | None],
    pages: Iterable[Paths],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Rows as `verification.compare` gives them, and the sample's totals by measure.

    `rates` are by product. All policies meet the same paths, so a total's error is found from the
    paths' own totals.
    """
    prices = [price_batch(batch, market) for batch in batches]
    parts = [part for batch in batches for part in _parts(batch)]
    moments, total = [Moments() for _ in parts], Moments()
    for page in pages:
        outer, sums = OuterPaths(page, market), np.zeros((len(page.names), len(VALUES)))
        for part, each in zip(parts, moments, strict=True):
            cost, fees = path_values(part, outer, rates[part.product.name]).transpose(1, 2, 0)
            each.add(values := np.stack([cost, fees, cost - fees], axis=-1))
            sums += values.sum(axis=1)
        total.add(sums)
    edges = np.cumsum([len(batch.rows) for batch in batches])
    means = np.split(np.concatenate([each.mean for each in moments]), edges)
    errors = np.split(np.concatenate([each.error for each in moments]), edges)
    tail, frames = FALSE_ALARM / (4 * edges[-1]), []
    for batch, (price, causes), mean, error in zip(batches, prices, means, errors, strict=False):
        found = _ByCostAndFees(**vars(replace(price, simulated=mean, simulation_error=error)))
        allowance = _allowance(found, promised(batch.policies), tail, total.count)
        frames.append(tabulate(batch, market, found, allowance, causes))
    return pd.concat(frames, ignore_index=True), _totals([each for each, _ in prices], total)


def _parts(batch: Batch) -> Iterator[Batch]:
    rows: Ints = np.arange(len(batch.rows))
    for start in rows[::_POLICIES_AT_ONCE]:
        yield batch.take(rows[start : start + _POLICIES_AT_ONCE])


def _allowance(found: Comparison, most: Floats, tail: float, paths: int) -> Floats:
    # A claim that no path reached has no sampled error, but can be this likely.
    unseen = -np.log(tail) / paths * most * [1, 0, 1]
    return found.allowance(tail, unseen, paths) + _MONTHLY_STEPS * BASIS_POINT * found.size


def _totals(prices: list[Comparison], along: Moments) -> pd.DataFrame:
    price = sum(each.priced.sum(axis=0) for each in prices)
    size = sum(each.size.sum() for each in prices)
    variance = sum(np.nansum(each.pricer_error**2) for each in prices)
    gap, error = price - along.mean, np.sqrt(along.error**2 + variance)
    return pd.DataFrame(
        {
            "measure": VALUES,
            "priced": price,
            "simulated": along.mean,
            "standard_error": error,
            "difference_in_errors": gap / np.where(error > 1e-10 * size, error, np.nan),
            "difference_bp": gap / (BASIS_POINT * size),
        }
    )
