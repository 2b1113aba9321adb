"""Each policy's surrender and death dates, and the path of the spread D of equation 12."""

from dataclasses import dataclass, fields

import numpy as np

from valuation.contracts import Policies
from valuation.market import ZeroCurve
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.levy.parameters import Parameters, dates_to_come

# Log moneyness stops here, so that an empty account or base is an ordinary number.
_FARTHEST = 600.0


@dataclass(frozen=True, eq=False)
class SurrenderDates:
    """Arrays of shape (policies,), with times in years.

    With X as in `cumulants` and starting from 0, the spread on the surrender date j intervals
    after the first, with l = count - j dates to go, is
    `D = spread + X - drag × j × interval + convexity × convexity_shape(l)`.
    """

    count: Ints  # surrender dates left
    number: Ints  # of the next date on the surrender grid, from issue
    first: Floats  # to that date, by position: so up to three days outside (0, interval]
    stub: Floats  # from the grid's last date, on which nobody surrenders, to maturity
    horizon: Ints  # in intervals: the power of two that covers the term
    spread: Floats
    drag: Floats  # charges, less the rate at which the surrender charge falls
    convexity: Floats

    def take(self, rows: Ints) -> "SurrenderDates":
        return SurrenderDates(*(getattr(self, each.name)[rows] for each in fields(self)))


def convexity_shape(to_go: Ints | int, horizon: int) -> Floats:
    """The curvature of the log surrender value, over the dates of a horizon."""
    return np.square(np.asarray(to_go) / horizon - 0.5)


def needs_convexity(model: Parameters) -> bool:
    """Whether a straight line through the log surrender value could be 0.1 bp out."""
    return model.surrender.sensitivity * model.surrender.initial_charge**2 > 1.3e-4


def forward_bases(policies: Policies, curve: ZeroCurve, times: Floats) -> Floats:
    """Today's value of one unit of base paid at `times` (policies, dates), after roll-up."""
    return policies.schedule.rolled_up(times) * curve.discount(times)


def log_ratio(account: Floats, base: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.log(account) - np.log(base)
    return np.where(account > 0, np.clip(ratio, -_FARTHEST, _FARTHEST), -_FARTHEST)


def surrender_value(model: Parameters, policies: Policies, to_maturity: Floats) -> Floats:
    """P(t), the share of the account paid, with `to_maturity` (policies, dates) years to run."""
    whole_term = policies.duration + policies.years_left
    return 1 - model.surrender.initial_charge * to_maturity / whole_term[:, None]


def surrender_dates(model: Parameters, policies: Policies, curve: ZeroCurve) -> SurrenderDates:
    interval, term = model.surrender_interval, policies.years_left
    grid = dates_to_come(policies, model.surrender.dates_a_year)
    first, count = grid.first * interval - policies.duration, np.maximum(grid.count - 1, 0)
    stub = term - first - count * interval
    horizon = 2 ** np.ceil(np.log2(count + 2)).astype(int)

    fit = np.zeros((len(policies), 3))
    for dates in np.unique(count[count > 0]):
        rows = np.flatnonzero(count == dates)
        to_go = np.arange(dates, 0, -1)
        shapes = [to_go**0, (dates - to_go) * interval, convexity_shape(to_go, horizon[rows[0]])]
        used = min(dates, 2 + needs_convexity(model))
        paid = surrender_value(model, policies.take(rows), stub[rows, None] + to_go * interval)
        fit[rows, :used] = np.log(paid) @ np.linalg.pinv(np.array(shapes[:used]))
    level, slope, convexity = fit.T

    guarantee = policies.benefit_base * forward_bases(policies, curve, term[:, None])[:, 0]
    spread = log_ratio(policies.account, guarantee) - policies.schedule.charge * first + level
    drag = policies.schedule.charge - slope
    return SurrenderDates(count, grid.first, first, stub, horizon, spread, drag, convexity)


def payment_dates(
    model: Parameters, surrenders: SurrenderDates, policies: Policies
) -> tuple[Floats, Floats]:
    """For policies with one `count`: each column's date, and up to when it settles deaths.

    Both have shape (policies, columns). The columns are the death dates, maturity as the last
    death date, and maturity again for the survivors. A date that is past, or not before
    maturity, is given as 0 and settles no new deaths.
    """
    per = model.deaths_per_surrender
    steps = np.arange(1 - per, (surrenders.count[0] + 1) * per)
    numbers = per * surrenders.number[:, None] + steps
    deaths = dates_to_come(policies, model.mortality.dates_a_year)
    due = (numbers >= deaths.first[:, None]) & (numbers <= deaths.last[:, None])
    grid = policies.clock.time_of(numbers / deaths.a_year[:, None])
    end = policies.years_left[:, None]
    dates = np.hstack([np.where(due, grid, 0.0), end, end])
    return dates, np.maximum.accumulate(dates, axis=1)
