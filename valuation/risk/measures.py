"""The measures that every model reports, in a desk's units, and their split into buckets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from valuation.contracts import Policies
from valuation.contracts.dates import DAYS_IN_YEAR
from valuation.errors import RunError
from valuation.market import Bump, Market, ZeroCurve
from valuation.numerics.arrays import Floats, Texts
from valuation.pricers.model import Model
from valuation.pricers.results import OPTIONAL_MEASURES, Wanted
from valuation.risk.cash_flows import years_of
from valuation.risk.drift import bucket_shares, price_with_drift
from valuation.risk.funds import Funds
from valuation.risk.risk_benefit import PRICED, RiskBenefitBasis

VALUES = ("guarantee_cost", "fee_value", "hedge_target")
GREEKS = ("delta", "gamma", "vega", "rho", "theta")
MEASURES = (*VALUES, *GREEKS)

INDEX_MOVE = 0.01
VOLATILITY_POINT = 0.01
BASIS_POINT = 0.0001

# The bucket of a delta or vega that belongs to no index.
ACCOUNT_BUCKET = "account"


def key_rate_bumps(curve: ZeroCurve, key_rates: Sequence[float]) -> list[Bump]:
    """A tent of one basis point on each of the rising key tenors; together, a parallel bump."""
    tenors = np.union1d(curve.tenors, key_rates)
    return [
        Bump(rates=ZeroCurve(tenors, BASIS_POINT * np.interp(tenors, key_rates, peak)))
        for peak in np.eye(len(key_rates))
    ]


@dataclass(frozen=True, eq=False)
class Figures:
    """Views of the columns of `Measurer.figures`, by name."""

    measures: dict[str, Floats]
    optional: dict[str, Floats]  # NaN where a policy has no such figure
    buckets: dict[tuple[str, str], Floats]  # by (greek, bucket)
    risk_benefit: dict[str, Floats]  # PRICED, for a count of one; empty unless it is asked for


@dataclass(frozen=True, eq=False)
class Measurer:
    """Prices policies on one market. `key_rates` turn on rho by tenor and vega by index."""

    market: Market
    key_rates: tuple[float, ...] = ()
    cash_flows: bool = False
    risk_benefit: RiskBenefitBasis | None = None
    funds: Funds | None = None  # where their mix drifts

    @cached_property
    def _keys(self) -> list[float]:
        return sorted(set(self.key_rates))

    @cached_property
    def _bumps(self) -> tuple[Bump, ...]:
        """Vega, rho, rho by tenor, and then vega by index."""
        parallel = (Bump(volatility=VOLATILITY_POINT), Bump(rates=ZeroCurve.of(BASIS_POINT)))
        if not self._keys:
            return parallel
        by_index = (Bump(volatility=VOLATILITY_POINT * e) for e in np.eye(len(self.market.indices)))
        return (*parallel, *key_rate_bumps(self.market.curve, self._keys), *by_index)

    @property
    def delta_buckets(self) -> tuple[str, ...]:
        return (*self.market.indices, ACCOUNT_BUCKET)

    def _buckets(self, model: Model) -> list[tuple[str, str]]:
        buckets = [("delta", name) for name in self.delta_buckets]
        if self._keys:
            buckets += [("rho", f"{tenor:g}") for tenor in self._keys]
            indices = self.market.indices if model.uses_indices else (ACCOUNT_BUCKET,)
            buckets += [("vega", name) for name in indices]
        return buckets

    def width(self, model: Model) -> int:
        more = len(PRICED) if self.risk_benefit else 0
        return len(OPTIONAL_MEASURES) + len(MEASURES) + more + len(self._buckets(model))

    def wanted(self, policies: Policies) -> Wanted:
        spread = self.risk_benefit.spread if self.risk_benefit else None
        return Wanted(years_of(policies) if self.cash_flows else 0, spread)

    def methods(self, model: Model, policies: Policies) -> Texts:
        return model.methods(policies, self.market, self.wanted(policies))

    def figures(self, model: Model, policies: Policies, counts: Floats) -> Floats:
        """Money for `counts` of each policy, from one pricing call; shape (policies, width).

        The optional measures come first, and only they may be NaN.
        """
        return self.figures_and_flows(model, policies, counts)[0]

    def figures_and_flows(
        self, model: Model, policies: Policies, counts: Floats, fund_shares: Floats | None = None
    ) -> tuple[Floats, Floats | None]:
        """`figures`, and `Prices.by_year` if cash flows are asked for.

        The mix can drift only where `fund_shares` (policies, funds) are given.
        """
        bumps = self._bumps if model.uses_indices else self._bumps[: 2 + len(self._keys)]
        prices, by_drift = price_with_drift(
            model, policies, self.market, bumps, self.wanted(policies), self.funds, fund_shares
        )
        if (self.cash_flows and prices.by_year is None) or (
            self.risk_benefit and prices.at_spread is None
        ):
            raise RunError(f"the {model.kind} model gave no cash flows, though the run needs them")
        values, delta = prices.values, prices.slope * INDEX_MOVE
        vega, rho, *bucketed = prices.bumps.T
        if self._keys and not model.uses_indices:
            bucketed.append(vega)
        absent = np.full(len(policies), np.nan)
        columns = [
            *(values.optional.get(name, absent) for name in OPTIONAL_MEASURES),
            values.guarantee_cost,
            values.fee_value,
            values.hedge_target,
            delta,
            prices.curvature * INDEX_MOVE**2,
            vega,
            rho,
            prices.decay / DAYS_IN_YEAR,
            *(bucket_shares(policies) * delta + by_drift * INDEX_MOVE),
            *bucketed,
        ]
        figures = np.array(columns) * counts
        if self.risk_benefit and prices.at_spread is not None:
            more = self.risk_benefit.priced(policies, self.market.curve, prices.at_spread)
            figures = np.vstack([figures, more])
        return figures.T, prices.by_year

    def named(self, model: Model, figures: Floats) -> Figures:
        columns = iter(figures.T)
        optional = {name: next(columns) for name in OPTIONAL_MEASURES}
        measures = {name: next(columns) for name in MEASURES}
        buckets = {bucket: next(columns) for bucket in self._buckets(model)}
        return Figures(measures, optional, buckets, dict(zip(PRICED, columns, strict=False)))
