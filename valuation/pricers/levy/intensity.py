"""The chance of staying on a surrender date, as a periodic function of the spread."""

from dataclasses import dataclass
from functools import cached_property
from math import erf

import numpy as np

from valuation.contracts.clock import ONE_DAY
from valuation.contracts.dates import SAME_DATE
from valuation.numerics.arrays import Floats
from valuation.pricers.levy.cumulants import Numbers, equity_cumulant, rate_cumulant
from valuation.pricers.levy.grid import Grid
from valuation.pricers.levy.parameters import Surrender

_REFINEMENT = 32  # of the grid on which the kinks of a bounded intensity are resolved


def intensity(surrender: Surrender, spread: Floats) -> Floats:
    """A year: equation 12, or with a bound L, Appendix A's W₂ (flat above L, fading below -L)."""
    bound = surrender.bound or np.inf
    level = surrender.sensitivity * np.clip(spread, -bound, bound) ** 2 + surrender.baseline
    return level * np.exp(np.minimum(spread + bound, 0.0))


@dataclass(frozen=True)
class Window:
    """One period of the spread around `centre`.

    A bounded intensity has kinks. The induction sees it without its highest frequencies, which
    an interval's diffusion erases; `kink_factor` restores them for a first date that is near.
    """

    grid: Grid
    centre: float

    def staying(self, shifts: Floats) -> Floats:
        """exp(-interval × intensity) on the grid moved by each shift; shape (shifts, nodes)."""
        model, size = self.grid.model, len(self.grid.frequencies)
        if not self.grid.has_kinks:
            images, shares = self._images
            hazard = intensity(model.surrender, images + shifts[:, None, None])
            return (np.exp(-model.surrender_interval * hazard) * shares).sum(axis=1)
        frequencies, smooth, _ = self._split
        moved = smooth * np.exp(1j * np.outer(shifts, frequencies))
        return np.exp(-np.fft.irfft(moved, size, norm="forward"))

    def kink_factor(self, spread: Floats, first: Floats, term: float, scales: Floats) -> Floats:
        """1 - E[the hazard left out on the first date], shape (channels, policies)."""
        model, first = self.grid.model, np.where(first > SAME_DATE, first, ONE_DAY)
        frequencies, _, rough = self._split
        y = 1j * frequencies
        equity = equity_cumulant(model, y, scales[:, None])
        cumulant = equity[0] + rate_cumulant(model, np.zeros(1), term, y, term)
        kept = cumulant.real * first.min() > -30
        waves = np.exp(np.outer(first, cumulant[kept]) + np.outer(spread - self.centre, y[kept]))
        channels = [y**0, y, y**2, cumulant, *(np.diff(equity, axis=0) / np.diff(scales)[:, None])]
        factor = -2 * ((np.array(channels) * rough)[:, kept] @ waves.T).real
        factor[0] += 1
        factor[4:] *= first
        return factor

    @cached_property
    def _images(self) -> tuple[Floats, Floats]:
        """Each node and its image across the seam, with shares that add up to 1; (2, nodes)."""
        grid = self.grid
        size = len(grid.frequencies) * (_REFINEMENT if grid.has_kinks else 1)
        offsets = grid.period * np.fft.fftfreq(size)
        inside = (grid.period / 2 - np.abs(offsets)) / grid.seam
        share = (1 + np.vectorize(erf)(inside)) / 2
        across = offsets - np.copysign(grid.period, offsets)
        return self.centre + np.array([offsets, across]), np.array([share, 1 - share])

    @cached_property
    def _split(self) -> tuple[Floats, Numbers, Numbers]:
        """Frequencies, and the smooth and rough parts of one date's hazard."""
        model, (images, shares) = self.grid.model, self._images
        hazard = model.surrender_interval * (intensity(model.surrender, images) * shares).sum(0)
        spectrum = np.fft.rfft(hazard, norm="forward")
        frequencies = 2 * np.pi / self.grid.period * np.arange(len(spectrum), dtype=np.float64)
        smooth = spectrum * np.exp(-((frequencies / (0.7 * self.grid.top_frequency)) ** 6))
        return frequencies, smooth, spectrum - smooth
