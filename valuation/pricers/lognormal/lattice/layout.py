"""The records and the memory that the lattice's kernels share.

Time is cut into *stages*, each stage into *periods*, and each period into *slices*. Amounts are in
units of the benefit base at the stage's start. Within a stage, node j stands for a fixed
Y = Y₀ exp(j h), and the account is

    a = G(t) (Y - zero(t)),

where G is its growth since the stage began, and `zero` rises with each fixed amount that is taken
from it. Y has no drift, so only diffusion is left to the grid. There is a row of nodes for each of
several *levels* of a second state variable, or for each of several moments of the short rate.

A node's *mass* is its chance, leaving out deaths, times the benefit base in units of the policy's
size. So a mass times an amount, a survival and a discount factor is a present value.
"""

import numpy as np

from valuation.contracts.records import AMOUNTS
from valuation.numerics.arrays import record_type
from valuation.numerics.lanes import LANES
from valuation.numerics.pointers import records_of
from valuation.pricers.lognormal.lattice.rules import Rules

STAGE = record_type(
    "start stop spacing log_first shift"  # h, ln Y₀, and `zero` at the start
    " variance"  # of the account's log return over the stage
    " peak_variance peak_noise"  # the most a year, with and without what the short rate adds
    " speed"  # the fastest drift of A/K
    " rate_deviation"  # the short rate's, at the end
    " longest_period"  # that the spread of the density and the grid's stability allow
    " withdrawn"  # from a base of 1, on average over the stage
    " level_first level_spacing level_offset",  # the even levels: see `levels.coordinate`
    "nodes stride levels"
    " exact_levels"  # the first levels, which are single paths of the second state
    " y inverse_y inner"  # rows: Y, 1/Y, and 0 on the two outermost nodes of each side
    " gathered"  # the table of where points gather: see `transfer`
    " moved"  # nodes by which the last stage's grid has moved, where this one goes on with it
    " first_step steps first_visit first_block"
    " fineness"  # points a node at which the stage's end is evaluated
    " date guarantee"  # that ends it, or -1; and which of the policy's guarantees applies then
    # Flags.
    " withdrawing"
    " one_frame"  # all levels follow the first's
    " pro_rata"  # withdrawals scale the level
    " ridge"  # the stage begins with the second state raised to the account
    " all_empty same_grid keeps_levels shares_levels",
)

# One level's deterministic course through a stage.
FRAME = record_type(
    " ".join(AMOUNTS[1:]) + " zero late_zero"  # the second is its mean over the last half period
    " kept"  # the share of the account that dated proportional fees have left
    " level"  # what the frame's death base is multiplied by, where levels share it
    " lasts",  # 0 once the balance is used up
    "mass cut",  # rows: the density, and the share of the death base that withdrawals have left
)

# A date, or a short time without one. Lags are from the period's middle, as shares of its length.
SLICE = record_type(
    "start years share lag"
    " value growth discount spread_discount"  # survival × discount, G, and so on, at its middle
    " dying"  # deaths in it, for each unit of `value`
    " fading rising"  # the fall in ln `value`, and the rise in ln G, over it
    " claims fees deaths base_fees",  # what the last frame would pay in it at a typical account
    "events",
)

# What a frame makes payable in a period. Present values are before any lapse in the period.
_PERIOD = record_type(
    "start length lapse partial"  # the last two are forces times the length
    " early_variance late_variance opening_growth"
    " zero zero_slope"  # its mean and trend
    " lapse_base lapse_base_move death_move"  # in Y; the last is relative
    " claims claims_lag claims_square fees fees_lag fees_square"  # sums over slices, by lag
    " fee_slope fee_level fixed_fees"  # fees are slope × Y + level, but for the kinks
    " base_fee_slope base_fee_level base_fee_lag"
    " death_level death_slope death_zero"  # sums of deaths × D, × G, and × G × zero
    " death_level_lag death_slope_lag death_zero_lag",
    "slices kinks",
)

# Below `zero`, a flow gains slope × (zero - Y) + step.
KINK = record_type(
    "zero claim_slope claim_step fee_slope death_slope empty_slope empty_step"
    " withdrawn deaths"  # in Y, up to the next kink; and `death_level` when that is withdrawn
)

# A diffusion. All but a stage's last are followed by a period's lapses and cash flows.
STEP = record_type(
    "start stop variance paid decay early_covariance late_covariance"  # see `short_rate`
)
# Where one level's rows for a step are; `deaths` is 0 without any, and `mass` for an ended level.
VISIT = record_type("zero", "mass diffusivity stays flows deaths")

