"""What the reserve stage would do, settled before any policy is priced."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import partial

from valuation.errors import InputError
from valuation.inputs import Partition, Plan, ScenarioSet, Setup, open_scenarios, read_partition
from valuation.inputs.inforce.duplicates import Mapper
from valuation.risk.reserves.ledger import ledger_rows
from valuation.risk.reserves.timeline import years_to_project

_HEDGED, _UNHEDGED, _REFUSED = "hedged", "unhedged", "refused"

# A block's delta tables are built once, so blocks are as large as memory allows.
_BLOCK_SCENARIOS = 5_120
_BLOCK_CELLS = 10_000_000  # scenarios × months × rows of the ledger or of the paths
# Each task rewrites its block's ledger, so a large book's tasks are larger, not more.
_SHARES, _LEAST_SHARE, _MOST_SHARE = 64, 125, 5_000


@dataclass(frozen=True, eq=False)
class Piece:
    """One task: some of a partition's policies, counted product by product, along one block."""

    number: int
    partition: Partition
    policies: range
    block: int
    scenarios: range
    shares: int  # the pieces in its block


@dataclass(frozen=True, eq=False)
class ReservePlan:
    scenarios: ScenarioSet
    months: int
    blocks: list[range]
    notes: tuple[str, ...]

    @property
    def input_hashes(self) -> dict[str, str]:
        """Named so that none can be taken for an inforce file's."""
        return {
            f"scenarios.{name.removeprefix('scenarios.')}": digest
            for name, digest in self.scenarios.input_hashes.items()
        }

    def pieces(self, plan: Plan) -> list[Piece]:
        """They do not depend on the workers, so a resumed run numbers them alike."""
        size = min(max(plan.rows // _SHARES, _LEAST_SHARE), _MOST_SHARE)
        shares = [(each, part) for each in plan.partitions for part in _split(each.rows, size)]
        return [
            Piece(block * len(shares) + place, partition, policies, block, scenarios, len(shares))
            for block, scenarios in enumerate(self.blocks)
            for place, (partition, policies) in enumerate(shares)
        ]


def plan_reserve(setup: Setup, plan: Plan, map: Mapper = map) -> ReservePlan | None:
    """None without `scenarios`. Raises InputError for bad paths or a product that is refused."""
    if setup.scenarios is None:
        return None
    surveys = list(map(partial(_survey, setup), plan.partitions))
    counts = sum((each for each, _ in surveys), Counter[tuple[str, str]]())
    _refuse_unprojected(setup, counts)
    scenarios = open_scenarios(setup)
    months = max(scenarios.require_years(max(years for _, years in surveys)), 1)
    indices = len(setup.market.indices)
    rows = max(ledger_rows(setup.reserve, indices), 2 + indices)
    size = max(min(_BLOCK_CELLS // (months * rows), _BLOCK_SCENARIOS), 1)
    notes = _notes(scenarios, months, counts)
    models = {name: setup.products[name].model for name, _ in sorted(counts)}
    notes += tuple(
        f"in the reserves of {name}, whose model is {model.kind}, {model.reserve_treatment}"
        for name, model in models.items()
        if model.reserve_treatment
    )
    return ReservePlan(scenarios, months, _split(len(scenarios), size), notes)


def _split(count: int, most: int) -> list[range]:
    parts = math.ceil(count / most)
    return [range(count * k // parts, count * (k + 1) // parts) for k in range(parts)]


def _survey(setup: Setup, partition: Partition) -> tuple[Counter[tuple[str, str]], float]:
    """Policies by product and treatment, and the years that the longest needs."""
    counts, years = Counter[tuple[str, str]](), 0.0
    for batch in read_partition(setup, partition).batches:
        name, model, policies = batch.product.name, batch.product.model, batch.policies
        if not model.follows_paths:
            counts[name, _REFUSED] = len(policies)
            continue
        counts[name, _HEDGED] = hedged = int(model.hedgeable(policies).sum())
        counts[name, _UNHEDGED] = len(policies) - hedged
        years = max(years, float(years_to_project(model, policies).max()))
    return counts, years


def _listed(counts: Counter[tuple[str, str]], treatment: str) -> str:
    return ", ".join(
        f"{product} ({count:,})"
        for (product, each), count in sorted(counts.items())
        if each == treatment
    )


def _refuse_unprojected(setup: Setup, counts: Counter[tuple[str, str]]) -> None:
    if kinds := {setup.products[name].model.kind for name, each in counts if each == _REFUSED}:
        raise InputError(
            f"scenarios: refused for the policies of {_listed(counts, _REFUSED)}. Their model "
            f"({', '.join(sorted(kinds))}) has random factors that the paths do not hold, so they "
            "cannot be projected: value them in a run of their own, without `scenarios`"
        )


def _notes(
    scenarios: ScenarioSet, months: int, counts: Counter[tuple[str, str]]
) -> tuple[str, ...]:
    rate = "their short rate" if scenarios.has_short_rate else "the curve's forwards"
    notes = [f"reserves use {len(scenarios):,} scenarios of {months:,} months, at {rate}"]
    if hedged := _listed(counts, _HEDGED):
        notes.append(f"policies projected with a delta hedge: {hedged}")
    if unhedged := _listed(counts, _UNHEDGED):
        notes.append(
            f"policies projected unhedged, as they have two state variables: {unhedged}; their "
            "claims and fees count in both losses"
        )
    return tuple(notes)
