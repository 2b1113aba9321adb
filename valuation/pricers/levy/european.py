"""Puts that are paid before anyone can surrender, however soon that is.

Over a few days an NIG's transform hardly decays. Bending Lewis's (2001) line of integration into
a hyperbola, w = ½ + i sinh(s ± iπ/8) / 2, makes a few dozen even steps in s enough at any term
(the sinh-acceleration of Boyarchenko and Levendorskii, 2019).
"""

import cmath
from math import pi

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from valuation.numerics.arrays import Floats, Ints
from valuation.numerics.compiled import kernel
from valuation.pricers.levy.cumulants import Numbers, cumulant, equity_cumulant, log_moment
from valuation.pricers.levy.expectations import Channels, Expectations
from valuation.pricers.levy.parameters import SAME_ANNIVERSARY, Parameters

_STEP = 0.17
_PATH = _STEP * (np.arange(110) + 0.5) + 1j * pi / 8 * np.array([[1], [-1]])
_EXPONENTS = 0.5 + 0.5j * np.sinh(_PATH)  # (sides, nodes): bending left, then right
_WEIGHTS = 0.5 * np.cosh(_PATH) * _STEP / (pi * _EXPONENTS * (1 - _EXPONENTS))
_FAR = 25.0  # in log moneyness: beyond it a put is worth its limit


class European:
    """For dates up to two surrender intervals ahead."""

    def __init__(self, model: Parameters, scales: Floats) -> None:
        latest = 2 * model.surrender_interval + SAME_ANNIVERSARY
        times = latest * (chebyshev.chebpts1(6) + 1) / 2
        w, scale = _EXPONENTS[..., None], scales[0]
        mean = log_moment(model, w, scale, 0.0, times) / times
        self._series = mean @ np.linalg.inv(polynomial.polyvander(times, len(times) - 1)).T
        equity = equity_cumulant(model, w, scales)
        self._by_scale = (equity[..., -1] - equity[..., 0]) / ((scales[-1] - scale) or 1.0)
        # Until the law is near normal, the tail of the transform turns about the jumps' drift.
        self._drift = float(cumulant(model.equity_driver, scale))
        self._normal_after = 10 / (model.equity_driver.delta * model.equity_driver.gamma)

    def read(self, dates: Floats, moneyness: Floats, channels: Channels) -> Expectations:
        """Both have shape (policies, columns). A date of 0 is skipped."""
        turning = np.where(dates < self._normal_after, self._drift * dates, 0.0)
        sides = (moneyness < turning).astype(np.int64)
        put = np.zeros((Channels.ALL, *dates.shape))
        arguments = (dates.ravel(), moneyness.ravel(), sides.ravel(), self._series, self._by_scale)
        _puts(*arguments, _EXPONENTS, _WEIGHTS, put.reshape(len(put), -1))
        staying = np.zeros((channels, *dates.shape))
        staying[0] = 1.0
        return Expectations(put[:channels], staying, put[1], staying[0])


@kernel
def _puts(
    dates: Floats,
    moneyness: Floats,
    sides: Ints,
    series: Numbers,
    by_scale: Numbers,
    exponents: Numbers,
    weights: Numbers,
    put: Floats,
) -> None:
    """`series` (sides, nodes, powers) is the cumulant's mean up to a date, as a polynomial."""
    for each in range(len(dates)):
        time, k, side = dates[each], moneyness[each], sides[each]
        if time == 0 or k > _FAR:
            continue
        put[0, each] = 1.0
        if k < -_FAR:
            continue
        for node in range(exponents.shape[1]):
            mean, latest = 0j, 0j
            for power in range(series.shape[2] - 1, -1, -1):
                mean = mean * time + series[side, node, power]
                latest = latest * time + series[side, node, power] * (power + 1)
            w = exponents[side, node]
            exponent = w * k + mean * time
            if exponent.real < min(k, 0.0) - 18:
                break
            term = cmath.exp(exponent) * weights[side, node]
            put[0, each] -= term.real
            put[1, each] -= (term * w).real
            put[2, each] -= (term * w * w).real
            put[3, each] -= (term * latest).real
            put[4, each] -= (term * by_scale[side, node]).real * time
