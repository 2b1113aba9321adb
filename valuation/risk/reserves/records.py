"""What the compiled month reads and writes. Scenarios come in blocks of BLOCK."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.stepping.records import BLOCK, Records

NEGLIGIBLE = 1e-9  # of a policy's size; stands for a base of nothing

# Rows of a month's sums. From SLOPES on there is one for each index: its part of A ∂H/∂A.
CLAIMS, FEES, SLOPES = 0, 1, 2


def _block(*names: str) -> np.dtype[np.void]:
    return np.dtype([(name, np.float64, (BLOCK,)) for name in names])


LIVING = _block("account", "weight")  # the weight is the chance of being in force, discounted
BASES = _block("base", "death_base", "balance")
WORK = _block(
    "growth",  # the log return still to come in this month
    "normals",
    "places",  # among the nodes of the deltas
    "discount",  # over half a step, beyond the curve's
    "low",  # this and the next: the extremes of A/K at the month's end, over all blocks
    "high",
)


class Contracts(NamedTuple):
    """Arrays by policy, but for `bands`."""

    contracts: Records
    steps: Records
    bridges: Records
    weights: Floats  # (policies, indices)
    amounts: Floats  # the money that a unit stands for, policy_count included
    bands: Floats
    waits: bool  # deaths are paid at the end of the policy year


class States(NamedTuple):
    """Shape (policies, blocks). Memory sets the speed, so one block serves for all where it can."""

    living: Records
    bases: Records  # one block without ratchets and renewals
    slopes: Floats  # A ∂H/∂A with its weight, when last traded; one block if that is every month
    awaiting: Floats  # the weight of deaths still to be paid; one block where none waits
    works: Records  # (policies,)
    scratch: Records  # PATHS


class Month(NamedTuple):
    firsts: Ints  # each policy's first step, and the one after its last
    stops: Ints
    hedged: Floats  # the share of the month for which each policy is hedged
    factors: Floats  # (blocks, indices, BLOCK)
    rate_gaps: Floats  # (blocks, BLOCK): the short rate less the forward rate; or no blocks
    draws: NDArray[np.float32]  # (rows, blocks, BLOCK)
    sums: Floats  # (SLOPES + indices, blocks, BLOCK), present values


class Deltas(NamedTuple):
    """∂H/∂A between nodes evenly spaced in (A/K)^(1/8), which is quicker than a logarithm."""

    due: Ints  # 1 for each policy whose hedge is traded now
    first: Floats  # each policy's first node
    density: Floats  # nodes a unit
    # (policies, in force and awaiting settlement, nodes - 1, 2): each piece's intercept and slope,
    # against the fractional node.
    lines: Floats
