"""Each policy's claims and fees along given paths, by the reserves' projection without a hedge."""

import numpy as np

from valuation.numerics.arrays import Floats
from valuation.risk.book import Batch
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.projection import Projection
from valuation.risk.reserves.records import CLAIMS, FEES
from valuation.risk.reserves.settings import ReserveSettings

_UNHEDGED = ReserveSettings(hedged_share=0.0)


def path_values(batch: Batch, outer: OuterPaths) -> Floats:
    """Present values for one policy, shape (policies, claims and fees, scenarios)."""
    values = np.zeros((len(batch.rows), 2, len(outer)))
    for row in range(len(batch.rows)):
        projection = Projection(batch.take(np.array([row])), outer, _UNHEDGED)
        for _ in range(projection.months):
            values[row] += projection.advance()[[CLAIMS, FEES]] / batch.counts[row]
    return values
