"""Backward induction over the surrender dates, for every payment date at once.

A row is one payment date and one exponent w. It holds E[W exp(w ΔZ)] as a function of the spread,
where W is the chance of not surrendering before the payment. The spread has independent
increments, so a step back is a product in Fourier space. The dynamics depend only on the time
left, so the pass for the longest policy passes through every shorter one.

Each payment's rows are w = 0 (the paper's A¹), w = 1 (its B), and w = ½ + iv on an even grid of v,
the last weighted for Lewis's formula: E[W min(1, e^Z)] = ∫ Re E[W e^(wZ)] / (π |w|²) dv.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.pricers.levy.cumulants import Numbers, equity_cumulant, log_moment, rate_cumulant
from valuation.pricers.levy.grid import Axis, Grid
from valuation.pricers.levy.intensity import Window
from valuation.pricers.levy.schedule import bend_shape

PLAIN_ROWS = 2  # w = 0 and w = 1
_NEGLIGIBLE = 3e-6  # of the base: what a payment's dropped rows may add up to


@dataclass(frozen=True, eq=False)
class Stage:
    """The induction on the first of `count` surrender dates. Payments are in order of time."""

    count: int
    exponents: Numbers  # (rows,)
    starts: Ints  # (payments + 1,): each payment's first row, and the end
    spectrum: Numbers  # (scales, stubs, drags, bends, rows, frequencies)
    steps: Numbers  # (firsts, scales, stubs, rows, frequencies): back by each node of grid.first


@dataclass(frozen=True, eq=False)
class _Rows:
    order: Ints  # position among the payment's rows
    exponents: Numbers
    waits: Floats  # (stubs, rows): years to the payment
    values: Numbers  # (scales, stubs, drags, bends, rows, nodes)

    def before(self, later: "_Rows") -> "_Rows":
        shape = (*later.values.shape[:-2], len(self.order), later.values.shape[-1])
        return _Rows(
            np.append(self.order, later.order),
            np.append(self.exponents, later.exponents),
            np.hstack([self.waits, later.waits]),
            np.concatenate([np.broadcast_to(self.values, shape), later.values], axis=-2),
        )

    def pruned(self) -> "_Rows":
        """Without the high frequencies that diffusion has erased."""
        ends = self.values[0, 0, :: max(self.values.shape[2] - 1, 1), 0]
        matters = np.abs(ends).max(axis=(0, 2)) * self.order > _NEGLIGIBLE
        kept = _up_to_last(matters | (self.order < PLAIN_ROWS), self.order)
        values = np.compress(kept, self.values, axis=-2)
        return _Rows(self.order[kept], self.exponents[kept], self.waits[:, kept], values)


def induct(
    window: Window, drag: Axis, scales: Floats, counts: Ints, *, insures_death: bool
) -> Iterator[Stage]:
    """The stage for each of `counts`, in rising order, at each equity scale.

    The maturity payment leaves out its stub, which each policy supplies for itself.
    """
    grid = window.grid
    model, interval = grid.model, grid.model.surrender_interval
    per, y = model.deaths_per_surrender, 1j * grid.frequencies
    deaths = [
        _payment(grid, scales, step * model.death_interval, insured=insures_death)
        for step in range(1, 2 * per)
    ]
    last = _payment(grid, scales, interval, insured=True)
    shape = (len(scales), grid.stub.size, drag.size, grid.bend.size, len(last.order), len(y))
    waits = last.waits + grid.stub.nodes[:, None]
    rows = _Rows(last.order, last.exponents, waits, np.broadcast_to(last.values, shape))
    dragged = np.exp(-interval * drag.nodes[:, None, None, None] * y)

    for count in range(1, counts.max() + 1):
        rows = _joined(deaths if count == 1 else deaths[:per]).before(rows)
        values = rows.values
        values *= window.staying(grid.bend.nodes * bend_shape(count, grid.horizon))[:, None]
        spectrum = np.fft.fft(values, norm="forward", out=values)
        wanted = count in counts
        steps = _steps(grid, scales, rows, count, grid.first.nodes[0 if wanted else -1 :])
        if wanted:
            starts = np.append(np.flatnonzero(rows.order == 0), len(rows.order))
            yield Stage(count, rows.exponents, starts, spectrum, steps)
        spectrum *= steps[-1][:, :, None, None]
        spectrum *= dragged
        values = np.fft.ifft(spectrum, norm="forward", out=spectrum)
        rows = _Rows(rows.order, rows.exponents, rows.waits + interval, values).pruned()


def _payment(grid: Grid, scales: Floats, wait: float, *, insured: bool) -> _Rows:
    """The rows of a payment `wait` years after the last surrender date that precedes it."""
    spacing, size = 2 * np.pi / grid.strike_period, 32 if insured else 0
    while True:
        lewis = 0.5 + 1j * spacing * (np.arange(size) + 0.5)
        exponents = np.append([0.0, 1.0], lewis)
        weights = np.append([1.0, 1.0], spacing / np.pi / np.abs(lewis) ** 2)
        values = weights * np.exp(log_moment(grid.model, exponents, scales[:, None], 0.0, wait))
        if abs(values[0, -1]) * size <= _NEGLIGIBLE:
            break
        size *= 2
    order = np.arange(len(exponents))
    waits = np.full((grid.stub.size, len(order)), wait)
    return _Rows(order, exponents, waits, values[:, None, None, None, :, None]).pruned()


def _joined(payments: list[_Rows]) -> _Rows:
    return payments[0].before(_joined(payments[1:])) if payments[1:] else payments[0]


def _steps(grid: Grid, scales: Floats, rows: _Rows, count: int, spans: Floats) -> Numbers:
    """E[exp(w ΔZ + iu ΔX)] over each of `spans`, in years, up to the rows' surrender date."""
    model, interval = grid.model, grid.model.surrender_interval
    w, y = rows.exponents[:, None], 1j * grid.frequencies
    term = count * interval + grid.stub.nodes[:, None, None]
    # Over one interval the rate cumulant is a line through its two Gauss points.
    early, late = interval * (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))
    near, far = (
        rate_cumulant(model, w, rows.waits[:, :, None] + back, y, term + back)
        for back in (early, late)
    )
    slope = (far - near) / (late - early)
    distinct, place = np.unique(rows.exponents, return_inverse=True)
    equity = equity_cumulant(model, distinct[:, None] + y, scales[:, None, None])
    steps = np.empty((len(spans), len(scales), *near.shape), dtype=complex)
    for step, years in zip(steps, spans, strict=True):
        rates = np.exp(years * (near + slope * (years / 2 - early))) if years else 1.0
        np.multiply(np.exp(years * equity)[:, None, place], rates, out=step)
    return steps


def _up_to_last(marked: Bools, order: Ints) -> Bools:
    """Each payment's rows up to the last that is marked."""
    firsts = np.flatnonzero(order == 0)
    lasts = np.maximum.reduceat(np.where(marked, order, 0), firsts)
    return order <= lasts[np.cumsum(order == 0) - 1]
