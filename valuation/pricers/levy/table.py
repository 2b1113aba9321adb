"""A stage of the induction as a polynomial, from which each policy reads its own point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import cos, exp, pi, sin

import numpy as np

from valuation.numerics.arrays import Floats, Ints
from valuation.numerics.compiled import kernel
from valuation.pricers.levy.bands import Band, bands
from valuation.pricers.levy.cumulants import Numbers, equity_cumulant, log_moment
from valuation.pricers.levy.dates import SurrenderDates
from valuation.pricers.levy.expectations import Channels, Expectations
from valuation.pricers.levy.grid import Axis
from valuation.pricers.levy.induction import PLAIN_ROWS, Induction, Stage
from valuation.pricers.levy.intensity import Window


@dataclass(frozen=True, eq=False)
class Table:
    """Chebyshev terms in (first, stub, drag, convexity, spread) for each row of a stage."""

    window: Window
    scales: Floats
    axes: tuple[Axis, ...]
    exponents: Numbers
    starts: Ints
    degrees: Ints  # (axes, terms)
    bands: list[Band]  # whose terms are positions among these

    @classmethod
    def several(cls, induction: Induction, stage: Stage, spreads: Sequence[Axis]) -> list["Table"]:
        """One for each panel of the spread; they share much of the work."""
        window, grid, rows = induction.window, induction.window.grid, stage.rows
        shared = (grid.first, grid.stub, induction.drag, grid.convexity)
        starts = np.append(np.flatnonzero(rows.order == 0), len(rows.order))
        tables = []
        for spread, *own in zip(spreads, *bands(stage, window, shared, spreads), strict=True):
            axes, used = (*shared, spread), np.unique(np.concatenate([b.terms for b in own]))
            degrees = np.array(np.unravel_index(used, [axis.size for axis in axes]))
            own = [replace(band, terms=np.searchsorted(used, band.terms)) for band in own]
            tables.append(cls(window, induction.scales, axes, rows.exponents, starts, degrees, own))
        return tables

    @property
    def nbytes(self) -> int:
        own = self.exponents.nbytes + self.degrees.nbytes
        return own + sum(band.terms.nbytes + band.coefficients.nbytes for band in self.bands)

    def read(
        self, surrenders: SurrenderDates, moneyness: Floats, channels: Channels
    ) -> Expectations:
        """For the dates after the first surrender date, at log `moneyness` (policies, columns)."""
        grid = self.window.grid
        spectra = self._spectra(surrenders, channels)
        self._add_stub(spectra[:, :, self.starts[-2] :], surrenders.stub)
        if grid.has_kinks:
            term = surrenders.count[0] * grid.model.surrender_interval
            factor = self.window.kink_factor(surrenders.spread, surrenders.first, term, self.scales)
            _multiply(spectra, factor[:channels, :, None])
        # Maturity has two columns, for deaths and for survivors, on the same rows.
        starts = np.append(self.starts[:-1], self.starts[-2])
        stops = np.append(self.starts[1:], self.starts[-1])
        puts = np.empty((3, len(spectra), *moneyness.shape))
        _lewis(spectra, starts, stops, np.ascontiguousarray(moneyness), grid.strike_period, puts)
        # Payments after the same surrender date read one row, so that no account is lost between.
        per = grid.model.deaths_per_surrender
        leaders = per * np.minimum(np.arange(len(starts)) // per, surrenders.count[0] - 1)
        staying, persisting = spectra.real[:, :, starts[leaders] + 1], spectra.real[0][:, starts]
        return Expectations.from_channels(puts, staying, persisting)

    def _spectra(self, surrenders: SurrenderDates, channels: Channels) -> Numbers:
        """Shape (channels, policies, rows). In double precision, where the batch does not show."""
        terms, start = self._terms(surrenders, channels), 0
        spectra = np.empty((channels, len(surrenders.count), 2 * len(self.exponents)))
        for band in self.bands:
            own = terms.take(band.terms, axis=1).swapaxes(1, 2)
            part = spectra[:, :, start : start + band.coefficients.shape[-1]]
            np.matmul(own, band.coefficients[0].astype(float), out=part[: len(own)])
            if channels == Channels.ALL:
                np.matmul(own[0], band.coefficients[1].astype(float), out=part[-1])
            start += part.shape[-1]
        return spectra.view(complex)

    def _terms(self, surrenders: SurrenderDates, channels: Channels) -> Floats:
        """The polynomials, shape (channels but for the equity scale's, terms, policies)."""
        points = (
            surrenders.first,
            surrenders.stub,
            surrenders.drag,
            surrenders.convexity,
            surrenders.spread,
        )
        by_axis = [axis.polynomials(at).T for axis, at in zip(self.axes, points, strict=True)]
        first, stub, drag, convexity, spread = (
            b[d] for b, d in zip(by_axis, self.degrees, strict=True)
        )
        slow = stub * drag * convexity
        terms = [slow * first * spread]
        for _ in range(1, min(channels, Channels.ACCOUNT)):
            by_axis[-1] = self.axes[-1].derivative.T @ by_axis[-1]
            terms.append(slow * first * by_axis[-1][self.degrees[-1]])
        if channels == Channels.ALL:
            terms.append(slow * spread * (self.axes[0].derivative.T @ by_axis[0])[self.degrees[0]])
        return np.array(terms)

    def _add_stub(self, maturity: Numbers, stub: Floats) -> None:
        model, scales = self.window.grid.model, self.scales
        w, years = self.exponents[self.starts[-2] :], stub[:, None]
        if len(maturity) == Channels.ALL:
            change = np.diff(equity_cumulant(model, w, scales[:, None]), axis=0) / np.diff(scales)
            maturity[4] += maturity[0] * years * change
        maturity *= np.exp(log_moment(model, w, scales[0], model.surrender_interval, years))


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
                value, slope, curvature = 0.0, 0.0, 0.0
                for row in range(start + PLAIN_ROWS, stop):
                    term = spectra[channel, policy, row] * wave
                    value += term.real
                    slope += 0.5 * term.real - v * term.imag
                    curvature += (0.25 - v * v) * term.real - v * term.imag
                    wave, v = wave * turn, v + spacing
                cash = spectra[channel, policy, start].real * (1 - alias * inside)
                account = spectra[channel, policy, start + 1].real * root * root * share
                puts[0, channel, policy, column] = cash - account - value
                puts[1, channel, policy, column] = -account - slope
                puts[2, channel, policy, column] = -account - curvature
