"""The reserve stage: a worker's piece of it, and the tails that the client takes at its end."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pyarrow as pa

from valuation.inputs import Partition, Setup, read_partition
from valuation.inputs.short_rates import product_rates
from valuation.numerics.arrays import Floats
from valuation.numerics.cache import clear_caches
from valuation.risk.book import Batch
from valuation.risk.reserves.ledger import losses_of, project_book
from valuation.risk.reserves.model_points import REPLICATES, ErrorDraws, ModelPoints
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.settings import ReserveSettings
from valuation.risk.reserves.tails import tail_expectation, tail_shares
from valuation.risk.reserves.timeline import years_to_project
from valuation.risk.reserves.volatility import (
    MOST_MONTHS,
    implied_volatilities,
    realised_volatilities,
)
from valuation.run.reserve_plan import Piece, ReservePlan, Share
from valuation.store.database import Store
from valuation.store.location import Location
from valuation.store.partitions import Mark, is_finished
from valuation.store.reserves import (
    RESERVE_STAGE,
    LedgerPart,
    commit_ledger,
    rejected_rows,
    store_reserves,
    stored_errors,
    stored_losses,
)
from valuation.store.runs import RunHandle

_LOSSES = ("unhedged", "hedged")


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
        clear_caches()
        started = time.perf_counter()
        policies, outer = piece.policies, _read_block(self, piece.scenarios)
        if isinstance(policies, Share):
            batches, draws = list(_share(self._valued(policies.partition), policies.policies)), None
        else:
            batches = list(policies.batches(self.setup.products, self.setup.valuation_date))
            draws = ErrorDraws(policies, len(outer))
        read, rates = time.perf_counter(), product_rates(self.setup)
        ledger = project_book(
            batches, outer, self.setup.reserve, rates, draws.add if draws else None
        )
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
            errors=draws.sums if draws else np.zeros(0),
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
        own = slice(scenarios.start, scenarios.stop)
        keys = {"scenario": self.plan.numbers[own], "name": self.plan.scenarios.names[own]}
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


def take_tails(
    store: Store, run: RunHandle, setup: Setup, plan: ReservePlan, points: ModelPoints | None
) -> None:
    count, levels = len(points.weights) if points else None, sorted(set(setup.reserve.levels))
    losses = stored_losses(
        store, run, scenarios=plan.numbers, blocks=len(plan.blocks), points=count
    )
    rows: list[dict[str, float | None]] = [{"level": level} for level in levels]
    for name in _LOSSES:
        for row, level in zip(rows, levels, strict=True):
            row[name], row[f"{name}_standard_error"] = tail_expectation(
                losses[f"{name}_loss"], level
            )
            row[f"{name}_greatest"], _ = tail_expectation(losses[f"{name}_greatest_loss"], level)
    if points:
        shares = [[tail_shares(losses[f"{name}_loss"], at) for name in _LOSSES] for at in levels]
        for row, errors in zip(
            rows, _sampling_errors(store, run, plan, np.array(shares)), strict=True
        ):
            row |= {
                f"{name}_sampling_error": float(each)
                for name, each in zip(_LOSSES, errors, strict=True)
            }
    chosen = points.listed().to_pylist() if points else []
    store_reserves(store, run, tails=rows, volatilities=_volatilities(setup, plan), points=chosen)


def _sampling_errors(store: Store, run: RunHandle, plan: ReservePlan, shares: Floats) -> Floats:
    """Of the tail means that have these `shares` (levels, losses, scenarios)."""
    draws = np.zeros((REPLICATES, *shares.shape[:2]))
    for number, block in enumerate(plan.blocks):
        errors = stored_errors(store, run, number)
        if not len(errors):  # another client of this run has just stored the reserves
            break
        errors = errors.reshape(REPLICATES, len(_LOSSES), len(block))
        draws += np.einsum("rks,lks->rlk", errors, shares[:, :, block.start : block.stop])
    return np.sqrt(np.mean(draws**2, axis=0))


def _volatilities(setup: Setup, plan: ReservePlan) -> list[dict[str, object]]:
    market, months = setup.market, min(plan.months, MOST_MONTHS)
    pages = (plan.scenarios.read(block.start, block.stop, months) for block in plan.blocks)
    both = realised_volatilities(pages, market), implied_volatilities(market, months / 12)
    return [
        {
            "index_name": name,
            "months": months,
            "realised": float(realised),
            "implied": float(implied),
        }
        for name, realised, implied in zip(market.indices, *both, strict=True)
    ]
