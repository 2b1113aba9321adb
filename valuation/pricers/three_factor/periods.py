"""Each policy's future, cut at its renewals, with the joint law of the periods' returns.

Z is the log of the account over the guarantee at the end of a period. It is Gaussian, and depends
on earlier periods only through the short rate at the period's start (Huang's section 4.3).
"""

from dataclasses import dataclass

import numpy as np

from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.three_factor.hermite import Links
from valuation.pricers.three_factor.moments import EXITS, FACTORS, INTEREST, RATE, moments_of
from valuation.pricers.three_factor.parameters import Factors

# Stands for an empty account or guarantee, as a share of the other, so that logs are finite.
NEXT_TO_NOTHING = 1e-30
_LEAST_VARIANCE = 1e-16


@dataclass(frozen=True, eq=False)
class PeriodDates:
    """All policies' periods in one list, each policy's together and in order."""

    first: Ints  # (policies,): where each policy's periods begin
    policy: Ints
    number: Ints  # within the policy, from 0
    start: Floats  # years from now
    end: Floats

    def previous(self, at_end: Floats) -> Floats:
        """Values at each period's start from those at its end; 0 today."""
        at_start = np.roll(at_end, 1, axis=0)
        at_start[self.first] = 0.0
        return at_start

    def change(self, at_end: Floats) -> Floats:
        return at_end - self.previous(at_end)

    def total(self, by_period: Floats) -> Floats:
        """Sums for each policy."""
        return np.add.reduceat(by_period, self.first)

    def fund_variance(self, weights: Floats, market: Market) -> Floats:
        """Variance in each period of the log return over the short rate."""
        ends = np.zeros((len(self.first), self.number.max() + 1))
        ends[self.policy, self.number] = self.end
        return self.change(market.total_variance(weights, ends)[self.policy, self.number])


@dataclass(frozen=True, eq=False)
class Periods:
    """Arrays have one row a period; the state's order is that of `moments`."""

    dates: PeriodDates
    log_guarantee: Floats  # at the end, had it only rolled up
    log_discount: Floats  # ln E[exp(-∫r)] to the end
    covariance: Floats  # (periods, 5, 5): of the state at the end
    links: Links


def renewals_left(policies: Policies) -> Ints:
    """Renewals after today and before maturity."""
    return policies.schedule.renewals.count


def runs(counts: Ints) -> tuple[Ints, Ints, Ints]:
    """For runs of these lengths laid end to end: their starts, and each item's run and place."""
    first = np.cumsum(counts) - counts
    owner = np.repeat(np.arange(len(counts)), counts)
    return first, owner, np.arange(len(owner)) - first[owner]


def period_dates(policies: Policies) -> PeriodDates:
    renewals = renewals_left(policies)
    first, policy, number = runs(renewals + 1)
    end = policies.schedule.renewals.times(renewals.max() + 1)[policy, number]
    return PeriodDates(first, policy, number, np.where(number > 0, np.roll(end, 1), 0.0), end)


def periods_of(factors: Factors, policies: Policies, market: Market) -> Periods:
    moments, dates = moments_of(factors), period_dates(policies)
    policy, end, length = dates.policy, dates.end, dates.end - dates.start
    covariance, transition = moments.covariance(end), moments.transition(length)

    # The period's ∫r is `carry` times the short rate at its start, plus fresh noise.
    fresh, carry = moments.covariance(length)[:, INTEREST], transition[:, INTEREST, RATE]
    rate_before = dates.previous(covariance[:, RATE])
    rate_with_state = np.einsum("psf,pf->ps", transition, rate_before[:, FACTORS])
    rate_with_state[:, INTEREST:] += rate_before[:, INTEREST:]
    with_state = carry[:, None] * rate_with_state + fresh
    fund_variance = dates.fund_variance(policies.weights, market)
    variance = fund_variance + carry**2 * rate_before[:, RATE] + fresh[:, INTEREST]
    deviation = np.sqrt(np.maximum(variance, _LEAST_VARIANCE))

    interest = factors.interest.curve(market).forwards.integral(end) + moments.mean_interest(end)
    roll_up = policies.schedule.roll_up_force[policy] * np.minimum(
        end, policies.schedule.roll_up_until[policy]
    )
    log_account, log_base = _log_amounts(policies)
    drift = dates.change(interest - roll_up) - policies.schedule.charge[policy] * length
    drift[dates.first] += log_account - log_base

    opening, closing = np.sqrt(np.abs([rate_before[:, RATE], covariance[:, RATE, RATE]]))
    correlations = (
        carry * opening / deviation,
        _ratio(with_state[:, RATE], closing * deviation),
        _ratio(transition[:, RATE, RATE] * opening, closing),
    )
    links = Links(
        mean=drift - fund_variance / 2 - with_state[:, INTEREST] - with_state[:, EXITS],
        deviation=deviation,
        correlations=np.column_stack(correlations),
        with_factors=np.ascontiguousarray(with_state[:, FACTORS]),
        transition=np.ascontiguousarray(transition[:, FACTORS]),
        discount_loading=transition[:, INTEREST] + transition[:, EXITS],
    )
    log_discount = covariance[:, INTEREST, INTEREST] / 2 - interest
    return Periods(dates, log_base[policy] + roll_up, log_discount, covariance, links)


def _log_amounts(policies: Policies) -> tuple[Floats, Floats]:
    account, base = policies.account, policies.benefit_base
    least = np.maximum(np.maximum(account, base) * NEXT_TO_NOTHING, np.finfo(float).tiny)
    return np.log(np.maximum(account, least)), np.log(np.maximum(base, least))


def _ratio(above: Floats, below: Floats) -> Floats:
    """0 where the short rate has no variance."""
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)
