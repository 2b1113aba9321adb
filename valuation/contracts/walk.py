"""Take policies through their dates, from the valuation date to a later one, along one path."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from valuation.contracts import events as e
from valuation.contracts.dates import SAME_DATE
from valuation.contracts.policies import Policies
from valuation.contracts.records import AMOUNTS, BALANCE
from valuation.contracts.terms import Terms
from valuation.contracts.timetable import list_dates, most_dates
from valuation.numerics.arrays import Bools, Floats, Ints, Record, Records
from valuation.numerics.compiled import kernel, subroutine

_STEPS_A_YEAR = 48  # for what acts continuously
_DUST = 1e-9  # of the opening balance: rounding, where continuous withdrawals use it up


class Outcome(NamedTuple):
    """Money for one policy that stayed in force, not discounted."""

    amounts: Floats  # (AMOUNTS, policies), on the later date
    fees: Floats  # rider and death fees collected
    claims: Floats  # the insurer's part of withdrawals, and top-ups at renewals
    ended: Bools  # by maturity, the last withdrawal or the end of the mortality table


def amounts_in_use(terms: Terms) -> list[str]:
    """Those of AMOUNTS that the product reads."""
    unread = {
        "death_benefit_base": "death" not in terms.benefits,
        "withdrawal_balance": "withdrawal" not in terms.benefits
        and terms.rider_fee_on != "withdrawal_balance",
        "roll_up_base": not terms.greater_of,
        "bonus_base": terms.roll_up_kind != "simple",
    }
    return [name for name in AMOUNTS if not unread.get(name)]


def on_later_date(policies: Policies, day: np.datetime64, years: float) -> Policies:
    """As seen on `day`, which is `years` later by position, with their amounts unchanged."""
    calendar = policies.calendar and replace(policies.calendar, today=day)
    return replace(policies.aged(years), calendar=calendar)


class Walk:
    """The dates after the valuation date and up to `day`, for policies with one start age each."""

    def __init__(self, policies: Policies, day: np.datetime64, years: float) -> None:
        self._years, self._contracts = years, policies.schedule.records.copy()
        tenure, contracts = on_later_date(policies, day, years).clock.today, self._contracts
        self._over = contracts["maturity_tenure"] < tenure + SAME_DATE
        self._over |= contracts["end"] < np.minimum(
            years + SAME_DATE, contracts["years_left"] - SAME_DATE
        )
        # The timetable then stops after the last date that has come by the calendar.
        np.minimum(
            contracts["maturity_tenure"], tenure + 3 * SAME_DATE, out=contracts["maturity_tenure"]
        )

    def along(
        self, growth: Floats | float = 1.0, *, at_once: float = 1.0, charged: bool = True
    ) -> Outcome:
        """The funds move by the factor `at_once`, and then evenly by the factor `growth`.

        Without `charged`, continuous charges and fees are left out; dated ones never are.
        """
        contracts, room = self._contracts, most_dates(self._contracts)
        found = np.empty((len(AMOUNTS) + 2, len(contracts)))
        market = np.zeros(len(contracts)) + growth, float(at_once), float(self._years)
        _walk_all(contracts, *market, charged, np.empty(room), np.empty(room, np.int64), found)
        used_up = found[BALANCE] <= _DUST * contracts["withdrawal_balance"]
        ended = self._over | (used_up & (contracts["has_term"] > 0))
        return Outcome(np.maximum(found[:-2], 0.0), found[-2], found[-1], ended)


@kernel
def _walk_all(
    contracts: Records,
    growth: Floats,
    at_once: float,
    years: float,
    charged: bool,
    times: Floats,
    events: Ints,
    found: Floats,
) -> None:
    for row in range(len(contracts)):
        contract, factor = contracts[row], growth[row]
        account = contract.account * at_once * (1.0 if years else factor)
        state = e.with_account(e.opening_state(contract), account)
        count = list_dates(contract, times, events)
        times[count - 1], events[count - 1] = years, 0  # in place of the contract's end
        now = fees = claims = 0.0
        for date in range(count):
            time = min(times[date], years)
            steps = math.ceil((time - now) * _STEPS_A_YEAR)
            for step in range(steps):
                length = (time - now) / steps
                half = factor ** (length / years / 2)
                state, claim, fee = _step(
                    contract, state, now + step * length, length, half, charged
                )
                fees, claims = fees + fee, claims + claim
            state, claim, fee, _ = e.on_date(contract, events[date], state, 0.0)
            now, fees, claims = time, fees + fee, claims + claim
        for place in range(len(state)):
            found[place, row] = state[place]
        found[-2, row], found[-1, row] = fees, claims


@subroutine
def _step(
    contract: Record, state: e.State, start: float, years: float, half: float, charged: bool
) -> tuple[e.State, float, float]:
    """The state, claim and fee. Half the growth comes either side of the continuous flows."""
    middle, claim, fee = start + years / 2, 0.0, 0.0
    if charged:
        half *= math.exp((contract.account_fee - contract.charge) * years / 2)
    state = e.roll_up_between(contract, e.with_account(state, state[0] * half), start, middle)
    if charged and not contract.rider_fee_years:
        state, fee = e.take_fee(state, e.fee_due(contract, state, years))
    drawing = min(start + years - contract.withdrawals_from, years)
    if drawing > 0 and not contract.withdrawal_years:
        rate = contract.withdrawal_rate if state[0] > 0 else contract.empty_withdrawal_rate
        state, claim = e.withdraw(contract, state, e.withdrawal_due(contract, state, rate, drawing))
    state = e.roll_up_between(contract, state, middle, start + years)
    return e.with_account(state, state[0] * half), claim, fee
