"""What changed between two stored runs, from the store alone."""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from valuation.contracts import Policies
from valuation.contracts.dates import position, span
from valuation.errors import InputError
from valuation.inputs import Setup, setup_from_json
from valuation.inputs.experience import (
    ReasonsLike,
    ReturnsLike,
    read_exit_reasons,
    read_index_returns,
)
from valuation.numerics.arrays import Floats, Ints
from valuation.risk.attribution.progression import has_ended
from valuation.risk.attribution.revaluation import Bridge, IndexReturns, Revaluation
from valuation.risk.attribution.roll_forward import Balance, RollForward, death_claims
from valuation.risk.states import joined_states, restore_batch
from valuation.run.job import Progress
from valuation.run.matching import Groups, Match, Pairs, Selection, Side
from valuation.run.postings import Postings
from valuation.store import schema
from valuation.store.database import Store
from valuation.store.location import Location
from valuation.store.queries import StoredRun, grouped, stored_setup
from valuation.store.states import read_piece

# As `Cluster.completed`: each item's place and result, in any order.
Completed = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[tuple[int, Any]]]

HEDGE_TARGET, RISK_BENEFIT = "hedge_target", "market_risk_benefit"
_DEATH = "death"
MATURITY, OTHER = "maturity", "other"  # the reasons for exits where the user gives none
_MATERIAL = 1e-5  # of the book's size: the accuracy of a total
_COUNTED = {
    "rejected": "the residual holds policies rejected in one run only",
    "unpriced": "the residual holds policies that a step could not price",
    "new_share": "the residual holds policies whose attributed share has changed (a run keeps "
    "them with --shares-from)",
    "without_return": "with no return for `account`, {moves} holds the transactions of "
    "policies in no fund",
    "without_funds": "the earlier run did not store holdings by fund, so {moves} holds any "
    "switches of its policies",
    "not_leaving": "exit reasons were given for policies that did not leave",
}


class Question(NamedTuple):
    """What is wanted beyond the steps of each product."""

    segments: Sequence[str] = ()
    listed_step: str | None = None
    index_returns: ReturnsLike | None = None
    exit_reasons: ReasonsLike | None = None
    measure: str = HEDGE_TARGET


@dataclass(frozen=True, eq=False, repr=False)
class BridgeTask:
    """What a worker does with one set of pairs. Run ids and setups are earlier, then later."""

    location: Location
    timeout: float
    run_ids: tuple[str, str]
    setups: tuple[Setup, Setup]
    bridge: Bridge
    roll_forward: RollForward | None

    @cached_property
    def _store(self) -> Store:
        return Store(self.location, patience=self.timeout)

    def __call__(self, pairs: Pairs) -> Revaluation:
        states = list(map(self._states, self.run_ids, (pairs.earlier, [pairs.later])))
        opening, closing = (
            restore_batch(each, setup.products[pairs.product], setup.valuation_date)
            for each, setup in zip(states, self.setups, strict=True)
        )
        if self.roll_forward is None:
            return self.bridge.revalue(opening, closing)
        return self.roll_forward.revalue(opening, closing, *map(Balance.of, states))

    def _states(self, run_id: str, selections: list[Selection]) -> pa.Table:
        tables = [read_piece(self._store, run_id, key).take(rows) for key, rows in selections]
        return joined_states(tables)


