"""The benefits by date: each column of `payment_dates` is one claim and one stretch of fees."""

import numpy as np

from valuation.contracts import Policies
from valuation.contracts.dates import SAME_DATE
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.cash_flows import CashFlows, cut_at_year_ends, mean_time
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

    def by_piece(by_column: Floats, pieces: Ints) -> Floats:
        return np.take_along_axis(by_column, pieces, axis=1)

    cuts, columns, _ = cut_at_year_ends(np.pad(benefits.cutoffs[:, :-1], ((0, 0), (1, 0))))
    charge = np.maximum(policies.schedule.charge[:, None], 1e-100)
    start, length = cuts[:, :-1], np.diff(cuts, axis=1)
    annuities = -np.diff(np.expm1(-charge * cuts), axis=1) / charge * policies.account[:, None]
    annuities *= by_piece(benefits.unsettled * expected.staying[0], columns)
    flows.add_fees(
        column,
        mean_time(start, length, charge * length),
        rider=policies.schedule.account_fee[:, None] * annuities,
        base=policies.term("base_fee")[:, None] * annuities,
    )

    if len(ends := flows.year_ends(policies)):
        # The first column that is still to come has seen every surrender so far, and no other.
        passed = np.sum(benefits.cutoffs[:, None, :-2] < ends[:, None] + SAME_DATE, axis=2)
        times = np.minimum(ends, policies.years_left[:, None])
        alive = np.exp(log_survival(model.mortality, policies.age[:, None], times))
        flows.set_in_force(rows, policies, alive * by_piece(expected.persisting, passed))
