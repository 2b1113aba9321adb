"""The records and the memory that the lattice's kernels share.

Time is cut into *stages*, and each stage into *periods*. Amounts are in units of the benefit base
at the stage's start. Within a stage, node j stands for a fixed Y = Y₀ exp(j h), and the account is

    a = G(t) (Y - zero(t)),

where G is its growth since the stage began, and `zero` rises with each fixed amount that is taken
from it. Y has no drift, so only diffusion is left to the grid. A contract with a second state
variable has a row of nodes for each of several *levels* of it.

A node's *mass* is its chance, leaving out deaths, times the benefit base in units of the policy's
size. So a mass times an amount, a survival and a discount factor is a present value.
"""

import mmap
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from valuation.contracts.records import AMOUNTS
from valuation.numerics.arrays import Floats, Ints, Records, record_type
from valuation.numerics.lanes import LANES

# How far the solve of one policy has come.
PROGRESS = record_type(
    "time first_alive second_alive discount spread_discount"
    " growth"  # G, but for dated fees
    " roll_up_left"  # the growth still to come of a roll-up base that has levels; otherwise 1
    " mass"  # at the start
    " refinement"
    " origin reset reset_share"  # when all the density, or that share of it, was last at one point
    " exposure"  # see `resolution`
    " account"  # the mean of those that are not empty
    " guaranteed"  # the most that a unit of base can be worth on a date
    " first_reach"  # of the first stage after `origin`
    " paid"  # claims less fees so far
    " level_spacing",
    "date dates"  # the next one, and how many there are
    " piece"  # of the market
    " second"  # which of the amounts has levels; 0 for none
    " in_frame"  # the dated events that only move G and zero
    " counting"  # 1 where masses are chances alone, for the policies in force
    " books"  # 1 where cash flows are wanted by year or at a spread
    " account_node"  # in the first stage
    " exercises"  # dates so far
    " widest"  # the most cells that a stage's levels take
    " sizes stages steps visits blocks top",  # how much of each table is in use
)

STAGE = record_type(
    "start stop spacing log_first shift"  # h, ln Y₀, and `zero` at the start
    " variance peak_variance speed"  # over it; the most a year; and the fastest drift of A/K
    " longest_period"  # that the spread of the density and the grid's stability allow
    " withdrawn"  # from a base of 1, in the first half of the stage
    " level_first level_spacing level_offset",  # the even levels: see `levels.coordinate`
    "nodes stride levels"
    " exact_levels"  # the first levels, which are single paths of the second state
    " y inverse_y inner"  # rows: Y, 1/Y, and 0 on the two outermost nodes of each side
    " ridge"  # 0, or the row of each level's node on it: see `transfer`
    " first_step steps first_visit first_block"
    " fineness"  # points a node at which the stage's end is evaluated
    " date guarantee"  # that ends it, or -1; and which of the policy's guarantees applies then
    # Flags: withdrawals are made; all levels have one frame; withdrawals scale the level.
    " withdrawing one_frame pro_rata all_empty"
    " keeps_levels",
)

# One level's deterministic course through a stage.
FRAME = record_type(
    " ".join(AMOUNTS[1:]) + " zero late_zero"  # the second is its mean over the last half period
    " kept"  # the share of the account that dated proportional fees have left
    " level"  # what the frame's death base is multiplied by, where levels share it
    " spare lasts",  # 0 once the balance is used up
    "mass cut",  # rows: the density, and the share of the death base that withdrawals have left
)

# What is paid in a period, by a frame. Present values are before any lapse in the period.
PERIOD = record_type(
    "start length lapse partial"  # the last two are forces times the length
    " year_end"  # as a share of the period
    " early_variance late_variance"
    " alive_0 alive_1 alive_2 growth_0 growth_1 growth_2"  # quadratics in the share of the period
    " zero zero_slope"  # its mean and trend
    " lapse_base lapse_base_move death_move"  # in Y; the last is relative
    " fee_slope fee_level fixed_fee_share"  # fees are slope × Y + level, but for the kinks
    " base_fee_slope base_fee_level"
    " death_level death_slope death_zero"  # sums of deaths × D, × G, and × G × zero
    " death_level_lag death_slope_lag death_zero_lag",  # the same × time from the period's middle
    "kinks",
)

# Below `zero`, a flow gains slope × (zero - Y) + step.
KINK = record_type(
    "zero claim_slope claim_step fee_slope death_slope empty_slope empty_step"
    " withdrawn deaths"  # in Y, up to the next kink; and `death_level` when that is withdrawn
)

