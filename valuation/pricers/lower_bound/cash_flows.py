"""The bound by date: each put is one claim, and fees follow the expected account."""

import numpy as np

from valuation.contracts import Policies
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.cash_flows import CashFlows, YearEnds
from valuation.pricers.lower_bound.portfolio import PutPortfolio, annuity


def add_cash_flows(
    flows: CashFlows, rows: Ints, policies: Policies, portfolio: PutPortfolio, puts: Floats
) -> None:
    """`puts` (policies, puts) has the unweighted value of each."""
    column, benefits = rows[:, None], policies.terms.benefits
    times = np.take_along_axis(portfolio.times, portfolio.puts.dates, axis=1)
    claims = portfolio.puts.weights * puts
    deaths = claims.shape[1] - ("maturity" in benefits)
    flows.add_claims("death", column, times[:, :deaths], claims[:, :deaths])
    flows.add_claims("living", column, times[:, deaths:], claims[:, deaths:])

    years, exits = YearEnds(portfolio.times), portfolio.exits
    charge, start = policies.schedule.charge[:, None], portfolio.times[:, :-1]
    deposits = np.column_stack([policies.account, portfolio.puts.deposits[:, 1:]])
    accounts = np.cumsum(deposits, axis=1) * np.exp(-charge * start)
    # The step under way at a year's end, up to then: before any birthday, and after it.
    early = np.minimum(years.at(exits.early), years.into_step)
    late, force = years.into_step - early, years.at(exits.lapse) + charge
    before, after = force + years.at(exits.early_death), force + years.at(exits.late_death)
    so_far = annuity(before, early) + np.exp(-before * early) * annuity(after, late)
    fallen, in_force = before * early + after * late, years.at(exits.in_force)
    when, annuities = years.stream(
        accounts * exits.fee_years,
        charge * np.diff(portfolio.times) + exits.hazards,
        years.at(accounts) * in_force * so_far,
        fallen,
    )
    rider, base = policies.schedule.account_fee[:, None], policies.term("base_fee")[:, None]
    flows.add_fees(column, when, rider * annuities, base * annuities)
    flows.set_in_force(rows, policies, in_force * np.exp(charge * years.into_step - fallen))
