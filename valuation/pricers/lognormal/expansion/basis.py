"""Exact Sturm-Liouville eigenfunctions for a force of lapse that is constant in bands.

In x = ln(A/K) the generator is ½σ² u'' + b u' - q(x) u. Writing u = exp(γx) w with γ = -b/σ²
removes the drift, and leaves -w'' + (2q/σ²) w = ν w, which sines or exponentials solve in each
band (the paper's equations 58 and 59).
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from valuation.numerics.arrays import Bools, Floats
from valuation.numerics.compiled import kernel, subroutine

Boundary = Literal["neumann", "dirichlet"]

_TINY = 1e-30


@dataclass(frozen=True)
class Domain:
    """Rising `edges` in x, both ends included, and the lapse multiplier between each pair."""

    edges: tuple[float, ...]
    multipliers: tuple[float, ...]
    boundary: Boundary


class Basis:
    """The first `terms` eigenfunctions, not normalised, and their `decay` rates a year.

    `drift`, `variance` and the base force `lapse` are a year. The eigenfunctions are orthogonal
    under the weight exp(-2 `tilt` x).
    """

    def __init__(
        self, domain: Domain, *, drift: float, variance: float, lapse: float, terms: int
    ) -> None:
        self.tilt = -drift / variance
        self._edges = np.array(domain.edges, dtype=float)
        widths = np.diff(self._edges)
        potential = 2 * lapse / variance * np.array(domain.multipliers, dtype=float)
        is_neumann = domain.boundary == "neumann"
        free = ((np.arange(terms) + (not is_neumann)) * np.pi / widths.sum()) ** 2
        if is_neumann:
            free[0] = -(self.tilt**2)  # the constant function u
        at_ends = (1.0, -self.tilt) if is_neumann else (0.0, 1.0)
        roots, shots = np.empty(terms), np.empty((terms, 2, len(self._edges), 2))
        bands = np.column_stack([potential, widths])
        brackets = free[:, None] + [potential.min(), potential.max()]
        _find_roots(np.array([bands, bands[::-1]]), *at_ends, brackets, roots, shots)
        self.decay = variance / 2 * (roots + self.tilt**2)
        self._excess = roots - potential[:, None]
        from_below, states = _join_shots(roots, shots)
        self._anchors = np.where(from_below, self._edges[:-1], self._edges[1:]).T
        self._states = np.where(from_below[..., None], states[:, :-1], states[:, 1:])
        # Shape (terms, 2): the weight times the inward slope at each end, where u is 0 there.
        self.end_slopes = (
            states[:, [0, -1], 1] * [1, -1] * np.exp(-self.tilt * self._edges[[0, -1]])
        )

    def at(self, x: Floats) -> Floats:
        """The eigenfunctions at rising points inside the domain, shape (points, terms)."""
        values = np.empty((len(x), len(self.decay)))
        firsts = [0, *np.searchsorted(x, self._edges[1:-1]), len(x)]
        for band in range(len(self._excess)):
            points = slice(firsts[band], firsts[band + 1])
            self._fill_band(band, x[points], values[points])
        values *= np.exp(self.tilt * x)[:, None]
        return values

    def _fill_band(self, band: int, x: Floats, values: Floats) -> None:
        excess, anchor = self._excess[band], self._anchors[band]
        wave = np.sqrt(np.maximum(np.abs(excess), _TINY))
        height, slope = self._states[:, band, 0], self._states[:, band, 1] / wave
        np.multiply(x[:, None], wave, out=values)
        values += np.arctan2(height, slope) - anchor * wave
        np.sin(values, out=values)
        values *= np.hypot(height, slope)
        # One sine fails for the low modes that do not oscillate here, or that barely do.
        flat, slow = np.searchsorted(excess, [0, 1e-4], side="right")
        for modes, even, odd in (
            (slice(0, flat), np.cosh, np.sinh),
            (slice(flat, slow), np.cos, np.sin),
        ):
            if modes.stop > modes.start:
                phase = (x[:, None] - anchor[modes]) * wave[modes]
                values[:, modes] = height[modes] * even(phase) + slope[modes] * odd(phase)


def _join_shots(roots: Floats, shots: Floats) -> tuple[Bools, Floats]:
    """Which bands to enter from below (terms, bands), and (w, w') at each edge (terms, edges, 2).

    A shot is accurate only while it grows, so the two are joined where the mode is largest.
    """
    modes, edges = np.arange(len(roots)), np.arange(shots.shape[2])
    metric = np.stack([np.abs(roots) + 1, np.ones_like(roots)], axis=1)[:, None]
    upward, downward = shots[:, 0], shots[:, 1, ::-1] * [1, -1]
    overlap = (upward * downward * metric).sum(axis=2)
    joint = np.abs(overlap).argmax(axis=1)
    size = np.sqrt((upward**2 * metric).sum(axis=2)[modes, joint])[:, None, None]
    downward = downward * size / overlap[modes, joint][:, None, None]
    from_below = edges < joint[:, None]
    return from_below[:, :-1], np.where(from_below[..., None], upward / size, downward)


@subroutine
def _shoot(root: float, bands: Floats, height: float, slope: float, states: Floats) -> float:
    """Carry (w, w') over rows of (potential, width) into `states`; return Prüfer's angle gained."""
    scale = math.sqrt(abs(root) + 1)
    start = angle = math.atan2(scale * height, slope)
    states[0, 0], states[0, 1] = height, slope
    for band in range(len(bands)):
        excess = root - bands[band, 0]
        wave = math.sqrt(max(abs(excess), _TINY))
        phase = wave * bands[band, 1]
        if excess > 0:
            even, odd = math.cos(phase), math.sin(phase) / wave
            angle += phase
        else:
            even, odd = math.cosh(phase), math.sinh(phase) / wave
        height, slope = height * even + slope * odd, slope * even - height * odd * excess
        states[band + 1, 0], states[band + 1, 1] = height, slope
        wrapped = math.atan2(scale * height, slope)
        angle = wrapped + 2 * math.pi * math.floor((angle - wrapped) / (2 * math.pi) + 0.5)
    return angle - start


@kernel
def _find_roots(
    bands: Floats,
    height: float,
    slope: float,
    brackets: Floats,
    roots: Floats,
    shots: Floats,
) -> None:
    """Each ν, by the Illinois method, with its shots from the lower and from the upper end.

    `bands` holds the bands upward and downward. The angle counts zeros, so no root is missed or
    found twice. (`height`, `slope`) is (1, -γ) for Neumann's condition and (0, 1) for Dirichlet's.
    """
    for mode in range(len(roots)):
        target = math.pi * (mode + 1 - height)
        low, high = brackets[mode, 0], brackets[mode, 1]
        tolerance = 4e-16 * (abs(low) + abs(high))
        below = above = last = 0.0
        root = low
        for attempt in range(200):
            miss = _shoot(root, bands[0], height, slope, shots[mode, 0]) - target
            if abs(miss) <= 5e-16 * target or high - low <= tolerance:
                break
            if miss < 0:
                low, below, above = root, miss, above / 2 if last < 0 else above
            else:
                high, above, below = root, miss, below / 2 if last > 0 else below
            last = miss
            if attempt == 0:
                root = high
            elif attempt > 8 and attempt % 2:  # a confined mode's angle is nearly a step
                root = (low + high) / 2
            else:
                root = low + (high - low) * below / (below - above)
        roots[mode] = root
        _shoot(root, bands[1], height, -slope, shots[mode, 1])
