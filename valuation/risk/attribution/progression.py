"""Take policies from one run's records toward a later run's, one cause at a time.

What a contract does over the period comes from `contracts.walk`. Here it is only held against what
the later record shows. A change that no cause can bring about, such as a corrected birth date, is
never made, and so is left to the residual.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from valuation.contracts import NUMERIC_TERMS, Policies
from valuation.contracts.dates import SAME_DATE
from valuation.contracts.records import ACCOUNT, AMOUNTS, BASE, DEATH_BASE
from valuation.contracts.walk import Walk, amounts_in_use, on_later_date
from valuation.numerics.arrays import Bools, Floats
from valuation.risk.states import POLICY_FIELDS

MIX = ("weights", "fund_fee")
_START_AGE = "withdrawal_start_age"
_TIMES = {"age": "birth", "second_age": "second_birth", "duration": "issue"}
_ROUNDING = 1e-12
# Of an amount: less is an extract's rounding, or the timing of a cash flow within the period.
_SLACK = 1e-4
_CRASH, _BOOM = 0.0, 100.0  # factors of the account, between which every market lies
_POSITION_GAP = 0.012  # years by which a date's position can be off the calendar


class Indexed(NamedTuple):
    """What the period's index returns alone would have made of each policy."""

    growth: Floats  # of the account, before charges; NaN where it is not known
    weights: Floats
    fund_fee: Floats
    switched: Bools  # where the later record shows another mix


@dataclass(frozen=True, eq=False)
class Progression:
    """`opening` and `closing` hold the same policies in the same order, on the same indices.

    Arrays of amounts have shape (AMOUNTS, policies).
    """

    opening: Policies
    closing: Policies
    years: float
    fund_changes: tuple[str, ...] = ()  # of MIX: the run file has changed them
    indexed: Indexed | None = None

    def after_time(self) -> Policies:
        """On the later date, had the indices stood still. As in theta, only dated fees are taken.

        What the contract schedules is applied only as far as the later record shows it, so that an
        extract whose amounts were not brought forward gives no effect that another step must undo.
        """
        return self._with(self._aged, self._scheduled)

    def after_index_moves(self) -> Policies:
        """With the account, the drift of its fund mix, and what the account did to the bases."""
        amounts, moved = self._indexed_amounts, self._moved
        mix = {name: _rows(moved, self.closing, self.opening, name) for name in self._drifting}
        if (indexed := self.indexed) is not None:
            mix = {
                name: _rows(indexed.switched, indexed, self.closing, name)
                for name in self._drifting
            }
        return replace(self._with(self._aged, amounts), **mix)

    def after_transactions(self) -> Policies:
        """With the rest of the account and of its mix, and the bases that moved the same way."""
        change = self._shown - self._indexed_amounts
        follows = (change * change[ACCOUNT] > 0) | self._by_market
        amounts = np.where(self.transacted & follows, self._shown, self._indexed_amounts)
        policies = self._with(self._aged, amounts)
        if self._elected.any():
            policies = policies.with_term(_START_AGE, self._start_ages)
        return replace(policies, **{name: getattr(self.closing, name) for name in self._drifting})

    def after_assumptions(self, moved: Policies) -> Policies:
        """`moved`, with the closing terms, tables, lapse basis and funds."""
        closing, read = self.closing, amounts_in_use(moved.terms)
        if set(moved.terms.benefits) != set(closing.terms.benefits):
            return closing  # another contract, which reads other columns
        taken = [name for name in amounts_in_use(closing.terms) if name not in read]
        taken += ["terms", "overrides", "mortality", "lapse", *self.fund_changes]
        policies = replace(moved, **{name: getattr(closing, name) for name in taken})
        if "lifetime_withdrawal" in closing.terms.benefits:
            return replace(policies, years_left=policies.lives.years_to_end)
        return policies

    @cached_property
    def transacted(self) -> Bools:
        """Where the account is not what the returns leave, with or without continuous charges."""
        if self.indexed is None:
            return np.zeros(len(self.opening), dtype=bool)
        net, gross = (each[ACCOUNT] for each in self._along_returns)
        net = net * (1 - _POSITION_GAP * self.opening.schedule.charge)  # charges go by the day
        return ~np.isnan(self.indexed.growth) & ~_within(self._shown[ACCOUNT], net, gross)

    @cached_property
    def growth(self) -> Floats:
        """Of the funds, before charges: by the index returns, or else as the account shows it."""
        gain = self._shown[ACCOUNT] - self.walk.along().amounts[ACCOUNT]
        shown = 1 + self._moved * gain / np.maximum(self._held[ACCOUNT], _ROUNDING)
        shown = np.clip(shown, _CRASH, _BOOM)
        known = np.nan if self.indexed is None else self.indexed.growth
        return np.where(np.isnan(known), shown, known)

    @cached_property
    def _held(self) -> Floats:
        return _amounts(self.opening)

    @cached_property
    def _shown(self) -> Floats:
        return _amounts(self.closing)

    @cached_property
    def _moved(self) -> Bools:
        return np.asarray(self.closing.account != self.opening.account)

    @property
    def _drifting(self) -> list[str]:
        return [name for name in MIX if name not in self.fund_changes]

    @cached_property
    def _elected(self) -> Bools:
        """Where the later record has a start age of its own."""
        own = self.closing.term(_START_AGE)
        return ~np.isnan(own) & (own != self.closing.terms.number(_START_AGE))

    @property
    def _start_ages(self) -> Floats:
        return np.where(self._elected, self.closing.term(_START_AGE), self.opening.term(_START_AGE))

    @cached_property
    def walk(self) -> Walk:
        policies = self.opening
        if policies.terms.withdraws:
            policies = _last_to_start(policies.with_term(_START_AGE, self._start_ages))
        if "withdrawal" in policies.terms.benefits:
            drawn = self.closing.withdrawal_balance != policies.withdrawal_balance
            rates = np.where(drawn, policies.term("withdrawal_rate"), 0.0)
            policies = policies.with_term("withdrawal_rate", rates)
        return Walk(policies, _day(self.closing), self.years)

    @cached_property
    def _still(self) -> Floats:
        return self.walk.along(charged=False).amounts

    @cached_property
    def _extremes(self) -> list[Floats]:
        ends = (self.walk.along(at_once=factor).amounts for factor in (_CRASH, _BOOM))
        return [self._still, *ends]

    @cached_property
    def _by_market(self) -> Bools:
        """The amounts that depend on the market over this period, as after a ratchet."""
        depends = np.ptp(self._extremes, axis=0) > _ROUNDING * self._held
        depends[ACCOUNT] = True
        return np.asarray(depends)

    @cached_property
    def _along_returns(self) -> list[Floats]:
        """Net of continuous charges, and gross."""
        growth = np.nan_to_num(self.indexed.growth if self.indexed else 1.0, nan=1.0)
        return [self.walk.along(growth, charged=charged).amounts for charged in (True, False)]

    @cached_property
    def _scheduled(self) -> Floats:
        held, shown, still = self._held, self._shown, self._still
        partly = (np.minimum(held, still) <= shown) & (shown <= np.maximum(held, still))
        fixed = np.where((shown == held) | (partly & ~self.transacted), shown, still)
        return np.where(
            self._by_market, np.where(self._moved | (shown != held), still, held), fixed
        )

    @cached_property
    def _indexed_amounts(self) -> Floats:
        possible = _within(self._shown, self._held, *self._extremes)
        possible[ACCOUNT] = True
        amounts = np.where(possible, self._shown, self._scheduled)
        if self.transacted.any():
            amounts = np.where(self.transacted, self._along_returns[0], amounts)
        return np.where(self._by_market, amounts, self._scheduled)

    @cached_property
    def _aged(self) -> Policies:
        """Each time and date that is the later record's but for rounding is taken from it."""
        closing = self.closing
        aged = on_later_date(self.opening, _day(closing), self.years)
        same = {
            name: np.abs(getattr(aged, name) - getattr(closing, name)) < SAME_DATE
            for name in (*_TIMES, "years_left")
        }
        assert aged.calendar and closing.calendar
        same["years_left"] |= (aged.calendar.maturity == closing.calendar.maturity) & (
            np.abs(aged.years_left - closing.years_left) < _POSITION_GAP
        )
        dates = {
            date: _rows(same[name], closing.calendar, aged.calendar, date)
            for name, date in (_TIMES | {"years_left": "maturity"}).items()
        }
        times = {name: _rows(rows, closing, aged, name) for name, rows in same.items()}
        return replace(aged, calendar=replace(aged.calendar, **dates), **times)

    def _with(self, policies: Policies, amounts: Floats) -> Policies:
        """Bases that both records show as one stay one: rounding must not add a state."""
        tied = np.all(
            [each[BASE] == each[DEATH_BASE] for each in (self._held, self._shown)], axis=0
        )
        named: dict[str, Any] = dict(zip(AMOUNTS, amounts, strict=True))
        if policies.terms.death_base is None:
            named["death_benefit_base"] = np.where(tied, amounts[BASE], amounts[DEATH_BASE])
        return replace(policies, **{name: named[name] for name in amounts_in_use(policies.terms)})


