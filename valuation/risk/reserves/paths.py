"""Real-world paths of the market."""

from dataclasses import dataclass

from valuation.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Paths:
    """Column m of an array is month m + 1, which runs from m / 12 to (m + 1) / 12 years."""

    names: tuple[str, ...]
    factors: Floats  # (scenarios, months, indices), gross total returns in the market's order
    short_rate: Floats | None  # (scenarios, months), continuous; None for the curve's forwards
