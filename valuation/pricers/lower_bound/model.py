"""The conditional lower bound as a model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from valuation.assumptions import LapseBasis
from valuation.contracts import Policies, Terms
from valuation.market import Bump, Market
from valuation.numerics.arrays import Bools, Floats, Texts
from valuation.pricers.cash_flows import CashFlows
from valuation.pricers.lower_bound.cash_flows import add_cash_flows
from valuation.pricers.lower_bound.greeks import BumpedForwards, decay
from valuation.pricers.lower_bound.ladder import cost_ladder
from valuation.pricers.lower_bound.lower import Lower, lower_bounds
from valuation.pricers.lower_bound.portfolio import PutPortfolio, portfolios
from valuation.pricers.lower_bound.simulation import simulate_accounts
from valuation.pricers.lower_bound.upper import upper_bounds
from valuation.pricers.model import Model
from valuation.pricers.results import NOTHING_MORE, Estimates, Ladder, Prices, Values, Wanted

_MOVE = 0.01  # of the account: the contract's unit of gamma, and the move for up and down gamma
_MOST_PREMIUMS_A_YEAR = 52


@dataclass(frozen=True, eq=False)
class Forms:
    """Present values of the whole benefits, split both ways: account + put = guarantee + call."""

    account: Floats
    put: Floats
    guarantee: Floats
    call: Floats


class ConditionalLowerBound(Model):
    """Maturity and death guarantees on regular premiums, by Bekker's conditional lower bound."""

    kind: Literal["conditional_lower_bound"] = "conditional_lower_bound"

    benefits_priced = ("maturity", "death")
    terms_priced = (
        "base_fee",
        "rider_fee",
        "roll_up",
        "roll_up_stop_age",
        "roll_up_years",
        "premium_credit",
        "allocation_cost",
        "bid_offer_spread",
        "risk_premium",
    )
    prices_premiums = True
    follows_paths = True

    def refusals(
        self, terms: Terms, *, has_mortality: bool, dynamic_lapse: bool | None
    ) -> list[str]:
        reasons = super().refusals(terms, has_mortality=has_mortality, dynamic_lapse=dynamic_lapse)
        if dynamic_lapse:
            reasons.append(
                f"the {self.kind} model cannot price lapse that depends on moneyness: name a "
                "lapse basis without multipliers, or the lognormal model"
            )
        return reasons

    def rejections(self, policies: Policies) -> Iterator[tuple[Bools, str]]:
        yield from super().rejections(policies)
        frequency = policies.premium_frequency
        yield (
            (policies.premium > 0) & ((frequency % 1 != 0) | (frequency > _MOST_PREMIUMS_A_YEAR)),
            f"premium_frequency: must be a whole number from 1 to {_MOST_PREMIUMS_A_YEAR}",
        )

    def methods(self, policies: Policies, market: Market, wanted: Wanted = NOTHING_MORE) -> Texts:
        return np.full(len(policies), self.kind, dtype=object)

    def value(self, policies: Policies, market: Market) -> Values:
        columns = np.empty((3, len(policies)))
        for rows, part, portfolio in portfolios(policies, market):
            lower = lower_bounds(portfolio.puts, _positive_account(part, portfolio))
            columns[:, rows] = _cost_fees_and_upper(part, portfolio, lower)
        cost, fees, upper = columns
        return Values(cost, fees, {"upper_bound": upper})

    def price(
        self,
        policies: Policies,
        market: Market,
        bumps: Sequence[Bump],
        wanted: Wanted = NOTHING_MORE,
    ) -> Prices:
        forwards = BumpedForwards(market, bumps)
        flows = CashFlows(len(policies), wanted, market.curve.discount)
        columns, changes = np.empty((8, len(policies))), np.empty((len(policies), len(bumps)))
        for rows, part, portfolio in portfolios(policies, market):
            lower = lower_bounds(portfolio.puts, _positive_account(part, portfolio), by_market=True)
            cost, fees, upper = _cost_fees_and_upper(part, portfolio, lower)
            slope = part.account * (lower.by_account[:, 1] - portfolio.fees[:, 0])
            curvature = part.account**2 * lower.by_account[:, 2]
            ageing = decay(part, market, portfolio, lower, cost - fees, slope)
            up, down = (_one_sided_gamma(part, portfolio, lower, move) for move in (_MOVE, -_MOVE))
            columns[:, rows] = cost, fees, upper, up, down, slope, curvature, ageing
            changes[rows] = forwards.changes(part, portfolio, lower)
            if flows.is_wanted:
                add_cash_flows(flows, rows, part, portfolio, lower.values)
        cost, fees, upper, up, down, slope, curvature, ageing = columns
        values = Values(cost, fees, {"upper_bound": upper, "gamma_up": up, "gamma_down": down})
        return flows.added_to(Prices(values, slope, curvature, ageing, changes))

    def ladder(self, policies: Policies, market: Market, factors: Floats) -> Ladder:
        target, slope = np.empty(factors.shape), np.empty(factors.shape)
        for rows, part, portfolio in portfolios(policies, market) if factors.size else ():
            accounts = part.account[:, None] * factors[rows]
            positive = np.maximum(accounts, portfolio.least_account[:, None])
            cost, derivative = cost_ladder(
                portfolio.puts, positive, part.benefit_base.astype(float)
            )
            fees = accounts * portfolio.fees[:, :1]
            target[rows] = cost - fees - portfolio.premium_fees()[:, None]
            slope[rows] = accounts * derivative - fees
        return Ladder(target, slope)

    def awaiting_settlement(self, policies: Policies) -> Policies | None:
        """A put on the death base to the end of the policy year: charges stay, but earn nothing."""
        if "death" not in policies.terms.benefits:
            return None
        return replace(
            policies.with_term("rider_fee", 0.0),
            terms=policies.terms.model_copy(update={"benefits": ("maturity",)}),
            mortality=None,
            lapse=LapseBasis(),
            years_left=policies.clock.every(1.0).times(1)[:, 0],
            benefit_base=policies.death_benefit_base,
            fund_fee=policies.fund_fee + policies.schedule.account_fee,
        )

    def forms(self, policies: Policies, market: Market) -> Forms:
        """The put form, which is `guarantee_cost`, beside the call form (Bekker 3.36, 3.37)."""
        account, put, guarantee = np.empty((3, len(policies)))
        for rows, part, portfolio in portfolios(policies, market):
            puts = portfolio.puts
            put[rows] = lower_bounds(puts, _positive_account(part, portfolio)).by_account[:, 0]
            paid_in = np.take_along_axis(np.cumsum(puts.deposits, axis=1), puts.dates - 1, axis=1)
            account[rows] = np.sum(puts.weights * paid_in, axis=1)
            guarantee[rows] = np.sum(puts.weights * puts.strikes, axis=1)
        return Forms(account, put, guarantee, np.maximum(account + put - guarantee, 0.0))

    def simulate(self, policies: Policies, market: Market, *, paths: int, seed: int) -> Estimates:
        return simulate_accounts(policies, market, paths=paths, seed=seed)


def _positive_account(policies: Policies, portfolio: PutPortfolio) -> Floats:
    return np.maximum(policies.account, portfolio.least_account)


def _cost_fees_and_upper(
    policies: Policies, portfolio: PutPortfolio, lower: Lower
) -> tuple[Floats, Floats, Floats]:
    fees = policies.account * portfolio.fees[:, 0] + portfolio.premium_fees()
    upper = upper_bounds(portfolio.puts, _positive_account(policies, portfolio), lower)
    return lower.by_account[:, 0], fees, upper


def _one_sided_gamma(
    policies: Policies, portfolio: PutPortfolio, lower: Lower, move: float
) -> Floats:
    """From the change of delta over one move of the account (Bekker 4.46, 4.47)."""
    moved = lower_bounds(portfolio.puts, _positive_account(policies, portfolio) * (1 + move))
    return policies.account * (moved.by_account[:, 1] - lower.by_account[:, 1]) / move * _MOVE**2
