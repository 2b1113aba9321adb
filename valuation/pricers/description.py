"""What a model can say about how it prices one policy."""

from dataclasses import dataclass

import numpy as np

from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Description:
    """Arrays hold a chance for each of the times that were asked for."""

    cohort: str  # what the policy shares with others
    volatility: float  # of the account's log return, a year, to the contract's end
    alive: Floats
    in_force: Floats  # alive and not lapsed; NaN where there is no one such figure
    decrements: str  # where those two come from

    @classmethod
    def from_tables(cls, policy: Policies, market: Market, times: Floats) -> "Description":
        """For a model that takes the market's volatilities and the product's own decrements."""
        variance = market.total_variance(policy.weights, policy.years_left[:, None]).item()
        alive = policy.lives.survival(times[None])[0]
        decrements = "the product's mortality table and lapse basis, where it names them"
        multiplier = policy.lapse.multiplier(lapse_moneyness(policy)).item()
        if policy.terms.withdraws and not policy.account.item():
            multiplier = 0.0
            decrements += "; nobody lapses, as the account is empty"
        elif policy.lapse.is_dynamic:
            decrements += (
                f"; lapse is shown at today's multiplier of {multiplier:g}, "
                "but is priced as it follows the account"
            )
        if policy.lapse.partial_withdrawals:
            decrements += "; partial withdrawals cut the amounts, and not these chances"
        return cls(
            cohort="none: the policy is priced on its own dates, charges and fund mix",
            volatility=float(np.sqrt(variance / policy.years_left.item())),
            alive=alive,
            in_force=alive * _staying(policy, multiplier, times),
            decrements=decrements,
        )


def _staying(policy: Policies, multiplier: float, times: Floats) -> Floats:
    """The chance of not lapsing, as a mean over the ages at which withdrawals may start."""
    copies, _, shares = policy.by_start_age()
    force = policy.lapse.base_force.after(policy.duration.item())
    before = force.integral(np.minimum(times, copies.schedule.withdrawals_from[:, None]))
    lapses = before + policy.lapse.while_withdrawing * (force.integral(times) - before)
    return shares @ np.exp(-multiplier * lapses)


def kept_from_lapse(policies: Policies, years: float) -> Floats:
    """The share of each policy that lapses and partial withdrawals leave, at today's moneyness."""
    copies, owners, shares = policies.by_start_age()
    basis, start = policies.lapse, np.clip(copies.schedule.withdrawals_from, 0.0, years)
    now, then, end = (basis.base_force.integral(copies.duration + t) for t in (0.0, start, years))
    base = (
        copies.withdrawal_balance if "withdrawal" in copies.terms.benefits else copies.benefit_base
    )
    force = then - now + basis.while_withdrawing * (end - then)
    force = force * basis.multiplier(copies.account / np.maximum(base, 1e-100))
    force = (force + basis.partial_force * start) * (
        (copies.account > 0) | (not copies.terms.withdraws)
    )
    return np.bincount(owners, shares * np.exp(-force), len(policies)).astype(float)


def lapse_moneyness(policy: Policies) -> float:
    """The account over the benefit base, or under term withdrawals over the balance."""
    term = "withdrawal" in policy.terms.benefits
    base = (policy.withdrawal_balance if term else policy.benefit_base).item()
    return float(policy.account.item() / base) if base else np.inf
