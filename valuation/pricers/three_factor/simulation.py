"""A second opinion: the dynamics of Huang's chapters 2 and 3, stepped forward path by path.

The factors move by the trapezoidal rule, whose error falls with the square of the step. Steps are
at most two months and a tenth of the shortest reversion time, and land on renewals and maturity.
"""

import math

import numpy as np

from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Bools, Floats
from valuation.pricers.results import Estimates
from valuation.pricers.three_factor.parameters import Factors, InterestFactor

_CELLS_AT_ONCE = 200_000  # policies times paths


def simulate(
    factors: Factors, policies: Policies, market: Market, *, paths: int, seed: int
) -> Estimates:
    """Every policy sees the same draws, so that its estimate does not depend on its batch."""
    result = np.empty((4, len(policies)))
    size = max(_CELLS_AT_ONCE // paths, 1)
    for start in range(0, len(policies), size):
        rows = slice(start, start + size)
        samples = _present_values(factors, policies.take(rows), market, paths, seed)
        result[::2, rows] = samples.mean(axis=2)
        result[1::2, rows] = samples.std(axis=2, ddof=1) / math.sqrt(paths)
    return Estimates(*result)


class _Paths:
    """The three factors on every path of some policies; arrays are (policies, paths)."""

    def __init__(self, factors: Factors, policies: Policies, paths: int) -> None:
        self.factors = factors
        self.rate_noise = np.zeros((len(policies), paths))  # the short rate less its mean
        self.force = self.rate_noise + factors.mortality.initial_force(policies)[:, None]
        self.lapse = self.rate_noise + factors.lapse.initial
        sizes, axes = np.linalg.eigh(factors.correlation.matrix)
        self.root = axes * np.sqrt(np.maximum(sizes, 0.0)) @ axes.T

    def step(self, years: Floats, mean_interest: Floats, draws: Floats) -> tuple[Floats, Floats]:
        """Move on by each policy's `years`, and return ∫r and ∫(μ + l) over the step."""
        rates, mortality, lapse = self.factors.interest, self.factors.mortality, self.factors.lapse
        shocks, root_years = self.root @ draws[:3], np.sqrt(years)

        rate_push = rates.volatility * root_years * shocks[0]
        rate_noise = _trapezoid(self.rate_noise, -rates.reversion * years, rate_push)
        # What the rate does between the step's ends matters to a money fund near maturity.
        bridge = rates.volatility * np.sqrt(years**3 / 12) * draws[3]
        interest = mean_interest + (self.rate_noise + rate_noise) * (years / 2) + bridge

        force_push = mortality.volatility * root_years * shocks[1]
        force = _trapezoid(self.force, mortality.growth * years, force_push)
        pull = lapse.reversion * (lapse.level * years + lapse.rate_sensitivity * interest)
        lapse_push = pull + lapse.volatility * root_years * shocks[2]
        lapse_rate = _trapezoid(self.lapse, -lapse.reversion * years, lapse_push)

        exits = (self.force + force + self.lapse + lapse_rate) * (years / 2)
        self.rate_noise, self.force, self.lapse = rate_noise, force, lapse_rate
        return interest, exits


def _present_values(
    factors: Factors, policies: Policies, market: Market, paths: int, seed: int
) -> Floats:
    """Top-ups and rider fees on each path, shape (2, policies, paths)."""
    times, renews = _times(factors, policies)
    steps = np.diff(times)
    matures = (times[:, 1:] == policies.years_left[:, None]) & (steps > 0)
    mean_interest = np.diff(factors.interest.curve(market).forwards.integral(times))
    mean_interest += _own_interest(factors.interest, times)
    variance = np.maximum(np.diff(market.total_variance(policies.weights, times)), 0.0)
    roll_up = np.exp(np.diff(np.log(policies.schedule.rolled_up(times))))
    charge, fee = policies.schedule.charge[:, None], policies.schedule.account_fee[:, None]

    generator, state = np.random.default_rng(seed), _Paths(factors, policies, paths)
    cost, fees = result = np.zeros((2, len(policies), paths))
    account, base = cost + policies.account[:, None], cost + policies.benefit_base[:, None]
    discount = np.ones_like(cost)
    for index in range(steps.shape[1]):
        at = np.s_[:, index, None]
        draws, hazard = generator.standard_normal((5, paths)), state.force + state.lapse
        interest, exits = state.step(steps[at], mean_interest[at], draws)
        if fee.any():
            # Discounted, the account is expected to shrink only by charges and exits.
            shrinkage = exits + charge * steps[at] + 1e-300
            trend = 1 + (state.force + state.lapse - hazard) * (steps[at] / 12)
            fees -= (
                fee * steps[at] * discount * account * (np.expm1(-shrinkage) / shrinkage) * trend
            )
        fund_return = np.sqrt(variance[at]) * draws[4] - variance[at] / 2
        account *= np.exp(interest + fund_return - charge * steps[at])
        base *= roll_up[at]
        discount *= np.exp(-interest - exits)
        due = renews[:, index] | matures[:, index]
        cost[due] += discount[due] * np.maximum(base[due] - account[due], 0.0)
        account[due] = base[due] = np.maximum(account[due], base[due])
    return result


def _times(factors: Factors, policies: Policies) -> tuple[Floats, Bools]:
    """Today and the steps' ends, and which steps end on a renewal: shape (policies, steps).

    Steps are even from issue, and then maturity is repeated.
    """
    speed = max(factors.interest.reversion, factors.mortality.growth, factors.lapse.reversion)
    a_year, clock = max(6, math.ceil(10 * speed)), policies.clock
    ends, renewals = clock.every(a_year, before=clock.maturity), policies.schedule.renewals
    numbers = ends.first[:, None] + np.arange(ends.count.max() + 1)
    apart = np.round(a_year / renewals.a_year)[:, None]
    renews = (numbers % apart == 0) & (numbers <= renewals.last[:, None] * apart)
    times = np.pad(ends.times(numbers.shape[1]), ((0, 0), (1, 0)))
    return times, renews & (renewals.count > 0)[:, None]


def _own_interest(rates: InterestFactor, times: Floats) -> Floats:
    """The integral over each step, by Simpson's rule, of the mean short rate less the curve's."""

    def mean(time: Floats) -> Floats:
        if rates.initial is not None and rates.level is not None:
            return rates.level + (rates.initial - rates.level) * np.exp(-rates.reversion * time)
        speed = rates.reversion
        duration = -np.expm1(-speed * time) / speed if speed else time
        return (rates.volatility * duration) ** 2 / 2  # Hull and White's drift

    start, end = times[:, :-1], times[:, 1:]
    return (mean(start) + 4 * mean((start + end) / 2) + mean(end)) * (end - start) / 6


def _trapezoid(level: Floats, drift: Floats, push: Floats) -> Floats:
    """Solves new = level + drift (level + new) / 2 + push."""
    return (level * (1 + drift / 2) + push) / (1 - drift / 2)
