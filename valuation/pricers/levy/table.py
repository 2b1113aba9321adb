"""A stage of the induction as a polynomial, from which each policy reads its own point."""

from dataclasses import dataclass
from itertools import product
from math import cos, exp, pi, sin

import numpy as np

from valuation.numerics.arrays import Floats, Ints
from valuation.numerics.compiled import kernel
from valuation.pricers.levy.cumulants import Numbers, equity_cumulant, log_moment
from valuation.pricers.levy.expectations import Channels, Expectations
from valuation.pricers.levy.grid import Axis
from valuation.pricers.levy.induction import PLAIN_ROWS, Induction, Stage
from valuation.pricers.levy.intensity import Window
from valuation.pricers.levy.schedule import Schedule

_NEGLIGIBLE = 1e-6  # of the base: a term that is smaller in every row is dropped


@dataclass(frozen=True, eq=False)
class Table:
    """Chebyshev terms in (first, stub, drag, bend, spread) for each row of a stage."""

    window: Window
    scales: Floats
    axes: tuple[Axis, ...]
    exponents: Numbers
    starts: Ints
    degrees: Ints  # (axes, terms)
    # Of the value and, given two scales, of its derivative in the scale; each (terms, 2 × rows),
    # with real and imaginary parts in turn. Kept in single precision, but read in double, where
    # the order of a sum does not show.
    coefficients: list[Numbers]

    @classmethod
    def of(cls, induction: Induction, stage: Stage, spread: Axis) -> "Table":
        window, grid, rows = induction.window, induction.window.grid, stage.rows
        axes = (grid.first, grid.stub, induction.drag, grid.bend, spread)
        terms = _terms(stage, window, axes)
        sizes = np.maximum(terms[0].max(axis=1), -terms[0].min(axis=1))
        kept = np.flatnonzero(sizes > _NEGLIGIBLE)
        degrees = np.array(np.unravel_index(kept, [axis.size for axis in axes]))
        starts = np.append(np.flatnonzero(rows.order == 0), len(rows.order))
        scales, coefficients = induction.scales, [each[kept] for each in terms]
        return cls(window, scales, axes, rows.exponents, starts, degrees, coefficients)

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in (*self.coefficients, self.exponents, self.degrees))

    def read(self, schedule: Schedule, moneyness: Floats, channels: Channels) -> Expectations:
        """For the dates after the first surrender date, at log `moneyness` (policies, columns)."""
        grid = self.window.grid
        spectra = self._spectra(schedule, channels)
        self._add_stub(spectra[:, :, self.starts[-2] :], schedule.stub)
        if grid.has_kinks:
            term = schedule.count[0] * grid.model.surrender_interval
            factor = self.window.kink_factor(schedule.spread, schedule.first, term, self.scales)
            _multiply(spectra, factor[:channels, :, None])
        # Maturity has two columns, for deaths and for survivors, on the same rows.
        starts = np.append(self.starts[:-1], self.starts[-2])
        stops = np.append(self.starts[1:], self.starts[-1])
        puts = np.empty((3, len(spectra), *moneyness.shape))
        _lewis(spectra, starts, stops, np.ascontiguousarray(moneyness), grid.strike_period, puts)
        return Expectations.from_channels(puts, spectra.real[:, :, starts + 1])

    def _spectra(self, schedule: Schedule, channels: Channels) -> Numbers:
        """Shape (channels, policies, rows)."""
        points = (schedule.first, schedule.stub, schedule.drag, schedule.bend, schedule.spread)
        bases = [axis.basis(at) for axis, at in zip(self.axes, points, strict=True)]
        first, stub, drag, bend, spread = map(_columns, bases, self.degrees)
        slow = stub * drag * bend
        terms = [slow * first * spread]
        if channels >= Channels.ACCOUNT:
            once = bases[-1] @ self.axes[-1].derivative
            twice = once @ self.axes[-1].derivative
            terms += [slow * first * _columns(each, self.degrees[-1]) for each in (once, twice)]
        spectra = np.empty((channels, len(slow), 2 * len(self.exponents)))
        if channels == Channels.ALL:
            by_first = _columns(bases[0] @ self.axes[0].derivative, self.degrees[0])
            terms.append(slow * spread * by_first)
            np.matmul(terms[0], self.coefficients[1].astype(float), out=spectra[-1])
        np.matmul(np.array(terms), self.coefficients[0].astype(float), out=spectra[: len(terms)])
        return spectra.view(complex)

    def _add_stub(self, maturity: Numbers, stub: Floats) -> None:
        model, scales = self.window.grid.model, self.scales
        w, years = self.exponents[self.starts[-2] :], stub[:, None]
        if len(maturity) == Channels.ALL:
            change = np.diff(equity_cumulant(model, w, scales[:, None]), axis=0) / np.diff(scales)
            maturity[4] += maturity[0] * years * change
        maturity *= np.exp(log_moment(model, w, scales[0], model.surrender_interval, years))


