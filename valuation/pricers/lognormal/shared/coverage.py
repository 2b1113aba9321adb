"""Which policies the shared tables can take, and each one's cohort."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from valuation.contracts import Policies, Terms
from valuation.contracts import records as r
from valuation.contracts.dates import SAME_DATE
from valuation.market import Market, ShortRate
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.pricers.lognormal.shared.cohorts import (
    BAND_RATIO,
    HIGHEST_DEATH_BASE,
    LONG_TERM,
    Cohort,
)
from valuation.pricers.lognormal.shared.rules import NEAR_RUIN, Rules

# Beyond these the knots that a cohort can afford would miss the accuracy limits.
_LEAST_VOLATILITY, _MOST_VOLATILITY, _MOST_VOLATILITY_RATIO = 0.02, 0.6, 2.0
_DRIFTS = np.array([0.04, 0.08])  # the tops of the bands, a year
# Moneyness today. Fees in fixed amounts, and withdrawals more so, put the kink of ruin near it.
_LOWEST, _LOWEST_WITH_FEES, _HIGHEST = 0.1, 0.3, 4.0
_SMOOTHING_VOLATILITY, _RUIN_POWER = 0.1, 0.36  # below this, NEAR_RUIN rises as this power
_SHORTEST, _SOONEST = 0.6, 0.02  # years to the end, and to a ratchet or renewal
_STRONGEST_LAPSE = 1.5  # the force in any year and band
_MOST_WITHDRAWALS = 26  # in a whole balance
# Of a random short rate by the policy's end: its deviation over the account's volatility, and the
# variance of its integral.
_MOST_RATE_DEVIATION, _MOST_DISCOUNT_VARIANCE = 1.6, 1.5
# The width of a death base's kink at a volatility of 10% and a force of mortality of 2% is 0.1. It
# goes as these powers of them, within these bounds.
_WIDTH_POWERS, _WIDTHS, _WIDTH_RATIO, _LEAST_DYING = (0.7, -0.42), (0.036, 0.13), 1.38, 0.012
# Its knots are coarse, so it has narrower bounds: on the force of mortality, the volatility, and
# under withdrawals the moneyness.
_MOST_DYING, _DEATHS_VOLATILITY, _DEATHS_NEAR_RUIN = 0.08, 0.045, 0.6
_TERMS_PRICED = {
    *("base_fee", "base_fee_frequency", "rider_fee", "rider_fee_on", "rider_fee_frequency"),
    *("roll_up", "roll_up_frequency", "roll_up_stop_age", "roll_up_years", "greater_of"),
    *("ratchet", "ratchet_frequency", "ratchet_stop_age", "ratchet_first", "renewal_years"),
    *("withdrawal_rate", "withdrawal_frequency", "withdrawal_start_age", "empty_withdrawal_rate"),
    *("balance_steps_up", "balance_at_maturity", "death_base"),
    *("premium_credit", "allocation_cost", "bid_offer_spread", "risk_premium"),  # with no premium
}
# What dated events read of a contract, beside its rates.
_FLAGS = (
    *("base_fee_years", "rider_fee_years", "withdrawal_years", "fee_on", "death_cut", "withdraws"),
    *("has_term", "pays_death", "ends_when_empty", "death_follows_base", "greater_of"),
    *("ratchet_first", "balance_steps_up", "balance_at_maturity"),
)
_DATED_RATES = {
    "base_fee_frequency": ("base_fee",),
    "rider_fee_frequency": ("rider_fee",),
    "roll_up_frequency": ("roll_up",),
    "withdrawal_frequency": ("withdrawal_rate", "empty_withdrawal_rate"),
}


def may_cover(policies: Policies) -> bool:
    """By their product alone."""
    terms, lapse = policies.terms, policies.lapse
    has_term, by_dates = "withdrawal" in terms.benefits, terms.withdrawal_frequency != "continuous"
    return not (
        "income" in terms.benefits
        or not set(terms.terms_in_use()) <= _TERMS_PRICED
        or (terms.rider_fee_frequency == "continuous" and terms.rider_fee_on != "account")
        or (terms.rider_fee_on == "withdrawal_balance" and not has_term)
        or (terms.death_base is not None and terms.death_base.ratchet)
        or (has_term and "death" in terms.benefits)
        or (has_term and not (by_dates and terms.ratchet and terms.balance_steps_up))
        or lapse.base_force.values.max() * max(lapse.multipliers) > _STRONGEST_LAPSE
    )


def _dated_rates(terms: Terms) -> list[str]:
    """Those that are built into the maps of dates."""
    dated = (key for key in _DATED_RATES if getattr(terms, key) != "continuous")
    return [name for key in dated for name in _DATED_RATES[key]]


def _band(value: Floats, least: float, ratio: float) -> Floats:
    """The least of each one's band."""
    return least * ratio ** np.floor(np.log(np.maximum(value / least, 1.0)) / np.log(ratio))


