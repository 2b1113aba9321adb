"""The records and scratch tables that the lattice's kernels share.

Amounts are in units of the benefit base as last reset, and times in years from the valuation date.
Time is cut into stages. Within one, node j stands for a fixed Y = Y₀ exp(j h), and the account is

    a = G(t) (Y - zero(t)),

where G is the growth at the rate less charges since the stage began, and `zero` rises with
continuous withdrawals. Y has no drift, so only diffusion is left to the lattice.
"""

import mmap
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from valuation.numerics.arrays import Floats

Records = NDArray[np.void]
Record = Any


def _record(floats: str, integers: str = "") -> np.dtype[np.void]:
    return np.dtype(
        [(name, "f8") for name in floats.split()] + [(name, "i8") for name in integers.split()]
    )


CONTRACT = _record(
    "maturity charge fee"
    " growth growth_until"  # roll-up
    " maturity_strike death_strike"  # for each unit of base; 0 without the benefit
    " duration lapses life_position"  # `lapses` is 1, or 0 where nobody lapses
    " ratchet_from ratchet_until renewal_from renewal_every"
    " draw_rate draw_from draw_every"  # withdrawals; every 0 years when continuous
    " balance",  # infinite without term withdrawals
    "life_row",
)

# How far the planning of a policy has come.
STATE = _record(
    "time reset base balance"  # `reset` is when a ratchet or renewal last gathered the density
    " size"  # what errors are measured against
    " weight hazard lapsed"  # discount × survival; integrated forces of mortality and base lapse
    " low high low_variance high_variance deviations"  # plausible accounts, and what widened them
    " top_multiplier bottom_multiplier multiplier_spread",
    "piece",
)

STAGE = _record(
    "spacing log_first shift"  # h, ln Y₀, and `zero` at its start
    " growth zero base weight"  # at its end: G, zero, K, and discount × survival
    " variance draw",  # over it, and the withdrawal at its end
    "first_step last_step nodes first_cell first_link"
    " fineness"  # points a node at which the next stage is read
    " flowing ratchets renews",  # flags: continuous withdrawals, and the events at its end
)

# A diffusion from `start` to `stop`, then the lapses and cash flows of the period around `stop`.
# A stage's last step is a diffusion alone. Flows are present values before any lapse, and a tilt
# is how far after the period's middle their mean time falls, as a share of the period.
STEP = _record(
    "start stop variance early_variance"  # the early part comes before the period begins
    " lapse"  # base force × period
    " zero zero_move base base_move death death_move"  # in Y, and their moves over the period
    " fee fee_zero fee_tilt debt debt_level"
    " death_level death_level_tilt death_slope death_slope_tilt"
    " empty"  # the value from here on of an account that dated withdrawals have emptied
)

# A point's value at the end of a stage: cash, plus shares of four nodes of the next stage, of that
# stage's value where the account equals the base, and of the value of an empty account.
LINK = _record("share_0 share_1 share_2 share_3 reset empty", "node")

# Rows of Workspace.rows. Node j is in column PAD + j. The first three pairs swap at each diffusion.
COST, FEES, DENSITY = 0, 2, 4
Y, INVERSE_Y, INDEX, FREE, DAMPING, SCRATCH, FINE_COST, FINE_FEES = range(6, 14)
PAD = 8
# Rows of Workspace.history, which the backward pass leaves for the forward one.
TARGET, PERSISTENCY = 0, 1

MAX_NODES = 4000
MAX_STAGES = 2_000
MAX_STEPS = 100_000
MAX_CELLS = 30_000_000
MAX_LINKS = 500_000


class Basis(NamedTuple):
    """What a batch shares. The market is constant between `starts`, which ends with infinity."""

    starts: Floats
    forwards: Floats
    lapse_forces: Floats  # by policy year
    edges: Floats
    log_edges: Floats
    multipliers: Floats
    mortality: Floats  # Lives.forces
    refinement: float


class Workspace(NamedTuple):
    state: Records
    stages: Records
    steps: Records
    links: Records
    rows: Floats
    history: Floats
    jumps: Floats  # (edges, 3): node, inverse width and size of each step in the lapse multiplier


def _zeros(count: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Fresh pages of the system's: `np.zeros` may clear megabytes of which little will be used."""
    return np.frombuffer(mmap.mmap(-1, count * dtype.itemsize, access=mmap.ACCESS_COPY), dtype)


def _table(rows: int, columns: int) -> Floats:
    return _zeros(rows * columns, np.dtype(float)).reshape(rows, columns)


def new_workspace(edges: int, refinement: float) -> Workspace:
    """Sized for the worst policy; the system gives memory only to the pages that are used."""
    rows = _table(FINE_FEES + 1, MAX_NODES + 3 * PAD)
    rows[INDEX] = np.arange(rows.shape[1]) - PAD
    return Workspace(
        np.zeros(1, STATE),
        _zeros(MAX_STAGES, STAGE),
        _zeros(int(MAX_STEPS * refinement), STEP),
        _zeros(int(MAX_LINKS * refinement), LINK),
        rows,
        _table(2, int(MAX_CELLS * min(refinement, 4.0)) // PAD * PAD),
        np.zeros((edges + 1, 3)),
    )