def _terms(stage: Stage, window: Window, axes: tuple[Axis, ...]) -> list[Numbers]:
    """Every Chebyshev coefficient of each of the stage's values, shape (terms, 2 × rows)."""
    first, stub, *_, spread = axes
    frequencies = window.grid.frequencies
    waves = spread.fit @ np.exp(1j * np.outer(spread.nodes - window.centre, frequencies))
    waves = (waves / np.sqrt(len(frequencies))).astype(np.complex64)
    shape = [*(axis.size for axis in axes), len(stage.rows.order)]
    values = [np.empty(shape, dtype=np.complex64) for _ in stage.rows.values]
    for (at, years), place in product(enumerate(first.nodes), range(stub.size)):
        for each, moved in zip(values, stage.earlier(years, place), strict=True):
            np.matmul(waves, moved.swapaxes(-1, -2), out=each[at, place])
    return [_fitted(each.view(np.float32), axes[:-1]) for each in values]


def _fitted(values: Numbers, axes: tuple[Axis, ...]) -> Numbers:
    """From nodes to coefficients along the leading axes; all but the last are then joined."""
    shape = values.shape
    for place, axis in enumerate(axes):
        if axis.size > 1:
            values = axis.fit.astype(values.dtype) @ values.reshape(*shape[: place + 1], -1)
    return values.reshape(-1, shape[-1])


def _columns(basis: Floats, degrees: Ints) -> Floats:
    return basis.take(degrees, axis=1)


def _multiply(spectra: Numbers, factor: Floats) -> None:
    """The product rule, channel by channel and in place."""
    value, by_spread = spectra[0].copy(), spectra[1:2].copy()
    spectra *= factor[0]
    spectra[1:] += value * factor[1:]
    spectra[2:3] += 2 * by_spread * factor[1:2]


@kernel
def _lewis(
    spectra: Numbers, starts: Ints, stops: Ints, moneyness: Floats, period: float, puts: Floats
) -> None:
    """E[W (1 - e^(k + ΔZ))⁺] and two derivatives in k, into `puts` (3, channels, policies, dates).

    By Poisson's formula, the midpoint rule's error is `alias` times the limits on either side.
    """
    alias, spacing = 1 / (exp(period / 2) + 1), 2 * pi / period
    for policy in range(moneyness.shape[0]):
        for column in range(moneyness.shape[1]):
            k, start = moneyness[policy, column], starts[column]
            if k > period / 2:
                for channel in range(spectra.shape[0]):
                    for order in range(3):
                        puts[order, channel, policy, column] = 0.0
                continue
            inside = k > -period / 2
            stop, share = (stops[column], alias) if inside else (start, 1.0)
            root, half = exp(k / 2), complex(cos(spacing * k / 2), sin(spacing * k / 2))
            turn = half * half
            for channel in range(spectra.shape[0]):
                wave, v = root * half, spacing / 2
                value, slope, bend = 0.0, 0.0, 0.0
                for row in range(start + PLAIN_ROWS, stop):
                    term = spectra[channel, policy, row] * wave
                    value += term.real
                    slope += 0.5 * term.real - v * term.imag
                    bend += (0.25 - v * v) * term.real - v * term.imag
                    wave, v = wave * turn, v + spacing
                cash = spectra[channel, policy, start].real * (1 - alias * inside)
                account = spectra[channel, policy, start + 1].real * root * root * share
                puts[0, channel, policy, column] = cash - account - value
                puts[1, channel, policy, column] = -account - slope
                puts[2, channel, policy, column] = -account - bend
