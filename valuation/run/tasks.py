"""What a worker does with one partition: read it, value it, and commit it."""

import time
from dataclasses import dataclass
from functools import cached_property

from valuation.inputs import Partition, Setup, read_partition
from valuation.risk.valuer import Valuer
from valuation.store.database import Store
from valuation.store.location import Location
from valuation.store.partitions import VALUE_STAGE, Mark, commit_partition, is_finished
from valuation.store.runs import RunHandle


@dataclass(frozen=True, eq=False, repr=False)
class ValueTask:
    """A worker unpickles this once a run, so its markets and products are the same objects."""

    setup: Setup
    location: Location
    run: RunHandle
    timeout: float

    @cached_property
    def _store(self) -> Store:
        return Store(self.location, patience=self.timeout)

    @cached_property
    def _valuer(self) -> Valuer:
        return Valuer(self.setup.market, self.setup.key_rates, self.setup.shocks)

    def __call__(self, partition: Partition) -> None:
        if is_finished(self._store, self.run, VALUE_STAGE, partition.index):
            return
        started = time.perf_counter()
        book = read_partition(self.setup, partition)
        if partition.index % 2:  # on a first run, two workers then compile different models
            book.batches.reverse()
        read = time.perf_counter()
        results = self._valuer.value(book)
        mark = Mark(
            stage=VALUE_STAGE,
            partition_number=partition.index,
            policies_valued=results.valued,
            policies_rejected=len(results.rejected),
            read_seconds=read - started,
            price_seconds=time.perf_counter() - read,
        )
        commit_partition(self._store, self.run, mark, results)
