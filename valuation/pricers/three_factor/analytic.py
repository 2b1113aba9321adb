"""Values, Greeks and ladders of a slice of policies small enough to hold all its cash flows."""

from collections.abc import Sequence

import numpy as np

from valuation.contracts import Policies
from valuation.market import Bump, Market
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.cash_flows import CashFlows
from valuation.pricers.model import TIME_STEP
from valuation.pricers.three_factor import flows, hermite
from valuation.pricers.three_factor.cash_flows import add_fees, add_in_force
from valuation.pricers.three_factor.moments import lapses_from
from valuation.pricers.three_factor.parameters import Factors
from valuation.pricers.three_factor.periods import NEXT_TO_NOTHING, Periods, periods_of

_TRUNCATION = 3e-4  # of the series' geometric decay; the payoff's smoothness gives the rest
_FEWEST_TERMS = 4
_VOLATILITY_STEP = 1e-5  # of a bump
_NONE = np.empty((0, 0))


class _Contracts:
    """The periods and cash flows of some policies on one market."""

    def __init__(self, factors: Factors, policies: Policies, market: Market) -> None:
        self.periods = periods_of(factors, policies, market)
        self.top_ups = flows.top_ups(factors, policies, market, self.periods)
        self.fees = flows.fees(factors, policies, market, self.periods)
        self.count = len(policies)

    def values(
        self, terms: Ints, *, slopes: Floats = _NONE, series: Floats = _NONE
    ) -> tuple[Floats, Floats]:
        """What each top-up and each fee adds to the hedge target; see `hermite.expectations`."""
        links, first = self.periods.links, self.periods.dates.first
        top_ups = hermite.expectations(links, self.top_ups, first, terms, slopes, series)
        fees = hermite.expectations(links, self.fees, first, terms, slopes, series)
        return top_ups, fees

    def totals(self, top_ups: Floats, fees: Floats) -> Floats:
        """Guarantee cost and fee value, shape (2, policies)."""
        return np.stack([self.periods.dates.total(top_ups), self.total_fees(-fees)])

    def total_fees(self, by_fee: Floats) -> Floats:
        return np.bincount(self.fees.policy, by_fee, self.count).astype(float)

    def opening_fees(self) -> Floats:
        """The value of fees before the first renewal, which is proportional to the account."""
        return self.total_fees(np.where(self.fees.follows == 0, -self.fees.weight, 0.0))


def value(factors: Factors, policies: Policies, market: Market) -> Floats:
    """Guarantee cost and fee value, shape (2, policies)."""
    contracts = _Contracts(factors, policies, market)
    return contracts.totals(*contracts.values(_terms(contracts.periods)))


def price(
    factors: Factors,
    policies: Policies,
    market: Market,
    bumps: Sequence[Bump],
    cash_flows: CashFlows,
    rows: Ints,
) -> Floats:
    """Rows of cost, fees, slope, curvature, decay and then each bump, as `Prices` defines them.

    The payments are added to `cash_flows`, in which these policies are `rows`.
    """
    now = _Contracts(factors, policies, market)
    dates, terms = now.periods.dates, _terms(now.periods)
    slopes = np.zeros((len(dates.end), 2))
    top_ups, fees = now.values(terms, slopes=slopes)
    cost, fee_value = now.totals(top_ups, fees)
    if cash_flows.is_wanted:
        cash_flows.add_claims("living", rows[dates.policy], dates.end, top_ups)
        add_in_force(cash_flows, rows, factors, policies, market)
        _add_fees(cash_flows, rows, policies, now, fees)
    if cash_flows.has_spread:
        _add_lone_base_fees(cash_flows, rows, factors, policies, market)
    by_mean, curvature = slopes[:, 0], slopes[:, 1] - slopes[:, 0]

    later = _Contracts(factors, policies.a_moment_later(TIME_STEP), market.rolled(TIME_STEP))
    later_cost, later_fees = later.totals(*later.values(terms))
    decay = (later_cost - later_fees - (cost - fee_value)) / TIME_STEP

    # Interest discounts a fee to the end of the last period that it follows.
    renewed = now.fees.follows > 0
    discounted_at = (dates.first[now.fees.policy] + now.fees.follows - 1)[renewed]
    discounted = top_ups + np.bincount(discounted_at, fees[renewed], len(top_ups))
    variance = dates.fund_variance(policies.weights, market)
    changes = np.zeros((len(bumps), len(policies)))
    for change, bump in zip(changes, bumps, strict=True):
        if bump.rates is not None:
            interest = bump.rates.forwards.integral(dates.end)
            lapsed = top_ups * lapses_from(bump.rates, factors.lapse, dates.end)
            earned = by_mean * dates.change(interest)
            change += dates.total(earned - discounted * interest - lapsed)
            change -= now.total_fees(fees * lapses_from(bump.rates, factors.lapse, now.fees.time))
        if bump.moves_volatility:
            moved = market.bumped(bump, _VOLATILITY_STEP)
            rise = dates.fund_variance(policies.weights, moved) - variance
            change += dates.total(curvature / 2 * rise) / _VOLATILITY_STEP

    slope = by_mean[dates.first] - now.opening_fees()
    return np.vstack([cost, fee_value, slope, curvature[dates.first], decay, changes])


