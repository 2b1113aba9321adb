"""Operators that a whole cohort shares, applied to eight policies at a time.

`docs/models/shared-tables.md` gives the method.
"""

from valuation.pricers.lognormal.shared.solver import SharedTables

__all__ = ["SharedTables"]
