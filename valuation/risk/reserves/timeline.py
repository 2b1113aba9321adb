"""Each policy's steps: the month-ends of the paths, and its own dates between them.

A path says nothing of the days within a month, so there the account follows a Brownian bridge
between the month's ends, at the valuation date's volatilities. The bridge is sampled where an event
changes the contract, and averaged over everywhere else.
"""

from dataclasses import dataclass

import numpy as np

from valuation.contracts import Policies
from valuation.contracts.dates import SAME_DATE
from valuation.contracts.horizon import last_payment
from valuation.contracts.income import Guarantees
from valuation.contracts.records import EXERCISE, MATURITY
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints, Records, record_type
from valuation.pricers.model import Model
from valuation.pricers.stepping import steps as stepping

DRAW_ROWS = 512  # normal draws for each scenario
_ROWS_BETWEEN_EVENTS = 127  # so that a month's second event does not take next month's draw
_LEAST_VARIANCE = 1e-16  # a year: without volatility a month's return accrues evenly

# A step's log return is `mean`, plus `share` of what is left of the month's, plus `spread` draws.
BRIDGE = record_type(
    "interest"  # the forward rate, integrated over the step
    " variance"  # of the step's log return
    " mean share spread"
    " guaranteed",  # on an exercise or at maturity: see `Guarantees`
    "draw"  # the row of draws; -1 where the bridge's mean is taken
    " settles"  # 1 where deaths that wait for the end of the policy year are paid
    " ends",  # 1 on the policy's last step
)


@dataclass(frozen=True, eq=False)
class Timeline:
    """Policy i takes steps `firsts[m, i]` up to `firsts[m + 1, i]` in month m, counted from 0."""

    years: Floats  # (policies,): until nothing more can be paid
    contracts: Records  # (policies,): CONTRACT
    steps: Records  # (policies, steps): STEP
    bridges: Records  # (policies, steps): BRIDGE
    firsts: Ints  # (months + 1, policies)


def months_in(years: Floats | float) -> Ints:
    """The month, from 1, in which each time falls."""
    return np.maximum(np.ceil(12 * (np.asarray(years) - SAME_DATE)), 1).astype(np.int64)


def years_to_project(model: Model, policies: Policies) -> Floats:
    waits = model.awaiting_settlement(policies) is not None
    return policies.years_left if waits else last_payment(policies)


def lay_out(model: Model, policies: Policies, market: Market) -> Timeline:
    """For policies with one start age each."""
    years, contracts = years_to_project(model, policies), policies.schedule.records.copy()
    waits = model.awaiting_settlement(policies) is not None
    times = np.tile(np.arange(1, months_in(years).max() + 1) / 12, (len(policies), 1))
    if waits:
        anniversaries = policies.clock.every(1.0)
        settled = anniversaries.times(anniversaries.count.max())
        times = np.sort(np.column_stack([times, settled, contracts["end"]]), axis=1)
        contracts["pays_death"], contracts["last_event"] = False, MATURITY
    early = years < contracts["end"] - SAME_DATE  # the balance is used up by then
    contracts["end"], contracts["last_event"][early] = years, 0
    steps, counts = stepping.lay_out(policies, contracts, times)
    months, places = months_in(steps["stop"]), np.arange(steps.shape[1])
    rows = np.arange(len(policies))[:, None]
    firsts = np.zeros((months.max() + 1, len(policies)), dtype=np.int64)
    np.maximum.at(firsts, (months, rows), np.minimum(places + 1, counts[:, None]))
    firsts = np.maximum.accumulate(firsts)

    bridges = _bridges(policies, market, steps)
    bridges["ends"] = bridges["settles"] = last = places == counts[:, None] - 1
    if waits:
        for time in settled.T:
            bridges["settles"] |= np.abs(steps["stop"] - time[:, None]) < SAME_DATE
    sampled = (steps["events"] + bridges["settles"] > 0) & ~last & (bridges["spread"] > 0)
    in_month = places - firsts[months - 1, rows]
    bridges["draw"] = np.where(sampled, (months + _ROWS_BETWEEN_EVENTS * in_month) % DRAW_ROWS, -1)
    bridges["mean"] += ~sampled * bridges["spread"] ** 2 / 2
    return Timeline(years, contracts, steps, bridges, firsts)


def _bridges(policies: Policies, market: Market, steps: Records) -> Records:
    bridges = np.zeros(steps.shape, BRIDGE)
    starts, stops, month_ends = steps["start"], steps["stop"], months_in(steps["stop"]) / 12
    interest = market.curve.forwards.integral

    def variance_until(ends: Floats) -> Floats:
        totals = [market.total_variance(policies.weights, each) for each in (starts, ends)]
        least = _LEAST_VARIANCE * np.maximum(ends - starts, SAME_DATE)
        return np.maximum(totals[1] - totals[0], least)

    variance, to_month_end = variance_until(stops), variance_until(month_ends)
    share = np.where(month_ends - stops > SAME_DATE, variance / to_month_end, 1.0)
    drift = interest(month_ends) - interest(starts) - to_month_end / 2
    bridges["interest"] = interest(stops) - interest(starts)
    bridges["variance"], bridges["share"] = variance, share
    bridges["mean"] = bridges["interest"] - variance / 2 - share * drift
    bridges["spread"] = np.sqrt(variance * np.maximum(1 - share, 0.0))
    dates = np.cumsum(steps["events"] & EXERCISE > 0, axis=1) * (steps["events"] & MATURITY == 0)
    guaranteed = Guarantees(policies).values(market.curve)
    bridges["guaranteed"] = np.take_along_axis(guaranteed, dates, axis=1)
    return bridges
