"""Products with their models, and a part of the book that is ready to be priced."""

from dataclasses import dataclass

import pyarrow as pa

from valuation.assumptions import LapseBasis, Mortality
from valuation.contracts import Policies, Terms
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.model import Model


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

    def take(self, rows: Ints) -> "Batch":
        return Batch(
            self.product,
            self.policies.take(rows),
            self.ids.take(rows),
            self.rows[rows],
            self.counts[rows],
            {name: values.take(rows) for name, values in self.segments.items()},
        )


REJECTED_SCHEMA = pa.schema(
    [("row", pa.int64()), ("policy_id", pa.string()), ("reason", pa.string())]
)


@dataclass(frozen=True, eq=False)
class Book:
    """Every row that was read is in one batch or in `rejected`."""

    rows_read: int
    batches: list[Batch]
    rejected: pa.Table  # REJECTED_SCHEMA; a reason names the file, row, column and cause
