"""Which parts of a CSV file are inside quotation marks."""

import numpy as np
from numpy.typing import NDArray

from valuation.numerics.arrays import Bools, Ints

_QUOTE, _SPACE = ord('"'), ord(" ")


class Quotes:
    """Follows a file block by block. A mark opens only at a cell's start, so `5" pipe` is text."""

    def __init__(self, delimiter: str) -> None:
        self.cell_ends = [ord(each) for each in (delimiter, "\r", "\n")]
        self.inside = False
        self.before = ord("\n")  # the last character that is not a space
        self.just_closed = False  # by the last character

    def outside(self, units: NDArray[np.unsignedinteger], places: Ints) -> Ints:
        """Those of the places in the file's next block that are not quoted."""
        marks = np.flatnonzero(units == _QUOTE)
        marks = marks[self._count(marks, np.isin(self._preceding(units, marks), self.cell_ends))]
        unquoted = places[(self.inside + np.searchsorted(marks, places)) % 2 == 0]
        self.inside ^= bool(len(marks) % 2)
        self.just_closed = not self.inside and bool(len(marks)) and marks[-1] == len(units) - 1
        self.before = int(self._preceding(units, np.array([len(units)]))[0])
        return unquoted

    def _preceding(self, units: NDArray[np.unsignedinteger], places: Ints) -> Ints:
        """The character before each place, passing over spaces."""
        previous = places - 1
        if (units[previous] == _SPACE).any():
            solid = np.append(-1, np.flatnonzero(units != _SPACE))
            previous = solid[np.searchsorted(solid, places) - 1]
        return np.where(previous < 0, self.before, units[previous].astype(np.int64))

    def _count(self, marks: Ints, starts_cell: Bools) -> Bools:
        """Which marks open or close. A doubled one closes, and opens again."""
        doubled = np.diff(marks, prepend=-1 if self.just_closed else -2) == 1
        counts = np.ones(len(marks), dtype=bool)
        if (starts_cell | doubled)[int(self.inside) :: 2].all():
            return counts
        inside, counted = self.inside, self.just_closed
        for at, (starts, twice) in enumerate(
            zip(starts_cell.tolist(), doubled.tolist(), strict=True)
        ):
            counts[at] = counted = inside or starts or (twice and counted)
            inside ^= counted
        return counts
