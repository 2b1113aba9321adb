"""The Hull-White model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from valuation.contracts import Policies
from valuation.contracts.terms import BY_SHAPE, ONE, TABLE
from valuation.market import Market, ShortRate
from valuation.numerics.arrays import Bools, Floats
from valuation.pricers.description import Description
from valuation.pricers.hedge_tables import HedgeTables
from valuation.pricers.hull_white.drivers import RateDrivers
from valuation.pricers.lognormal.model import Lognormal
from valuation.pricers.lognormal.routing import METHODS_OFFERED, RoutedModel
from valuation.pricers.lognormal.simulation import Simulation

_Correlation = Annotated[float, Field(ge=-1, le=1)]
_ROUNDING = 1e-10  # of an eigenvalue


class HullWhite(RoutedModel):
    """Lognormal accounts that earn a one-factor Hull-White short rate, fitted to the curve."""

    kind: Literal["hull_white"] = "hull_white"
    method: Literal["auto", "shared_tables", "lattice"] = Field("auto", description=METHODS_OFFERED)
    reversion: float = Field(ge=0, le=3, description="Speed of the rate's mean reversion, a year.")
    volatility: float = Field(
        ge=0, le=0.05, description="Of the short rate, absolute: 0.01 is 100 bp a root year."
    )
    correlation: Annotated[
        Annotated[_Correlation, ONE] | Annotated[dict[str, _Correlation], TABLE], BY_SHAPE
    ] = Field(0.0, description="Of the rate with every index, or by index; 0 for one left out.")

    benefits_priced = Lognormal.benefits_priced
    terms_priced = Lognormal.terms_priced
    prices_premiums = True
    prices_second_lives = True
    prices_partial_withdrawals = True
    follows_paths = True
    reserve_treatment = (
        "deltas are the lognormal model's, on today's forward curve; the paths' own rates, if they "
        "have any, stand in for the model's and set the curve on which an income is valued"
    )

    def market_refusals(self, market: Market) -> list[str]:
        named = self.correlation if isinstance(self.correlation, Mapping) else {}
        if unknown := [name for name in named if name not in market.indices]:
            known = ", ".join(market.indices) or "none"
            return [
                f"correlation.{name}: is not an index of [market.volatility], which has {known}"
                for name in unknown
            ]
        lowest = np.linalg.eigvalsh(self.short_rate(market).joint_correlation(market))[0]
        if lowest > -_ROUNDING or np.linalg.eigvalsh(market.correlation)[0] < -_ROUNDING:
            return []
        return [
            "correlation: with [market.correlation], the matrix of the indices and the rate is not "
            f"positive semi-definite (its lowest eigenvalue is {lowest:.3g}): bring the rate's "
            "correlations nearer to 0, or nearer to each other for indices that move together"
        ]

    def short_rate(self, market: Market) -> ShortRate:
        """With any shock to its volatility, floored at 0."""
        volatility = max(self.volatility + market.rate_volatility_shift, 0.0)
        return ShortRate(self.reversion, volatility, self.correlation)

    def hedge_tables(self, policies: Policies, market: Market) -> HedgeTables:
        return self._lognormal.hedge_tables(policies, market)

    def has_approximate_delta(self, policies: Policies) -> Bools:
        return self._lognormal.has_approximate_delta(policies)

    def describe(self, policy: Policies, market: Market, times: Floats) -> Description:
        if not self.short_rate(market).volatility:
            return self._lognormal.describe(policy, market, times)
        return super().describe(policy, market, times)

    def simulation(self, policies: Policies, market: Market) -> Simulation:
        plain, rate = super().simulation(policies, market), self.short_rate(market)
        return replace(plain, drivers=partial(RateDrivers, rate=rate)) if rate.volatility else plain

    @property
    def _lognormal(self) -> Lognormal:
        return Lognormal.model_construct(
            method=self.method, paths=self.paths, seed=self.seed, refinement=self.refinement
        )
