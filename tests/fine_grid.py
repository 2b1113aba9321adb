"""A slow finite-difference solver for one lognormal policy: the tests' independent oracle.

It shares no code with `valuation.pricers`. With g(t) the account's expected growth and W(t) the
withdrawals made plus the premiums still due, each divided by g, the state a = A/g + W has no drift:
da = σ (a - W) dB, and the account is empty where a ≤ W. So low volatility is no harder than high.
Values are discounted and weighted by survival to today, which leaves lapse as the only killing.
Errors are under 0.1 bp, except for ratchets and renewals with no volatility at all.
"""

import itertools
from typing import NamedTuple

import numba
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from valuation.contracts.dates import SAME_DATE, years_to_next
from valuation.market import Bump, ZeroCurve

NODES = 1000  # of the coarser of the two grids that are extrapolated
STEPS_A_YEAR = 24
LAST_HOURS = 0.002  # years in which those who reach the end of the mortality table all die


class Measures(NamedTuple):
    """In the units of the stored results."""

    guarantee_cost: float
    fee_value: float
    delta: float
    vega: float
    rho: float


def solve(policy, market, refine=1):
    """Guarantee cost and fee value of a batch of one policy. Time grows as `refine` squared."""
    contract = _Contract(policy)
    cost, fee = _extrapolated(contract, market, market, refine)[0]
    return float(cost), float(fee)


def solve_with_greeks(policy, market, refine=1):
    """The values, with delta, vega and rho from central bumps on one fixed grid."""
    contract = _Contract(policy)

    def change(bump, step):
        down, up = (
            _extrapolated(contract, market.bumped(bump, scale), market, refine)[0] @ [1, -1]
            for scale in (-step, step)
        )
        return float(up - down) / (2 * step)

    (cost, fee), slopes = _extrapolated(contract, market, market, refine)
    return Measures(
        guarantee_cost=float(cost),
        fee_value=float(fee),
        delta=float(slopes @ [1, -1] * policy.account[0] * 0.01),
        vega=change(Bump(volatility=0.01), 0.01),
        rho=change(Bump(rates=ZeroCurve.of(1e-4)), 0.1),
    )


