"""Each policy's steps: the month-ends of the paths, and its own dates between them.

A path says nothing of the days within a month, so there the account follows a Brownian bridge
between the month's ends, at the valuation date's volatilities. The bridge is sampled where an event
changes the contract, and averaged over everywhere else.
"""

from dataclasses import dataclass

import numpy as np

from valuation.contracts import Policies
from valuation.contracts.dates import SAME_DATE
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.model import Model
from valuation.pricers.stepping import dates
from valuation.pricers.stepping.records import Records
from valuation.pricers.stepping.tables import market_drivers, step_table

DRAW_ROWS = 512  # normal draws for each scenario
_ROWS_BETWEEN_EVENTS = 127  # so that a month's second event does not take next month's draw
_LEAST_VARIANCE = 1e-16  # a year: without volatility a month's return accrues evenly

BRIDGE = np.dtype(
    [
        ("years", "f8"),
        ("rate", "f8"),  # the forward rate, integrated over the step
        ("deviation", "f8"),  # of the step's log return
        ("drift", "f8"),  # the risk-neutral mean log return to the month's end, before charges
        ("share", "f8"),  # the step's, of the variance to the month's end
        ("spread", "f8"),  # deviation of the log account at the step's end, given the month's end
        ("payout", "f8"),  # on the last step, the multiple of the base that is guaranteed
        ("draw", "i8"),  # the row of draws that samples the bridge; -1 to take its mean
        ("settles", "i8"),  # 1 where deaths that wait for the end of the policy year are paid
    ]
)


@dataclass(frozen=True, eq=False)
class Timeline:
    """Policy i takes steps `firsts[m, i]` up to `firsts[m + 1, i]` in month m, counted from 0."""

    years: Floats  # (policies,): until nothing more can be paid
    steps: Records  # (policies, steps): STEP
    bridges: Records  # (policies, steps): BRIDGE
    firsts: Ints  # (months + 1, policies)


def months_in(years: Floats | float) -> Ints:
    """The month, from 1, in which each time falls."""
    return np.maximum(np.ceil(12 * (np.asarray(years) - SAME_DATE)), 1).astype(np.int64)


def years_to_project(model: Model, policies: Policies) -> Floats:
    waits = model.awaiting_settlement(policies) is not None
    return policies.years_left if waits else dates.last_payment(policies)


def dates_a_year(policies: Policies) -> Floats:
    """How often each policy has a premium or a dated withdrawal, or else an anniversary."""
    premiums = np.where(policies.premium > 0, policies.premium_frequency, 1.0)
    return np.maximum(premiums, policies.terms.withdrawals_a_year)


def lay_out(model: Model, policies: Policies, market: Market) -> Timeline:
    years, waits = years_to_project(model, policies), model.awaiting_settlement(policies)
    times, counts = _step_ends(policies, years, settles_yearly=waits is not None)
    steps, months = step_table(policies, times), months_in(times)
    rows, places = np.arange(len(policies)), np.arange(times.shape[1])
    firsts = np.zeros((months.max() + 1, len(policies)), dtype=np.int64)
    np.maximum.at(firsts, (months, rows[:, None]), np.minimum(places + 1, counts[:, None]))
    firsts = np.maximum.accumulate(firsts)

    bridges = _bridges(policies, market, times)
    last = places == counts[:, None] - 1
    bridges["payout"] *= last
    if waits is not None:
        bridges["settles"] = last | dates.falls_due(policies.duration[:, None] + times, 1.0)
    events = sum(steps[name] for name in ("withdrawal", "premium", "credit", "renewal", "ratchet"))
    sampled = (events + bridges["settles"] * ~last > 0) & (bridges["spread"] > 0)
    in_month = places - firsts[months - 1, rows[:, None]]
    bridges["draw"] = np.where(sampled, (months + _ROWS_BETWEEN_EVENTS * in_month) % DRAW_ROWS, -1)
    return Timeline(years, steps, bridges, firsts)


def _step_ends(policies: Policies, years: Floats, *, settles_yearly: bool) -> tuple[Floats, Ints]:
    """Shape (policies, steps), padded with the last, and each policy's count."""
    terms, ones = policies.terms, np.ones(len(policies))
    frequencies = dates.payment_frequencies(policies)
    if settles_yearly or terms.ratchet or policies.term("renewal_years").any():
        frequencies.append(ones)
    times = np.column_stack(
        [
            ones[:, None] * np.arange(1, months_in(years).max() + 1) / 12,
            years,
            policies.schedule.roll_up_until,
            policies.schedule.withdrawals_from,
            policies.lives.years_to_end,
            dates.last_payment(policies),
            *(dates.recurring_dates(policies.duration, each, years) for each in frequencies),
        ]
    )
    return dates.distinct_times(times, years)


def _bridges(policies: Policies, market: Market, times: Floats) -> Records:
    bridges = np.zeros(times.shape, BRIDGE)
    starts, month_ends = np.pad(times[:, :-1], ((0, 0), (1, 0))), months_in(times) / 12
    interest = market.curve.forwards.integral

    def variance_until(ends: Floats) -> Floats:
        totals = [market.total_variance(policies.weights, each) for each in (starts, ends)]
        least = _LEAST_VARIANCE * np.maximum(ends - starts, SAME_DATE)
        return np.maximum(totals[1] - totals[0], least)

    variance, to_month_end = variance_until(times), variance_until(month_ends)
    share = np.where(month_ends - times > SAME_DATE, variance / to_month_end, 1.0)
    bridges["years"] = times - starts
    bridges["rate"] = interest(times) - interest(starts)
    bridges["deviation"] = np.sqrt(variance)
    bridges["drift"] = interest(month_ends) - interest(starts) - to_month_end / 2
    bridges["share"] = share
    bridges["spread"] = np.sqrt(variance * np.maximum(1 - share, 0.0))
    bridges["payout"] = market_drivers(policies, market, times[:, -1:])[:, :1]
    return bridges