@dataclass(frozen=True, eq=False)
class Coverage:
    """For policies with one start age each, of a product that `may_cover` passes.

    Arrays have shape (policies,).
    """

    policies: Policies
    market: Market
    rate: ShortRate | None

    def covered(self) -> Bools:
        policies, schedule = self.policies, self.policies.schedule
        (least, most), u = self._volatilities, self._moneyness
        from_a_point = (u >= _LOWEST) & (u <= _HIGHEST) & (self._first_reset >= _SOONEST)
        return (
            np.where(schedule.seconds == r.BALANCE, u > 0, from_a_point)
            & (policies.account >= self._clear_of_ruin() * policies.benefit_base)
            & self._has_its_products_rates()
            & self._has_its_levels()
            & self._has_a_mild_rate()
            & (policies.premium == 0)
            & (schedule.states.sum(axis=1) <= 2)
            & ~schedule.ruin_moves_bases
            & (self._years >= _SHORTEST)
            & (least >= _LEAST_VOLATILITY)
            & (most <= np.minimum(_MOST_VOLATILITY_RATIO * least, _MOST_VOLATILITY))
            & (self._drift <= _DRIFTS[-1])
        )

    def _clear_of_ruin(self) -> Floats | float:
        """The least account, over the base, for which the kink of ruin is smoothed in time."""
        if not self.policies.terms.withdraws:
            return 0.0 if self.policies.terms.rider_fee_on == "account" else _LOWEST_WITH_FEES
        least = np.clip(self._volatilities[0], _LEAST_VOLATILITY, _SMOOTHING_VOLATILITY)
        return NEAR_RUIN * (_SMOOTHING_VOLATILITY / least) ** _RUIN_POWER

    def _has_its_products_rates(self) -> Bools:
        policies, terms = self.policies, self.policies.terms
        same = policies.term("death_base.roll_up") + policies.term("death_base.fee") == 0
        for name in policies.overrides.keys() & _dated_rates(terms):
            own, usual = policies.overrides[name], terms.by_age(name).values()
            same &= np.isnan(own) | np.isin(own, [terms.number(name), *usual])
        return same

    def _has_its_levels(self) -> Bools:
        """Amounts without levels must be the base itself, and between dates levels stand still."""
        schedule, terms = self.policies.schedule, self.policies.terms
        (_, base, death_base, _, rolled, _), second = schedule.opening, schedule.seconds
        rolling = schedule.roll_up_until * schedule.roll_up_force > 0
        rolls = rolling | schedule.has(r.ROLL_UP)
        moving = rolling | (terms.withdraws and terms.withdrawal_frequency == "continuous")
        fits = (second == 0) & ((death_base == base) | ("death" not in terms.benefits))
        if terms.death_base is not None:
            fits = np.isin(second, (0, r.DEATH_BASE)) & (self.level <= HIGHEST_DEATH_BASE) & ~moving
            fits &= (self._dying <= _MOST_DYING) & (self._volatilities[0] >= _DEATHS_VOLATILITY)
            fits &= self._moneyness >= _DEATHS_NEAR_RUIN * terms.withdraws
        elif "withdrawal" in terms.benefits:
            most = _MOST_WITHDRAWALS * schedule.withdrawal_rate / terms.withdrawals_a_year
            fits = (second == r.BALANCE) & (self.level <= 1) & (most >= 1) & ~rolls
            fits &= self._steps_up_to_the_end()
        return fits & ~(terms.greater_of & rolls & (rolled != base))

    def _steps_up_to_the_end(self) -> Bools:
        schedule, ratchets = self.policies.schedule, self.policies.schedule.recurring[r.RATCHET]
        lasts = (ratchets.last + 1) / ratchets.a_year > schedule.clock.maturity - SAME_DATE
        return lasts & (self._first_reset + _SHORTEST < self._years) & ~schedule.has(r.RENEWAL)

    def _has_a_mild_rate(self) -> Bools | bool:
        if self.rate is None:
            return True
        years = np.minimum(self._years, LONG_TERM)
        return (
            (self.policies.schedule.seconds == 0)
            & (self.policies.terms.death_base is None)
            & (self.rate.variance(years) <= (_MOST_RATE_DEVIATION * self._volatilities[0]) ** 2)
            & (self.rate.integral_variance(years) <= _MOST_DISCOUNT_VARIANCE)
        )

    @cached_property
    def _dying(self) -> Floats:
        """The force of mortality while a death base's kink is still sharp."""
        return self.policies.lives.force(np.full(len(self.policies), 2.0))

    @cached_property
    def _years(self) -> Floats:
        return np.minimum(self.policies.years_left, self.policies.lives.years_to_end)

    @cached_property
    def _first_reset(self) -> Floats:
        recurring, first = self.policies.schedule.recurring, np.full(len(self.policies), np.inf)
        for dates in map(recurring.get, recurring.keys() & {r.RATCHET, r.RENEWAL}):
            assert dates is not None
            first = np.minimum(first, np.where(dates.count > 0, dates.first / dates.a_year, np.inf))
        return first - self.policies.duration

    @property
    def _moneyness(self) -> Floats:
        account, base, _, balance, _, _ = self.policies.schedule.opening
        of = balance if "withdrawal" in self.policies.terms.benefits else base
        return account / np.where((of > 0) & (base > 0), of, np.inf)

    @cached_property
    def level(self) -> Floats:
        """The second amount, if there is one, as a share of the base."""
        _, base, death_base, balance, _, _ = self.policies.schedule.opening
        own = balance if "withdrawal" in self.policies.terms.benefits else death_base
        return own / np.where(base > 0, base, np.inf)

    @cached_property
    def _last_piece(self) -> Ints:
        return np.maximum(np.searchsorted(self.market.starts, self.policies.years_left) - 1, 0)

    @cached_property
    def _volatilities(self) -> tuple[Floats, Floats]:
        """The least and the most while the policy lasts."""
        variances = self.market.account_variance(self.policies.weights, self.market.starts).T
        within = np.arange(len(variances))[:, None] <= self._last_piece
        variances = np.where(within, variances, variances[0])
        return np.sqrt(variances.min(axis=0)), np.sqrt(variances.max(axis=0))

    @cached_property
    def _drift(self) -> Floats:
        """The fastest of the moneyness while the policy lasts."""
        schedule, rates = self.policies.schedule, self.market.curve.forwards.at(self.market.starts)
        rolling = schedule.roll_up_force * (schedule.roll_up_until > 0)
        up = np.maximum.accumulate(rates)[self._last_piece] - schedule.charge
        down = schedule.charge + rolling - np.minimum.accumulate(rates)[self._last_piece]
        return np.maximum(up, down)

    def cohorts(self, rules: Rules, moments: Ints) -> list[tuple[Cohort, Ints]]:
        """Each with its policies, which also have the same number of `moments`.

        A policy with a death base is in two, whose values add up to its own.
        """
        policies, volatility = self.policies, self._volatilities[0]
        drift = _DRIFTS[np.minimum(np.searchsorted(_DRIFTS, self._drift), len(_DRIFTS) - 1)]
        bands = _band(volatility, _LEAST_VOLATILITY, BAND_RATIO), drift
        keys = np.array([*bands, np.isfinite(self._first_reset), moments])
        if "withdrawal" in policies.terms.benefits:
            return self._grouped(r.BALANCE, rules.for_balances(), keys)
        found = self._grouped(0, rules, keys)
        if policies.terms.death_base is not None:
            dying = np.maximum(self._dying, _LEAST_DYING)
            width = (
                0.1 * (volatility / 0.1) ** _WIDTH_POWERS[0] * (dying / 0.02) ** _WIDTH_POWERS[1]
            )
            keys[0] = _band(np.minimum(width, _WIDTHS[1]), _WIDTHS[0], _WIDTH_RATIO)
            keys[1], keys[2] = _DRIFTS[0], True
            found += self._grouped(r.DEATH_BASE, rules.for_deaths(), keys)
        return found

    def _grouped(self, second: int, rules: Rules, keys: Floats) -> list[tuple[Cohort, Ints]]:
        """`keys` has a row for each of the volatility, the drift, the resets and the moments."""
        policies, records = self.policies, self.policies.schedule.records
        rates = _dated_rates(policies.terms)
        keys = np.vstack([keys, *(np.nan_to_num(records[name]) for name in rates)])
        order = np.lexsort(keys)
        cuts = np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1
        spread = float(self.rate.integral_variance(LONG_TERM)) / LONG_TERM if self.rate else 0.0
        found = []
        for rows in np.split(order, cuts):
            contract, (volatility, drift, resets) = (
                np.zeros(1, r.CONTRACT),
                keys[:3, rows[0]].tolist(),
            )
            for name in (*_FLAGS, *rates):
                contract[name] = records[name][rows[0]]
            contract["pays_death"] &= second == r.DEATH_BASE or policies.terms.death_base is None
            shared = contract.tobytes(), policies.lapse, second, bool(resets)
            found.append((Cohort(*shared, volatility, drift, spread, rules), rows))
        return found
