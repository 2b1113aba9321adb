"""What happens to each policy, and when: the one reading of its terms.

Dated events are recurrences, and everything else is a rate that is constant between stated times.
`events` says what each does. Arrays have shape (policies,), and times are years from now.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from valuation.contracts import records as r
from valuation.contracts.clock import Recurrence
from valuation.contracts.dates import SAME_DATE
from valuation.contracts.terms import MONTHS_APART, NO_STOP, DeathBase
from valuation.numerics.arrays import Bools, Floats, Ints, Records

if TYPE_CHECKING:
    from valuation.contracts.policies import Policies

_NO_DEATH_BASE = DeathBase.model_validate({"withdrawals": "ignored"})


class Schedule:
    """For policies with one start age each: see `Policies.by_start_age`."""

    def __init__(self, policies: "Policies") -> None:
        self._policies, self._terms, self._term = policies, policies.terms, policies.term
        self._death = policies.terms.death_base or _NO_DEATH_BASE
        self.clock = policies.clock

    # Fees

    @cached_property
    def account_fee(self) -> Floats:
        """The rider fee, where it is a continuous rate on the account."""
        terms = self._terms
        plain = terms.rider_fee_frequency == "continuous" and terms.rider_fee_on == "account"
        return self._term("rider_fee") * plain

    @cached_property
    def charge(self) -> Floats:
        """The whole continuous charge on the account, a year."""
        base_fee = self._term("base_fee") * (self._terms.base_fee_frequency == "continuous")
        return base_fee + self.account_fee + self._policies.fund_fee

    # Roll-up

    @cached_property
    def roll_up_force(self) -> Floats:
        """Continuous growth of the bases, a year, until `roll_up_until`."""
        return np.log1p(self._term("roll_up"))

    @cached_property
    def _roll_up_stop(self) -> tuple[Floats, Floats]:
        """Its tenure and time: a stop age, the start age of withdrawals, or a number of years."""
        start_age, years = self._start_age, self._term("roll_up_years")
        age = np.minimum(self._term("roll_up_stop_age"), np.where(start_age > 0, start_age, np.inf))
        tenure, time = self._stop_at(age)
        by_years = self.clock.time_to(years, years - self.clock.duration)
        return np.minimum(tenure, years), np.minimum(time, by_years)

    @property
    def roll_up_until(self) -> Floats:
        """When continuous roll-up stops."""
        return self._roll_up_stop[1] * (self._terms.roll_up_frequency == "continuous")

    def rolled_up(self, times: Floats) -> Floats:
        """Growth of the bases by a continuous, compound roll-up up to `times` (policies, k)."""
        return np.exp(self.roll_up_force[:, None] * np.minimum(times, self.roll_up_until[:, None]))

    @cached_property
    def _death_stop(self) -> tuple[Floats, Floats]:
        return self._stop_at(self._term("death_base.stop_age"))

    def _stop_at(self, age: Floats) -> tuple[Floats, Floats]:
        if (age >= NO_STOP).all():  # spares most products the calendar
            return age, age
        return self.clock.birthday(age)

    # Withdrawals

    @cached_property
    def _start_age(self) -> Floats:
        ages = self._term("withdrawal_start_age")
        assert not np.isnan(ages).any(), "split the policies by start age first"
        return ages

    @cached_property
    def _withdrawal_start(self) -> tuple[Floats, Floats]:
        if not self._terms.withdraws:
            return np.full(len(self._policies), NO_STOP), np.full(len(self._policies), np.inf)
        return self.clock.birthday(self._start_age)

    @property
    def withdrawals_from(self) -> Floats:
        """When the start age is reached; infinite without withdrawals."""
        return self._withdrawal_start[1]

    @cached_property
    def withdrawal_rate(self) -> Floats:
        """For life. By age it is the start age's band, or today's; NaN below the first band."""
        own, bands = self._term("withdrawal_rate"), self._terms.by_age("withdrawal_rate")
        if not bands:
            return own
        age = np.where(self._start_age > 0, self._start_age, self.clock.age)
        band = np.searchsorted(list(bands), age + SAME_DATE, side="right")
        return np.where(np.isnan(own), np.array([np.nan, *bands.values()])[band], own)

    # Premiums

    @property
    def invested_premium(self) -> Floats:
        """What each premium adds to the account (Bekker 3.4); 0 where none is due."""
        premium = self._policies.premium
        kept = (1 - self._term("allocation_cost")) * (1 - self._term("bid_offer_spread"))
        return np.where(premium > 0, kept * premium - self._term("risk_premium"), 0.0)

    @property
    def credited_premium(self) -> Floats:
        """What each premium adds to the bases."""
        return self._term("premium_credit") * self._policies.premium

    @cached_property
    def premiums(self) -> Recurrence:
        policies = self._policies
        due = policies.premium > 0
        a_year = np.where(due, policies.premium_frequency, 1.0)
        return self.clock.every(a_year, among=due, before=self.clock.maturity)

    # Dated events

    @cached_property
    def renewals(self) -> Recurrence:
        years, end = self._term("renewal_years"), self.clock.maturity
        return self.clock.every(1 / np.maximum(years, 1.0), among=years > 0, before=end)

    @cached_property
    def exercises(self) -> Recurrence:
        """At maturity everyone takes the income, so that is not among them."""
        taken, since = self._term("exercise_rate") > 0, self._term("exercise_from_year")
        return self.clock.every(1.0, among=taken, since=since, before=self.clock.maturity)

    @cached_property
    def recurring(self) -> dict[int, Recurrence]:
        """The dates still to come of each kind of event that the product can have."""
        terms, term, every, found = self._terms, self._term, self.clock.every, {}
        if months := MONTHS_APART[terms.base_fee_frequency]:
            found[r.BASE_FEE] = every(12 / months, among=term("base_fee") > 0)
        if months := MONTHS_APART[terms.rider_fee_frequency]:
            charged = term("rider_fee") + term("death_base.fee") > 0
            found[r.RIDER_FEE] = every(12 / months, among=charged)
        if terms.roll_up_frequency == "yearly":
            found[r.ROLL_UP] = every(1.0, among=term("roll_up") > 0, through=self._roll_up_stop[0])
            rolls = term("death_base.roll_up") > 0
            found[r.DEATH_ROLL_UP] = every(1.0, among=rolls, through=self._death_stop[0])
        if months := MONTHS_APART[terms.withdrawal_frequency]:
            found[r.WITHDRAWAL] = every(12 / months, since=self._withdrawal_start[0])
        if term("renewal_years").any():
            found[r.RENEWAL] = self.renewals
        a_year, end = 12 / MONTHS_APART[terms.ratchet_frequency], self.clock.maturity
        if terms.ratchet:
            stop, _ = self._stop_at(term("ratchet_stop_age"))
            found[r.RATCHET] = every(a_year, before=np.minimum(stop, end))
        if self._death.ratchet:
            found[r.DEATH_RATCHET] = every(a_year, before=np.minimum(self._death_stop[0], end))
        if term("exercise_rate").any():
            found[r.EXERCISE] = self.exercises
        return found

    def has(self, *kinds: int) -> Bools:
        """Where an event of one of these kinds is still to come."""
        left = np.zeros(len(self._policies), dtype=bool)
        for kind in self.recurring.keys() & kinds:
            left |= self.recurring[kind].count > 0
        return left

    # What the engines read

    @cached_property
    def opening(self) -> tuple[Floats, ...]:
        """The state on the valuation date, in the order of `records.AMOUNTS`."""
        state = [getattr(self._policies, name) for name in r.AMOUNTS]
        if self._terms.greater_of:
            tied = (state[r.DEATH_BASE] == state[r.BASE]) & (self._terms.death_base is None)
            state[r.BASE] = np.maximum(state[r.BASE], state[r.ROLL_UP_BASE])
            state[r.DEATH_BASE] = np.where(tied, state[r.BASE], state[r.DEATH_BASE])
        return tuple(state)

    @cached_property
    def records(self) -> Records:
        """Everything here as `records.CONTRACT`. Shared among readers, so copy it to change it."""
        policies, terms, term, clock = self._policies, self._terms, self._term, self.clock
        lives, continuous = policies.lives, terms.roll_up_frequency == "continuous"
        last_death, empty_rate = lives.years_to_end, term("empty_withdrawal_rate")
        # Where the table ends just at maturity, a benefit that is due then comes first.
        pays_then = terms.balance_at_maturity or {"maturity", "income"} & set(terms.benefits)
        outlived = last_death < clock.years_left + (-SAME_DATE if pays_then else SAME_DATE)
        columns: dict[str, Any] = dict(zip(r.AMOUNTS, self.opening, strict=True)) | {
            "duration": clock.duration,
            "soonest": clock.soonest,
            "years_left": clock.years_left,
            "maturity_tenure": clock.maturity,
            "end": np.minimum(last_death, clock.years_left),
            "last_event": np.where(outlived, r.LAST_DEATH, r.MATURITY),
            "charge": self.charge,
            "account_fee": self.account_fee,
            "base_fee": term("base_fee"),
            "base_fee_years": MONTHS_APART[terms.base_fee_frequency] / 12,
            "rider_fee": term("rider_fee"),
            "death_fee": term("death_base.fee"),
            "rider_fee_years": MONTHS_APART[terms.rider_fee_frequency] / 12,
            "roll_up": term("roll_up"),
            "roll_up_force": self.roll_up_force,
            "roll_up_until": self.roll_up_until * (term("roll_up") > 0),
            "death_roll_up": (rate := term("death_base.roll_up")),
            "death_roll_up_force": np.log1p(rate),
            "death_roll_up_until": self._death_stop[1] * (rate > 0) * continuous,
            "withdrawal_rate": self.withdrawal_rate,
            "empty_withdrawal_rate": np.where(
                np.isnan(empty_rate), self.withdrawal_rate, empty_rate
            ),
            "withdrawal_years": MONTHS_APART[terms.withdrawal_frequency] / 12,
            "withdrawals_from": self.withdrawals_from,
            "exercise_rate": term("exercise_rate"),
            "life_row": lives.first.row,
            "life_position": lives.first.position,
            "second_row": np.where(lives.joint, lives.second.row, -1),
            "second_position": lives.second.position,
            "first_premium": 1,
            "fee_on": r.FEE_BASES.index(terms.rider_fee_on),
            "death_cut": r.DEATH_CUTS.index(self._death.withdrawals),
            "withdraws": terms.withdraws,
            "has_term": "withdrawal" in terms.benefits,
            "pays_death": "death" in terms.benefits,
            "pays_income": "income" in terms.benefits,
            "ends_when_empty": self._death.ends_when_empty,
            "death_follows_base": terms.death_base is None,
            "simple": terms.roll_up_kind == "simple",
            "greater_of": terms.greater_of,
            "ratchet_first": terms.ratchet_first,
            "balance_steps_up": terms.balance_steps_up,
            "balance_at_maturity": terms.balance_at_maturity,
        }
        if policies.premium.any():
            columns |= {
                "premium": self.invested_premium,
                "premium_credit": self.credited_premium,
                "premiums_a_year": self.premiums.a_year,
                "first_premium": self.premiums.first,
                "last_premium": self.premiums.last,
            }
        table = np.zeros(len(policies), r.CONTRACT)
        for name, values in columns.items():
            if np.any(values):
                table[name] = values
        for kind, dates in self.recurring.items():
            at, months = r.column_of(kind), np.round(12 / dates.a_year)
            table["first_month"][:, at] = dates.first * months
            table["last_month"][:, at] = dates.last * months
            table["months_apart"][:, at] = months * (dates.count > 0)
        return table

    @cached_property
    def _withdraws(self) -> Bools:
        return self.withdrawals_from < self.clock.years_left + SAME_DATE

    @cached_property
    def ruin_moves_bases(self) -> Bools:
        """Where the time at which the account empties decides a later balance or death base."""
        rate, terms = self._term("empty_withdrawal_rate"), self._terms
        counted = "withdrawal" in terms.benefits or self._death.withdrawals == "dollar_for_dollar"
        return counted & self._withdraws & ~np.isnan(rate) & (rate != self.withdrawal_rate)

    @cached_property
    def states(self) -> Bools:
        """Which of `records.AMOUNTS` are state variables, shape (policies, amounts).

        Values scale with the benefit base, so it is never one. The account always is. Another
        amount is one where its ratio to the base depends on the path, and matters.
        """
        policies, terms, death = self._policies, self._terms, self._death
        _, base, death_base, *_ = self.opening
        resets = self.has(r.RATCHET, r.RENEWAL)
        rolls = (self._term("roll_up") > 0) & (self._roll_up_stop[1] > 0)
        withdraws, slows = self._withdraws, self.ruin_moves_bases
        states = np.zeros((len(policies), len(r.AMOUNTS)), dtype=bool)
        states[:, r.ACCOUNT] = True
        if terms.death_base is not None:
            cut = {"pro_rata": withdraws, "dollar_for_dollar": slows}.get(death.withdrawals, False)
            states[:, r.DEATH_BASE] = resets | cut | self.has(r.DEATH_RATCHET)
        elif "death" in terms.benefits:
            states[:, r.DEATH_BASE] = resets & (death_base != base)
        has_term = "withdrawal" in terms.benefits
        if has_term or terms.rider_fee_on == "withdrawal_balance":
            states[:, r.BALANCE] = resets | (slows & has_term)
        states[:, r.ROLL_UP_BASE] = terms.greater_of & resets & rolls
        states[:, r.BONUS_BASE] = (terms.roll_up_kind == "simple") & resets & rolls
        return states

    @cached_property
    def seconds(self) -> Ints:
        """Where there are at most two state variables, which amount is the second, or 0."""
        return self.states[:, 1:] @ np.arange(1, len(r.AMOUNTS))
