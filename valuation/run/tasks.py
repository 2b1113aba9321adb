"""What a worker does with one partition: read it, value it, and commit it."""

import time
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from valuation.inputs import Partition, Setup, read_partition
from valuation.risk.valuer import Valuer
from valuation.run.shares import with_shares
from valuation.store.database import Store
from valuation.store.location import Location
from valuation.store.partitions import VALUE_STAGE, Mark, commit_partition, is_finished
from valuation.store.queries import StoredRun
from valuation.store.runs import RunHandle
from valuation.store.shares import read_shares


@dataclass(frozen=True, eq=False, repr=False)
class ValueTask:
    """A worker unpickles this once a run, so its markets and products are the same objects."""

    setup: Setup
    location: Location
    run: RunHandle
    timeout: float
    shares_from: StoredRun | None = None

    @cached_property
    def _store(self) -> Store:
        return Store(self.location, patience=self.timeout)

    @cached_property
    def _valuer(self) -> Valuer:
        return self.setup.valuer()

    @cached_property
    def _shares(self) -> pa.Table | None:
        return self.shares_from and read_shares(self._store, self.shares_from)

    def __call__(self, partition: Partition) -> None:
        if is_finished(self._store, self.run, VALUE_STAGE, partition.index):
            return
        started = time.perf_counter()
        book = read_partition(self.setup, partition)
        if self._shares is not None:
            book.batches[:] = [with_shares(batch, self._shares) for batch in book.batches]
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
