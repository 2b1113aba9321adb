"""Policies and their hedge targets on later dates, for hedging along real-world paths."""

from dataclasses import dataclass, replace

import numpy as np

from valuation.assumptions import LapseBasis
from valuation.contracts import Policies
from valuation.contracts.dates import SAME_DATE, years_to_next
from valuation.market import Market
from valuation.numerics.arrays import Bools, Floats
from valuation.pricers.lower_bound.model import ConditionalLowerBound
from valuation.pricers.lower_bound.schedule import roll_up_growth, step_dates
from valuation.pricers.results import Ladder


@dataclass(frozen=True, eq=False)
class MonthlyTargets:
    """Money at the end of each month, from month 0 (today); shapes (policies, months, sizes).

    `in_force` is for one policy still in force. `awaiting` is for one death earlier in the policy
    year, whose claim is still to be settled at its end. Both are 0 from maturity.
    """

    in_force: Ladder
    awaiting: Ladder


def monthly_targets(policies: Policies, market: Market, accounts: Floats) -> MonthlyTargets:
    """Hedge targets at `accounts` (policies, months, sizes), each after that date's premium.

    Premiums have been paid as scheduled, and today's forward rates and variances have come true.
    """
    targets = MonthlyTargets(*(Ladder(*np.zeros((2, *accounts.shape))) for _ in range(2)))
    for month in range(accounts.shape[1]):
        rows = np.flatnonzero(policies.years_left > month / 12 + SAME_DATE)
        later = advanced(policies.take(rows), month / 12).with_account(np.ones(len(rows)))
        rolled = market.rolled(month / 12)
        states = [(later, targets.in_force)]
        if "death" in policies.terms.benefits:
            states.append((_awaiting_settlement(later), targets.awaiting))
        for state, ladders in states:
            ladder = ConditionalLowerBound().ladder(state, rolled, accounts[rows, month])
            ladders.hedge_target[rows, month] = ladder.hedge_target
            ladders.slope[rows, month] = ladder.slope
    return targets


def premiums_paid(policies: Policies, years: float) -> tuple[Floats, Bools]:
    """The dates of premiums after today, up to and including `years`, and which are paid.

    Both have shape (policies, k). Each adds `savings_premium` to the account.
    """
    most = int(years * np.max(policies.premium_frequency[policies.premium > 0], initial=0)) + 1
    times = step_dates(policies, most)[:, 1:]
    due = (times <= years + SAME_DATE) & (times < policies.years_left[:, None])
    return times, due & (policies.premium[:, None] > 0)


def advanced(policies: Policies, years: float) -> Policies:
    """The policies `years` later, in force, with bases rolled up and credited with premiums."""
    times, paid = premiums_paid(policies, years)
    growth = roll_up_growth(policies, np.full((len(policies), 1), years))
    units = np.cumsum(paid * growth / roll_up_growth(policies, times), axis=1)[:, -1]
    credited = policies.term("premium_credit") * policies.premium * units
    later = policies.aged(years)
    return replace(
        later,
        benefit_base=later.benefit_base + credited,
        death_benefit_base=later.death_benefit_base + credited,
    )


def _awaiting_settlement(policies: Policies) -> Policies:
    """A put on the death base to the end of the policy year: the charges stay, but earn nothing."""
    return replace(
        policies.with_term("rider_fee", 0.0),
        terms=policies.terms.model_copy(update={"benefits": ("maturity",)}),
        mortality=None,
        lapse=LapseBasis(),
        years_left=np.minimum(policies.years_left, years_to_next(policies.duration)),
        benefit_base=policies.death_benefit_base,
        fund_fee=policies.fund_fee + policies.term("rider_fee"),
    )
