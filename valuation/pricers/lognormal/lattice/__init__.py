"""A small explicit lattice for each policy, which moves with the account's drift.

`docs/models/lognormal.md` gives the equation and the method.
"""

from valuation.pricers.lognormal.lattice.solver import Lattice

__all__ = ["Lattice"]