def changed(first: Policies, second: Policies) -> Bools:
    """The policies whose records differ, in something that the second's product reads."""
    unread = set(AMOUNTS).difference(amounts_in_use(second.terms))
    names = [name for name in (*POLICY_FIELDS, "weights") if name not in unread]
    pairs = [(getattr(first, name), getattr(second, name)) for name in names]
    terms = [name for name in NUMERIC_TERMS if name in first.overrides or name in second.overrides]
    pairs += [(first.term(name), second.term(name)) for name in terms]
    apart = np.zeros(len(first), dtype=bool)
    for one, other in pairs:
        if one is not other:
            apart |= _differ(one, other)
    return apart


def has_ended(policies: Policies, day: np.datetime64, years: float) -> Bools:
    """Where the contract has matured or paid its last withdrawal by `day`, `years` later."""
    return Walk(_last_to_start(policies), day, years).along().ended


def _last_to_start(policies: Policies) -> Policies:
    """Under shares by age, a record with no start age has passed up all but the last of them."""
    copies, rows, _ = policies.by_start_age()
    return copies if copies is policies else copies.take(np.diff(rows, append=len(policies)) > 0)


def _day(policies: Policies) -> np.datetime64:
    assert policies.calendar, "stored policies have dates"
    return policies.calendar.today


def _amounts(policies: Policies) -> Floats:
    return np.array([getattr(policies, name) for name in AMOUNTS])


def _rows(chosen: Bools, first: object, second: object, name: str) -> Any:
    """The field of `first` on the chosen rows, and of `second` on the others."""
    return np.where(chosen, getattr(first, name).T, getattr(second, name).T).T


def _within(values: Floats, *bounds: Floats) -> Bools:
    low, high = np.min(bounds, axis=0), np.max(bounds, axis=0)
    return np.asarray((values >= low * (1 - _SLACK)) & (values <= high * (1 + _SLACK)))


def _differ(first: Floats, second: Floats) -> Bools:
    apart = ~np.isclose(first, second, rtol=_ROUNDING, atol=_ROUNDING, equal_nan=True)
    return np.asarray(apart.any(axis=tuple(range(1, apart.ndim))))
