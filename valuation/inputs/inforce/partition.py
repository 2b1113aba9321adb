"""A part of the inforce that one task reads."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from valuation.errors import InputError
from valuation.inputs.cells.format import Format
from valuation.inputs.locations import shown, size_of
from valuation.inputs.tables import Cells, Piece, TableFile
from valuation.numerics.arrays import Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Partition:
    index: int = 0
    path: str  # the file's short name
    start: int = 0  # position of its first policy in the whole inforce, from 0
    rows: int = 0
    book_rows: int = 0  # in all partitions

    location: str | None = field(repr=False)  # None for a table in memory
    size: int = field(repr=False)  # of the file in bytes, when it was planned
    table: TableFile = field(repr=False)
    piece: Piece = field(repr=False)
    places: dict[str, int] = field(repr=False)
    format: Format = field(repr=False)
    # Its rows, from 0, whose id is on another row of the book too.
    duplicates: Ints = field(repr=False, default_factory=lambda: np.zeros(0, dtype=np.int64))

    @property
    def stop(self) -> int:
        return self.start + self.rows

    def read(self, names: Collection[str] | None = None) -> Cells:
        """Those of the named columns that the file has; by default all that are used."""
        self.require_unchanged()
        places = {name: at for name, at in self.places.items() if names is None or name in names}
        return self.table.read(self.piece, places)

    def require_unchanged(self) -> None:
        if self.location is not None and visible_size(self.location) != self.size:
            raise InputError(
                f"{shown(self.location)} is not the file that the run was planned on: it has "
                "changed, or this worker has another copy"
            )


def visible_size(location: str) -> int:
    """The size of a file that the client has listed."""
    try:
        return size_of(location)
    except InputError as error:
        raise InputError(
            f"a worker cannot see the inforce ({error}). Every worker must reach it at the same "
            "path: use a shared mount or a URL such as s3://, and give workers the credentials"
        ) from None
