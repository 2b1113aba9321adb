"""Instant moves of the market."""

from dataclasses import dataclass

from valuation.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Shocks:
    names: tuple[str, ...]
    returns: Floats  # (shocks, indices), in the market's order; -0.3 is a 30% fall
    rate: Floats  # (shocks,), parallel and absolute
    volatility: Floats  # (shocks,), parallel and absolute
