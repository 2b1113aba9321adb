"""How finely one backward induction is resolved, from the model's own length scales.

Nothing here depends on the batch, so neither does any price.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, hypot, log, pi, sqrt

import numpy as np
from numpy.polynomial import chebyshev

from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.levy.cumulants import bond_volatility, log_moment
from valuation.pricers.levy.dates import needs_convexity
from valuation.pricers.levy.parameters import SAME_ANNIVERSARY, Parameters

WINDOW = 6.0  # width of the spreads that one induction serves; one window is centred on 0


@dataclass(frozen=True)
class Axis:
    """Polynomial interpolation on an interval, from `size` Chebyshev nodes."""

    low: float
    width: float
    size: int
    closed: bool = False  # whether the ends are nodes

    @cached_property
    def _unit_nodes(self) -> Floats:
        return (chebyshev.chebpts2 if self.closed else chebyshev.chebpts1)(self.size)

    @property
    def nodes(self) -> Floats:
        return self.low + self.width * (self._unit_nodes + 1) / 2

    @cached_property
    def fit(self) -> Floats:
        """Takes values on the nodes to coefficients."""
        return np.linalg.inv(self.polynomials(self.nodes)).astype(float)

    @cached_property
    def derivative(self) -> Floats:
        """Takes `polynomials`, on its left, to their derivatives."""
        slopes = chebyshev.chebder(np.eye(self.size + 1), scl=2 / self.width)
        return slopes[:, :-1].astype(float)

    def polynomials(self, points: Floats) -> Floats:
        """Shape (points, size)."""
        unit = 2 * (points - self.low) / self.width - 1
        return np.asarray(chebyshev.chebvander(unit, self.size - 1), dtype=float)


@dataclass(frozen=True)
class Grid:
    """For the policies that mature within `horizon` surrender intervals."""

    model: Parameters
    horizon: int

    @property
    def years(self) -> float:
        return self.horizon * self.model.surrender_interval

    @property
    def has_kinks(self) -> bool:
        return self.model.surrender.bound is not None

    @cached_property
    def sharpness(self) -> float:
        """The chance of never surrendering falls off no faster than exp(-(sharpness × D)²)."""
        model, beta = self.model, self.model.surrender.sensitivity
        settled = sqrt(beta / 2) / model.equity_volatility
        return sqrt(min(beta * self.years, settled) + beta * model.surrender_interval)

    @property
    def _smooth_frequency(self) -> float:
        return max(8 * self.sharpness, 4.0)

    @cached_property
    def top_frequency(self) -> float:
        """The highest frequency in the spread that is kept."""
        smooth = self._smooth_frequency
        if not self.has_kinks:
            return smooth
        return max(1.5 * smooth, min(8 / self.model.equity_volatility, 64.0))

    @property
    def seam(self) -> float:
        """The length over which the two ends of the periodic grid are blended."""
        return 6 / self._smooth_frequency

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        """Powers p, and the larger of ln E[exp(-pZ)] and ln E[exp((1 + p)Z)] over the horizon."""
        model, powers = self.model, np.geomspace(0.01, 300, 60)
        with np.errstate(invalid="ignore"):  # NaN outside the strips
            both = log_moment(
                model, np.array([-powers, 1 + powers]), model.equity_scale, 0.0, self.years
            )
        moments = both.max(axis=0)
        usable = np.isfinite(moments)
        return np.append(0.0, powers[usable]), np.append(0.0, moments[usable])

    @cached_property
    def strike_period(self) -> float:
        """Beyond half of this in log moneyness, a put is within 1e-5 of its limit (Chernoff)."""
        powers, moments = self._moments
        return float(np.min(2 * (moments - 1 - np.log(1e-5 * (1 + powers))) / (1 + powers)))

    @cached_property
    def period(self) -> float:
        """Of the spread: the window, and on each side as far as paths go before they wrap."""
        powers, moments = self._moments
        reach = np.min((moments + log(300)) / (powers + 0.5))
        return WINDOW + 2 * (float(reach) + 2 * self.seam)

    @cached_property
    def frequencies(self) -> Floats:
        size = 8 * ceil(self.top_frequency * self.period / pi / 8)
        return 2 * pi * np.fft.fftfreq(size, self.period / size)

    @cached_property
    def first(self) -> Axis:
        return Axis(0.0, self.model.surrender_interval, 9 if self.has_kinks else 5, closed=True)

    @cached_property
    def stub(self) -> Axis:
        """The stub moves only bond volatility, so it matters as much as rates do."""
        model, interval = self.model, self.model.surrender_interval
        bonds = bond_volatility(model, np.array([0.0, self.years / 2, self.years]))
        near, middle, far = np.square((model.rate_loading - bonds) * model.rate_driver.deviation)
        share = max(near, far) * interval / ((model.equity_volatility**2 + middle) * self.years)
        return Axis(SAME_ANNIVERSARY, interval, 2 + int(np.searchsorted([0.03, 0.15, 0.5], share)))

    @cached_property
    def _steepest_release(self) -> float:
        """The most by which the log surrender value can rise over the horizon."""
        charge = self.model.surrender.initial_charge
        return 2 * charge / (1 - charge)

    @cached_property
    def convexity(self) -> Axis:
        if not needs_convexity(self.model):
            return Axis(-1.0, 2.0, 1)
        deepest = self._steepest_release**2 / 2
        return Axis(-deepest, deepest, 2 if deepest < 0.1 else 3)

    @cached_property
    def _drag_width(self) -> float:
        diffused = self.model.equity_volatility / sqrt(self.years)
        felt = sqrt(2 * self.model.surrender.sensitivity * self.years**3 / 3)
        width = min(hypot(diffused, 1 / max(felt, 1.0)), 2 / self.years, 0.1)
        return min(width, diffused) if self.has_kinks else width

    def drag_panel(self, drag: Floats) -> Ints:
        lowest = -self._steepest_release / self.years
        return np.floor(np.maximum(drag - lowest, 0.0) / self._drag_width).astype(int)

    def drag(self, panel: int) -> Axis:
        lowest = -self._steepest_release / self.years
        return Axis(lowest + panel * self._drag_width, self._drag_width, 5)

    @cached_property
    def _spread_width(self) -> float:
        width = 15 / self.top_frequency if self.has_kinks else 1.8 / max(self.sharpness, 0.1)
        return WINDOW / (ceil(WINDOW / width) // 2 * 2 + 1)  # odd, so that 0 is a centre

    def spread_panel(self, spread: Floats) -> Ints:
        return np.round(spread / self._spread_width).astype(int)

    def spread(self, panel: int) -> Axis:
        width = self._spread_width
        return Axis((panel - 0.5) * width, width, 13 if self.has_kinks else 11)
