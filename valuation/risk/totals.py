"""Sums over the policies of one batch: by segment, and by band of moneyness and maturity."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.risk.book import Batch

MONEYNESS_EDGES = (0.5, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.5, 2.0)
MATURITY_EDGES = (1, 2, 3, 5, 7, 10, 15, 20, 30)


@dataclass(frozen=True, eq=False)
class Groups:
    """Policy k belongs to the group `labels[codes[k]]`."""

    labels: pa.Array
    codes: Ints

    def take(self, rows: Ints | Bools) -> "Groups":
        return Groups(self.labels, self.codes[rows])

    @property
    def sizes(self) -> Ints:
        return np.bincount(self.codes, minlength=len(self.labels))

    def sum(self, amounts: Floats) -> Floats:
        return np.bincount(self.codes, amounts, len(self.labels)).astype(float)

    def weighted_sums(self, amounts: Floats, weights: Floats) -> Floats:
        """Of each column of `amounts` (policies, columns), shape (groups, columns)."""
        from scipy.sparse import csr_array  # slow to import

        cells = weights, (self.codes, np.arange(len(weights)))
        return np.asarray(csr_array(cells, (len(self.labels), len(weights))) @ amounts)

    def totals(self, label: str, amounts: Mapping[str, Floats]) -> pa.Table:
        """A row for every group, empty or not."""
        sums = {name: self.sum(values) for name, values in amounts.items()}
        return pa.table({label: self.labels, "policies": self.sizes, **sums})


def segment_groups(batch: Batch) -> Groups:
    """The distinct combinations of segment values, each labelled with a JSON object."""
    codes = np.zeros(len(batch.rows), dtype=np.int64)
    first = np.zeros(1, dtype=np.int64)
    for values in batch.segments.values():
        encoded = values.dictionary_encode()
        joint = codes * len(encoded.dictionary) + encoded.indices.to_numpy()
        _, first, codes = np.unique(joint, return_index=True, return_inverse=True)
    columns = {name: values.take(first).to_pylist() for name, values in batch.segments.items()}
    labels = [
        json.dumps(
            # PostgreSQL's text cannot hold NUL.
            {name: values[group].replace("\0", "\ufffd") for name, values in columns.items()},
            ensure_ascii=False,
            separators=(",", ":"),
        )
        for group in range(len(first))
    ]
    return Groups(pa.array(labels, pa.string()), codes)


def moneyness_groups(batch: Batch) -> Groups:
    """Bands of account over benefit base; a policy with no base is in the highest."""
    account, base = batch.policies.account, batch.policies.benefit_base
    ratio = np.divide(account, base, out=np.full(len(base), np.inf), where=base > 0)
    return _bands(ratio, MONEYNESS_EDGES)


def maturity_groups(batch: Batch) -> Groups:
    return _bands(batch.policies.years_left, MATURITY_EDGES)


def _bands(values: Floats, edges: tuple[float, ...]) -> Groups:
    between = (f"{low:g} to {high:g}" for low, high in pairwise(edges))
    labels = [f"under {edges[0]:g}", *between, f"{edges[-1]:g} and over"]
    return Groups(pa.array(labels), np.searchsorted(edges, values, side="right"))
