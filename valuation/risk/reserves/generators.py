"""Seeded monthly paths. A scenario's start does not depend on how many, or how long, are drawn."""

from collections.abc import Iterator

import numpy as np

from valuation.market import Market, ShortRate
from valuation.numerics.arrays import Floats
from valuation.risk.reserves.outer import monthly_forwards
from valuation.risk.reserves.paths import Paths
from valuation.risk.reserves.volatility import implied_volatilities

KINDS = TWO_REGIME, RISK_NEUTRAL, HULL_WHITE = "two-regime", "risk-neutral", "hull-white"

# The American Academy of Actuaries' 2005 calibration for equity, monthly: calm, then volatile.
_MEANS = np.array([0.010675, -0.013616])
_DEVIATIONS = np.array([0.034126, 0.060858])
_LEAVING = np.array([0.039219, 0.193709])
_STATIONARY = _LEAVING[::-1] / _LEAVING.sum()

_PAGE = 500  # scenarios
_SCALING_YEARS = 10.0
NO_RANDOM_RATE = ShortRate(0.0, 0.0)


def generate(
    market: Market,
    kind: str,
    *,
    scenarios: int,
    months: int,
    seed: int,
    equity: int = 0,
    rate: ShortRate = NO_RANDOM_RATE,
) -> Iterator[Paths]:
    """Pages of scenarios named 1, 2, ...

    `equity` is the index that two regimes are fitted to, and `rate` that of Hull-White paths.
    """
    factors = len(market.indices) + 2 * (kind == HULL_WHITE)
    for start in range(0, scenarios, _PAGE):
        shocks, switches = np.random.default_rng([seed, start]).spawn(2)
        normals, rates = shocks.standard_normal((months, _PAGE, factors)), None
        names = tuple(map(str, range(start + 1, min(start + _PAGE, scenarios) + 1)))
        if kind == HULL_WHITE:
            logs, rates = _hull_white(market, rate, normals)
            rates = rates.T[: len(names)].copy()
        elif kind == RISK_NEUTRAL:
            logs = _risk_neutral(market, normals)
        else:
            logs = _two_regime(market, normals, switches.random((months, _PAGE)), equity)
        yield Paths(names, np.exp(logs[:, : len(names)].transpose(1, 0, 2)), rates)


def monthly_covariance(market: Market, rate: ShortRate, months: int) -> Floats:
    """Of each month's new noise in the log indices beyond the short rate, then in x and in ∫ x.

    Shape (months, indices + 2, indices + 2). It is exact where a volatility changes in a month.
    """
    ends = np.arange(months + 1) / 12
    knots = np.union1d(ends, market.starts[market.starts < ends[-1]])
    firsts, forward = np.searchsorted(knots, ends[:-1]), market.covariance(knots[:-1])
    month_ends = ends[np.searchsorted(ends, knots[1:])]
    before, after = (rate.covariance(month_ends - at)[:, 2, :2] for at in (knots[:-1], knots[1:]))
    loadings = rate.correlations(market.indices) * np.sqrt(np.einsum("kii->ki", forward))
    own = np.add.reduceat(forward * np.diff(knots)[:, None, None], firsts)
    cross = np.add.reduceat(loadings[:, :, None] * (before - after)[:, None, :], firsts)
    rates = np.broadcast_to(rate.covariance(1 / 12)[:2, :2], (months, 2, 2))
    return np.block([[own, cross], [cross.swapaxes(1, 2), rates]])


def long_volatilities(market: Market) -> Floats:
    """Each index's ten-year implied volatility."""
    return implied_volatilities(market, _SCALING_YEARS)


def likeliest_equity(market: Market) -> int:
    """The index whose volatility is nearest, in ratio, to that of the calibration."""
    calibrated = np.sqrt(12 * _STATIONARY @ _DEVIATIONS**2)
    return int(np.abs(np.log(np.maximum(long_volatilities(market), 1e-9) / calibrated)).argmin())


def _root(covariance: Floats) -> Floats:
    """The symmetric square root, which a singular matrix has too."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def _risk_neutral(market: Market, normals: Floats) -> Floats:
    """Log returns (months, scenarios, indices), at the forward rates and forward covariances."""
    months = len(normals)
    covariance = monthly_covariance(market, NO_RANDOM_RATE, months)[:, :-2, :-2]
    means = monthly_forwards(market, months)[:, None] / 12 - np.einsum("mii->mi", covariance) / 2
    return means[:, None, :] + normals @ _root(covariance)


def _hull_white(market: Market, rate: ShortRate, normals: Floats) -> tuple[Floats, Floats]:
    """Log returns, and each month's mean short rate (months, scenarios), with no step error."""
    months = len(normals)
    covariance = monthly_covariance(market, rate, months)
    noise = normals @ _root(covariance)
    x, decay = np.zeros(noise.shape[:2]), rate.decay(1 / 12)
    for month in range(1, months):
        x[month] = decay * x[month - 1] + noise[month - 1, :, -2]
    convexity = np.diff(rate.integral_variance(np.arange(months + 1) / 12)) / 2
    means = monthly_forwards(market, months) / 12 + convexity
    interest = means[:, None] + rate.duration(1 / 12) * x + noise[:, :, -1]
    variances = np.einsum("mii->mi", covariance)[:, None, :-2]
    return interest[:, :, None] + noise[:, :, :-2] - variances / 2, 12 * interest


def _two_regime(market: Market, normals: Floats, uniforms: Floats, equity: int) -> Floats:
    """Log returns (months, scenarios, indices), starting from the regimes' long-run mix.

    Every index shares the regime. Its volatility is the equity's times the ratio of their implied
    volatilities, and it earns the forward rate plus its beta times the equity's excess return.
    """
    regimes = np.empty(uniforms.shape, dtype=np.int64)
    regimes[0] = uniforms[0] < _STATIONARY[1]
    for month in range(1, len(regimes)):
        regimes[month] = regimes[month - 1] ^ (uniforms[month] < _LEAVING[regimes[month - 1]])
    volatilities = long_volatilities(market)
    scales = volatilities / volatilities[equity]
    forwards = monthly_forwards(market, len(normals))[:, None, None] / 12
    excess = (_MEANS + _DEVIATIONS**2 / 2)[regimes][..., None] - forwards
    deviations = _DEVIATIONS[regimes][..., None] * scales
    means = forwards + market.correlation[equity] * scales * excess - deviations**2 / 2
    return means + deviations * (normals @ _root(market.correlation))