class Attribution:
    """Made from the earlier and the later run, which checks the question; `complete` answers it."""

    def __init__(self, store: Store, runs: tuple[StoredRun, StoredRun], question: Question) -> None:
        self._store, self._runs, self._segments = store, runs, question.segments
        self._measure, table = question.measure, schema.totals
        if self._measure == RISK_BENEFIT:
            table = schema.risk_benefits
            if cause := why_no_roll_forward(*runs):
                raise InputError(cause)
        self._totals = [
            grouped(store, run, table, ["product", *self._segments], {}) for run in runs
        ]
        snapshots = [stored_setup(store, run) for run in runs]
        self._setups = old, new = setup_from_json(snapshots[0]), setup_from_json(snapshots[1])
        returns, self._reasons = None, pd.Series([], dtype=object)
        if question.index_returns is not None:
            returns = read_index_returns(question.index_returns, old.market.indices, new.format)
        if question.exit_reasons is not None:
            self._reasons = read_exit_reasons(question.exit_reasons, new.format)
        self._bridge = _bridge(old, new, snapshots[0], returns)
        self._roll_forward = None
        if self._measure == RISK_BENEFIT:
            assert old.risk_benefit and new.risk_benefit
            deaths = any(reason.casefold() == _DEATH for reason in self._reasons.unique())
            self._roll_forward = RollForward(
                self._bridge, (old.risk_benefit, new.risk_benefit), deaths
            )
        self.groups: Groups = {}
        self.postings = Postings(question.listed_step)
        self._counts = Counter(not_leaving=len(self._reasons))
        self._unexplained = self._size = 0.0  # money: residuals of either sign, and the book

    def complete(self, completed: Completed, progress: Progress) -> None:
        store = self._store
        earlier, later = (
            Side(store, run, setup, self._segments, self.groups)
            for run, setup in zip(self._runs, self._setups, strict=True)
        )
        work = []
        for product in sorted({*earlier.pieces, *later.pieces}):
            match = Match(
                earlier.listed(product, self._measure), later.listed(product, self._measure)
            )
            self._post_exits(match, earlier, later)
            self._post_arrivals(match, earlier)
            work += [(pairs, match, rows) for pairs, rows in match.pairs()]
        run_ids = earlier.run_id, later.run_id
        task = BridgeTask(
            store.location, store.patience, run_ids, self._setups, self._bridge, self._roll_forward
        )
        for done, (place, found) in enumerate(completed(task, [each[0] for each in work]), 1):
            self._post_changes(*work[place][1:], found)
            progress("attribute", done, len(work))
        self._balance()

    def _post_exits(self, match: Match, earlier: Side, later: Side) -> None:
        """A policy that the later run rejected has not gone, unless its term was over."""
        old, leaving, post = match.old, match.leaving, self.postings.post
        post("opening", old, np.arange(len(leaving)), old.values * old.counts)
        rows, day = np.flatnonzero(leaving), np.datetime64(later.setup.valuation_date, "D")
        found = [self._on_exit(*each, day) for each in earlier.restored(old, rows)]
        over, *exit_values = np.hstack([np.zeros((4 if self._roll_forward else 1, 0)), *found])
        ended = over > 0
        given = self._reasons.reindex(old.ids.take(rows).to_pandas()).to_numpy(object, na_value="")
        reasons = np.where(given != "", given, np.where(ended, MATURITY, OTHER))
        lost = old.among(later.rejected)[rows] & ~ended & (given == "")
        amounts = -(old.values * leaving)[rows]
        if self._roll_forward is None:
            post("exits", old, rows[~lost], amounts[~lost], reasons[~lost])
        else:
            claims, fees, on_death = exit_values * leaving[rows]
            words = np.char.lower(reasons.astype(str))
            matured = ended & np.char.startswith(words, "matur")
            on_death *= words == _DEATH
            lines = {
                "attributed_fees": fees * matured,
                "benefit_payments": -claims * matured - on_death,
                "behaviour": amounts * ~matured + on_death,
            }
            for line, each in lines.items():
                post(line, old, rows[~lost], each[~lost])
        post("residual", old, rows[lost], amounts[lost])
        self._counts.update(rejected=int(lost.sum()), not_leaving=-int(np.sum(given != "")))

    def _on_exit(self, states: pa.Table, policies: Policies, day: np.datetime64) -> Floats:
        """Whether each was over by `day`; and to roll forward, claims, fees and a death's cost."""
        ended = has_ended(policies, day, self._bridge.years)
        if self._roll_forward is None:
            return np.array([ended], dtype=float)
        share, claims, fees = Balance.of(states)
        return np.array([ended, claims, share * fees, death_claims(policies)])

    def _post_arrivals(self, match: Match, earlier: Side) -> None:
        """A policy that the earlier run rejected is not new."""
        new, post = match.new, self.postings.post
        post("closing", new, np.arange(len(new.counts)), new.values * new.counts)
        amounts, found = new.values * (new.counts - match.staying), new.among(earlier.rejected)
        for step, rows in {
            "issuances" if self._roll_forward else "new_business": ~found,
            "residual": found,
        }.items():
            post(step, new, np.flatnonzero(rows), amounts[rows])
        self._counts["rejected"] += int(found.sum())
        self._size += float(new.sizes @ new.counts)

    def _post_changes(self, match: Match, rows: Ints, found: Revaluation) -> None:
        old, new, post = match.old, match.new, self.postings.post
        twins, counts = match.twins[rows], match.staying[rows]
        moved = old.groups[twins] != new.groups[rows]
        opening = old.values[twins] * counts
        post("reclassified", old, twins[moved], -opening[moved])
        post("reclassified", new, rows[moved], opening[moved])
        left = new.values[rows] * counts - opening
        for step, change in found.changes.items():
            post(step, new, rows, change * counts)
            left -= change * counts
        post("residual", new, rows, left)
        self._counts.update(found.counts)
        unexplained = (
            left if found.unexplained_change is None else found.unexplained_change * counts
        )
        self._unexplained += np.abs(unexplained[found.unexplained]).sum()

    def _balance(self) -> None:
        """Open and close at the stored totals, to the last digit; the residual takes the rest."""
        sums = self.postings.sums
        for step, totals in zip(("opening", "closing"), self._totals, strict=True):
            keys = (totals[at].to_pylist() for at in range(1 + len(self._segments)))
            for amount, product, *key in zip(totals[self._measure].to_pylist(), *keys, strict=True):
                sums[product, self.groups[tuple(key)]][step] = {"": amount}
        for steps in sums.values():
            explained = (steps[step].values() for step in steps.keys() - {"residual", "closing"})
            total = math.fsum(amount for amounts in explained for amount in amounts)
            steps["residual"] = {"": steps["closing"][""] - total}

    def notes(self) -> list[str]:
        counts = self._counts
        moves, rest, acts = "index_moves", "the residual", "transactions"
        if self._roll_forward:
            moves, rest, acts = "equity_markets", "behaviour", "behaviour"
        notes = [
            f"{text.format(moves=moves)}: {counts[key]:,}"
            for key, text in _COUNTED.items()
            if counts[key] > 0
        ]
        if self._roll_forward and len(self._reasons) and not self._roll_forward.knows_deaths:
            notes.append(f"no exit has the reason {_DEATH}, so death benefits are those expected")
        old, new = (run.package_version for run in self._runs)
        if old != new:
            notes.append(
                f"the residual holds any effect of upgrading valuation from {old} to {new}"
            )
        if self._bridge.returns is None and self._unexplained > _MATERIAL * self._size:
            notes.append(
                f"{moves} includes every unscheduled change of an account (partial surrenders, "
                f"deposits and switches), and {rest} what these did to the bases: give the "
                "period's --index-returns to split out transactions"
            )
        if 2 * counts["transacted"] > counts["paired"]:
            notes.append(
                f"{counts['transacted']:,} of {counts['paired']:,} accounts are not what the index "
                f"returns leave, so {acts} also holds the funds' tracking error, or an error "
                "in the returns"
            )
        return notes


def why_no_roll_forward(earlier: StoredRun, later: StoredRun) -> str | None:
    tables = [run.configuration.get(RISK_BENEFIT) or {} for run in (earlier, later)]
    for run, table in zip((earlier, later), tables, strict=True):
        if not table:
            return (
                f"run {run.run_id} has no market risk benefit to roll forward: give the run file "
                "a table [market_risk_benefit], with a credit_spread"
            )
    if tables[0]["base_fees"] != tables[1]["base_fees"]:
        return (
            f"runs {earlier.run_id} and {later.run_id} differ in market_risk_benefit.base_fees, "
            "so their shares are of different fees"
        )
    return None


def _bridge(
    earlier: Setup, later: Setup, earlier_snapshot: str, returns: IndexReturns | None
) -> Bridge:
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
        funds=earlier.funds,
        returns=returns,
        fund_changes=tuple(
            field
            for key, field in {"weights": "weights", "fee": "fund_fee"}.items()
            if any(old[fund][key] != new[fund][key] for fund in old.keys() & new)
        ),
    )


def _table(setup: Setup, product: str) -> Any:
    name = setup.configuration["products"][product].get("mortality")
    return name and setup.configuration["mortality"][name]
