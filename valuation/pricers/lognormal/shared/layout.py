"""The records and the memory that the kernels of the shared tables use."""

import numpy as np

from valuation.contracts.records import BASE_FEE, LAST_DEATH, RIDER_FEE, WITHDRAWAL
from valuation.numerics.arrays import record_type
from valuation.numerics.compiled import inlined
from valuation.numerics.lanes import LANES
from valuation.numerics.pointers import records_of
from valuation.pricers.lognormal.shared.rules import Rules

# A map's code has three parts: its date's events, and for the stretch on either side how many of
# each of SMALL_EVENTS are merged. Each part has three cash flows: claim, fee and base fee.
MERGED, CASH = 3, 9
BEFORE, OWN_DATE, AFTER = range(MERGED)
SMALL_EVENTS, ONE_EACH = (WITHDRAWAL, RIDER_FEE, BASE_FEE), (1, 16, 256)
_BITS = LAST_DEATH.bit_length()
PAYS_BASE = 1 << MERGED * _BITS  # a maturity benefit is due
COUNTING = PAYS_BASE << 1  # the map carries policies, not their bases
COUPLING = COUNTING << 1  # in place of a map, the short rate's moments act on each other
WITHDRAWALS = 15 | WITHDRAWAL << _BITS | 15 << 2 * _BITS
IDLE = -1
TILE = 4
MOST_MAPS = 4096  # of a cohort, which has a few dozen


@inlined
def events_of(code: int, date: int) -> int:
    return code >> date * _BITS & (1 << _BITS) - 1


@inlined
def code_of(happens: int, date: int) -> int:
    return happens << date * _BITS


def parts_of(code: int) -> list[int]:
    return [events_of.py_func(code, part) for part in range(MERGED)]  # type: ignore[attr-defined]


def small_counts(part: int) -> dict[int, int]:
    """How many of each of SMALL_EVENTS a merged stretch has."""
    return {
        event: part // one % ONE_EACH[1] for event, one in zip(SMALL_EVENTS, ONE_EACH, strict=True)
    }


# One policy's step, and the map at its end. The fields up to `start` are read as lanes.
_STEP_LANES = (
    # Over the step, the integral of what multiplies each of `splines.PARTS`.
    "shift variance drift lapse outflow"
    " spared"  # partial withdrawals that are in the weights, but that no empty account makes
    # Present values of 1 a year while in force, and of 1 on death; and the same weighted by the
    # share of the step that has passed.
    " annuity late_annuity deaths late_deaths"
    " account_fee empty_claims"  # a year
    " earlier_claim claim later_claim earlier_fee fee later_fee"  # of 1, in each part of the map
    " coupled_years early_covariance late_covariance decay"  # see `coupling`
    " active"  # 1; and in a lane that waits, 0
)
STEP = record_type(
    _STEP_LANES + " start stop earlier_lag later_lag",  # years from the map to its merged flows
    "piece"  # of the market, at its start
    " code turn",  # lanes wait for each other, so that steps of one `turn` are taken together
)
FIELDS = len(_STEP_LANES.split())
RATES = 6  # the fields that the factors depend on
_CELLS = range(0, LANES * FIELDS, LANES)
SHIFT, VARIANCE, GROWTH, LAPSES, OUTFLOWS, SPARED = _CELLS[:RATES]
ANNUITY, LATE_ANNUITY, DEATHS, LATE_DEATHS, ACCOUNT_FEE, EMPTY_CLAIMS = _CELLS[6:12]
CLAIMS, FEES = _CELLS[12:18:MERGED]
COUPLED_YEARS, EARLY_COVARIANCE, LATE_COVARIANCE, DECAY, ACTIVE = _CELLS[18:]

# What a forward step leaves. Each of the three flows has its opening rate, and then its trend.
DYING, ACCOUNTS, EMPTY, BY_VARIANCE = range(0, 8 * LANES, 2 * LANES)
BY_DRIFT, BY_COVARIANCE, SUMS = range(7 * LANES, 10 * LANES, LANES)

# One step of each lane, or IDLE. Rounds with the same rates share their factors.
ROUND = np.dtype([("steps", "i8", (LANES,)), *record_type("", "fields factors").descr])
MAP = record_type("", "code back_starts back_columns back_values starts columns values")

# Arrays, by address: the kernel's own, what a cohort shares, and those with a row for each policy.
SCRATCH = (
    "times events steps counts rounds all_fields all_factors masks"
    " values products sweep solved mixed history sums paid"
)
SHARED = (
    "starts knots forwards spreads integrals mortality"
    " lapse_forces operators flows breaks polynomials maps"
)
OWN = (
    "variances covariances accounts masses first_levels level_weights"
    " totals by_size by_rate by_variance by_covariance by_year"
)
ARRAYS = f"{SCRATCH} {SHARED} {OWN}".split()
_WORK = record_type(
    "refinement reversion rate_volatility"
    " while_withdrawing partial_force least_multiplier middle_multiplier multiplier_range"
    # How far the plan of one policy has come. Each life's and both lives' present value of 1.
    " time first_value second_value both_value opening_value"
    " shifted sure_lapses interest"  # integrals of forces
    " reset kink kink_step"  # the last ratchet or renewal, the next kink, and the step to it
    " lowest"  # of the policy's moneyness today, and 1
    " exposure slack reviewed longest",
    f"{SCRATCH} {SHARED} {OWN}"
    " pieces table_years lapse_years sizes years map_count most_steps"
    " splines levels level_width moments"
    " cash block"  # cells up to a function's cash flows, and from one moment's to the next
    " pays_base resets deaths_only hands_over backward forward books counting"
    " fields factors"  # the addresses of the round in hand
    " piece longest_piece step_count"
    " own"  # where the policy's row of the market starts, in bytes
    " missing",  # the code of a map that has yet to be built
)
WORK = np.dtype([*_WORK.descr, ("rules", record_type(" ".join(Rules._fields)))])

step_at, round_at, map_at = map(records_of, (STEP, ROUND, MAP))
