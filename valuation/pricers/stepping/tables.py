"""Policies, their market and their lapse basis, as the tables that the compiled steps read."""

import numpy as np

from valuation.assumptions import LapseBasis
from valuation.contracts import Policies
from valuation.contracts.dates import SAME_DATE
from valuation.market import Market
from valuation.numerics.arrays import Floats
from valuation.pricers.stepping.dates import falls_due
from valuation.pricers.stepping.records import CONTRACT, STEP, Records

_LONGEST_ANNUITY = 130  # years


def policy_size(policies: Policies) -> Floats:
    """The unit of money in which a policy is projected."""
    size = np.maximum(np.maximum(policies.account, policies.benefit_base), policies.premium)
    return np.where(size > 0, size, 1.0)


def contract_table(policies: Policies) -> Records:
    """The opening state, shape (policies,)."""
    benefits, size = policies.terms.benefits, policy_size(policies)
    table = np.zeros(len(policies), CONTRACT)
    table["account"] = policies.account / size
    table["base"] = policies.benefit_base / size
    table["death_base"] = policies.death_benefit_base / size
    table["balance"] = policies.withdrawal_balance / size
    table["has_death"] = "death" in benefits
    table["has_balance"] = "withdrawal" in benefits
    table["withdraws"] = policies.terms.withdraws
    return table


def step_table(policies: Policies, times: Floats) -> Records:
    """Everything about each step that the market does not affect, shaped as `times`."""
    knots = np.pad(times, ((0, 0), (1, 0)))
    length = np.diff(knots)
    rolled = (
        np.minimum(knots, policies.schedule.roll_up_until[:, None])
        * policies.schedule.roll_up_force[:, None]
    )
    survival = np.maximum(policies.lives.survival(knots), 1e-300)
    table = np.zeros(times.shape, STEP)
    table["time"] = times
    table["charge"] = length * policies.schedule.charge[:, None]
    table["rider_fee"] = length * policies.term("rider_fee")[:, None]
    table["mortality"] = -np.diff(np.log(survival))
    table["lapse"] = np.diff(policies.lapse.base_force.integral(policies.duration[:, None] + knots))
    table["roll_up"] = np.exp(np.diff(rolled))
    if policies.terms.withdraws:
        _add_withdrawals(table, policies, length)
    _add_dated_events(table, policies)
    return table


def _add_withdrawals(table: Records, policies: Policies, length: Floats) -> None:
    rate, start = (
        policies.term("withdrawal_rate")[:, None],
        policies.schedule.withdrawals_from[:, None],
    )
    times, frequency = table["time"], policies.terms.withdrawals_a_year
    if frequency:
        due = falls_due(policies.duration[:, None] + times, 1 / frequency)
        table["withdrawal"] = rate / frequency * (due & (times > start - SAME_DATE))
    else:
        growth = table["roll_up"]
        mean_growth = (1 + 4 * np.sqrt(growth) + growth) / 6
        table["drawing"] = rate * length * mean_growth * (times - length / 2 > start)


def _add_dated_events(table: Records, policies: Policies) -> None:
    times = table["time"]
    since_issue = policies.duration[:, None] + times
    early = times < policies.years_left[:, None] - SAME_DATE
    if policies.premium.any():
        due = early & falls_due(since_issue, 1 / policies.premium_frequency[:, None])
        credited = policies.premium * policies.term("premium_credit")
        table["premium"] = (
            due * (policies.schedule.invested_premium / policy_size(policies))[:, None]
        )
        table["credit"] = due * (credited / policy_size(policies))[:, None]
    if (years := policies.term("renewal_years")[:, None]).any():
        table["renewal"] = early & (years > 0) & falls_due(since_issue, np.maximum(years, 1))
    if policies.terms.ratchet:
        stop = (policies.term("ratchet_stop_age") - policies.age)[:, None]
        table["ratchet"] = early & (times < stop - SAME_DATE) & falls_due(since_issue, 1.0)


def market_drivers(policies: Policies, market: Market, times: Floats) -> Floats:
    """The multiple of the base guaranteed at maturity, then two numbers for each step.

    They are its integrated interest rate and the standard deviation of its log return.
    """
    drivers = np.empty((len(times), 1 + 2 * times.shape[1]))
    variance = np.diff(market.total_variance(policies.weights, times), prepend=0.0)
    drivers[:, 0] = _payout(policies, market)
    drivers[:, 1::2] = np.diff(market.curve.forwards.integral(times), prepend=0.0)
    drivers[:, 2::2] = np.sqrt(np.maximum(variance, 0.0))
    return drivers


def _payout(policies: Policies, market: Market) -> Floats | float:
    if "income" not in policies.terms.benefits:
        return float("maturity" in policies.terms.benefits)
    times = policies.years_left[:, None] + np.arange(_LONGEST_ANNUITY)
    payments = policies.lives.survival(times) * market.curve.discount(times)
    annuity = payments.sum(axis=1) / np.maximum(payments[:, 0], 1e-300)
    return policies.term("guaranteed_annuity_rate") * annuity


def lapse_bands(lapse: LapseBasis) -> Floats:
    """Each band's lower edge and the multiplier's jump there, shape (bands, 2)."""
    bands = np.column_stack([[0.0, *lapse.moneyness], np.diff(lapse.multipliers, prepend=0.0)])
    return bands if lapse.is_dynamic else bands[:1]
