"""A second opinion on a sample of a book."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from valuation.api.unstored import log_notes, run_file_caption
from valuation.errors import InputError, require_within
from valuation.inputs import (
    DateLike,
    RunFileLike,
    ScenarioSet,
    Setup,
    load_run_file,
    plan_inforce,
    read_partition,
)
from valuation.inputs.names import listed
from valuation.inputs.scenarios.given import ScenariosLike, open_given
from valuation.inputs.short_rates import HULL_WHITE, product_rates
from valuation.market import ShortRate
from valuation.numerics.arrays import Ints
from valuation.risk.audit.consistency import check_paths
from valuation.risk.audit.reconciliation import reconcile
from valuation.risk.audit.sampling import sample_book
from valuation.risk.audit.verification import compare
from valuation.risk.book import Batch, Book
from valuation.risk.reserves.paths import Paths
from valuation.risk.reserves.timeline import months_in, years_to_project

_LIMITS = {"sample": (1, 100_000), "paths": (1024, 2**18), "seed": (0, 2**63 - 1)}
_LEAST_SCENARIOS = 30
_CELLS_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class Verification:
    """`comparisons` has a row for each sampled policy and measure, with its verdict in `agrees`.

    With scenarios, `path_tests` has a row for each test of them, and `totals` the sample's sums.
    """

    comparisons: pd.DataFrame
    policies_read: int
    policies_rejected: int
    path_tests: pd.DataFrame | None = None
    totals: pd.DataFrame | None = None
    policies_left_out: int = 0  # valid, but the scenarios cannot value them
    notes: tuple[str, ...] = ()

    @property
    def agrees(self) -> bool:
        paths_pass = self.path_tests is None or self.path_tests["passes"].all()
        return bool(paths_pass and self.comparisons["agrees"].all())


def verify(
    run_file: RunFileLike,
    *,
    sample: int = 50,
    paths: int = 16_384,
    seed: int = 0,
    inforce: Any = None,
    valuation_date: DateLike = None,
    scenarios: ScenariosLike | None = None,
) -> Verification:
    """Price sampled policies as a run would, and again by simulating each model's dynamics.

    Every product is sampled. A doubtful or noisy policy is simulated again on 16 times `paths`.
    `inforce` and `valuation_date` replace the run file's own, as in `value`.

    `scenarios` is a file or folder of risk-neutral paths, or a file for each index. They are tested
    against the run file's market, and all of them take the place of the simulation.
    """
    for name, given in {"sample": sample, "paths": paths, "seed": seed}.items():
        require_within(name, given, *_LIMITS[name])
    setup = load_run_file(run_file, inforce=inforce, valuation_date=valuation_date)
    plan = plan_inforce(setup)
    log_notes((*setup.notes, *plan.notes))
    parts = (read_partition(setup, partition) for partition in plan.partitions)
    caption = run_file_caption(run_file, setup.valuation_date)
    if scenarios is not None:
        found = _along(setup, parts, scenarios, sample, seed)
        caption.stamp(found.comparisons)
        return found
    drawn = sample_book(parts, setup.market, sample, seed)
    if not drawn.batches:
        raise InputError(f"{setup.inforce}: every policy is rejected; `valuation check` says why")
    comparisons = compare(drawn.batches, setup.market, paths=paths, seed=seed)
    caption.stamp(comparisons)
    return Verification(comparisons, drawn.policies_read, drawn.policies_rejected)


def _along(
    setup: Setup, parts: Iterable[Book], scenarios: ScenariosLike, sample: int, seed: int
) -> Verification:
    found, notes = open_given(setup, scenarios)
    if len(found) < _LEAST_SCENARIOS:
        raise InputError(
            f"scenarios: {len(found)} are too few for a standard error; give {_LEAST_SCENARIOS} "
            "or more"
        )
    left_out: Counter[tuple[str, str]] = Counter()
    projectable = (_projectable(part, found.months, left_out) for part in parts)
    drawn = sample_book(projectable, setup.market, sample, seed)
    reasons = _reasons(left_out)
    if not drawn.batches:
        why = "; ".join(reasons) or "every policy is rejected; `valuation check` says why"
        raise InputError(f"{setup.inforce}: no policy can be valued along the scenarios: {why}")
    months = max(int(_months(batch).max()) for batch in drawn.batches)
    products, known = [batch.product for batch in drawn.batches], product_rates(setup)
    rates = {each.name: known[each.name] for each in products}
    rate = _rate_to_test(rates, found.has_short_rate, notes)
    incomes = [
        each.name for each in products if "income" in each.terms.benefits and rates[each.name]
    ]
    if incomes and found.has_short_rate:
        notes.append(
            "paths give only a short rate, so an income is valued on the curve that the run file's "
            f"Hull-White model has at that rate: {listed(incomes)}"
        )
    tests = check_paths(_pages(found, months), months, setup.market, rate)
    comparisons, totals = reconcile(drawn.batches, setup.market, rates, _pages(found, months))
    discount = "their own short rate" if found.has_short_rate else "the run file's curve"
    read = f"{len(found):,} scenarios are used for {months} months, discounted at {discount}"
    counts = drawn.policies_read, drawn.policies_rejected
    notes = [read, *notes, *reasons]
    return Verification(comparisons, *counts, tests, totals, left_out.total(), tuple(notes))


def _months(batch: Batch) -> Ints:
    return months_in(years_to_project(batch.product.model, batch.policies))


def _projectable(part: Book, months: int, left_out: Counter[tuple[str, str]]) -> Book:
    """Counts the others in `left_out`, by reason and product."""
    batches = []
    for batch in part.batches:
        product, rows = batch.product, np.arange(0)
        why = f"the {product.model.kind} model has random factors that paths do not hold"
        if product.model.follows_paths or product.model.kind == HULL_WHITE:
            rows = np.flatnonzero(_months(batch) <= months)
            why = f"they can pay after the paths' {months} months"
        left_out += Counter({(why, product.name): len(batch.rows) - len(rows)})
        batches += [batch.take(rows)] if len(rows) else []
    return replace(part, batches=batches)


def _reasons(left_out: Counter[tuple[str, str]]) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for (why, product), count in left_out.items():
        by_reason.setdefault(why, []).append(f"{count:,} of {product}")
    return [f"policies are NOT SAMPLED where {why}: {listed(n)}" for why, n in by_reason.items()]


def _rate_to_test(
    rates: dict[str, ShortRate | None], paths_have_rates: bool, notes: list[str]
) -> ShortRate | None:
    """Paths can suit only one model of rates: if products differ, the first of their own kind."""
    first = min(rates, key=lambda name: (rates[name] is None) == paths_have_rates)
    if others := [name for name, rate in rates.items() if rate is not rates[first]]:
        notes.append(
            f"the paths are tested against the rates of {first}. These products have another "
            f"model of rates, and need not agree: {listed(others)}"
        )
    return rates[first]


def _pages(found: ScenarioSet, months: int) -> Iterator[Paths]:
    size = min(max(_CELLS_AT_ONCE // (months * len(found.indices)), 128), 2048)
    for start in range(0, len(found), size):
        yield found.read(start, start + size, months)
