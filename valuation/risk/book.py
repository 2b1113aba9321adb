"""Products with their models, and a part of the book that is ready to be priced."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from valuation.assumptions import LapseBasis, Mortality
from valuation.contracts import Policies, Terms
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.model import Model

_HASH_BASE = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Product:
    name: str
    terms: Terms
    model: Model
    mortality: Mortality | None
    lapse: LapseBasis

    @property
    def no_deaths_note(self) -> str | None:
        if "death" not in self.terms.benefits or self.mortality or self.model.has_own_mortality:
            return None
        return (
            f"the product {self.name} names no `mortality` table, so nobody dies and its death "
            "benefit is worth 0"
        )


@dataclass(frozen=True, eq=False)
class Batch:
    """The valid policies of one product, with what identifies them. All are in the same order."""

    product: Product
    policies: Policies
    ids: pa.Array  # text
    rows: Ints  # position in the whole inforce, from 0
    counts: Floats  # policy_count
    segments: dict[str, pa.Array]  # text, never null
    shares: Floats | None = None  # attributed_share as locked in; NaN where there is none yet
    fund_shares: Floats | None = None  # (policies, funds), of each account; None if not known

    def take(self, rows: Ints) -> "Batch":
        return Batch(
            self.product,
            self.policies.take(rows),
            self.ids.take(rows),
            self.rows[rows],
            self.counts[rows],
            {name: values.take(rows) for name, values in self.segments.items()},
            None if self.shares is None else self.shares[rows],
            None if self.fund_shares is None else self.fund_shares[rows],
        )

    def for_quoting(self, market: Market) -> "Batch":
        """With its model at full precision: see `Model.for_quoting`."""
        model = self.product.model.for_quoting(self.policies, market)
        return replace(self, product=replace(self.product, model=model))

    def by_start_age(self) -> "Batch":
        """`Policies.by_start_age`, with each copy's share in its count."""
        copies, rows, shares = self.policies.by_start_age()
        return replace(self.take(rows), policies=copies, counts=self.counts[rows] * shares)


def seeds_of(ids: pa.Array) -> NDArray[np.uint64]:
    """A polynomial hash of each id's bytes. It fixes a policy's draws, so it must never change."""
    _, offsets, text = ids.cast(pa.large_string()).buffers()
    ends = np.frombuffer(offsets, np.int64)[ids.offset : ids.offset + len(ids) + 1]
    lengths, digits = np.diff(ends), np.frombuffer(text or b"", np.uint8)[ends[0] : ends[-1]]
    powers = np.cumprod(np.full(lengths.max(initial=0), _HASH_BASE))
    places = np.arange(len(digits)) - np.repeat(ends[:-1] - ends[0], lengths)
    sums = np.append(np.uint64(0), np.cumsum(digits * powers[places]))
    return np.diff(sums[ends - ends[0]])


REJECTED_SCHEMA = pa.schema(
    [("row", pa.int64()), ("policy_id", pa.string()), ("reason", pa.string())]
)


@dataclass(frozen=True, eq=False)
class Book:
    """Every row that was read is in one batch or in `rejected`."""

    rows_read: int
    batches: list[Batch]
    rejected: pa.Table  # REJECTED_SCHEMA; a reason names the file, row, column and cause
