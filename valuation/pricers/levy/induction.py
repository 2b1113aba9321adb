"""Backward induction over the surrender dates, for every payment date at once.

A row is one payment date and one exponent w. It holds E[W exp(w ΔZ)] as a function of the spread,
where W is the chance of not surrendering before the payment. The spread has independent
increments, so a step back is a product in Fourier space. The dynamics depend only on the time
left, so the pass for the longest policy passes through every shorter one.

Each payment's rows are w = 0 (the paper's A¹), w = 1 (its B), and w = ½ + iv on an even grid of v,
the last weighted for Lewis's formula: E[W min(1, e^Z)] = ∫ Re E[W e^(wZ)] / (π |w|²) dv.

Rows are in single precision, whose rounding is below 0.01 bp. That is too coarse to difference, so
the derivative in the equity scale is carried along by the product rule. The value never meets it,
and is the same to the last bit with or without it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.pricers.levy.cumulants import (
    Numbers,
    equity_cumulant,
    equity_scales,
    log_moment,
    rate_cumulant,
)
from valuation.pricers.levy.dates import convexity_shape
from valuation.pricers.levy.grid import Axis, Grid
from valuation.pricers.levy.intensity import Window

PLAIN_ROWS = 2  # w = 0 and w = 1
_NEGLIGIBLE = 3e-6  # of the base: what a payment's dropped rows may add up to
_LEAST_EXPONENT = -25.0  # keeps products clear of subnormal numbers, which are slow


@dataclass(frozen=True, eq=False)
class _Rows:
    order: Ints  # position among the payment's rows
    exponents: Numbers
    waits: Floats  # (stubs, rows): years to the payment
    # The value and, given two scales, its derivative: (stubs, drags, convexities, rows, nodes).
    values: list[Numbers]

    def before(self, later: "_Rows") -> "_Rows":
        *outer, _, nodes = later.values[0].shape
        shape = (*outer, len(self.order), nodes)
        return _Rows(
            np.append(self.order, later.order),
            np.append(self.exponents, later.exponents),
            np.hstack([self.waits, later.waits]),
            [
                np.concatenate([np.broadcast_to(mine, shape), theirs], axis=-2)
                for mine, theirs in zip(self.values, later.values, strict=True)
            ],
        )

    def pruned(self) -> "_Rows":
        """Without the high frequencies that diffusion has erased."""
        ends = self.values[0][0, :: max(self.values[0].shape[1] - 1, 1), 0]
        matters = np.abs(ends).max(axis=(0, 2)) * self.order > _NEGLIGIBLE
        kept = _up_to_last(matters | (self.order < PLAIN_ROWS), self.order)
        values = [np.compress(kept, each, axis=-2) for each in self.values]
        return _Rows(self.order[kept], self.exponents[kept], self.waits[:, kept], values)


@dataclass(frozen=True, eq=False)
class Stage:
    """The induction on the first of `count` surrender dates. Payments are in order of time."""

    count: int
    rows: _Rows  # by frequency, from an orthonormal transform
    # Over t years up to this date, ln E[exp(w ΔZ + iu ΔX)] = t (cumulant + t slope).
    cumulant: Numbers  # (stubs, rows, frequencies)
    slope: Numbers
    cumulant_by_scale: Numbers  # (scales - 1, rows, frequencies)

    @property
    def nbytes(self) -> int:
        arrays = (*self.rows.values, self.cumulant, self.slope, self.cumulant_by_scale)
        return sum(each.nbytes for each in arrays)

    def without_derivative(self) -> "Stage":
        rows = replace(self.rows, values=self.rows.values[:1])
        return replace(self, rows=rows, cumulant_by_scale=self.cumulant_by_scale[:0].copy())

    def earlier(self, years: float, rows: slice = slice(None)) -> list[Numbers]:
        """The values of `rows`, `years` before the date and before any drag."""
        years = float(years)  # a numpy scalar would raise the precision
        step = _exp(years * (self.cumulant[:, rows] + years * self.slope[:, rows]))
        spectra = [each[..., rows, :] * step[:, None, None] for each in self.rows.values]
        if len(spectra) > 1:
            spectra[1] += spectra[0] * (years * self.cumulant_by_scale[0, rows])
        return spectra


@dataclass(frozen=True)
class Induction:
    """All that its stages depend on: neither the curve nor any policy is among it.

    The maturity payment leaves out its stub, which each policy supplies for itself.
    """

    window: Window
    drag: Axis
    insures_death: bool
    by_scale: bool  # whether the derivative in the equity scale is carried

    @property
    def scales(self) -> Floats:
        return equity_scales(self.window.grid.model, by_scale=self.by_scale)

    def after(self, stage: Stage | None) -> Stage:
        """The stage with one more surrender date to go; the first comes after None."""
        grid = self.window.grid
        if stage is None:
            count, rows = 1, _joined(self._deaths).before(self._maturity())
        else:
            deaths = _joined(self._deaths[: grid.model.deaths_per_surrender])
            count, rows = stage.count + 1, deaths.before(self._stepped_back(stage))
        staying = self.window.staying(grid.convexity.nodes * convexity_shape(count, grid.horizon))
        for values in rows.values:
            values *= staying[:, None].astype(np.complex64)
            np.fft.fft(values, norm="ortho", out=values)
        return Stage(count, rows, *_cumulants(grid, self.scales, rows, count))

    @cached_property
    def _deaths(self) -> list[_Rows]:
        model = self.window.grid.model
        waits = model.death_interval * np.arange(1, 2 * model.deaths_per_surrender)
        return [self._payment(wait, insured=self.insures_death) for wait in waits]

    def _maturity(self) -> _Rows:
        grid = self.window.grid
        last = self._payment(grid.model.surrender_interval, insured=True)
        outer = (grid.stub.size, self.drag.size, grid.convexity.size)
        shape = (*outer, len(last.order), len(grid.frequencies))
        values = [np.broadcast_to(each, shape) for each in last.values]
        return _Rows(last.order, last.exponents, last.waits + grid.stub.nodes[:, None], values)

    def _payment(self, wait: float, *, insured: bool) -> _Rows:
        """The rows of a payment `wait` years after the last surrender date that precedes it."""
        grid, scales = self.window.grid, self.scales
        spacing, size = 2 * np.pi / grid.strike_period, 32 if insured else 0
        while True:
            lewis = 0.5 + 1j * spacing * (np.arange(size) + 0.5)
            exponents = np.append([0.0, 1.0], lewis)
            weights = np.append([1.0, 1.0], spacing / np.pi / np.abs(lewis) ** 2)
            values = weights * np.exp(log_moment(grid.model, exponents, scales[:, None], 0.0, wait))
            if abs(values[0, -1]) * size <= _NEGLIGIBLE:
                break
            size *= 2
        values[1:] = np.diff(values, axis=0) / np.diff(scales)[:, None]
        order = np.arange(len(exponents))
        waits = np.full((grid.stub.size, len(order)), wait)
        single = values[:, None, None, None, :, None].astype(np.complex64)
        return _Rows(order, exponents, waits, list(single)).pruned()

    def _stepped_back(self, stage: Stage) -> _Rows:
        grid, rows = self.window.grid, stage.rows
        interval = grid.model.surrender_interval
        dragged = np.exp(-1j * interval * self.drag.nodes[:, None, None, None] * grid.frequencies)
        spectra = stage.earlier(interval)
        for spectrum in spectra:
            spectrum *= dragged.astype(np.complex64)
            np.fft.ifft(spectrum, norm="ortho", out=spectrum)
        return _Rows(rows.order, rows.exponents, rows.waits + interval, spectra).pruned()


def _joined(payments: list[_Rows]) -> _Rows:
    return payments[0].before(_joined(payments[1:])) if payments[1:] else payments[0]


def _cumulants(grid: Grid, scales: Floats, rows: _Rows, count: int) -> list[Numbers]:
    """A stage's `cumulant`, `slope` and `cumulant_by_scale`."""
    model, interval = grid.model, grid.model.surrender_interval
    w, y = rows.exponents[:, None], 1j * grid.frequencies
    term = count * interval + grid.stub.nodes[:, None, None]
    # Over one interval the rate cumulant is a line through its two Gauss points.
    early, late = interval * (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))
    near, far = (
        rate_cumulant(model, w, rows.waits[:, :, None] + back, y, term + back)
        for back in (early, late)
    )
    slope = (far - near) * (0.5 / (late - early))
    distinct, place = np.unique(rows.exponents, return_inverse=True)
    equity = equity_cumulant(model, distinct[:, None] + y, scales[:, None, None])
    by_scale = np.diff(equity, axis=0) / np.diff(scales)[:, None, None]
    cumulant = equity[0, place] + near - 2 * early * slope
    return [each.astype(np.complex64) for each in (cumulant, slope, by_scale[:, place])]


def _exp(z: Numbers) -> Numbers:
    """Numpy's complex exponential is many times slower than these real functions."""
    size, angle = np.exp(np.maximum(z.real, _LEAST_EXPONENT)), np.ascontiguousarray(z.imag)
    result = np.empty_like(z)
    result.real, result.imag = size * np.cos(angle), size * np.sin(angle)
    return result


def _up_to_last(marked: Bools, order: Ints) -> Bools:
    """Each payment's rows up to the last that is marked."""
    firsts = np.flatnonzero(order == 0)
    lasts = np.maximum.reduceat(np.where(marked, order, 0), firsts)
    return order <= lasts[np.cumsum(order == 0) - 1]