class _Contract:
    """One policy's dates, and its bases along a path on which nothing ratchets."""

    def __init__(self, policy):
        assert len(policy) == 1
        self.policy, self.benefits = policy, policy.terms.benefits
        self.rate = policy.term("withdrawal_rate")[0] * policy.terms.withdraws
        self.is_continuous = policy.terms.withdrawals_a_year == 0
        self.start, self.balance = policy.deferral_years[0], policy.withdrawal_balance[0]
        self.end = policy.years_left[0]
        last_death = policy.lives.years_to_end[0] + LAST_HOURS
        if self.end > last_death or (
            "lifetime_withdrawal" in self.benefits and self.end > last_death - 2 * LAST_HOURS
        ):
            self.end = last_death
        due = policy.premium[0] > 0
        self.premiums = self.dates(1 / policy.premium_frequency[0]) if due else np.empty(0)
        self.withdrawals, self.amounts = np.empty(0), np.empty(0)
        self._schedule_withdrawals()
        renewal_years = policy.term("renewal_years")[0]
        self.renewals = self.dates(renewal_years) if renewal_years else np.empty(0)
        ratchet_years = (policy.term("ratchet_stop_age") - policy.age)[0] * policy.terms.ratchet
        self.ratchets = self.dates(1.0)[self.dates(1.0) < ratchet_years - SAME_DATE]
        self.resets = np.concatenate([self.renewals, self.ratchets])
        own_base = "death" in self.benefits and policy.death_benefit_base != policy.benefit_base
        if len(self.resets) and (own_base or due or "withdrawal" in self.benefits):
            raise ValueError("this contract needs two state variables")
        if due and policy.terms.withdraws:
            raise ValueError("premiums cannot be combined with withdrawals")

    def dates(self, interval, end_included=False):
        first = years_to_next(self.policy.duration, interval)[0]
        dates = first + interval * np.arange(self.end / interval + 1)
        return dates[dates < self.end + (SAME_DATE if end_included else -SAME_DATE)]

    def _schedule_withdrawals(self):
        if not self.is_continuous:
            frequency = self.policy.terms.withdrawals_a_year
            dates = self.dates(1 / frequency, end_included=True)
            self.withdrawals = dates[dates > self.start - SAME_DATE]
            self.amounts = self.rate / frequency * self.base(self.withdrawals)
        if "withdrawal" not in self.benefits or self.drawn(self.end + SAME_DATE) < self.balance:
            return
        if self.is_continuous:
            self.end = brentq(lambda time: self.drawn(time) - self.balance, 0, self.end + SAME_DATE)
        else:
            left = self.balance - np.cumsum(self.amounts) + self.amounts
            paid = left > 1e-12 * self.balance
            self.withdrawals = self.withdrawals[paid]
            self.amounts = np.minimum(self.amounts, left)[paid]
            self.end = self.withdrawals[-1]

    def roll_up(self, time):
        return np.exp(self.policy.roll_up_force[0] * np.minimum(time, self.policy.roll_up_years[0]))

    def base(self, time, name="benefit_base"):
        credit = (self.policy.premium * self.policy.term("premium_credit"))[0]
        credited = _total_by(time, self.premiums, credit / self.roll_up(self.premiums))
        return (getattr(self.policy, name)[0] + credited) * self.roll_up(time)

    def drawn(self, time):
        """Money withdrawn up to `time`."""
        if not self.is_continuous:
            return _total_by(time, self.withdrawals, self.amounts)
        force, stop = self.policy.roll_up_force[0], self.policy.roll_up_years[0]

        def area(time):
            rolling = np.minimum(time, stop)
            grown = np.expm1(force * rolling) / force if force else rolling
            return grown + self.roll_up(time) * (time - rolling)

        years = area(np.maximum(time, self.start)) - area(self.start)
        return self.rate * self.policy.benefit_base[0] * years

    def survival(self, time):
        return self.policy.lives.survival(np.reshape(time, (1, -1)))[0].reshape(np.shape(time))

    def times(self, market, refine):
        """Step ends from 0, among them every date on which anything changes."""
        policy = self.policy
        birthdays = np.arange(1, self.end + 2) - policy.lives.position[0] % 1
        changes = [birthdays, self.dates(1.0), market.starts, policy.roll_up_years, [self.start]]
        knots = np.unique(np.concatenate([*changes, self.withdrawals, self.premiums, [self.end]]))
        knots = knots[(knots > SAME_DATE) & (knots < self.end - SAME_DATE)]
        knots = np.concatenate([[0], knots[np.diff(knots, prepend=0) > SAME_DATE], [self.end]])
        # Values are read today and on each reset, so a kink soon after either needs short steps.
        read = np.unique([0, *self.resets])
        since = knots[1:] - read[np.searchsorted(read, knots[:-1] + SAME_DATE) - 1]
        counts = np.ceil(np.diff(knots) * np.maximum(STEPS_A_YEAR, 36 / since) - 1e-6)
        ends = np.concatenate([[0], np.cumsum(np.maximum(counts, 1))]) * refine
        return np.interp(np.arange(ends[-1] + 1), ends, knots)


def _total_by(time, dates, amounts):
    return np.concatenate([[0], np.cumsum(amounts)])[np.searchsorted(dates, time, side="right")]


