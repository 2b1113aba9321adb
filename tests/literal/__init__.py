"""A second reading of the contract, which imports nothing from the package that it checks.

It walks a plain calendar and follows every path through every event. `run` is a run file as
`tomllib` reads it, `policy` one inforce row with real dates, and `mortality` anything with the
columns `age`, `male` and `female`; it is not needed where the run file writes its rates out.
Results are money, for a `policy_count` of one.
"""

from tests.literal.books import read_book
from tests.literal.projection import Greeks, Projection, follow, greeks, project

__all__ = ["Greeks", "Projection", "follow", "greeks", "project", "read_book"]