# One level's points at a stage's end. The first `count` are regular. Up to `end` they probe the
# turning points that move the state, and up to `last` those that only change a cash flow.
BLOCK = record_type(
    "image image_mass"  # the level's next value where nothing resets it, and the mass that has it
    " boundary_mass",  # the density at an exercise boundary times its move with the guarantee
    "start stride count end last"
    " boundary"  # the first probe of that boundary, or 0
    " image_level"  # the exact level that takes the image, or -1
    " first_kept last_kept",  # the points that stay on their nodes
)
# A block's rows. A point's value is CASH plus CARRIED times the next stage's at TARGET and LEVEL,
# and it counts with the weight QUADRATURE. SOURCE says where probes lie on this stage's nodes.
SOURCE, QUADRATURE, CARRIED, CASH, TARGET, LEVEL, MASS, SHARES = range(8)
POINT_ROWS = SHARES + 4

# Over all the points of a stage's end, in the next stage's units.
_OUTCOME = record_type(
    "claims fees base_fees"
    " exposure at_risk"  # masses weighted by size: all, and those whose account is not empty
    " funded accounts"  # the mass that is not empty, and times its accounts
    " reset unit"  # masses that a ratchet or renewal has gathered, and whose level is now 1
    " worth least_mass"  # the exposure of a unit of mass, and the mass of a point that matters
    " scale offset "  # a node that nothing resets has the account scale × Y - offset
    + " ".join(AMOUNTS[1:]),  # the amounts that have no levels
    "unit_level",
)

_LAPSE = record_type(
    "first top bottom"  # multipliers: below the first edge, the highest and the lowest
    " jump"  # the largest at one edge, with a change of slope counted as a small one
    " while_withdrawing partial_force"
)

# Arrays, by address: the solver's tables, what a batch shares, and one policy's inputs and results.
TABLES = "cells stages frames slices kinks steps visits blocks times events fee_years outlooks"
SHARED = "starts forwards spreads lapse_forces edges mortality hermite"
OWN = (
    "variances covariances guarantees accounts points"
    " totals by_size by_rate by_variance by_covariance by_guarantee by_year"
)

_WORK = record_type(
    "refinement reversion rate_volatility"
    # How far the solve of one policy has come.
    " time first_alive second_alive discount spread_discount"
    " growth"  # G, but for dated fees
    " origin reset reset_share"  # when all the density, or that share of it, was last at one point
    " first_reach"  # of the first stage after `origin`
    " exposure"  # see `resolution`
    " account"  # the mean of those that are not empty
    " guaranteed"  # the most that a unit of base can be worth on a date
    " roll_up_left"  # the growth still to come of a roll-up base that has levels; otherwise 1
    " paid"  # claims less fees so far
    " level_spacing",
    f"{TABLES} {SHARED} {OWN}"
    # Their lengths.
    " most_cells most_stages most_steps most_visits most_blocks most_dates"
    " most_points"  # 0 unless the solve is to stop at the first ratchet: see `hand_over`
    " pieces lapse_years edge_count table_years guarantee_count powers sizes years"
    " backward greeks"  # flags: H is wanted, and its sensitivities
    " kept"  # the address of a `sheets.KEPT`, where H is wanted at every month; or 0
    " books"  # 1 where cash flows are wanted by year or at a spread
    " counting"  # 1 where masses are chances alone, for the policies in force
    " second moments"  # which of the amounts has levels, or 0; and of the short rate, or 0
    " in_frame"  # the dated events that only move G and zero
    " date piece exercises"  # the next date, the market's piece, and exercise dates so far
    " account_node"  # in the first stage
    " widest"  # the most cells that a stage's levels take
    " stage_count step_count visit_count block_count top",  # how much of each table is in use
)
_PARTS = {
    "rules": record_type(" ".join(Rules._fields)),
    "lapse": _LAPSE,
    "period": _PERIOD,
    "outcome": _OUTCOME,
}
WORK = np.dtype(_WORK.descr + list(_PARTS.items()) + [("strides", "i8", (len(OWN.split()),))])

stage_at, frame_at, slice_at, kink_at = map(records_of, (STAGE, FRAME, SLICE, KINK))
step_at, visit_at, block_at = map(records_of, (STEP, VISIT, BLOCK))

MOST_NODES, MOST_LEVELS, MOST_EXACT_LEVELS, MOST_MOMENTS = 2048, 256, 32, 24
MOST_SLICES, MOST_KINKS, MOST_EDGES = 96, 128, 1024
PAD = 2 * LANES  # zeros after a row

# Scratch rows at the start of the cells, and then room for a few vectors.
_ROW = MOST_NODES + 3 * LANES
FUNDED, CLAIMS, FEES, BASE_FEES, DEATH_LEVEL, DEATH_ACCOUNT, OVERDRAFT = range(0, 7 * _ROW, _ROW)
SHARE, ONES, MIXED, LOGS = range(7 * _ROW, 11 * _ROW, _ROW)
EDGE_NODES, EDGE_REACHES = LOGS + MOST_KINKS, LOGS + MOST_KINKS + MOST_EDGES
SUMS = EDGE_REACHES + MOST_EDGES
FIRST_FREE = SUMS + MOST_MOMENTS * LANES + PAD
