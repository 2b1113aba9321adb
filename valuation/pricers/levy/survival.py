"""Survival under the Gompertz force with a stochastic improvement ratio."""

import numpy as np

from valuation.numerics.arrays import Floats
from valuation.pricers.levy.parameters import Gompertz


def log_survival(law: Gompertz, age: Floats, time: Floats) -> Floats:
    """ln Q(alive `time` years on), equation 32, with the ratio at 1 today. Arguments broadcast.

    The integrated force is normal, so this is half its variance less its mean.
    """
    ageing, speed = 1 / law.dispersion, law.reversion
    force = ageing * np.exp((age - law.modal_age) * ageing)
    lag = _away_from_zero(speed - law.improvement, 1e-6)
    net = _away_from_zero(ageing - speed, 1e-4)
    start = _accrued(ageing - speed, time)
    mean = start + speed / lag * (_accrued(ageing - speed + lag, time) - start)
    carried = np.exp(net * time)
    variance = (
        carried**2 * _accrued(2 * (ageing - net), time)
        - 2 * carried * _accrued(2 * ageing - net, time)
        + _accrued(2 * ageing, time)
    ) * (law.volatility / net) ** 2
    return force * (force * variance / 2 - mean)


def _accrued(rate: float, time: Floats) -> Floats:
    """The integral of exp(rate × s) from 0 to `time`."""
    return np.expm1(rate * time) / rate if rate else time


def _away_from_zero(difference: float, least: float) -> float:
    """The closed form has removable poles where two rates are equal."""
    return difference if abs(difference) > least else least
