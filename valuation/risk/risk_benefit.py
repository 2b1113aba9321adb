"""The market risk benefit (ASC 944-40) by the attributed-fee method."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from valuation.contracts import Policies
from valuation.market import ZeroCurve
from valuation.numerics.arrays import Floats
from valuation.pricers.results import AT_SPREAD
from valuation.risk.book import Batch
from valuation.risk.totals import Groups

# What pricing gives for each policy, and what is stored for each.
PRICED = ("claims_at_spread", "fees_at_spread", "net_amount_at_risk")
BY_POLICY = ("attributed_share", "market_risk_benefit", "net_amount_at_risk")


@dataclass(frozen=True, eq=False)
class RiskBenefitBasis:
    spread: ZeroCurve  # the insurer's own credit spread
    base_fees: bool = False  # whether they can be attributed, beside rider fees
    shares_from: str | None = None  # the id of a run whose shares fill the empty cells

    def claims_and_fees(self, at_spread: Floats) -> tuple[Floats, Floats]:
        """The claims, and the fees that can be attributed, from `Prices.at_spread`."""
        values = dict(zip(AT_SPREAD, at_spread.T, strict=True))
        return values["claims"], values["fees"] + values["base_fees"] * self.base_fees

    def priced(self, policies: Policies, curve: ZeroCurve, at_spread: Floats) -> list[Floats]:
        """In the order of PRICED."""
        from valuation.contracts.at_risk import net_amount_at_risk  # readers need no compiler

        return [*self.claims_and_fees(at_spread), net_amount_at_risk(policies, curve)]


def risk_benefits(batch: Batch, priced: Mapping[str, Floats]) -> dict[str, Floats]:
    """Each policy's figures, from those of PRICED for a count of one. Amounts include the count.

    `fees_at_spread` are all that can be attributed. A positive benefit is a liability.
    """
    claims, fees = np.maximum(priced["claims_at_spread"], 0.0), priced["fees_at_spread"]
    locked = np.full(len(claims), np.nan) if batch.shares is None else batch.shares
    new = np.isnan(locked)
    today = np.divide(claims, fees, out=1.0 * (claims > 0), where=fees > claims)
    # A new share leaves exactly 0 where it can, so that rounding makes no asset or liability.
    balance = np.where(new, np.maximum(claims - fees, 0.0), claims - locked * fees)
    return {
        "attributed_share": np.where(new, today, locked),
        "share_set_today": 1.0 * new,
        "claims_at_spread": claims * batch.counts,
        "fees_at_spread": fees * batch.counts,
        "market_risk_benefit": balance * batch.counts,
        "net_amount_at_risk": priced["net_amount_at_risk"] * batch.counts,
    }


def risk_benefit_rows(batch: Batch, groups: Groups, figures: Mapping[str, Floats]) -> pa.Table:
    """Sums by segment. No policy's asset is set against another's liability."""
    balance, account = figures["market_risk_benefit"], batch.policies.account * batch.counts
    sums = {
        "account_value": account,
        "claims": figures["claims_at_spread"],
        "attributed_fees": figures["attributed_share"] * figures["fees_at_spread"],
        "assets": np.maximum(-balance, 0.0),
        "liabilities": np.maximum(balance, 0.0),
        "market_risk_benefit": balance,
        "net_amount_at_risk": figures["net_amount_at_risk"],
        "age_times_account": batch.policies.clock.age * account,
    }
    new = groups.take(figures["share_set_today"] > 0).sizes
    rows = groups.totals("segments", sums).append_column("shares_set_today", pa.array(new))
    return rows.filter(groups.sizes > 0)
