"""Read the whole book and sort it by product and method, without pricing it."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from valuation.inputs import Plan, Setup, read_partition
from valuation.numerics.arrays import Floats, Ints
from valuation.risk.book import REJECTED_SCHEMA, Batch
from valuation.risk.isolation import isolate_failures, pricing_rejections
from valuation.risk.measures import Measurer

_KEPT_REJECTIONS = 10_000


@dataclass
class Census:
    methods: Counter[tuple[str, str]] = field(default_factory=Counter)  # by product and method
    rejected: pa.Table = field(default_factory=REJECTED_SCHEMA.empty_table)  # the first ones
    rejected_count: int = 0

    def reject(self, rejected: pa.Table) -> None:
        self.rejected_count += len(rejected)
        if len(rejected) and len(self.rejected) < _KEPT_REJECTIONS:
            both = pa.concat_tables([self.rejected, rejected])
            self.rejected = both.sort_by("row")[:_KEPT_REJECTIONS]


def take_census(setup: Setup, plan: Plan) -> Census:
    census, measurer = Census(), setup.valuer().measurer
    for partition in plan.partitions:
        book = read_partition(setup, partition)
        census.reject(book.rejected)
        for batch in book.batches:
            _add_batch(census, batch, measurer)
    return census


def _add_batch(census: Census, batch: Batch, measurer: Measurer) -> None:
    def count(rows: Ints) -> Floats:
        methods = Counter(measurer.methods(batch.product.model, batch.policies.take(rows)))
        census.methods.update({(batch.product.name, name): n for name, n in methods.items()})
        return np.zeros((len(rows), 0))

    _, causes = isolate_failures(count, np.arange(len(batch.rows)), 0)
    census.reject(pricing_rejections(batch, causes))
