"""Pair the policies of two stored runs by product and id, and count those that came or went."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from valuation.inputs import Setup
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.risk.attribution.progression import has_ended
from valuation.risk.states import restore_batch
from valuation.store.database import Store
from valuation.store.states import list_pieces, read_piece, rejected_ids


class Selection(NamedTuple):
    """Some rows of the stored piece that starts at `first_row`."""

    first_row: int
    rows: Ints


class Pairs(NamedTuple):
    """One task's policies: the selections from the earlier run, joined, match the later one."""

    product: str
    earlier: list[Selection]
    later: Selection


class Match(NamedTuple):
    """One product. `amounts` are money by step; `rejected` counts policies valued only once."""

    pairs: list[Pairs]
    amounts: dict[str, float]
    rejected: int


class _Listed(NamedTuple):
    """One product's policies in one run, piece after piece."""

    ids: pa.ChunkedArray
    counts: Floats
    targets: Floats  # for the whole count
    ended: Bools  # by the later valuation date
    first_rows: list[int]
    starts: Ints  # of each piece, and then the end


class Side:
    """One run. Only one product's ids and totals are in memory at a time."""

    def __init__(self, store: Store, run_id: str, setup: Setup) -> None:
        self.store, self.run_id, self.setup = store, run_id, setup
        self.pieces = list_pieces(store, run_id)
        self.rejected = rejected_ids(store, run_id)

    def listed(self, product: str, years: float) -> _Listed:
        first_rows, ids = self.pieces.get(product, []), []
        figures = [np.zeros((3, 0))]
        for first_row in first_rows:
            states = read_piece(self.store, self.run_id, first_row)
            batch = restore_batch(states, self.setup.products[product], self.setup.valuation_date)
            ended = has_ended(batch.policies, years)
            figures.append(np.array([batch.counts, states["hedge_target"].to_numpy(), ended]))
            ids.append(batch.ids)
        counts, targets, ended = np.hstack(figures)
        starts = np.cumsum([0, *map(len, ids)])
        chunks = pa.chunked_array(ids, pa.string())
        return _Listed(chunks, counts, targets, ended > 0, first_rows, starts)


def match_product(earlier: Side, later: Side, product: str, years: float) -> Match:
    """A policy that the other run rejected has neither come nor gone, unless its term was over."""
    old, new = earlier.listed(product, years), later.listed(product, 0.0)
    twins = pc.index_in(new.ids, value_set=old.ids).fill_null(-1).to_numpy().astype(np.int64)
    paired = twins >= 0
    old_stay, new_stay = np.zeros(len(old.counts)), np.zeros(len(new.counts))
    new_stay[paired] = np.minimum(new.counts[paired], old.counts[twins[paired]])
    old_stay[twins[paired]] = new_stay[paired]
    lost = _among(old.ids, later.rejected) & ~old.ended
    found = _among(new.ids, earlier.rejected)
    amounts = {
        "new_business": _beyond(new, new_stay)[~found].sum(),
        "exits": 0.0 - _beyond(old, old_stay)[~lost].sum(),
    }
    pairs = [
        _pairs(product, old, first_row, twins[start:stop])
        for first_row, start, stop in zip(new.first_rows, new.starts, new.starts[1:], strict=False)
        if paired[start:stop].any()
    ]
    return Match(pairs, amounts, int(lost.sum() + found.sum()))


def _among(ids: pa.ChunkedArray, others: pa.Array) -> Bools:
    return np.asarray(pc.is_in(ids, value_set=others).to_numpy(), dtype=bool)


def _beyond(listed: _Listed, staying: Floats) -> Floats:
    """The hedge target of each policy's count beyond what is in both runs."""
    return listed.targets * (listed.counts - staying) / np.where(listed.counts, listed.counts, 1)


def _pairs(product: str, old: _Listed, first_row: int, twins: Ints) -> Pairs:
    rows = np.argsort(twins)[np.count_nonzero(twins < 0) :]
    parts = np.split(twins[rows], np.searchsorted(twins[rows], old.starts[1:-1]))
    earlier = [
        Selection(key, part - start)
        for key, start, part in zip(old.first_rows, old.starts[:-1], parts, strict=True)
        if len(part)
    ]
    return Pairs(product, earlier, Selection(first_row, rows))
