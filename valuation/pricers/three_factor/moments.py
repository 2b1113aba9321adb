"""Means and covariances of the factors and their integrals, tabulated once a parameter set.

The state is (r, μ, l, ∫r, ∫(μ + l)), and dS = (drift S + constant) dt + noise. Its transition and
covariance solve linear equations, so one matrix exponential gives them at every time, with no poles
where reversion speeds are equal or zero.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import exprel

from valuation.market import ZeroCurve
from valuation.numerics.arrays import Floats
from valuation.pricers.three_factor.parameters import Factors, LapseFactor, MortalityFactor

RATE, FORCE, LAPSE, INTEREST, EXITS = range(5)  # the last two are ∫r and ∫(μ + l)
FACTORS = slice(0, 3)
MAX_YEARS = 120
_STEP = 1 / 64
_SERIES_TERMS = 24


class Table:
    """An array-valued function of time: cubics through its values and slopes on an even grid."""

    def __init__(self, samples: Floats) -> None:
        """`samples` has shape (2, grid, ...): the values, then their derivatives a year."""
        values, slopes = samples[0], samples[1] * _STEP
        rise, left, right = np.diff(values, axis=0), slopes[:-1], slopes[1:]
        cubic = (left + right - 2 * rise, 3 * rise - 2 * left - right, left, values[:-1])
        self._coefficients = [np.ascontiguousarray(each) for each in cubic]

    def __call__(self, time: Floats) -> Floats:
        """Shape (times, ...)."""
        cell = (time / _STEP).astype(np.int64)
        result = self._coefficients[0].take(cell, axis=0)
        fraction = (time / _STEP - cell).reshape((-1,) + (1,) * (result.ndim - 1))
        for coefficient in self._coefficients[1:]:
            result *= fraction
            result += coefficient.take(cell, axis=0)
        return result


@dataclass(frozen=True, eq=False)
class Moments:
    """Functions of years from now, before the curve of `InterestFactor.curve` is added."""

    transition: Table  # (5, 3): response of the state to each factor that long before
    exit_loading: Table  # (3,): the EXITS row of `transition`
    covariance: Table  # (5, 5), from a known start
    mean_interest: Table  # E[∫r]
    log_in_force: Table  # ln E[exp(-∫(μ + l))] where the force of mortality starts at 0
    mortality_loading: Table  # response of ∫μ to the initial force


@lru_cache(maxsize=4)
def moments_of(factors: Factors) -> Moments:
    transition, covariance, lagged_convexity = _solve(factors)
    rates, lapse = factors.interest, factors.lapse
    grid = np.arange(transition.shape[1]) * _STEP
    time = np.stack([grid, np.ones_like(grid)])

    level = rates.level or 0.0
    target = lapse.level + lapse.rate_sensitivity * level
    gap = np.array([(rates.initial or 0.0) - level, 0.0, lapse.initial - target])
    interest = level * time + transition[:, :, INTEREST, FACTORS] @ gap
    exits = target * time + transition[:, :, EXITS, FACTORS] @ gap
    if rates.initial is None:
        # E[exp(-∫r)] is the curve's discount factor when the mean carries half the variance.
        interest += covariance[:, :, INTEREST, INTEREST] / 2
        exits += lagged_convexity
    return Moments(
        transition=Table(transition[..., FACTORS]),
        exit_loading=Table(transition[:, :, EXITS, FACTORS]),
        covariance=Table(covariance),
        mean_interest=Table(interest),
        log_in_force=Table(covariance[:, :, EXITS, EXITS] / 2 - exits),
        mortality_loading=Table(transition[:, :, EXITS, FORCE]),
    )


def lapses_from(curve: ZeroCurve, lapse: LapseFactor, time: Floats) -> Floats:
    """The rise in ∫l when the curve's forwards f are added to the short rate.

    It is p ∫ (1 - exp(-h (t - s))) f(s) ds over s from 0 to t, from equation 2.4.
    """
    forwards, speed = curve.forwards, lapse.reversion
    if not (lapse.rate_sensitivity and forwards.values.any()):
        return np.zeros_like(time)
    pending = np.zeros(len(forwards.starts))  # ∫ exp(-h (t - s)) f(s) ds, at each start
    for piece, length in enumerate(np.diff(forwards.starts)):
        inflow = forwards.values[piece] - speed * pending[piece]
        pending[piece + 1] = pending[piece] + inflow * length * exprel(-speed * length)
    pieces = forwards.piece(time)
    since = time - forwards.starts[pieces]
    inflows = (forwards.values - speed * pending)[pieces]
    recent = since * (forwards.values[pieces] - inflows * exprel(-speed * since))
    return lapse.rate_sensitivity * ((forwards.totals - pending)[pieces] + recent)


def log_survival(mortality: MortalityFactor, force: Floats, time: Floats) -> Floats:
    """ln E[exp(-∫μ)] from the initial `force`. It turns up once the variance outgrows the mean."""
    exponent = mortality.growth * time
    # Var(∫μ) / (ξ² t³), whose formula cancels to nothing at small growth.
    large = np.maximum(exponent, 1e-3)
    shape = (exprel(2 * large) - 2 * exprel(large) + 1) / large**2
    return mortality.volatility**2 * time**3 * shape / 2 - force * time * exprel(exponent)


def _solve(factors: Factors) -> tuple[Floats, Floats, Floats]:
    """Transition Φ, covariance V and ψ, the ∫l that follows from adding Var(∫r) / 2 to ∫r.

    Φ' = DΦ, V' = DV + VDᵀ + Q and ψ' = h (p Var(∫r) / 2 - ψ), stacked with a constant 1 into one
    linear system. Each result has shape (2, grid, ...), as `Table` takes it.
    """
    drift, noise = _dynamics(factors)
    identity = np.eye(5)
    transition, covariance, lag, one = slice(0, 25), slice(25, 50), 50, 51
    system = np.zeros((52, 52))
    system[transition, transition] = np.kron(drift, identity)
    system[covariance, covariance] = np.kron(drift, identity) + np.kron(identity, drift)
    system[covariance, one] = noise.ravel()
    system[lag, lag] = drift[LAPSE, LAPSE]
    system[lag, covariance].reshape(5, 5)[INTEREST, INTEREST] = drift[LAPSE, RATE] / 2

    values = np.zeros((1, 52))
    values[0, transition], values[0, one] = identity.ravel(), 1.0
    jump, points = _exponential(system * _STEP), round(MAX_YEARS / _STEP) + 2
    while len(values) < points:
        values, jump = np.concatenate([values, values @ jump.T]), jump @ jump
    samples = np.stack([values[:points], values[:points] @ system.T])
    shape = (2, points, 5, 5)
    return (
        samples[..., transition].reshape(shape),
        samples[..., covariance].reshape(shape),
        samples[..., lag],
    )


def _dynamics(factors: Factors) -> tuple[Floats, Floats]:
    """The drift matrix D, and the covariance a year Q of the noise (equations 2.1 to 2.4)."""
    interest, mortality, lapse = factors.interest, factors.mortality, factors.lapse
    drift, noise = np.zeros((5, 5)), np.zeros((5, 5))
    drift[RATE, RATE] = -interest.reversion
    drift[FORCE, FORCE] = mortality.growth
    drift[LAPSE, LAPSE] = -lapse.reversion
    drift[LAPSE, RATE] = lapse.reversion * lapse.rate_sensitivity
    drift[INTEREST, RATE] = drift[EXITS, FORCE] = drift[EXITS, LAPSE] = 1.0
    volatility = np.array([interest.volatility, mortality.volatility, lapse.volatility])
    noise[FACTORS, FACTORS] = np.outer(volatility, volatility) * factors.correlation.matrix
    return drift, noise


def _exponential(small: Floats) -> Floats:
    """By its series, which keeps zeros exact: mortality's growth would magnify any rounding."""
    identity = total = np.eye(len(small))
    for power in range(_SERIES_TERMS, 0, -1):
        total = identity + small @ total / power
    return total
