"""What the compiled month reads and writes. Scenarios are padded to a multiple of LANES."""

from typing import NamedTuple

from valuation.numerics.arrays import Floats, Ints, Records
from valuation.numerics.compiled import inlined
from valuation.numerics.lanes import LANES

NEGLIGIBLE = 1e-9  # of a policy's size; stands for a base of nothing

# Rows of a month's sums. From SLOPES on there is one for each index: its part of A ∂H/∂A.
CLAIMS, FEES, SLOPES = 0, 1, 2


class Contracts(NamedTuple):
    """Arrays by policy, but for `edges`."""

    contracts: Records
    steps: Records
    bridges: Records
    weights: Floats  # (policies, indices)
    counts: Floats  # policy_count
    edges: Floats  # of lapse
    waits: bool  # deaths are paid at the end of the policy year


class States(NamedTuple):
    """Shape (policies, scenarios). Memory sets the speed, so a table that all scenarios can share,
    or that none needs, has LANES columns alone."""

    accounts: Floats
    weights: Floats  # the chance of being in force, discounted
    bases: Floats  # (policies, the other amounts, scenarios)
    awaiting: Floats  # the weight of deaths still to be paid


class Month(NamedTuple):
    firsts: Ints  # each policy's first step, and the one after its last
    stops: Ints
    factors: Floats  # (indices, scenarios)
    rate_gaps: Floats  # (1, scenarios): the short rate less the forward rate
    draws: Floats  # (rows, scenarios)
    annuities: Floats  # (policies or 1, scenarios): an income's worth, over that on the forwards
    sums: Floats  # (2, scenarios): claims and fees, as present values
    by_policy: Floats  # (policies or 0, 2, scenarios): the same, added to by policy


@inlined
def own_column(table: Floats, column: int) -> int:
    """The column of a table that scenarios may share."""
    return column if table.shape[1] > LANES else 0
