"""The benefits by date: each column of `payment_dates` is one claim and one stretch of fees."""

import numpy as np

from valuation.contracts import Policies
from valuation.numerics.arrays import Ints
from valuation.pricers.cash_flows import CashFlows, YearEnds
from valuation.pricers.levy.benefits import Benefits
from valuation.pricers.levy.expectations import Expectations
from valuation.pricers.levy.parameters import Parameters
from valuation.pricers.levy.survival import log_survival


def add_cash_flows(
    flows: CashFlows,
    rows: Ints,
    model: Parameters,
    policies: Policies,
    benefits: Benefits,
    expected: Expectations,
) -> None:
    column, claims = rows[:, None], benefits.claims(expected)
    flows.add_claims("death", column, benefits.dates[:, :-1], claims[:, :-1])
    flows.add_claims("living", column, benefits.dates[:, -1:], claims[:, -1:])

    times = np.pad(benefits.cutoffs[:, :-1], ((0, 0), (1, 0)))
    years, charge = YearEnds(times), np.maximum(policies.schedule.charge[:, None], 1e-100)
    staying = (benefits.unsettled * expected.staying[0])[:, :-1]
    left = policies.account[:, None] * staying * np.exp(-charge * times[:, :-1]) / charge
    falls, fallen = charge * np.diff(times), charge * years.into_step
    when, annuities = years.stream(
        -left * np.expm1(-falls), falls, -years.at(left) * np.expm1(-fallen), fallen
    )
    rider, base = policies.schedule.account_fee[:, None], policies.term("base_fee")[:, None]
    flows.add_fees(column, when, rider * annuities, base * annuities)
    alive = np.exp(log_survival(model.mortality, policies.age[:, None], years.ends))
    flows.set_in_force(rows, policies, alive * years.at(expected.persisting))
