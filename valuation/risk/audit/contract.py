"""One policy's lives, amounts, terms and dates to come, as its schedule reads them."""

from datetime import date
from typing import Any

import numpy as np

from valuation.contracts import NUMERIC_TERMS, Policies, Settings
from valuation.contracts import records as r
from valuation.contracts.clock import Recurrence
from valuation.contracts.dates import NO_DATE, date_at, position, years_after
from valuation.contracts.walk import amounts_in_use
from valuation.numerics.arrays import Floats
from valuation.pricers.description import lapse_moneyness
from valuation.risk.book import Batch

_START_AGE = "withdrawal_start_age"
# In the order in which they happen on one date, unless the ratchet comes first.
_EVENTS = {
    r.BASE_FEE: "base_fee",
    r.RIDER_FEE: "rider_fee",
    r.ROLL_UP: "roll_up",
    r.DEATH_ROLL_UP: "death_base.roll_up",
    r.WITHDRAWAL: "withdrawal",
    r.PREMIUM: "premium",
    r.RENEWAL: "renewal",
    r.RATCHET: "ratchet",
    r.DEATH_RATCHET: "death_base.ratchet",
    r.EXERCISE: "exercise",
}


def policy_facts(batch: Batch, today: date) -> dict[str, Any]:
    policy = batch.policies
    dates = _Dates(policy, today)
    lives = {"sex": _sex(policy.female), "birth_date": dates.own("birth", -policy.age)}
    if not np.isnan(policy.second_age).item():
        lives["second_sex"] = _sex(policy.second_female)
        lives["second_birth_date"] = dates.own("second_birth", -policy.second_age)
    amounts = {name: getattr(policy, name) for name in amounts_in_use(policy.terms)}
    paying = policy.premium.item() > 0
    return {
        "product": batch.product.name,
        **lives,
        "issue_date": dates.issue,
        "end_of_table" if _is_lifelong(policy) else "maturity_date": dates.maturity,
        "age": policy.age,
        "second_age": policy.second_age,
        "years_since_issue": policy.duration,
        "years_left": policy.years_left,
        "policy_count": batch.counts,
        "account_value": amounts.pop("account"),
        **amounts,
        "premium": policy.premium if paying else None,
        "premium_frequency": policy.premium_frequency if paying else None,
        "moneyness": lapse_moneyness(policy),
    }


def term_facts(policy: Policies) -> dict[str, Any]:
    """Those in use, with the policy's own values. Of a table by age, what applies to the policy."""
    terms, found = policy.terms, _in_use(policy.terms)
    for name, own in policy.overrides.items():
        found[name] = None if own.item() == NUMERIC_TERMS[name].default else own
    if terms.withdraws:
        copies, _, shares = policy.by_start_age()
        ages, rates = copies.term(_START_AGE), copies.schedule.withdrawal_rate
        if len(copies) == 1:
            found |= {_START_AGE: ages if ages.item() else None, "withdrawal_rate": rates}
        for age, share, rate in zip(ages, shares, rates, strict=True) if len(copies) > 1 else ():
            found[f"share starting at {age:g}"] = share
            found[f"withdrawal_rate from {age:g}"] = rate
    return found | {"benefits": ", ".join(terms.benefits)}


def _in_use(table: Settings, prefix: str = "") -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, field in type(table).model_fields.items():
        value = getattr(table, name)
        if isinstance(value, Settings):
            found |= {name: "its own rules"} if name == "death_base" else {}
            found |= _in_use(value, f"{name}.")
        elif value != field.default and not isinstance(value, dict):
            found[prefix + name] = "yes" if value is True else value
    return found


def event_facts(policy: Policies, today: date) -> dict[str, str]:
    """Each kind of event still to come, the soonest first: its next date, and its last."""
    copies, _, _ = policy.by_start_age()
    ages = copies.term(_START_AGE)
    each = [_events(copies.take(slice(row, row + 1)), today) for row in range(len(copies))]
    found = {}
    for age, events in zip(ages, each, strict=True):
        for name, text in events.items():
            shared = all(other.get(name) == text for other in each)
            found[name if shared else f"{name}, starting at {age:g}"] = text
    return dict(sorted(found.items(), key=lambda item: item[1].partition(",")[0]))


def _events(policy: Policies, today: date) -> dict[str, str]:
    schedule, dates, contract = policy.schedule, _Dates(policy, today), policy.schedule.records[0]
    recurring = schedule.recurring | {r.PREMIUM: schedule.premiums}
    kinds = list(_EVENTS)
    if policy.terms.ratchet_first:
        at = kinds.index(r.WITHDRAWAL)
        kinds[at:] = sorted(kinds[at:], key=lambda kind: kind not in (r.RATCHET, r.DEATH_RATCHET))
    found = {
        _EVENTS[kind]: dates.of(recurring[kind])
        for kind in kinds
        if kind in recurring and recurring[kind].count.item()
    }
    changes = {
        "roll_up_stops": contract["roll_up_until"],
        "death_base.roll_up_stops": contract["death_roll_up_until"],
        "withdrawals_start": 0.0 if contract["withdrawal_years"] else contract["withdrawals_from"],
    }
    found |= {name: dates.at(time) for name, time in changes.items() if 0 < time < contract["end"]}
    if contract["last_event"] == r.LAST_DEATH:
        return found | {"end_of_table": dates.at(contract["end"])}
    return found | {"maturity": dates.maturity}


class _Dates:
    """A policy's dates as text: by the calendar where it has them, and else by position."""

    def __init__(self, policy: Policies, today: date) -> None:
        self._policy, self._now = policy, position(np.datetime64(today))
        self.issue = self.own("issue", -policy.duration)
        self.maturity = self.at(policy.years_left.item())
        by_position = policy.clock.maturity == policy.duration + policy.years_left
        if not by_position.item():
            self.maturity = self.own("maturity", policy.years_left)

    def at(self, time: float) -> str:
        return str(date_at(self._now + time))

    def own(self, name: str, time: Floats) -> str:
        known = getattr(self._policy.calendar, name, [NO_DATE])[0]
        return self.at(time.item()) if np.isnat(known) else str(known)

    def of(self, dates: Recurrence) -> str:
        first, last = (
            self._contract_date(each / dates.a_year) for each in (dates.first, dates.last)
        )
        more = dates.count.item() - 1
        return f"{first}, then {more} more to {last}" if more else first

    def _contract_date(self, tenure: Floats) -> str:
        day = years_after(np.array([self.issue], dtype="datetime64[D]"), tenure)[0]
        return self.at((tenure - self._policy.duration).item()) if np.isnat(day) else str(day)


def _sex(female: Any) -> str:
    return "F" if female.item() else "M"


def _is_lifelong(policy: Policies) -> bool:
    return "lifetime_withdrawal" in policy.terms.benefits