# A diffusion. All but a stage's last are followed by a period's lapses and cash flows.
STEP = record_type("start stop variance paid")
# Where one level's rows for a step are; `deaths` is 0 without any, and `mass` for an ended level.
VISIT = record_type("zero", "mass diffusivity stays flows deaths")
# One level's points at a stage's end: `count` are regular, and the rest probe the turning points.
BLOCK = record_type(
    "image image_mass"  # the level's next value where nothing resets it, and the mass that has it
    " boundary_mass",  # the density at an exercise boundary times its move with the guarantee
    "start stride count end"
    " boundary"  # the first probe of that boundary, or 0
    " image_level",  # the exact level that takes the image, or -1
)
# Sums over all the points, in the next stage's units.
OUTCOME = record_type(
    "claims fees base_fees by_guarantee"
    " exposure at_risk"  # masses weighted by size: all, and those whose account is not empty
    " funded accounts"  # the mass that is not empty, and times its accounts
    " reset unit"  # masses that a ratchet or renewal has gathered, and whose level is now 1
    " offset "  # the old nodes are evenly spaced in ln(account + offset)
    + " ".join(AMOUNTS[1:]),  # the amounts that have no levels
    "unit_level",
)
# A block's rows. A point lies at SOURCE, and is read from the nodes around NEAR. Its value is CASH
# plus CARRIED times the next stage's at TARGET and LEVEL, and it counts with the weight QUADRATURE.
SOURCE, NEAR, QUADRATURE, CARRIED, CASH, TARGET, LEVEL, MASS, SHARES = range(9)
POINT_ROWS = SHARES + 4

MOST_NODES, MOST_LEVELS, MOST_EXACT_LEVELS, MOST_KINKS, MOST_EDGES = 2048, 160, 32, 128, 1024
PAD = 2 * LANES  # zeros after a row

# Scratch rows at the start of the cells, and then single vectors.
_ROW = MOST_NODES + 3 * LANES
FUNDED, CLAIMS, FEES, BASE_FEES, DEATH_LEVEL, DEATH_ACCOUNT, OVERDRAFT = range(0, 7 * _ROW, _ROW)
_VECTORS = 7 * _ROW
(
    WEIGHT_0,
    WEIGHT_1,
    WEIGHT_2,
    CLAIM_MOMENTS,
    FEE_MOMENTS,
    DEATH_MOMENTS,
    BASE_FEE_MOMENTS,
    LOGS,
) = range(_VECTORS, _VECTORS + 8 * LANES, LANES)
EDGE_NODES, EDGE_REACHES = LOGS + MOST_KINKS, LOGS + MOST_KINKS + MOST_EDGES
FIRST_FREE = EDGE_REACHES + MOST_EDGES + PAD

# The lanes of a flow's moments: its present value; that times its lag behind the period's middle,
# and the lag squared; its amount undiscounted; its value at the spread; and the value and the
# amount that fall after the period's year end.
VALUE, LAG, LAG_SQUARED, AMOUNT, AT_SPREAD, LATE_VALUE, LATE_AMOUNT = range(7)

# One policy's results, before those for each size.
TOTALS = range(9)
COST, FEE_VALUE, SPREAD_CLAIMS, SPREAD_FEES, SPREAD_BASE_FEES, BY_CHARGE = TOTALS[:6]
FORCE = TOTALS[6]  # of lapse today, as the grid has smoothed it
MASS_GIVEN, CELLS = TOTALS[7:]  # the mass that the other sums are for, and a measure of the work


LAPSE = record_type(
    "first top bottom"  # multipliers: below the first edge, the highest and the lowest
    " jump"  # the largest at one edge, with a change of slope counted as a small one
    " while_withdrawing partial_force"
)


class Setting(NamedTuple):
    """What a batch shares. The market is constant between `starts`, which ends with infinity."""

    starts: Floats
    forwards: Floats
    spreads: Floats
    lapse_forces: Floats  # by policy year
    edges: Floats  # LapseBasis.edges
    mortality: Floats  # Lives.forces
    lapse: Records  # one LAPSE
    rules: Records  # one `resolution.Rules`


class Results(NamedTuple):
    """For one policy, or with a first axis for many. An array that is not wanted has no cells."""

    totals: Floats  # TOTALS
    by_size: Floats  # (sizes, 3): H, A ∂H/∂A and A² ∂²H/∂A²
    by_rate: Floats  # (pieces,): ∂H/∂ the forward rate
    by_variance: Floats
    by_guarantee: Floats  # as `Guarantees.values`
    by_year: Floats  # (years, YEARLY)


class Workspace(NamedTuple):
    cells: Floats
    progress: Records
    stages: Records
    frames: Records
    period: Records
    outcome: Records
    kinks: Records
    steps: Records
    visits: Records
    blocks: Records
    times: Floats  # this and the next two: the policy's dates
    events: Ints
    slices: Floats  # years of a continuous fee that are taken on the date
    outlooks: Floats  # by year: ln of the most by which the bases can yet outgrow their discount


def _zeros(count: float, dtype: Any) -> NDArray[Any]:
    """Fresh pages of the system's, which takes memory only for those that are used."""
    size = int(count) * np.dtype(dtype).itemsize
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype)


def new_workspace(dates: int, refinement: float) -> Workspace:
    """Sized for the worst policy."""
    finer = max(refinement, 1.0)
    dates = int((2 + finer) * (dates + 2))
    return Workspace(
        _zeros(6e7 * min(finer, 4.0), float),
        np.zeros(1, PROGRESS),
        _zeros(dates + 200, STAGE),
        np.zeros(MOST_LEVELS + MOST_EXACT_LEVELS, FRAME),
        np.zeros(1, PERIOD),
        np.zeros(1, OUTCOME),
        np.zeros(MOST_KINKS, KINK),
        _zeros(1e5 * finer, STEP),
        _zeros(1e6 * finer, VISIT),
        _zeros(2e5 * finer, BLOCK),
        np.zeros(dates),
        np.zeros(dates, np.int64),
        np.zeros(dates),
        np.zeros(dates),
    )
