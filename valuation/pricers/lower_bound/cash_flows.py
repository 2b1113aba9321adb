"""The bound by date: each put is one claim, and fees follow the expected account."""

import numpy as np

from valuation.contracts import Policies
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.cash_flows import CashFlows, cut_at_year_ends, mean_time
from valuation.pricers.lower_bound.portfolio import PutPortfolio, exits_between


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

    cuts, steps, year_ends = cut_at_year_ends(portfolio.times)
    exits, start, length = exits_between(policies, cuts), cuts[:, :-1], np.diff(cuts, axis=1)
    deposits = np.column_stack([policies.account, portfolio.puts.deposits[:, 1:]])
    charge = policies.schedule.charge[:, None]
    accounts = np.take_along_axis(np.cumsum(deposits, axis=1), steps, axis=1)
    annuities = accounts * np.exp(-charge * start) * exits.fee_years
    flows.add_fees(
        column,
        mean_time(start, length, charge * length + exits.hazards),
        rider=policies.schedule.account_fee[:, None] * annuities,
        base=policies.term("base_fee")[:, None] * annuities,
    )
    year_ends = year_ends[:, : len(flows.year_ends(policies))]
    flows.set_in_force(rows, policies, np.take_along_axis(exits.in_force, year_ends, axis=1))
