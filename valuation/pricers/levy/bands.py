"""Chebyshev coefficients of a stage in (first, stub, drag, convexity, spread), some rows at a time.

Early payments have many rows and need few terms, and late ones the reverse, so each band of rows
keeps only its own terms.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from valuation.numerics.arrays import Ints
from valuation.pricers.levy.cumulants import Numbers
from valuation.pricers.levy.grid import Axis
from valuation.pricers.levy.induction import Stage
from valuation.pricers.levy.intensity import Window

_NEGLIGIBLE = 2e-7  # of the base: a term that is smaller in every row of a band is dropped
_ROWS = 96


@dataclass(frozen=True, eq=False)
class Band:
    terms: Ints  # flat positions among all combinations of degrees
    # Of the value and, if the stage has it, of its derivative in the scale: (1 or 2, terms,
    # 2 × rows), with real and imaginary parts in turn. In single precision.
    coefficients: Numbers


def bands(
    stage: Stage, window: Window, axes: tuple[Axis, ...], spreads: Sequence[Axis]
) -> Iterator[list[Band]]:
    """For each band of rows in turn, its coefficients on `axes` and on each of `spreads`."""
    waves = [_waves(window, spread) for spread in spreads]
    fits = [axis.fit.astype(np.float32) for axis in axes]
    size = len(stage.rows.order)
    for start in range(0, size, _ROWS):
        rows = slice(start, min(start + _ROWS, size))
        shape = (*(axis.size for axis in axes), spreads[0].size, rows.stop - start)
        values = np.empty((len(spreads), len(stage.rows.values), *shape), dtype=np.complex64)
        for node, years in enumerate(axes[0].nodes):
            for order, spectrum in enumerate(stage.earlier(years, rows)):
                # One product a panel, so that its rounding does not depend on the other panels.
                for panel, wave in enumerate(waves):
                    np.matmul(wave, spectrum.swapaxes(-1, -2), out=values[panel, order, node])
        yield [_band(each.view(np.float32), fits) for each in values]


def _waves(window: Window, spread: Axis) -> Numbers:
    """Takes a spectrum to coefficients in the spread, shape (degrees, frequencies)."""
    frequencies = window.grid.frequencies
    waves = spread.fit @ np.exp(1j * np.outer(spread.nodes - window.centre, frequencies))
    return (waves / np.sqrt(len(frequencies))).astype(np.complex64)


def _band(values: Numbers, fits: list[Numbers]) -> Band:
    """`values` has shape (1 or 2, the nodes of each of `fits`, spread degrees, 2 × rows)."""
    shape = values.shape
    for place, fit in enumerate(fits):
        if len(fit) > 1:
            values = fit @ values.reshape(*shape[: place + 2], -1)
    values = values.reshape(shape[0], -1, shape[-1])
    terms = np.flatnonzero((np.abs(values[0]) > _NEGLIGIBLE).any(axis=1))
    return Band(terms, values.take(terms, axis=1))