class _Frame:
    """The map A = growth × (a - shift) at the ends of the steps."""

    def __init__(self, contract, market, refine):
        self.contract, self.market = contract, market
        self.times = contract.times(market, refine)
        self.middles = (self.times[1:] + self.times[:-1]) / 2
        policy = contract.policy
        flows = np.diff(contract.drawn(self.times)) * contract.is_continuous
        flowed = np.concatenate([[0], np.cumsum(flows / self.growth(self.middles))])
        kept = (1 - policy.term("allocation_cost")) * (1 - policy.term("bid_offer_spread"))
        invested = (policy.premium * kept - policy.term("risk_premium"))[0]
        premiums = max(invested, 0) / self.growth(contract.premiums)
        dated = (
            _total_by(self.middles, contract.withdrawals, self._withdrawn())
            - _total_by(self.middles, contract.premiums, premiums)
            + premiums.sum()
        )
        self.flows, self.shift = flows, np.array([flowed[:-1], flowed[1:]]) + dated
        self.today = max(policy.account[0], 1e-7 * policy.benefit_base[0]) + premiums.sum()

    def _withdrawn(self):
        return self.contract.amounts / self.growth(self.contract.withdrawals)

    def growth(self, time):
        return np.exp(-self.contract.policy.charge[0] * time) / self.market.curve.discount(time)

    def weight(self, time):
        return self.market.curve.discount(time) * self.contract.survival(time)

    def index(self, dates):
        return np.searchsorted(self.times, dates - 2 * SAME_DATE)

    def nodes(self, count):
        """States, dense near today's and near those to which a ratchet or renewal leads."""
        contract = self.contract
        variance = self.market.total_variance(contract.policy.weights, np.array([[contract.end]]))
        deviation = max(np.sqrt(variance[0, 0]), 1e-4)
        resets = contract.base(contract.resets) / self.growth(contract.resets)
        resets = np.log(resets + self.shift[0, self.index(contract.resets)]) - np.log(self.today)
        low, high = (resets.min(), resets.max()) if len(resets) else (0.0, 0.0)
        near, far = deviation / 2, max(deviation, high - low) / 2
        reach = min(6 * deviation, 10 + deviation)

        def rank(x):
            return np.arcsinh(x / near) + np.arcsinh((x - (low + high) / 2) / far)

        below = np.full(count, min(low, 0) - reach)
        above = np.full(count, max(high, 0) + reach)
        ranks = np.linspace(rank(below[0]), rank(above[0]), count)
        for _ in range(50):
            middle = (below + above) / 2
            too_low = rank(middle) < ranks
            below, above = np.where(too_low, middle, below), np.where(too_low, above, middle)
        return self.today * np.exp(below)

    def steps(self):
        """The arguments of `_step_back` after the first two, one row a step."""
        contract, policy, middles = self.contract, self.contract.policy, self.middles
        ends, lengths = np.array([self.times[:-1], self.times[1:]]), np.diff(self.times)
        scale = contract.base(middles) / contract.roll_up(middles) * contract.roll_up(ends)
        if "withdrawal" in contract.benefits:
            drawn = contract.drawn(ends if contract.is_continuous else middles)
            scale = np.maximum(contract.balance - drawn, 0)
        moneyness = np.array([0, *policy.lapse.moneyness])
        edges = self.shift[..., None] + (scale / self.growth(ends))[..., None] * moneyness
        empty = 0 if policy.terms.withdraws else policy.lapse.multipliers[0]
        multipliers = np.array([empty, *policy.lapse.multipliers], dtype=float)
        if policy.terms.withdraws and policy.account[0] == 0:
            multipliers[:] = 0
        lapse = policy.lapse.base_force.at(policy.duration[0] + middles) * lengths
        growth, weight = self.growth(middles), self.weight(middles)
        deaths = -np.diff(contract.survival(self.times)) * ("death" in contract.benefits)
        return (
            self.market.account_variance(policy.weights, middles)[0] * lengths,
            edges.min(axis=0),
            edges.max(axis=0),
            lapse[:, None] * multipliers,
            deaths * self.market.curve.discount(middles) * growth,
            contract.base(middles, "death_benefit_base") / growth,
            policy.term("rider_fee")[0] * lengths * weight * growth,
            self.flows * weight,
        )

    def strike(self):
        """What the account is made up to at the end."""
        contract = self.contract
        strike = contract.base(contract.end)
        if "income" not in contract.benefits:
            return strike * ("maturity" in contract.benefits)
        annuity = self.weight(contract.end + np.arange(150)).sum() / self.weight(contract.end)
        return strike * contract.policy.term("guaranteed_annuity_rate")[0] * annuity


def _extrapolated(contract, market, grid_market, refine):
    """Richardson's extrapolation of [[cost, fee], [their derivatives in the account]]."""
    coarse, fine = (
        _solve(
            _Frame(contract, market, each),
            _Frame(contract, grid_market, 1).nodes(NODES * each + 1),
        )
        for each in (refine, 2 * refine)
    )
    return (4 * fine - coarse) / 3


def _solve(frame, nodes):
    contract, steps = frame.contract, frame.steps()
    withdrawals = dict(zip(frame.index(contract.withdrawals), contract.amounts, strict=True))
    renewals, resets = set(frame.index(contract.renewals)), set(frame.index(contract.resets))
    last = len(frame.middles)
    stops = sorted({0, last, *withdrawals, *resets}, reverse=True)
    values = np.zeros((2, len(nodes)))
    for stop, earlier in itertools.pairwise(stops):
        time = frame.times[stop]
        growth, weight, base = frame.growth(time), frame.weight(time), contract.base(time)
        before = growth * (nodes - frame.shift[1, stop - 1])
        after = before - withdrawals.get(stop, 0)
        if stop == last and frame.strike():
            values[0] += weight * _put(after, frame.strike())
        if stop in resets:
            at_base = _interpolate(after, values, base)[0][:, None]
            if stop in renewals:
                values = at_base + np.outer([weight, 0], base - after)
            values = _join(after, base, values, at_base * after / base)
        if stop in withdrawals:
            values[0] += weight * (_put(before, withdrawals[stop]) - np.maximum(-before, 0))
        _step_back(values, nodes, *(each[earlier:stop] for each in steps))
    return _interpolate(nodes, values, frame.today)


