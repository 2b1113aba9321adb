"""Top-ups and fees by date.

A period's fees are known at its Gauss points. The polynomial through those is integrated over each
year, so that the years add up to the fee value.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.cash_flows import CashFlows
from valuation.pricers.three_factor.flows import log_in_force
from valuation.pricers.three_factor.hermite import Flows
from valuation.pricers.three_factor.moments import INTEREST, moments_of
from valuation.pricers.three_factor.parameters import Factors
from valuation.pricers.three_factor.periods import PeriodDates, runs


def discount_factors(factors: Factors, market: Market, times: Floats) -> Floats:
    """Today's bond prices, E[exp(-∫r)]."""
    curve = factors.interest.curve(market).discount(times)
    if factors.interest.initial is None:
        return curve
    moments = moments_of(factors)
    variance = moments.covariance(times)[:, INTEREST, INTEREST]
    return curve * np.exp(variance / 2 - moments.mean_interest(times))


def add_in_force(
    flows: CashFlows, rows: Ints, factors: Factors, policies: Policies, market: Market
) -> None:
    times = np.minimum(np.arange(1.0, policies.years_left.max()), policies.years_left[:, None])
    policy = np.repeat(np.arange(len(policies)), times.shape[1])
    chances = np.exp(log_in_force(factors, policies, market, policy, times.ravel()))
    flows.set_in_force(rows, policies, chances.reshape(times.shape))


def add_fees(
    flows: CashFlows, rows: Ints, dates: PeriodDates, fees: Flows, values: Floats, shares: Floats
) -> None:
    """`values` are those of `fees`; `shares` (2, policies) turn them into rider and base fees."""
    period_of = dates.first[fees.policy] + fees.follows
    sizes = np.bincount(period_of, minlength=len(dates.end))
    for size in np.unique(sizes[sizes > 0]):
        periods = np.flatnonzero(sizes == size)
        by_node = values[sizes[period_of] == size].reshape(-1, size)
        start, end = dates.start[periods], dates.end[periods]
        _, owner, number = runs((np.floor(end) - np.floor(start)).astype(np.int64) + 1)
        start, length, year = start[owner], (end - start)[owner], np.floor(start)[owner] + number
        # Each piece's ends, from -1 to 1 over its period.
        ends = np.clip(
            2 * (np.array([year, year + 1]) - start) / np.maximum(length, 1e-12) - 1, -1, 1
        )
        value, moment = (
            np.diff(legendre.legval(ends, (series @ by_node.T)[:, owner], tensor=False), axis=0)[0]
            for series in _integrals(size)
        )
        centre = np.divide(moment, value, out=ends[0].copy(), where=value != 0).clip(*ends)
        policy = dates.policy[periods][owner]
        flows.add_fees(rows[policy], start + length * (centre + 1) / 2, *shares[:, policy] * value)


@cache
def _integrals(size: int) -> tuple[Floats, Floats]:
    """From a Gauss rule's weighted values to the Legendre series of ∫f and of ∫xf."""
    nodes, _ = legendre.leggauss(size)
    series = (np.arange(size) + 0.5)[:, None] * legendre.legvander(nodes, size - 1).T
    times_x = np.zeros((size + 1, size))
    for column, each in zip(times_x.T, series.T, strict=True):
        product = legendre.legmulx(each)
        column[: len(product)] = product
    return legendre.legint(series).astype(float), legendre.legint(times_x).astype(float)
