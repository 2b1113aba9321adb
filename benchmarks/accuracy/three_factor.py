"""The three-factor model with a fitted short rate, on a grid of that rate at each renewal.

It shares no code with the pricer. Every Gaussian quantity is a row of loadings on the three
Brownian motions at quadrature nodes in time, so a covariance is a dot product. Discounting shifts
the means, and given the rate at the renewals the periods' returns are independent. It takes the
sample products: roll-up that never stops, and unequal reversion speeds.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, ndtr

from benchmarks.accuracy.quadrature import gauss_rule
from valuation.contracts import Policies
from valuation.contracts.dates import SAME_DATE
from valuation.market import Market
from valuation.numerics.arrays import Floats
from valuation.pricers.three_factor.parameters import Factors

_GRID = np.linspace(-7.5, 7.5, 51)  # standard deviations of the short rate


@dataclass(frozen=True, eq=False)
class _Gaussians:
    mean: Floats  # (times,)
    loadings: Floats  # (times, 3 × nodes)


def values(model: Factors, policy: Policies, market: Market) -> Floats:
    """The cost and the fees of one policy."""
    end, interval = policy.years_left[0], policy.term("renewal_years")[0]
    due = interval * np.arange(1, 200) - policy.duration[0]
    dates = np.array([0.0, *due[(due > SAME_DATE) & (due < end - SAME_DATE)], end])
    edges = np.union1d(dates, market.curve.tenors[market.curve.tenors < end])
    fee_times, fee_weights = gauss_rule(edges, 8)
    times = np.union1d(edges, fee_times)
    rate, interest, discount = _integrals(model, policy, market, times)
    at = np.searchsorted(times, dates)

    base, charge, roll_up = (
        policy.benefit_base[0],
        policy.schedule.charge[0],
        policy.schedule.roll_up_force[0],
    )
    account = max(policy.account[0], 1e-12 * base)
    fund_variance = np.diff(market.total_variance(policy.weights, dates[None])[0])
    means = np.diff(interest.mean[at]) - (charge + roll_up) * np.diff(dates) - fund_variance / 2
    means[0] += np.log(account / base)
    returns = _Gaussians(means, np.diff(interest.loadings[at], axis=0))
    chain = _Chain(rate[at], returns, fund_variance)

    cost = fees = 0.0
    for period, date in enumerate(at[1:]):
        claim = chain.discounted(discount.mean[date], discount.loadings[date], period, put=True)
        cost += base * np.exp(roll_up * times[date]) * claim
    for time, weight in zip(fee_times, fee_weights, strict=True):
        period, now = int(np.searchsorted(dates, time)) - 1, np.searchsorted(times, time)
        # Since the period's start the account has earned the rate at which it is discounted.
        mean = discount.mean[now] - interest.mean[now] + interest.mean[at[period]]
        loadings = discount.loadings[now] - interest.loadings[now] + interest.loadings[at[period]]
        opening = base * np.exp(roll_up * dates[period]) if period else account
        left = opening * np.exp(-charge * (time - dates[period]))
        fees += weight * left * chain.discounted(mean, loadings, period, put=False)
    return np.array([cost, policy.term("rider_fee")[0] * fees])


def _annuity(speed: float, years: Floats) -> Floats:
    return years * exprel(-speed * years)


def _integrals(
    model: Factors, policy: Policies, market: Market, times: Floats
) -> tuple[Floats, _Gaussians, _Gaussians]:
    """At each time: the loadings of r, then ∫r, and ∫(r + μ + l)."""
    rates, mortality, lapse = model.interest, model.mortality, model.lapse
    nodes, weights = gauss_rule(times, 3)
    lags = np.maximum(times[:, None] - nodes, 0)
    sizes = np.array([rates.volatility, mortality.volatility, lapse.volatility])
    mixing = sizes[:, None] * np.linalg.cholesky(model.correlation.matrix)

    def loadings(*responses: Floats) -> Floats:
        mixed = np.stack(responses, axis=-1) @ mixing[: len(responses)]
        return (mixed * np.sqrt(weights)[:, None]).reshape(len(times), -1)

    by_rate, by_lapse = _annuity(rates.reversion, lags), _annuity(lapse.reversion, lags)
    passed_on = lapse.reversion * (by_lapse - by_rate) / (rates.reversion - lapse.reversion)
    interest = loadings(by_rate)
    discount = loadings(
        by_rate + lapse.rate_sensitivity * passed_on, _annuity(-mortality.growth, lags), by_lapse
    )
    mean_interest = market.curve.forwards.integral(times) + (interest**2).sum(axis=1) / 2
    convexity = (rates.volatility * _annuity(rates.reversion, nodes)) ** 2 / 2
    target = lapse.level + lapse.rate_sensitivity * (market.curve.forwards.at(nodes) + convexity)
    mean_lapse = lapse.initial * _annuity(lapse.reversion, times)
    mean_lapse += lapse.reversion * by_lapse @ (weights * target)
    mean_deaths = policy.lives.force(np.zeros(1))[0] * _annuity(-mortality.growth, times)
    return (
        loadings(np.exp(-rates.reversion * lags) * (lags > 0)),
        _Gaussians(mean_interest, interest),
        _Gaussians(mean_interest + mean_deaths + mean_lapse, discount),
    )


@dataclass(frozen=True, eq=False)
class _Chain:
    """The short rate's loadings on each date, and each period's log return Z over the base."""

    rates: Floats
    returns: _Gaussians
    fund_variance: Floats

    def discounted(self, mean: float, loadings: Floats, period: int, *, put: bool) -> float:
        """E[exp(-Y) × the earlier periods' max(1, exp Z) × this period's put, if asked for]."""
        means = self.returns.mean - self.returns.loadings @ loadings
        scores, mass = np.zeros(1), np.ones(1)
        start = np.zeros_like(loadings)  # the loadings of the rate's standard score
        for number in range(period + put):
            moves = self.returns.loadings[number]
            centre = means[number] + (moves @ start) * scores
            variance = moves @ moves - (moves @ start) ** 2 + self.fund_variance[number]
            if number == period:
                mass = mass * _put(centre, variance)
                break
            end = self.rates[number + 1] / np.linalg.norm(self.rates[number + 1])
            memory = end @ start
            spread = np.sqrt(1 - memory**2)
            news = (_GRID - memory * scores[:, None]) / spread
            slope = moves @ (end - memory * start) / spread
            centre, variance = centre[:, None] + slope * news, variance - slope**2
            density = np.exp(-(news**2) / 2) * (_GRID[1] - _GRID[0]) / (spread * np.sqrt(2 * np.pi))
            mass = mass @ (density * (np.exp(centre + variance / 2) + _put(centre, variance)))
            scores, start = _GRID, end
        return np.exp(loadings @ loadings / 2 - mean) * mass.sum()


def _put(mean: Floats, variance: float) -> Floats:
    """E[max(1 - exp Z, 0)] for a normal Z."""
    deviation = np.sqrt(variance)
    score = -mean / deviation
    return ndtr(score) - np.exp(mean + variance / 2) * ndtr(score - deviation)
