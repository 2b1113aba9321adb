"""What the compiled month reads and writes. Scenarios are padded to a multiple of LANES."""

from typing import NamedTuple

from valuation.numerics.arrays import Floats, Ints, Records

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
    sizes: Floats
    edges: Floats  # of lapse
    waits: bool  # deaths are paid at the end of the policy year


class States(NamedTuple):
    """Shape (policies, scenarios). Memory sets the speed, so a table that all scenarios can share,
    or that none needs, has LANES columns alone."""

    accounts: Floats
    weights: Floats  # the chance of being in force, discounted
    bases: Floats  # (policies, the other amounts, scenarios)
    slopes: Floats  # A ∂H/∂A with its weight, when last traded
    awaiting: Floats  # the weight of deaths still to be paid
    extremes: Floats  # (policies, 2): the lowest and highest A/K


class Month(NamedTuple):
    firsts: Ints  # each policy's first step, and the one after its last
    stops: Ints
    hedged: Floats  # the share of the month for which each policy is hedged
    factors: Floats  # (indices, scenarios)
    rate_gaps: Floats  # (1, scenarios): the short rate less the forward rate
    draws: Floats  # (rows, scenarios)
    annuities: Floats  # (policies or 1, scenarios): an income's worth, over that on the forwards
    sums: Floats  # (SLOPES + indices, scenarios), present values
    by_policy: Floats  # (policies or 0, 2, scenarios): if any, claims and fees go here instead


class Deltas(NamedTuple):
    """∂H/∂A between nodes evenly spaced in (A/K)^(1/8), which is quicker than a logarithm."""

    due: Ints  # 1 for each policy whose hedge is traded now
    first: Floats  # each policy's first node
    density: Floats  # nodes a unit
    # (policies, in force and awaiting settlement, nodes - 1, 2): each piece's intercept and slope,
    # against the fractional node.
    lines: Floats
