"""The dates on which a contract's steps must end, in years from the valuation date."""

import numpy as np

from valuation.contracts import Policies
from valuation.contracts.dates import SAME_DATE, years_to_next
from valuation.numerics.arrays import Bools, Floats, Ints

# Where the mortality table ends, one short step pays the survivors' death benefits.
_LAST_STEP = 1.5e-3


def distinct_times(times: Floats, horizon: Floats) -> tuple[Floats, Ints]:
    """Each row's different times up to its horizon, rising and padded, and how many there are."""
    times = np.sort(np.minimum(times, horizon[:, None]), axis=1)
    distinct = np.diff(times, axis=1, prepend=0.0) > SAME_DATE
    counts = distinct.sum(axis=1)
    times = np.sort(np.where(distinct, times, horizon[:, None]), axis=1)
    return times[:, : max(counts.max(), 1)], counts


def last_payment(policies: Policies) -> Floats:
    """Years after which nothing more can be paid."""
    last_death = policies.lives.years_to_end
    horizon = np.minimum(policies.years_left, last_death + _LAST_STEP)
    if "lifetime_withdrawal" in policies.terms.benefits:
        return np.where(horizon >= last_death - SAME_DATE, last_death + _LAST_STEP, horizon)
    if "withdrawal" in policies.terms.benefits:
        # The base never falls, so withdrawals last no longer than they would at today's.
        yearly = np.maximum(policies.term("withdrawal_rate") * policies.benefit_base, 1e-100)
        wait = 1 / (policies.terms.withdrawals_a_year or 365)
        used_up = policies.schedule.withdrawals_from + policies.withdrawal_balance / yearly + wait
        return np.minimum(horizon, used_up)
    return horizon


def payment_frequencies(policies: Policies) -> list[Floats]:
    """Each policy's dated withdrawals a year, and its premiums, where the batch has any."""
    frequencies = []
    if policies.terms.withdrawals_a_year:
        frequencies.append(np.full(len(policies), float(policies.terms.withdrawals_a_year)))
    if policies.premium.any():
        frequencies.append(np.where(policies.premium > 0, policies.premium_frequency, 1.0))
    return frequencies


def recurring_dates(duration: Floats, frequency: Floats, horizon: Floats) -> Floats:
    """Years to the dates that recur from issue, at least up to the horizon."""
    later = np.arange(np.ceil((horizon * frequency).max())) / frequency[:, None]
    return years_to_next(duration, 1 / frequency)[:, None] + later


def falls_due(since_issue: Floats, interval: Floats | float) -> Bools:
    return np.abs(since_issue - np.round(since_issue / interval) * interval) < SAME_DATE
