"""The choice of model points: each worker offers candidates, and the client keeps the best."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from valuation.inputs import Partition, Plan, Setup, read_partition
from valuation.risk.reserves.model_points import (
    KNOWN,
    Candidates,
    ModelPoints,
    candidates_of,
    choose,
    merged,
)
from valuation.run.cluster.driver import Cluster
from valuation.store.database import Store
from valuation.store.location import Location
from valuation.store.reserves import valued_figures
from valuation.store.runs import RunHandle


@dataclass(frozen=True, eq=False, repr=False)
class OfferTask:
    setup: Setup
    location: Location
    run: RunHandle
    timeout: float
    count: int

    def __call__(self, partition: Partition) -> Candidates | None:
        setup, store = self.setup, Store(self.location, patience=self.timeout)
        rows, figures = valued_figures(store, self.run, partition.start, partition.stop, KNOWN)
        offers = []
        for batch in read_partition(setup, partition).batches:
            if len(kept := np.flatnonzero(np.isin(batch.rows, rows))):
                valued = batch.take(kept)
                known = dict(zip(KNOWN, figures[np.searchsorted(rows, valued.rows)].T, strict=True))
                offers.append(
                    candidates_of(valued, known, setup.market, self.count, setup.reserve.seed)
                )
        return merged(offers, self.count) if offers else None


def choose_points(cluster: Cluster, task: OfferTask, plan: Plan) -> ModelPoints | None:
    """None if no policy was valued."""
    best = None
    with closing(cluster.completed(task, plan.partitions)) as offers:
        for _, offer in offers:
            best = merged([best, offer], task.count) if best and offer else best or offer
    return choose(best, task.count, task.setup.reserve.seed) if best else None
