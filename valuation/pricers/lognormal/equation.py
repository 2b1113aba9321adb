"""The pricing equation on the valuation date, from which the deterministic solvers take theta."""

import numpy as np

from valuation.contracts import Policies, events
from valuation.market import Market
from valuation.numerics.arrays import Floats, Records
from valuation.numerics.compiled import kernel

_MOMENT = 1e-9  # years: short enough that no balance runs out


def variance_now(policies: Policies, market: Market) -> Floats:
    """Each account's variance a year."""
    return market.account_variance(policies.weights, np.zeros(1))[:, 0]


@kernel
def _rates_now(contracts: Records, rates: Floats) -> None:
    """A year: what leaves the account in fixed amounts, and the insurer's outgo less its fees. Then
    the cost of a death, and the base of lapse's moneyness."""
    for row in range(len(contracts)):
        contract = contracts[row]
        state, fee, paid = events.opening_state(contract), 0.0, 0.0
        account = state[0]
        if contract.rider_fee_years == 0 and account > 0:
            fee = events.fee_due(contract, state, 1.0)
        if contract.withdrawal_years == 0 and contract.withdrawals_from == 0:
            rate = contract.withdrawal_rate if account > 0 else contract.empty_withdrawal_rate
            paid = events.withdrawal_due(contract, state, rate, _MOMENT) / _MOMENT
        rates[row, 0] = fee - contract.account_fee * account + paid
        rates[row, 1] = -fee if account > 0 else paid
        rates[row, 2] = events.death_benefit(contract, state) * contract.pays_death
        rates[row, 3] = events.lapse_base(contract, state)


def _rates(policies: Policies) -> Floats:
    rates = np.empty((len(policies), 4))
    _rates_now(policies.schedule.records, rates)
    return rates.T


def force_of_leaving(policies: Policies) -> Floats:
    """Of lapse and partial withdrawals, a year; none once withdrawals have no account."""
    basis, withdrawing = policies.lapse, policies.schedule.withdrawals_from == 0
    lapse = basis.base_force.at(policies.duration) * np.where(
        withdrawing, basis.while_withdrawing, 1
    )
    lapse *= basis.multiplier(policies.account / np.maximum(_rates(policies)[3], 1e-300))
    leaves = (policies.account > 0) | (not policies.terms.withdraws)
    return (lapse + basis.partial_force * ~withdrawing) * leaves


def decay_of(
    policies: Policies,
    market: Market,
    target: Floats,
    slope: Floats,
    curvature: Floats,
    leaving: Floats,
) -> Floats:
    """∂H/∂t in money a year, shape (policies,), from H, A ∂H/∂A and A² ∂²H/∂A².

    The eigenfunction paper's equations 15 and 16, with the flows of its section 11. `leaving` is
    the force of lapse and partial withdrawals.
    """
    rate, dying = market.curve.forwards.at(0.0), policies.lives.force(np.zeros(len(policies)))
    taken, outgo, on_death, _ = _rates(policies)
    drift = (
        rate
        - policies.schedule.charge
        - taken / np.where(policies.account > 0, policies.account, np.inf)
    )
    moves = variance_now(policies, market) * curvature / 2 + drift * slope
    return (rate + dying + leaving) * target - outgo - dying * on_death - moves
