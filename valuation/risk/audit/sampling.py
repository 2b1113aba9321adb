"""A seeded sample of a book that is read a part at a time."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Floats
from valuation.risk.book import Batch, Book


@dataclass(frozen=True, eq=False)
class Sample:
    batches: list[Batch]  # one a product, in the order of the inforce
    policies_read: int
    policies_rejected: int


def sample_book(parts: Iterable[Book], market: Market, size: int, seed: int) -> Sample:
    """`size` valid policies, shared evenly among products and their methods.

    Every product gets at least one, even where that makes more than `size`.
    """
    generator = np.random.default_rng(seed)
    kept: dict[tuple[str, str], tuple[Batch, Floats]] = {}
    read = rejected = 0
    for part in parts:
        read, rejected = read + part.rows_read, rejected + len(part.rejected)
        for batch in part.batches:
            tickets = generator.random(len(batch.rows))
            methods = batch.product.model.methods(batch.policies, market)
            for method in sorted(set(methods)):
                rows = np.flatnonzero(methods == method)
                held = [kept[key]] if (key := (batch.product.name, method)) in kept else []
                kept[key] = _lowest([*held, (batch.take(rows), tickets[rows])], size)
    products: dict[str, list[Batch]] = {}
    for key, count in _shares({key: len(each) for key, (_, each) in kept.items()}, size).items():
        products.setdefault(key[0], []).append(kept[key][0].take(np.arange(count)))
    batches = [_joined(each) for each in products.values()]
    return Sample([each.take(np.argsort(each.rows)) for each in batches], read, rejected)


def _lowest(candidates: list[tuple[Batch, Floats]], size: int) -> tuple[Batch, Floats]:
    """The policies with the lowest tickets, lowest first: a uniform sample of all seen so far."""
    tickets = np.concatenate([each for _, each in candidates])
    lowest = np.argsort(tickets)[:size]
    return _joined([batch for batch, _ in candidates]).take(lowest), tickets[lowest]


def _shares(available: dict[tuple[str, str], int], size: int) -> dict[tuple[str, str], int]:
    """Deal places to each (product, method) in turn, after one to each product."""
    shares = dict.fromkeys(sorted(available), 0)
    firsts = {key[0]: key for key in sorted(available, key=available.__getitem__)}
    shares.update(dict.fromkeys(firsts.values(), 1))
    for _ in range(min(size, sum(available.values())) - len(firsts)):
        open_keys = (key for key in shares if shares[key] < available[key])
        shares[min(open_keys, key=shares.__getitem__)] += 1
    return shares


def _joined(batches: list[Batch]) -> Batch:
    """Batches of one product as one."""
    return Batch(
        batches[0].product,
        Policies.joined([batch.policies for batch in batches]),
        pa.concat_arrays([batch.ids for batch in batches]),
        np.concatenate([batch.rows for batch in batches]),
        np.concatenate([batch.counts for batch in batches]),
        segments={},
    )
