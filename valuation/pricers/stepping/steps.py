"""Each contract's steps: from date to date of its timetable, and to any other times between."""

import numpy as np

from valuation.contracts import Policies
from valuation.contracts.dates import SAME_DATE
from valuation.contracts.timetable import timetables
from valuation.numerics.arrays import Floats, Ints, Records, record_type
from valuation.numerics.compiled import kernel

STEP = record_type(
    "start stop"  # years from now
    " mortality lapse"  # forces integrated over the step; lapse is before its multiplier
    " partial"  # and the force of partial withdrawals
    " lowest_multiplier",  # of lapse, below the first of `LapseBasis.edges`
    "events",  # at its stop, as bits
)
_SUDDEN = 1e-3  # as years, and as a chance of dying within them
_CERTAIN = 15.0  # an integrated force that leaves nobody, and that `flow` can still bear


def lay_out(policies: Policies, contracts: Records, times: Floats) -> tuple[Records, Ints]:
    """STEP records (policies, steps), padded with steps of no length, and each policy's count.

    Steps also stop at `times` (policies, any), of which those that do not rise are ignored.
    """
    dates, events, counts = timetables(contracts)
    if (deaths := _sudden_deaths(policies)).any():
        times = np.sort(np.hstack([times, deaths]), axis=1)
    shape = len(contracts), dates.shape[1] + times.shape[1] + 1
    stops, happens = np.repeat(contracts["end"][:, None], shape[1], 1), np.zeros(shape, np.int64)
    _merge(contracts, dates, events, counts, np.ascontiguousarray(times), stops, happens)
    width = counts.max(initial=1)
    steps = steps_to(policies, stops[:, :width])
    steps["events"] = happens[:, :width]
    return steps, counts


def _sudden_deaths(policies: Policies) -> Floats:
    """Times either side of the table's end for the older of two lives, or zeros if few reach it."""
    lives = policies.lives
    end = np.minimum(lives.first.years_to_end, lives.second.years_to_end)
    times = np.where(lives.joint & np.isfinite(end), end, 0.0)[:, None] + [0.0, _SUDDEN]
    return times * (lives.joint[:, None] & (np.diff(lives.survival(times)) < -_SUDDEN))


def steps_to(policies: Policies, stops: Floats) -> Records:
    """STEP records without events, shaped as `stops`. No step may span the start of withdrawals."""
    knots, lapse = np.pad(stops, ((0, 0), (1, 0))), policies.lapse
    withdrawing = knots[:, :-1] > policies.schedule.withdrawals_from[:, None] - SAME_DATE
    survival = np.maximum(policies.lives.survival(knots), 1e-300)
    force = np.diff(lapse.base_force.integral(policies.duration[:, None] + knots))
    steps = np.zeros(stops.shape, STEP)
    steps["start"], steps["stop"] = knots[:, :-1], stops
    steps["mortality"] = np.minimum(-np.diff(np.log(survival)), _CERTAIN)
    steps["lapse"] = np.where(withdrawing, lapse.while_withdrawing * force, force)
    steps["partial"] = np.where(withdrawing, 0.0, lapse.partial_force * np.diff(knots))
    steps["lowest_multiplier"] = lapse.multipliers[0]
    return steps


@kernel
def _merge(
    contracts: Records,
    dates: Floats,
    events: Ints,
    counts: Ints,
    times: Floats,
    stops: Floats,
    happens: Ints,
) -> None:
    """Interleave the dates, the times and the start of withdrawals; `counts` becomes the steps'."""
    for row in range(len(contracts)):
        now, other, count, start = 0.0, 0, 0, contracts[row].withdrawals_from
        for place in range(counts[row]):
            while True:
                while other < times.shape[1] and times[row, other] < now + SAME_DATE:
                    other += 1
                time = times[row, other] if other < times.shape[1] else np.inf
                time = min(time, start) if start >= now + SAME_DATE else time
                if time > dates[row, place] - SAME_DATE:
                    break
                stops[row, count] = now = time
                count += 1
            stops[row, count] = now = dates[row, place]
            happens[row, count] = events[row, place]
            count += 1
        counts[row] = count
