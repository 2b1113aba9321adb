"""The eigenfunction series, and its recursion for coefficients that change in time."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import erfc, exprel

from valuation.numerics.arrays import Floats
from valuation.pricers.lognormal.expansion.basis import Basis, Domain


class Period(NamedTuple):
    """Coefficients a year that hold from `start`, in years from now, to the next period."""

    start: float
    drift: float  # of x = ln(A/K)
    variance: float
    lapse: float  # base force
    terms: int


def expectations(
    domain: Domain,
    periods: Sequence[Period],
    payoffs: Callable[[Floats], Floats],
    x: Floats,
    times: Floats,
) -> Floats:
    """E[payoff(X_t); no lapse by t | X_0 = x], undiscounted, shape (x, payoffs, times).

    `payoffs` maps points to shape (points, payoffs), and is smooth between the domain's edges.
    `x` rises and `times` are positive. This is the paper's recursion (Theorems 3 and 5) with its
    matrix products taken from today forward, so that one pass serves every maturity.
    """
    nodes, weights = _quadrature(domain.edges, max(period.terms for period in periods))
    inside, at_ends = payoffs(nodes), payoffs(np.array(domain.edges)[[0, -1]])
    result = np.empty((len(x), inside.shape[1], len(times)))
    ends = [*(period.start for period in periods[1:]), np.inf]
    stage = _Stage(domain, periods[0], nodes, weights)
    # What today's values owe to each mode, and to each boundary value, at the stage's start.
    modes, boundaries = stage.basis.at(x), np.zeros((len(x), 2))
    for index, (period, end) in enumerate(zip(periods, ends, strict=True)):
        within = (times > period.start) & (times <= end)
        decay, inflow, kept = stage.evolution(times[within] - period.start)
        coefficients = decay[:, None] * (stage.projection @ inside)[..., None]
        coefficients += at_ends.T @ inflow
        result[..., within] = np.tensordot(modes, coefficients, 1)
        result[..., within] += np.tensordot(boundaries, at_ends[..., None] * kept[:, None], 1)
        if end >= times.max():
            break
        decay, inflow, kept = stage.evolution(np.array([end - period.start]))
        boundaries = boundaries * kept.T + modes @ inflow[..., 0]
        following = _Stage(domain, periods[index + 1], nodes, weights)
        modes = (modes * decay.T) @ (stage.projection @ following.at_nodes)
        stage = following
    return result


class _Stage:
    """One period's basis, with the `projection` (terms, nodes) from values to coefficients."""

    def __init__(self, domain: Domain, period: Period, nodes: Floats, weights: Floats) -> None:
        self.basis = Basis(
            domain,
            drift=period.drift,
            variance=period.variance,
            lapse=period.lapse,
            terms=period.terms,
        )
        self.at_nodes = self.basis.at(nodes)
        weighted = self.at_nodes.T * (weights * np.exp(-2 * self.basis.tilt * nodes))
        scale = 1 / np.einsum("in,ni->i", weighted, self.at_nodes)
        self._flux = np.zeros((period.terms, 2))
        if domain.boundary == "dirichlet":
            # Modes that vanish at the ends converge only as 1/terms to a value that does not.
            # Fading out the upper ones keeps that error beside the ends.
            scale *= erfc((np.arange(period.terms) / period.terms - 0.7) / 0.07) / 2
            self._flux = period.variance / 2 * self.basis.end_slopes * scale[:, None]
        self.projection = weighted * scale[:, None]
        self._end_lapse = period.lapse * np.array(domain.multipliers)[[0, -1], None]

    def evolution(self, spans: Floats) -> tuple[Floats, Floats, Floats]:
        """How three things change over each span back in time (the paper's equation 37).

        A mode's decay (terms, spans), its gain from each boundary value (terms, 2, spans), and
        each boundary value's own decay (2, spans).
        """
        rates = self.basis.decay[:, None, None]
        slower, gap = np.minimum(rates, self._end_lapse), np.abs(rates - self._end_lapse)
        inflow = self._flux[..., None] * spans * np.exp(-slower * spans) * exprel(-gap * spans)
        # The floor avoids subnormal numbers, which slow matrix products many times over.
        decay = np.exp(np.maximum(-rates[:, 0] * spans, -100))
        return decay, inflow, np.exp(-self._end_lapse * spans)


def _quadrature(edges: tuple[float, ...], terms: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights, band by band, exact for products of two modes."""
    nodes, weights = [], []
    for left, right in pairwise(edges):
        needed = np.pi / 2 * terms * (right - left) / (edges[-1] - edges[0])
        unit_nodes, unit_weights = _gauss(8 * int((needed + 5 * needed ** (1 / 3)) / 8 + 2))
        nodes.append(left + (right - left) * (unit_nodes + 1) / 2)
        weights.append((right - left) * unit_weights / 2)
    return np.concatenate(nodes), np.concatenate(weights)


_gauss = lru_cache(maxsize=256)(np.polynomial.legendre.leggauss)
