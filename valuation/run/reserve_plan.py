"""What the reserve stage would do, settled before any policy is priced."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from valuation.errors import InputError
from valuation.inputs import Partition, Plan, ScenarioSet, Setup, open_scenarios, read_partition
from valuation.inputs.inforce.duplicates import Mapper
from valuation.numerics.arrays import Ints
from valuation.risk.reserves.ledger import ledger_rows
from valuation.risk.reserves.model_points import ModelPoints
from valuation.risk.reserves.timeline import years_to_project

_HEDGED, _APPROXIMATE, _REFUSED = "hedged", "approximate", "refused"

# A policy's delta tables are built once a block, so blocks are as large as memory allows.
_BLOCK_SCENARIOS = 5_120
_BLOCK_CELLS = 10_000_000  # scenarios × months × rows of the ledger or of the paths
# Each task rewrites its block's ledger, so a large book's tasks are larger, not more.
_SHARES, _LEAST_SHARE, _MOST_SHARE = 64, 125, 5_000
_WHOLE_NUMBER = re.compile(r"-?[0-9]{1,18}")


@dataclass(frozen=True, eq=False)
class Share:
    """Some of a partition's valued policies, counted product by product."""

    partition: Partition
    policies: range


@dataclass(frozen=True, eq=False)
class Piece:
    """One task: some policies along one block."""

    number: int
    policies: Share | ModelPoints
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

    @cached_property
    def numbers(self) -> Ints:
        """The scenarios' names if they are different whole numbers, or else their places from 1."""
        names = self.scenarios.names
        numbers = [int(name) for name in names if _WHOLE_NUMBER.fullmatch(name)]
        return np.array(numbers if len(set(numbers)) == len(names) else range(1, len(names) + 1))

    def pieces(self, plan: Plan, points: ModelPoints | None) -> list[Piece]:
        """They do not depend on the workers, so a resumed run numbers them alike."""
        count = plan.rows if points is None else len(points.weights)
        size = min(max(count // _SHARES, _LEAST_SHARE), _MOST_SHARE)
        shares: list[Share | ModelPoints]
        if points is None:
            shares = [Share(at, part) for at in plan.partitions for part in _split(at.rows, size)]
        else:
            shares = [points.take(np.array(part)) for part in _split(count, size)]
        return [
            Piece(block * len(shares) + place, policies, block, scenarios, len(shares))
            for block, scenarios in enumerate(self.blocks)
            for place, policies in enumerate(shares)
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
    notes = _notes(scenarios, months, counts, setup.reserve.model_points)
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
        counts[name, _APPROXIMATE] = rough = int(model.has_approximate_delta(policies).sum())
        counts[name, _HEDGED] = len(policies) - rough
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
    scenarios: ScenarioSet, months: int, counts: Counter[tuple[str, str]], points: int | None
) -> tuple[str, ...]:
    rate = "their short rate" if scenarios.has_short_rate else "the curve's forwards"
    notes = [f"reserves use {len(scenarios):,} scenarios of {months:,} months, at {rate}"]
    if hedged := _listed(counts, _HEDGED):
        notes.append(f"policies projected with a delta hedge: {hedged}")
    if rough := _listed(counts, _APPROXIMATE):
        notes.append(
            "policies projected exactly, but hedged with the delta of a simpler contract, as they "
            f"have premiums or more than two state variables: {rough}"
        )
    if points and points < counts.total():
        notes.append(
            f"{points:,} model points are projected in place of {counts.total():,} policies"
        )
    elif points:
        notes.append(
            f"every policy is projected, as there are no more than {points:,} model points"
        )
    return tuple(notes)
