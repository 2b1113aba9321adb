"""The change in hedge target between two stored runs, from the store alone."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from valuation.contracts.dates import position, span
from valuation.inputs import Setup, setup_from_json
from valuation.numerics.arrays import Floats
from valuation.risk.attribution.revaluation import REVALUED_STEPS, STEPS, Bridge
from valuation.risk.book import Batch
from valuation.risk.states import joined_states, restore_batch
from valuation.run.job import Progress
from valuation.run.matching import Pairs, Selection, Side, match_product
from valuation.store import schema
from valuation.store.database import Store
from valuation.store.location import Location
from valuation.store.queries import StoredRun, grouped, stored_setup
from valuation.store.states import read_piece

# As `Cluster.completed`: each item's place and result, in any order.
Completed = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[tuple[int, Any]]]


class Attribution(NamedTuple):
    steps: dict[str, list[float]]  # by product, the money in each of STEPS
    notes: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class BridgeTask:
    """What a worker does with one set of pairs. Run ids and setups are earlier, then later."""

    location: Location
    timeout: float
    run_ids: tuple[str, str]
    setups: tuple[Setup, Setup]
    bridge: Bridge

    @cached_property
    def _store(self) -> Store:
        return Store(self.location, patience=self.timeout)

    def __call__(self, pairs: Pairs) -> tuple[Floats, int]:
        opening, closing = (
            self._batch(run_id, selections, setup, pairs.product)
            for run_id, selections, setup in zip(
                self.run_ids, (pairs.earlier, [pairs.later]), self.setups, strict=True
            )
        )
        return self.bridge.changes(opening, closing)

    def _batch(self, run_id: str, selections: list[Selection], setup: Setup, product: str) -> Batch:
        tables = [read_piece(self._store, run_id, key).take(rows) for key, rows in selections]
        return restore_batch(joined_states(tables), setup.products[product], setup.valuation_date)


def attribute_runs(
    store: Store, runs: tuple[StoredRun, StoredRun], completed: Completed, progress: Progress
) -> Attribution:
    """`runs` are the earlier and the later. The residual is what the other steps leave."""
    snapshots = [stored_setup(store, run) for run in runs]
    earlier, later = (
        Side(store, run.run_id, setup_from_json(text))
        for run, text in zip(runs, snapshots, strict=True)
    )
    bridge = _bridge(earlier.setup, later.setup, snapshots[0])
    matches = {
        product: match_product(earlier, later, product, bridge.years)
        for product in sorted({*earlier.pieces, *later.pieces})
    }
    pairs = [each for match in matches.values() for each in match.pairs]
    run_ids, setups = (earlier.run_id, later.run_id), (earlier.setup, later.setup)
    task = BridgeTask(store.location, store.patience, run_ids, setups, bridge)
    changes, failures = np.zeros((len(pairs), len(REVALUED_STEPS))), 0
    for done, (place, (money, failed)) in enumerate(completed(task, pairs), 1):
        changes[place], failures = money, failures + failed
        progress("attribute", done, len(pairs))
    opening, closing = (_totals(store, run) for run in runs)
    steps = {}
    for product, match in matches.items():
        own = changes[[each.product == product for each in pairs]].sum(axis=0)
        amounts = dict(zip(REVALUED_STEPS, own, strict=True)) | match.amounts
        amounts["opening"] = opening.get(product, 0.0)
        end = closing.get(product, 0.0)
        amounts |= {"residual": end - math.fsum(amounts.values()), "closing": end}
        steps[product] = [amounts[step] for step in STEPS]
    rejected = sum(match.rejected for match in matches.values())
    return Attribution(steps, _notes(runs, rejected, failures))


def _totals(store: Store, run: StoredRun) -> dict[str, float]:
    totals = grouped(store, run, schema.totals, ["product"], {})
    return {row["product"]: row["hedge_target"] for row in totals.to_pylist()}


def _bridge(earlier: Setup, later: Setup, earlier_snapshot: str) -> Bridge:
    # A projected mortality table knows today's date, so the earlier basis is built again.
    snapshot = json.loads(earlier_snapshot)
    snapshot["configuration"]["valuation_date"] = later.valuation_date.isoformat()
    old, new = (setup.configuration.get("funds", {}) for setup in (earlier, later))
    return Bridge(
        years=float(span(*position(np.array([earlier.valuation_date, later.valuation_date])))),
        opening=earlier.market,
        closing=later.market,
        carried=setup_from_json(json.dumps(snapshot)).products,
        new_tables=frozenset(
            name
            for name in earlier.products.keys() & later.products
            if _table(earlier, name) != _table(later, name)
        ),
        fund_changes=tuple(
            field
            for key, field in {"weights": "weights", "fee": "fund_fee"}.items()
            if any(old[fund][key] != new[fund][key] for fund in old.keys() & new)
        ),
    )


def _table(setup: Setup, product: str) -> Any:
    name = setup.configuration["products"][product].get("mortality")
    return name and setup.configuration["mortality"][name]


def _notes(runs: tuple[StoredRun, StoredRun], rejected: int, failures: int) -> list[str]:
    counts = {"rejected in one run only": rejected, "that a step could not price": failures}
    notes = [f"the residual holds policies {why}: {n:,}" for why, n in counts.items() if n]
    old, new = (run.package_version for run in runs)
    if old != new:
        notes.append(f"the residual holds any effect of upgrading valuation from {old} to {new}")
    return notes
