"""The reserve stage: a worker's piece of it, and the tails that the client takes at its end."""

import re
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pyarrow as pa

from valuation.inputs import Partition, Setup, read_partition
from valuation.numerics.arrays import Floats, Ints
from valuation.risk.book import Batch
from valuation.risk.reserves.ledger import losses_of, project_book
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.settings import ReserveSettings
from valuation.risk.reserves.tails import tail_expectation
from valuation.risk.reserves.timeline import years_to_project
from valuation.run.reserve_plan import Piece, ReservePlan
from valuation.store.database import Store
from valuation.store.location import Location
from valuation.store.partitions import Mark, is_finished
from valuation.store.reserves import (
    RESERVE_STAGE,
    LedgerPart,
    commit_ledger,
    rejected_rows,
    store_reserves,
    stored_losses,
)
from valuation.store.runs import RunHandle

_WHOLE_NUMBER = re.compile(r"-?[0-9]{1,18}")


@dataclass(frozen=True, eq=False, repr=False)
class ReserveTask:
    setup: Setup
    plan: ReservePlan
    location: Location
    run: RunHandle
    timeout: float

    @cached_property
    def _store(self) -> Store:
        return Store(self.location, patience=self.timeout)

    def __call__(self, piece: Piece) -> None:
        if is_finished(self._store, self.run, RESERVE_STAGE, piece.number):
            return
        started = time.perf_counter()
        batches = list(_share(self._valued(piece.partition), piece.policies))
        outer = _read_block(self, piece.scenarios)
        read = time.perf_counter()
        ledger = project_book(batches, outer, self.setup.reserve)
        mark = Mark(
            stage=RESERVE_STAGE,
            partition_number=piece.number,
            policies_valued=sum(len(batch.rows) for batch in batches),
            policies_rejected=0,
            read_seconds=read - started,
            price_seconds=time.perf_counter() - read,
        )
        part = LedgerPart(
            block=piece.block,
            parts=piece.shares,
            ledger=ledger,
            rows=lambda total: self._scenario_rows(piece.scenarios, total),
        )
        commit_ledger(self._store, self.run, mark, part)

    def warm_up(self, partition: Partition) -> None:
        """Compile the projection, by running one policy along one path, unhedged."""
        policy = _share(iter(read_partition(self.setup, partition).batches), range(1))
        outer = OuterPaths(self.plan.scenarios.read(0, 1, self.plan.months), self.setup.market)
        project_book(policy, outer, ReserveSettings(hedged_share=0))

    def _valued(self, partition: Partition) -> Iterator[Batch]:
        """The policies that the valuation stage stored, each product's by rising term."""
        rejected = rejected_rows(self._store, self.run, partition.start, partition.stop)
        batches = read_partition(self.setup, partition).batches
        for batch in sorted(batches, key=lambda each: each.product.name):
            years = years_to_project(batch.product.model, batch.policies)
            order = np.argsort(years, kind="stable")
            yield batch.take(order[~np.isin(batch.rows[order], rejected)])

    def _scenario_rows(self, scenarios: range, ledger: Floats) -> pa.Table:
        names, own = self.plan.scenarios.names, slice(scenarios.start, scenarios.stop)
        keys = {"scenario": _scenario_numbers(names)[own], "name": names[own]}
        return pa.table(keys | vars(losses_of(ledger, self.setup.reserve)))


@lru_cache(maxsize=1)
def _read_block(task: ReserveTask, scenarios: range) -> OuterPaths:
    """Pieces come block by block, so a worker keeps the last."""
    paths = task.plan.scenarios.read(scenarios.start, scenarios.stop, task.plan.months)
    return OuterPaths(paths, task.setup.market)


def _share(batches: Iterator[Batch], wanted: range) -> Iterator[Batch]:
    before = 0
    for batch in batches:
        rows = np.arange(max(wanted.start - before, 0), min(wanted.stop - before, len(batch.rows)))
        before += len(batch.rows)
        if len(rows):
            yield batch.take(rows)


def _scenario_numbers(names: Sequence[str]) -> Ints:
    """The names themselves if they are different whole numbers, or else their places from 1."""
    numbers = [int(name) for name in names if _WHOLE_NUMBER.fullmatch(name)]
    return np.array(numbers if len(set(numbers)) == len(names) else range(1, len(names) + 1))


def take_tails(store: Store, run: RunHandle, plan: ReservePlan, levels: Sequence[float]) -> None:
    losses = stored_losses(store, run, scenarios=len(plan.scenarios), blocks=len(plan.blocks))
    rows = []
    for level in sorted(set(levels)):
        row: dict[str, float | None] = {"level": level}
        for name in ("unhedged", "hedged"):
            row[name], row[f"{name}_standard_error"] = tail_expectation(
                losses[f"{name}_loss"], level
            )
            row[f"{name}_greatest"], _ = tail_expectation(losses[f"{name}_greatest_loss"], level)
        rows.append(row)
    store_reserves(store, run, rows)