def _add_fees(
    cash_flows: CashFlows, rows: Ints, policies: Policies, contracts: _Contracts, fees: Floats
) -> None:
    """Base fees are on the same account as rider fees, and so in proportion to them."""
    rider = policies.schedule.account_fee
    base = np.divide(policies.term("base_fee"), rider, out=np.zeros(len(rows)), where=rider > 0)
    shares = np.array([np.ones(len(rows)), base])
    add_fees(cash_flows, rows, contracts.periods.dates, contracts.fees, -fees, shares)


def _add_lone_base_fees(
    cash_flows: CashFlows, rows: Ints, factors: Factors, policies: Policies, market: Market
) -> None:
    """Without a rider fee, the base fee is valued in its place."""
    lone = (policies.schedule.account_fee == 0) & (policies.term("base_fee") > 0)
    if lone.any():
        part = policies.take(lone)
        swapped = part.with_term("rider_fee", part.term("base_fee")).with_term("base_fee", 0.0)
        contracts = _Contracts(factors, swapped, market)
        _, fees = contracts.values(_terms(contracts.periods))
        shares = np.outer([0.0, 1.0], np.ones(len(part)))
        add_fees(cash_flows, rows[lone], contracts.periods.dates, contracts.fees, -fees, shares)


def ladder(factors: Factors, policies: Policies, market: Market, sizes: Floats) -> Floats:
    """The hedge target and A ∂H/∂A at accounts times `sizes`, shape (2, policies, sizes).

    The account enters only the first period's mean, so the later periods are solved once.
    """
    contracts = _Contracts(factors, policies, market)
    periods, first = contracts.periods, contracts.periods.dates.first
    series = np.zeros((len(policies), hermite.SERIES_TERMS))
    contracts.values(_terms(periods), series=series)

    mean, deviation = periods.links.mean[first], periods.links.deviation[first]
    result = np.empty((2, *sizes.shape))
    means = np.ascontiguousarray(mean[:, None] + np.log(np.maximum(sizes, NEXT_TO_NOTHING**2)))
    hermite.ladder(series, means, deviation, result)
    # The series holds the first top-up as max(1, exp Z), which is exp Z too much.
    excess = contracts.top_ups.weight[first] * np.exp(mean + deviation**2 / 2)
    return result - (excess + contracts.opening_fees())[:, None] * sizes


def _terms(periods: Periods) -> Ints:
    """How many Hermite terms each policy needs.

    They decay as powers of the correlation between the returns before a renewal and those after,
    which is estimated from the share of the short rate's variance that each side explains.
    """
    opening, closing, across = periods.links.correlations.T**2
    past, future = (
        np.divide(own, 1 - across * (1 - own), out=np.zeros_like(own), where=own > 1e-12)
        for own in (closing, opening)
    )
    linked = np.sqrt(periods.dates.previous(past) * future)
    strongest = np.maximum.reduceat(linked, periods.dates.first).clip(1e-3, 0.999)
    needed = np.ceil(np.log(_TRUNCATION) / np.log(strongest))
    return needed.clip(_FEWEST_TERMS, hermite.MOST_TERMS).astype(np.int64)
