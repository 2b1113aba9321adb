"""Each policy's surrender and death dates, and the path of its surrender spread D."""

from dataclasses import dataclass, fields

import numpy as np

from valuation.contracts import Policies
from valuation.contracts.dates import SAME_DATE, years_to_next
from valuation.market import ZeroCurve
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.levy.parameters import SAME_ANNIVERSARY, Parameters

# Log moneyness stops here, so that an empty account or base is an ordinary number.
_FARTHEST = 600.0


@dataclass(frozen=True, eq=False)
class Schedule:
    """Arrays of shape (policies,), with times in years.

    With X as in `cumulants` and starting from 0, the spread on the surrender date j intervals
    after the first, with l = count - j dates to go, is
    `D = spread + X - drag × j × interval + bend × bend_shape(l)`.
    """

    count: Ints  # surrender dates left
    first: Floats  # to the next date on the surrender grid
    stub: Floats  # from the grid's last date, on which nobody surrenders, to maturity
    horizon: Ints  # in intervals: the power of two that covers the term
    spread: Floats
    drag: Floats  # charges, less the rate at which the surrender charge falls
    bend: Floats

    def take(self, rows: Ints) -> "Schedule":
        return Schedule(*(getattr(self, each.name)[rows] for each in fields(self)))


def bend_shape(to_go: Ints | int, horizon: int) -> Floats:
    """The curvature of the log surrender value, over the dates of a horizon."""
    return np.square(np.asarray(to_go) / horizon - 0.5)


def is_bent(model: Parameters) -> bool:
    """Whether a straight line through the log surrender value could be 0.1 bp out."""
    return model.surrender.sensitivity * model.surrender.initial_charge**2 > 1.3e-4


def forward_bases(policies: Policies, curve: ZeroCurve, times: Floats) -> Floats:
    """Today's value of one unit of base paid at `times` (policies, dates), after roll-up."""
    rolled = np.minimum(times, policies.schedule.roll_up_until[:, None])
    return np.exp(
        policies.schedule.roll_up_force[:, None] * rolled - curve.forwards.integral(times)
    )


def log_ratio(account: Floats, base: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.log(account) - np.log(base)
    return np.where(account > 0, np.clip(ratio, -_FARTHEST, _FARTHEST), -_FARTHEST)


def surrender_value(model: Parameters, policies: Policies, to_maturity: Floats) -> Floats:
    """P(t), the share of the account paid, with `to_maturity` (policies, dates) years to run."""
    whole_term = policies.duration + policies.years_left
    return 1 - model.surrender.initial_charge * to_maturity / whole_term[:, None]


def make_schedule(model: Parameters, policies: Policies, curve: ZeroCurve) -> Schedule:
    interval, term = model.surrender_interval, policies.years_left
    first = years_to_next(policies.duration, interval)
    count = np.maximum(np.ceil((term - first - SAME_ANNIVERSARY) / interval) - 1, 0).astype(int)
    stub = term - first - count * interval
    horizon = 2 ** np.ceil(np.log2(count + 2)).astype(int)

    fit = np.zeros((len(policies), 3))
    for dates in np.unique(count[count > 0]):
        rows = np.flatnonzero(count == dates)
        to_go = np.arange(dates, 0, -1)
        shapes = [to_go**0, (dates - to_go) * interval, bend_shape(to_go, horizon[rows[0]])]
        used = min(dates, 2 + is_bent(model))
        paid = surrender_value(model, policies.take(rows), stub[rows, None] + to_go * interval)
        fit[rows, :used] = np.log(paid) @ np.linalg.pinv(np.array(shapes[:used]))
    level, slope, bend = fit.T

    guarantee = policies.benefit_base * forward_bases(policies, curve, term[:, None])[:, 0]
    spread = log_ratio(policies.account, guarantee) - policies.schedule.charge * first + level
    return Schedule(count, first, stub, horizon, spread, policies.schedule.charge - slope, bend)


def payment_dates(model: Parameters, schedule: Schedule, term: Floats) -> tuple[Floats, Floats]:
    """For policies with one `count`: each column's date, and up to when it settles deaths.

    Both have shape (policies, columns). The columns are the death dates, maturity as the last
    death date, and maturity again for the survivors. A date that is past, or not before
    maturity, is given as 0 and settles no new deaths.
    """
    per = model.deaths_per_surrender
    steps = np.arange(1 - per, (schedule.count[0] + 1) * per)
    grid = schedule.first[:, None] + steps * model.death_interval
    end = term[:, None]
    due = (grid > SAME_DATE) & (grid < end - SAME_ANNIVERSARY)
    dates = np.hstack([np.where(due, grid, 0.0), end, end])
    return dates, np.maximum.accumulate(dates, axis=1)
