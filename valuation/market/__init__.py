"""The market on the valuation date: a zero curve, implied volatilities and correlations."""

from valuation.market.curve import ZeroCurve
from valuation.market.market import Bump, Market
from valuation.market.short_rate import ShortRate
from valuation.market.volatility import VolatilityCurve

__all__ = ["Bump", "Market", "ShortRate", "VolatilityCurve", "ZeroCurve"]
