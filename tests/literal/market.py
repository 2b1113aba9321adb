"""The curve, the account's variance and the short rate, between given times."""

import numpy as np


def _by_tenor(quote):
    if not isinstance(quote, dict):
        return np.array([1.0]), np.array([float(quote)])
    tenors, values = zip(*sorted((_years(key), value) for key, value in quote.items()), strict=True)
    return np.array(tenors), np.array(values, dtype=float)


def _years(tenor):
    text = str(tenor).upper()
    return float(text[:-1]) / 12 if text.endswith("M") else float(text.removesuffix("Y"))


def _accumulated(tenors, totals, times):
    """Linear through 0 and the totals, with the last slope continued."""
    tenors, totals = np.append(0, tenors), np.append(0, totals)
    slope = (totals[-1] - totals[-2]) / (tenors[-1] - tenors[-2])
    return np.interp(times, tenors, totals) + slope * np.maximum(times - tenors[-1], 0)


def integrated_rate(quote, times, bump=0.0):
    """Minus the log of the discount factor, for zero rates given as one number or by tenor."""
    tenors, rates = _by_tenor(quote)
    return _accumulated(tenors, (rates + bump) * tenors, times)


def tenors_of(market):
    quotes = [market["zero_rates"], *market["volatility"].values()]
    return [tenor for quote in quotes for tenor in _by_tenor(quote)[0]]


def account_variance(market, weights, rate_correlation, times, bump=0.0):
    """For each step: the variance of the account's own return, and its correlation with rates."""
    deviation = {}
    for index, weight in weights.items():
        tenors, implied = _by_tenor(market["volatility"][index])
        implied = implied + bump
        variance = np.diff(_accumulated(tenors, implied**2 * tenors, times))
        if variance.min(initial=0) < -1e-12:
            raise ValueError(f"{index} has a negative forward variance")
        # The sign keeps a central bump central at a volatility of 0.
        deviation[index] = weight * np.sign(implied[0]) * np.sqrt(np.maximum(variance, 0))

    def correlation(i, j):
        pairs = market.get("correlation", {})
        return 1.0 if i == j else pairs.get(i, {}).get(j, pairs.get(j, {}).get(i, 0.0))

    def with_rate(i):
        given = rate_correlation
        return given.get(i, 0.0) if isinstance(given, dict) else given

    variance = sum(
        correlation(i, j) * deviation[i] * deviation[j] for i in weights for j in weights
    )
    variance = np.maximum(variance, 0)
    covariance = sum(with_rate(i) * deviation[i] for i in weights)
    return variance, np.clip(covariance / np.sqrt(np.maximum(variance, 1e-300)), -1, 1)


class HullWhite:
    """The short rate is x plus what fits the curve, where dx = -a x dt + σ dW and x(0) = 0."""

    def __init__(self, model):
        self.reversion = model.get("reversion", 0.0)
        self.volatility = model.get("volatility", 0.0)
        self.correlation = model.get("correlation", 0.0)

    def loading(self, years):
        """B(t): what a unit of x today adds to the integral of x over the next t years."""
        a = self.reversion
        return -np.expm1(-a * years) / a if a else years

    def variance(self, years):
        """V(t) = σ² ∫ B², the variance of that integral. Quadrature has no pole at a = 0."""
        nodes, weights = np.polynomial.legendre.leggauss(48)
        years = np.asarray(years, dtype=float)
        squares = self.loading(years[..., None] * (nodes + 1) / 2) ** 2
        return self.volatility**2 * years * (squares @ weights) / 2

    def convexity(self, time, years):
        """P(t, t + n) is the forward price times exp(this - B(n) x(t))."""
        return (self.variance(years) - self.variance(time + years) + self.variance(time)) / 2
