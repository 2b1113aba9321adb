"""Policies as the records that the kernels read."""

import numpy as np

from valuation.contracts import Policies
from valuation.contracts.dates import SAME_DATE, years_to_next
from valuation.market import ZeroCurve
from valuation.numerics.arrays import Floats
from valuation.pricers.lognormal.lattice.layout import CONTRACT, Records

# Stands for an empty account or a zero base, as a share of the other.
NEGLIGIBLE = 1e-9


def unit_of(policies: Policies) -> Floats:
    """The benefit base, kept from zero: the money that one lattice unit stands for."""
    largest = np.maximum.reduce(
        [policies.account, policies.death_benefit_base, policies.benefit_base]
    )
    return np.maximum(policies.benefit_base, NEGLIGIBLE * np.where(largest > 0, largest, 1e-100))


def contract_records(policies: Policies, curve: ZeroCurve) -> Records:
    terms, unit = policies.terms, unit_of(policies)
    records = np.zeros(len(policies), CONTRACT)
    records["maturity"] = policies.years_left
    records["charge"] = policies.schedule.charge
    records["fee"] = policies.term("rider_fee")
    records["growth"] = policies.schedule.roll_up_force
    records["growth_until"] = policies.schedule.roll_up_until
    records["maturity_strike"] = maturity_strike(policies, curve)
    if "death" in terms.benefits:
        # A shared base of 0 is still insured, as a ratchet or renewal may raise it.
        shared = policies.death_benefit_base == policies.benefit_base
        records["death_strike"] = np.where(shared, 1.0, policies.death_benefit_base / unit)
    records["duration"] = policies.duration
    records["lapses"] = (policies.account > 0) | (not terms.withdraws)
    records["life_row"] = policies.lives.first.row
    records["life_position"] = policies.lives.first.position

    records["ratchet_from"] = years_to_next(policies.duration) if terms.ratchet else np.inf
    records["ratchet_until"] = policies.term("ratchet_stop_age") - policies.age - SAME_DATE
    every = records["renewal_every"] = policies.term("renewal_years")
    first = years_to_next(policies.duration, np.maximum(every, 1.0))
    records["renewal_from"] = np.where(every > 0, first, np.inf)

    rate = records["draw_rate"] = policies.term("withdrawal_rate")
    start = policies.schedule.withdrawals_from
    if terms.withdrawals_a_year:
        interval = records["draw_every"] = 1 / terms.withdrawals_a_year
        # A date on the very birthday counts, unless it is today.
        start = np.maximum(start - 2 * SAME_DATE, 0.0)
        start = start + years_to_next(policies.duration + start, interval)
    records["draw_from"] = np.where(rate > 0, start, np.inf)
    has_term = "withdrawal" in terms.benefits
    records["balance"] = policies.withdrawal_balance / unit if has_term else np.inf
    return records


def maturity_strike(policies: Policies, curve: ZeroCurve) -> Floats:
    """What is guaranteed at maturity, for each unit of the base then."""
    if "income" in policies.terms.benefits:
        return policies.term("guaranteed_annuity_rate") * _annuity_due(policies, curve)
    return np.full(len(policies), float("maturity" in policies.terms.benefits))


def _annuity_due(policies: Policies, curve: ZeroCurve) -> Floats:
    """The value at maturity, on the forward curve, of 1 then and yearly for life."""
    lives = policies.lives
    years = np.minimum(lives.years_to_end - policies.years_left, lives.first.forces.shape[1])
    times = policies.years_left[:, None] + np.arange(max(int(years.max()), 0) + 1)
    payments = lives.survival(times) * curve.discount(times)
    return payments.sum(axis=1) / np.maximum(payments[:, 0], 1e-300)