def _interpolate(nodes, values, at):
    place = np.searchsorted(nodes, at)
    near = slice(max(place - 3, 0), place + 3)
    spline = CubicSpline(nodes[near], values[:, near], axis=1)
    return np.array([spline(at), spline(at, 1)])


def _put(account, strike):
    return _join(account, strike, strike - account, 0.0)


def _join(account, kink, below, above):
    """One function below the kink and another above it, averaged over the cell that holds it."""
    width, gap = np.gradient(account), above - below
    share = np.clip((account - kink) / width + 0.5, 0, 1)
    return below + share * gap + np.gradient(gap, axis=-1) * share * (1 - share) / 2


@numba.njit(cache=True, error_model="numpy")
def _share_below(left, right, first, last):
    """The share of a cell below an edge, on average as the edge moves from `first` to `last`."""
    if right <= first:
        return 1.0
    if left >= last:
        return 0.0
    start, end = (first - left) / (right - left), (last - left) / (right - left)
    if end - start < 1e-6:
        return min(max(start, 0.0), 1.0)
    inside = min(end, 1.0) ** 2 - max(start, 0.0) ** 2
    return (inside / 2 + max(end - 1, 0.0)) / (end - start)


@numba.njit(cache=True, error_model="numpy")
def _step_back(values, nodes, variance, first, last, lapse, deaths, death_base, fees, payments):
    """Two-stage L-stable Runge-Kutta steps, last first. The end nodes do not diffuse."""
    count, gamma = len(nodes), 1 - 0.5**0.5
    width, down, up = np.zeros(count), np.zeros(count), np.zeros(count)
    width[1:-1] = (nodes[2:] - nodes[:-2]) / 2
    width[0], width[-1] = width[1], width[-2]
    down[1:-1] = 0.5 / (nodes[1:-1] - nodes[:-2]) / width[1:-1]
    up[1:-1] = 0.5 / (nodes[2:] - nodes[1:-1]) / width[1:-1]
    lower, upper, pivot = np.zeros(count), np.zeros(count), np.zeros(count)
    source, stage = np.zeros((2, count)), np.zeros((2, count))
    for step in range(len(variance) - 1, -1, -1):
        shift = (first[step, 0] + last[step, 0]) / 2
        for j in range(count):
            left, right = nodes[j] - width[j] / 2, nodes[j] + width[j] / 2
            killing, empty = lapse[step, -1], 0.0
            for edge in range(first.shape[1] - 1, -1, -1):
                empty = _share_below(left, right, first[step, edge], last[step, edge])
                killing += empty * (lapse[step, edge] - lapse[step, edge + 1])
            account = max(nodes[j] - shift, 0.0)
            claims = deaths[step] * max(death_base[step] - account, 0.0) + payments[step] * empty
            source[0, j], source[1, j] = gamma * claims, gamma * fees[step] * account
            spread = gamma * variance[step] * account**2
            diagonal = 1 + gamma * killing + spread * (down[j] + up[j])
            pivot[j] = 1 / (diagonal - spread * down[j] * upper[j - 1])
            lower[j], upper[j] = spread * down[j] * pivot[j], spread * up[j] * pivot[j]
            stage[0, j], stage[1, j] = values[0, j], values[1, j]
        for _ in range(2):
            cost = fee = 0.0
            for j in range(count):
                mixed_cost = values[0, j] + (1 / gamma - 1) * (stage[0, j] - values[0, j])
                mixed_fee = values[1, j] + (1 / gamma - 1) * (stage[1, j] - values[1, j])
                stage[0, j] = cost = (mixed_cost + source[0, j]) * pivot[j] + lower[j] * cost
                stage[1, j] = fee = (mixed_fee + source[1, j]) * pivot[j] + lower[j] * fee
            for j in range(count - 2, -1, -1):
                stage[0, j] = cost = stage[0, j] + upper[j] * cost
                stage[1, j] = fee = stage[1, j] + upper[j] * fee
        for j in range(count):
            values[0, j], values[1, j] = stage[0, j], stage[1, j]
