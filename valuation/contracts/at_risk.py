"""The net amount at risk: what each guarantee is worth beyond the account, on today's amounts.

A living benefit's payments are followed with no fee, ratchet, premium or lapse, while the account
earns the curve's rates; it matters only where an empty account lowers the rate of withdrawal. A
guarantee that can be taken on several dates is taken on the first.
"""

from math import exp
from typing import NamedTuple

import numpy as np

from valuation.contracts import events as e
from valuation.contracts import records as r
from valuation.contracts.income import Guarantees
from valuation.contracts.policies import Policies
from valuation.contracts.timetable import list_dates, most_dates
from valuation.market import ZeroCurve
from valuation.numerics.arrays import Floats, Ints, Record, Records
from valuation.numerics.compiled import kernel, subroutine

_PAYING = r.ROLL_UP | r.WITHDRAWAL
_TAKEN = r.RENEWAL | r.EXERCISE | r.MATURITY
_CONTINUOUS_STEP = 1 / 12  # years


class _Basis(NamedTuple):
    """The curve's forwards as `Steps` holds them, and mortality as `Lives` does."""

    starts: Floats
    forwards: Floats
    totals: Floats
    forces: Floats
    cumulative: Floats


def net_amount_at_risk(policies: Policies, curve: ZeroCurve) -> Floats:
    """Money, shape (policies,): the greater of the death benefit's and the living benefit's.

    For death it is max(D - A, 0). For a living benefit it is the present value of the guaranteed
    payments, on `curve` and the product's mortality, less A, and at least 0.
    """
    copies, owners, shares = policies.by_start_age()
    contracts, amounts = copies.schedule.records.copy(), np.empty(len(copies))
    ignored = [not (1 << kind) & (_PAYING | _TAKEN) for kind in range(r.RECURRING)]
    contracts["months_apart"][:, ignored] = contracts["last_premium"] = 0
    values = Guarantees(copies).values(curve)
    early = values[:, min(1, values.shape[1] - 1)]
    guaranteed = np.where(copies.schedule.has(r.EXERCISE), early, values[:, 0])
    lives, rates, room = copies.lives.first, curve.forwards, most_dates(contracts)
    basis = _Basis(rates.starts, rates.values, rates.totals, lives.forces, lives.cumulative)
    _at_risk(contracts, guaranteed, basis, np.empty(room), np.empty(room, np.int64), amounts)
    return np.bincount(owners, shares * amounts, len(policies)).astype(float)


@kernel
def _at_risk(
    contracts: Records, guaranteed: Floats, basis: _Basis, times: Floats, events: Ints, out: Floats
) -> None:
    for row in range(len(contracts)):
        contract, amount = contracts[row], 0.0
        if contract.withdraws or guaranteed[row] > 0:
            count = list_dates(contract, times, events)
            payments = _payments(contract, guaranteed[row], basis, times[:count], events)
            amount = max(payments - contract.account, 0.0)
        if contract.pays_death:
            amount = max(amount, e.death_benefit(contract, e.opening_state(contract)))
        out[row] = amount


@subroutine
def _payments(
    contract: Record, guaranteed: float, basis: _Basis, times: Floats, events: Ints
) -> float:
    """The present value of all that the policyholder is promised, whoever pays it."""
    state, now, discount, total = e.opening_state(contract), 0.0, 1.0, 0.0
    continuous = contract.withdraws and not contract.withdrawal_years
    for date in range(len(times)):
        while now < times[date]:
            drawing = continuous and now >= contract.withdrawals_from
            stop = min(times[date], now + (_CONTINUOUS_STEP if drawing else 1.0))
            if continuous and not drawing:
                stop = min(stop, contract.withdrawals_from)
            if drawing:
                state, paid = _draw(contract, state, basis, now, stop)
                total += paid
            else:
                state = e.roll_up_between(contract, state, now, stop)
            now, before, discount = stop, discount, _discount(basis, stop)
            state = e.with_account(state, state[0] * before / discount)
        held = max(state[0], 0.0)
        state, claim, _, lasts = e.on_date(contract, events[date] & _PAYING, state, 0.0)
        paid = claim + held - max(state[0], 0.0)
        if events[date] & _TAKEN:
            paid += e.on_date(contract, r.MATURITY, e.with_account(state, 0.0), guaranteed)[1]
        total += paid * discount * _survival(contract, basis, now)
        if events[date] & _TAKEN or not lasts:
            break
    return total


@subroutine
def _draw(
    contract: Record, state: e.State, basis: _Basis, start: float, stop: float
) -> tuple[e.State, float]:
    """The state after a short step of continuous withdrawals, and their present value."""
    years, middle = stop - start, (start + stop) / 2
    state = e.roll_up_between(contract, state, start, middle)
    usual = contract.withdrawal_rate * years * state[r.BASE]
    funded = min(max(state[0], 0.0) / max(usual, 1e-300), 1.0)  # the share of the step
    rate = funded * contract.withdrawal_rate + (1 - funded) * contract.empty_withdrawal_rate
    paid, value = e.withdrawal_due(contract, state, rate, years), 0.0
    if paid > 0:  # a term's last payments stop before the step does
        when = start + paid / (rate * state[r.BASE]) / 2
        value = paid * _discount(basis, when) * _survival(contract, basis, when)
    return e.roll_up_between(contract, e.withdraw(contract, state, paid)[0], middle, stop), value


@subroutine
def _discount(basis: _Basis, time: float) -> float:
    piece, after = 0, len(basis.starts)
    while after - piece > 1:
        middle = (piece + after) // 2
        piece, after = (middle, after) if basis.starts[middle] <= time else (piece, middle)
    return exp(-basis.totals[piece] - basis.forwards[piece] * (time - basis.starts[piece]))


@subroutine
def _survival(contract: Record, basis: _Basis, time: float) -> float:
    """Of either life."""
    first = _alive(basis, contract.life_row, contract.life_position, time)
    if contract.second_row < 0:
        return first
    return first + (1 - first) * _alive(basis, contract.second_row, contract.second_position, time)


@subroutine
def _alive(basis: _Basis, row: int, position: float, time: float) -> float:
    return exp(_hazard(basis, row, position) - _hazard(basis, row, position + time))


@subroutine
def _hazard(basis: _Basis, row: int, position: float) -> float:
    year = min(max(int(position), 0), basis.forces.shape[1] - 1)
    return float(basis.cumulative[row, year] + basis.forces[row, year] * (position - year))
