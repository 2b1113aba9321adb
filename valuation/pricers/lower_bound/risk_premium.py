"""The death guarantee bought one year at a time, out of each premium."""

from dataclasses import replace

import numpy as np

from valuation.assumptions import LapseBasis
from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Floats
from valuation.pricers.lower_bound.model import ConditionalLowerBound

_HALVINGS = 40


def yearly_risk_premium(policies: Policies, market: Market, death_rate: Floats | float) -> Floats:
    """The deduction today that pays for the coming year's death guarantee (Bekker 3.62).

    It is `death_rate`, a loaded one-year rate, times the one-year put at `death_benefit_base` on
    the account plus today's savings premium less the deduction itself. NaN where the account and
    the premium together cannot pay for it.
    """
    available = policies.account + policies.schedule.invested_premium
    one_year = replace(
        policies,
        terms=policies.terms.model_copy(update={"benefits": ("maturity",)}),
        mortality=None,
        lapse=LapseBasis(),
        years_left=np.ones(len(policies)),
        benefit_base=policies.death_benefit_base,
        premium=np.zeros(len(policies)),
    )

    def too_little(deduction: Floats) -> Floats:
        left = one_year.with_account(available - deduction)
        return death_rate * ConditionalLowerBound().value(left, market).guarantee_cost - deduction

    low, high = np.zeros(len(policies)), available
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = np.where(too_little(middle) > 0, [middle, high], [low, middle])
    return np.where(too_little(available) > 0, np.nan, (low + high) / 2)
