"""What the financial model contributes to each payment date, before mortality and amounts."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from valuation.numerics.arrays import Floats


class Channels(IntEnum):
    """How many are wanted of: the value, then its derivatives in the log account (once and twice),
    in the years to the first surrender date with later dates moving along, and in the equity scale.
    """

    VALUE = 1
    SLOPE = 2
    ACCOUNT = 3
    ALL = 5


@dataclass(frozen=True, eq=False)
class Expectations:
    """Arrays of shape (channels, policies, columns); W is the chance of no earlier surrender."""

    put: Floats  # E[W (1 - e^Z)⁺] under the date's forward measure, Z = ln(account / base)
    staying: Floats  # E[W] under the account's measure: the paper's B
    # The part of the put's slope that acts through Z and not through the surrender spread.
    put_by_moneyness: Floats  # (policies, columns)
    persisting: Floats  # (policies, columns): E[W] under the date's forward measure

    @classmethod
    def from_channels(cls, puts: Floats, staying: Floats, persisting: Floats) -> "Expectations":
        """`puts[n]` is the nth derivative in Z of a put whose channels move the spread alone."""
        put = puts[0]
        if len(put) > 1:
            put[1] += puts[1, 0]
        if len(put) > 2:
            put[2] += 2 * puts[1, 1] + puts[2, 0]
        return cls(put, staying, puts[1, 0], persisting)

    def then(self, later: "Expectations") -> "Expectations":
        return Expectations(
            np.concatenate([self.put, later.put], axis=-1),
            np.concatenate([self.staying, later.staying], axis=-1),
            np.concatenate([self.put_by_moneyness, later.put_by_moneyness], axis=-1),
            np.concatenate([self.persisting, later.persisting], axis=-1),
        )
