"""Pair the policies of two stored runs by product and id, and find those that came or went."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from valuation.contracts import Policies
from valuation.inputs import Setup
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.risk.states import restore_batch
from valuation.store.database import Store
from valuation.store.queries import StoredRun
from valuation.store.states import list_pieces, read_piece, read_segments, rejected_ids

# Each combination of the wanted segments' values, and its number. Both runs share one.
Groups = dict[tuple[str, ...], int]


class Selection(NamedTuple):
    """Some rows of the stored piece that starts at `first_row`."""

    first_row: int
    rows: Ints


class Pairs(NamedTuple):
    """One task's policies: the selections from the earlier run, joined, match the later one."""

    product: str
    earlier: list[Selection]
    later: Selection


@dataclass(frozen=True, eq=False)
class Listed:
    """One product's policies in one run, piece after piece."""

    product: str
    ids: pa.ChunkedArray
    groups: Ints
    counts: Floats
    values: Floats  # for a count of one
    sizes: Floats  # max(A, K), for a count of one
    first_rows: list[int]
    starts: Ints  # of each piece, and then the end

    def among(self, ids: pa.Array) -> Bools:
        return np.asarray(pc.is_in(self.ids, value_set=ids).to_numpy(), dtype=bool)

    def selections(self, rows: Ints) -> list[Selection]:
        """Of rising `rows`."""
        parts = np.split(rows, np.searchsorted(rows, self.starts[1:-1]))
        pieces = zip(self.first_rows, self.starts, parts, strict=False)
        return [Selection(key, part - start) for key, start, part in pieces if len(part)]


class Side:
    """One run. Of its policies, only the ids and a few numbers are ever all in memory."""

    def __init__(
        self, store: Store, run: StoredRun, setup: Setup, segments: Sequence[str], groups: Groups
    ) -> None:
        self.store, self.run_id, self.setup = store, run.run_id, setup
        self.pieces = list_pieces(store, run.run_id)
        self.rejected = rejected_ids(store, run.run_id)
        labels, codes = ["{}"], np.zeros(run.policies_read, np.int64)
        if segments and run.policies_valued:
            labels, codes = read_segments(store, run.run_id, run.policies_read)
        keys = (tuple(json.loads(label).get(name, "") for name in segments) for label in labels)
        self._groups = np.array([groups.setdefault(key, len(groups)) for key in keys])[codes]

    def listed(self, product: str, measure: str) -> Listed:
        first_rows, ids, figures = self.pieces.get(product, []), [], [np.zeros((5, 0))]
        names = ("inforce_row", "policy_count", measure, "account", "benefit_base")
        for first_row in first_rows:
            states = read_piece(self.store, self.run_id, first_row)
            figures.append(np.array([states[name].to_numpy() for name in names]))
            ids.append(pa.concat_arrays(states["policy_id"].chunks))  # a copy frees the piece
        rows, counts, totals, accounts, bases = np.hstack(figures)
        return Listed(
            product=product,
            ids=pa.chunked_array(ids, pa.string()),
            groups=self._groups[rows.astype(np.int64)],
            counts=counts.copy(),
            values=totals / np.where(counts, counts, 1),
            sizes=np.maximum(accounts, bases),
            first_rows=first_rows,
            starts=np.cumsum([0, *map(len, ids)]),
        )

    def restored(self, listed: Listed, rows: Ints) -> Iterator[tuple[pa.Table, Policies]]:
        """The states and policies of these rising rows, a piece at a time."""
        setup = self.setup
        for first_row, part in listed.selections(rows):
            states = read_piece(self.store, self.run_id, first_row).take(part)
            batch = restore_batch(states, setup.products[listed.product], setup.valuation_date)
            yield states, batch.policies


@dataclass(frozen=True, eq=False)
class Match:
    """One product in both runs."""

    old: Listed
    new: Listed

    @cached_property
    def twins(self) -> Ints:
        """For each new policy, its place among the old; -1 without one."""
        places = pc.index_in(self.new.ids, value_set=self.old.ids)
        return np.asarray(places.fill_null(-1).to_numpy(), dtype=np.int64)

    @cached_property
    def staying(self) -> Floats:
        """For each new policy, the count that is in both runs."""
        return np.minimum(self.new.counts, np.append(self.old.counts, 0.0)[self.twins])

    @property
    def leaving(self) -> Floats:
        """For each old policy, the count that is not in the later run."""
        paired, counts = self.twins >= 0, self.old.counts.copy()
        counts[self.twins[paired]] -= self.staying[paired]
        return counts

    def pairs(self) -> Iterator[tuple[Pairs, Ints]]:
        """For each later piece that has any, its pairs and their places among the new policies."""
        new = self.new
        for first_row, start, stop in zip(new.first_rows, new.starts, new.starts[1:], strict=False):
            twins = self.twins[start:stop]
            if len(rows := np.argsort(twins)[np.count_nonzero(twins < 0) :]):
                earlier = self.old.selections(twins[rows])
                yield Pairs(new.product, earlier, Selection(first_row, rows)), start + rows
