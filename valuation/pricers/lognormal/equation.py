"""The pricing equation on the valuation date, from which the deterministic solvers take theta."""

import numpy as np

from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Floats


def variance_now(policies: Policies, market: Market) -> Floats:
    """Each account's variance a year."""
    return market.account_variance(policies.weights, np.zeros(1))[:, 0]


def base_lapse_now(policies: Policies) -> Floats:
    """The force of lapse a year before its multiplier; none once withdrawals have no account."""
    lapses = (policies.account > 0) | (not policies.terms.withdraws)
    return policies.lapse.base_force.at(policies.duration) * lapses


def multiplier_now(policies: Policies) -> Floats:
    has_term = "withdrawal" in policies.terms.benefits
    base = policies.withdrawal_balance if has_term else policies.benefit_base
    return policies.lapse.multiplier(policies.account / np.maximum(base, 1e-300))


def decay_of(
    policies: Policies,
    market: Market,
    target: Floats,
    slope: Floats,
    curvature: Floats,
    multiplier: Floats,
) -> Floats:
    """∂H/∂t in money a year, shape (policies,), from H, A ∂H/∂A and A² ∂²H/∂A².

    The eigenfunction paper's equations 15 and 16, with the flows of its section 11.
    """
    terms, account = policies.terms, policies.account
    rate, dying = market.curve.forwards.at(0.0), policies.lives.force(np.zeros(len(policies)))
    drawing = (policies.schedule.withdrawals_from == 0) & (terms.withdrawals_a_year == 0)
    draw = policies.term("withdrawal_rate") * policies.benefit_base * drawing
    flows = np.where(account > 0, -draw * slope / np.maximum(account, 1e-300), draw)
    flows -= policies.term("rider_fee") * account
    if "death" in terms.benefits:
        flows += dying * np.maximum(policies.death_benefit_base - account, 0.0)
    moves = (
        variance_now(policies, market) * curvature / 2 + (rate - policies.schedule.charge) * slope
    )
    return (rate + dying + base_lapse_now(policies) * multiplier) * target - flows - moves
