"""The cash flows of each policy: top-ups at the ends of periods, and fees at quadrature times.

A flow is worth `weight` × E[Π max(1, exp Z)] over the periods that it follows, where a top-up has
max(1 - exp Z, 0) for its last factor. The expectation is under the flow's own measure, which
shifts each Z by minus its covariance with the flow's discount (Huang's section 4.3).
"""

from functools import cache

import numpy as np

from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.three_factor.hermite import Flows
from valuation.pricers.three_factor.moments import EXITS, FACTORS, INTEREST, lapses_from, moments_of
from valuation.pricers.three_factor.parameters import Factors
from valuation.pricers.three_factor.periods import Periods, runs

_MOST_FEE_TIMES = 16  # in one period


def pure_endowment(factors: Factors, policies: Policies, market: Market) -> Floats:
    """E[exp(-∫(r + μ + l))] to maturity, equation 3.1."""
    moments, time = moments_of(factors), policies.years_left
    covariance = moments.covariance(time)
    interest = factors.interest.curve(market).forwards.integral(time) + moments.mean_interest(time)
    convexity = covariance[:, INTEREST, INTEREST] / 2 + covariance[:, INTEREST, EXITS]
    in_force = log_in_force(factors, policies, market, np.arange(len(policies)), time)
    return np.exp(in_force - interest + convexity)


def chance_in_force(factors: Factors, policy: Policies, market: Market, times: Floats) -> Floats:
    """E[exp(-∫(μ + l))] for a batch of one policy, to each of `times`."""
    first = np.zeros(len(times), dtype=np.int64)
    return np.exp(log_in_force(factors, policy, market, first, times))


def top_ups(factors: Factors, policies: Policies, market: Market, periods: Periods) -> Flows:
    """One at the end of each period, weighted by the rolled-up guarantee's pure endowment."""
    policy, end = periods.dates.policy, periods.dates.end
    in_force = log_in_force(factors, policies, market, policy, end)
    log_endowment = periods.log_discount + in_force + periods.covariance[:, INTEREST, EXITS]
    weight = np.exp(periods.log_guarantee + log_endowment)
    follows, loading = periods.dates.number + 1, np.zeros((len(end), 3))
    return Flows(policy, end, follows, weight, loading, last_sign=-1.0)


def fees(factors: Factors, policies: Policies, market: Market, periods: Periods) -> Flows:
    """Rider fees by Gauss-Legendre quadrature in each period.

    The account earns the short rate, so interest discounts a fee only to its period's start.
    """
    dates, fee = periods.dates, policies.schedule.account_fee
    later = np.minimum(
        2 + np.round(1 / policies.schedule.renewals.a_year) // 2, _MOST_FEE_TIMES
    ).astype(np.int64)
    counts = np.where(dates.number > 0, later[dates.policy], _MOST_FEE_TIMES)
    counts[fee[dates.policy] == 0] = 0
    _, period, place = runs(counts)
    policy, follows = dates.policy[period], dates.number[period]
    length = (dates.end - dates.start)[period]
    since, years = _gauss_rules()[:, counts[period], place] * length
    time = dates.start[period] + since

    exponent = log_in_force(factors, policies, market, policy, time)
    exponent -= policies.schedule.charge[policy] * since
    loading = np.zeros((len(time), 3))
    renewed = np.flatnonzero(follows)
    before = period[renewed] - 1
    loading[renewed] = moments_of(factors).exit_loading(since[renewed])
    with_interest = periods.covariance[before, INTEREST]
    exponent[renewed] += (
        (periods.log_guarantee + periods.log_discount)[before]
        + with_interest[:, EXITS]
        + np.einsum("pf,pf->p", with_interest[:, FACTORS], loading[renewed])
    )
    opening = np.where(follows > 0, 1.0, policies.account[policy])
    weight = -fee[policy] * years * opening * np.exp(exponent)
    return Flows(policy, time, follows, weight, loading, last_sign=1.0)


def log_in_force(
    factors: Factors, policies: Policies, market: Market, policy: Ints, time: Floats
) -> Floats:
    """ln E[exp(-∫(μ + l))] for each `policy` to its `time`."""
    moments = moments_of(factors)
    deaths = factors.mortality.initial_force(policies)[policy] * moments.mortality_loading(time)
    lapses = lapses_from(factors.interest.curve(market), factors.lapse, time)
    return moments.log_in_force(time) - deaths - lapses


@cache
def _gauss_rules() -> Floats:
    """Nodes and weights on (0, 1), shape (2, size of the rule, place in it)."""
    rules = np.zeros((2, _MOST_FEE_TIMES + 1, _MOST_FEE_TIMES))
    for size in range(1, _MOST_FEE_TIMES + 1):
        nodes, weights = np.polynomial.legendre.leggauss(size)
        rules[:, size, :size] = (nodes + 1) / 2, weights / 2
    return rules
