"""Each policy's claims and fees along given paths, by the reserves' projection without a hedge."""

from dataclasses import replace

import numpy as np

from valuation.market import ShortRate
from valuation.numerics.arrays import Floats
from valuation.risk.book import Batch
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.projection import Projection


def path_values(batch: Batch, outer: OuterPaths, rate: ShortRate | None) -> Floats:
    """Present values for one policy, shape (policies, claims and fees, scenarios).

    With a `rate`, an income is valued on the curve of its day.
    """
    copies, rows, shares = batch.policies.by_start_age()
    split = replace(batch.take(rows), policies=copies, counts=shares)
    projection = Projection(split, outer, rate)
    sums, values = (np.zeros((count, 2, outer.width)) for count in (len(rows), len(batch.rows)))
    for _ in range(projection.months):
        projection.advance(by_policy=sums)
    np.add.at(values, rows, sums)
    return values[:, :, : len(outer)]
