"""One policy's dates and amounts, and the frame in which its account has no drift."""

import numpy as np
from scipy.optimize import brentq

from valuation.contracts.dates import SAME_DATE, years_to_next

STEPS_A_YEAR = 24
LAST_HOURS = 0.002  # years in which those who reach the end of the mortality table all die


class Contract:
    """One policy's dates, and its bases along a path on which nothing ratchets."""

    def __init__(self, policy):
        assert len(policy) == 1
        self.policy, self.benefits = policy, policy.terms.benefits
        self.rate = policy.term("withdrawal_rate")[0] * policy.terms.withdraws
        self.is_continuous = policy.terms.withdrawals_a_year == 0
        self.start, self.balance = (
            min(policy.schedule.withdrawals_from[0], 1e3) * policy.terms.withdraws,
            policy.withdrawal_balance[0],
        )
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
        return np.exp(
            self.policy.schedule.roll_up_force[0]
            * np.minimum(time, self.policy.schedule.roll_up_until[0])
        )

    def base(self, time, name="benefit_base"):
        credit = (self.policy.premium * self.policy.term("premium_credit"))[0]
        credited = _total_by(time, self.premiums, credit / self.roll_up(self.premiums))
        return (getattr(self.policy, name)[0] + credited) * self.roll_up(time)

    def drawn(self, time):
        """Money withdrawn up to `time`."""
        if not self.is_continuous:
            return _total_by(time, self.withdrawals, self.amounts)
        force, stop = self.policy.schedule.roll_up_force[0], self.policy.schedule.roll_up_until[0]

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
        birthdays = np.arange(1, self.end + 2) - policy.lives.first.position[0] % 1
        changes = [
            birthdays,
            self.dates(1.0),
            market.starts,
            policy.schedule.roll_up_until,
            [self.start],
        ]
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


class Frame:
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
        return np.exp(-self.contract.policy.schedule.charge[0] * time) / self.market.curve.discount(
            time
        )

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
