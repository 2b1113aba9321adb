"""A cohort's table: present values by moneyness and payment date, as piecewise polynomials."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, pairwise

import numpy as np
from scipy.special import ndtr, roots_jacobi

from valuation.market import Market
from valuation.numerics.arrays import Floats
from valuation.numerics.cache import Cache
from valuation.numerics.steps import Steps
from valuation.pricers.lognormal.expansion.basis import Boundary, Domain
from valuation.pricers.lognormal.expansion.cohorts import (
    HORIZON,
    SHORTEST,
    WIDEST,
    Cohorts,
    Limits,
    lapse_changes,
    terms_needed,
)
from valuation.pricers.lognormal.expansion.series import Period, expectations

POWERS = 6  # coefficients of each polynomial, in each direction

# Gauss-Lobatto points on [-1, 1]: neighbouring polynomials meet at the ends.
_POINTS = np.array([-1, *roots_jacobi(POWERS - 2, 1, 1)[0], 1])
_TO_POWERS = np.linalg.inv(np.vander(_POINTS, increasing=True))
_DATES = (0, SHORTEST / 8, SHORTEST, 0.25, 0.5, 1, 2, 3, 5, 10, 20, 30, HORIZON)
_FEWEST_TERMS = 40
_BUILT: Cache[Floats] = Cache(megabytes=170)


@dataclass(frozen=True, eq=False)
class Table:
    """`coefficients` has shape (markets, x panels, POWERS, payments, time panels × POWERS).

    The payments, to a policyholder who has not lapsed, are the put struck at K and, where D
    differs, the put struck at D, both for each unit of K; then the account, for each unit of A.
    Each polynomial's variables run from -1 to 1 over its panel.
    """

    x_edges: Floats
    time_edges: Floats
    coefficients: Floats


@dataclass(frozen=True)
class _Layout:
    """What a cohort's tables have in common under every bump, so that they difference smoothly."""

    domain: Domain
    strikes: tuple[float, ...]  # in x
    charge: float
    x_edges: tuple[float, ...]
    time_edges: tuple[float, ...]
    starts: tuple[float, ...]
    lapses: tuple[float, ...]
    terms: tuple[int, ...]


def cohort_table(
    cohort: Cohorts, limits: Limits, markets: Sequence[Market], boundary: Boundary
) -> Table:
    """The table of one cohort in a market, the first, and in slight bumps of it."""
    starts, lapses, growth, variance = _periods(cohort, markets)
    strikes = (0.0,) if cohort.death_strike[0] == 0 else (0.0, float(cohort.death_strike[0]))
    kinks = np.union1d(np.log(cohort.lapse.moneyness), strikes)
    edges = np.array([-limits.half_width[0], *kinks, limits.half_width[0]])
    multipliers = cohort.lapse.multiplier(np.exp((edges[1:] + edges[:-1]) / 2))
    domain = Domain(tuple(edges), tuple(multipliers), boundary)
    pace = lapses * multipliers.max() + np.abs(growth[0]) + cohort.charge[0] + variance[0] / 4
    layout = _Layout(
        domain=domain,
        strikes=strikes,
        charge=float(cohort.charge[0]),
        x_edges=_x_edges(kinks, np.sqrt(limits.first_variance[0])),
        time_edges=_time_edges(Steps(starts, variance[0]), Steps(starts, pace)),
        starts=tuple(starts),
        lapses=tuple(lapses),
        terms=_terms(domain, Steps(starts, variance[0]), lapses),
    )
    each_market = zip(map(tuple, growth), map(tuple, variance), strict=True)
    coefficients = np.stack([_built(layout, *paths) for paths in each_market])
    return Table(np.array(layout.x_edges), np.array(layout.time_edges), coefficients)


def _periods(cohort: Cohorts, markets: Sequence[Market]) -> tuple[Floats, Floats, Floats, Floats]:
    """Starts and base lapse (periods,); expected growth of A/K and variance (markets, periods)."""
    anniversaries = lapse_changes(cohort.lapse) - cohort.duration[0]
    held = compress(markets[0].volatilities, cohort.weights[0])
    curves = [*(each.forward_variance for each in held), *(m.curve.forwards for m in markets)]
    starts = np.concatenate([anniversaries, cohort.roll_up_years, *(c.starts for c in curves)])
    starts = np.unique(starts[(starts >= 0) & (starts < HORIZON)])
    middles = starts + np.diff(starts, append=HORIZON) / 2
    lapses = cohort.lapse.base_force.at(cohort.duration[0] + middles)
    drag = cohort.charge[0] + cohort.roll_up[0] * (middles < cohort.roll_up_years[0])
    growth = np.array([market.curve.forwards.at(middles) - drag for market in markets])
    variance = np.array([market.account_variance(cohort.weights, middles)[0] for market in markets])
    return starts, lapses, growth, variance


def _terms(domain: Domain, variance: Steps, lapses: Floats) -> tuple[int, ...]:
    """Later periods need fewer, but each must resolve the bends that the bands' edges make."""
    half_width = domain.edges[-1]
    for_kinks = terms_needed(half_width, variance.integral(np.maximum(variance.starts, SHORTEST)))
    sharpness = np.sqrt(2 * np.ptp(domain.multipliers) * lapses / variance.values).max()
    terms = np.maximum(for_kinks, _FEWEST_TERMS + 2 * sharpness * half_width)
    # Dirichlet's series fades out its upper half.
    return tuple(int(each) * (2 if domain.boundary == "dirichlet" else 1) for each in terms)


def _x_edges(kinks: Floats, deviation: float) -> tuple[float, ...]:
    """Panels that widen away from each kink, where the sharpest feature is `deviation` wide."""
    edges = [-WIDEST]
    for left, right in pairwise([-WIDEST, *kinks, WIDEST]):
        x = np.linspace(left, right, 65)
        width = 1.5 * deviation + 0.4 * np.abs(x[:, None] - kinks).min(axis=1)
        panels = np.concatenate([[0], np.cumsum(np.diff(x) * 2 / (width[1:] + width[:-1]))])
        if right - edges[-1] > 1e-4:  # derivatives on a narrower panel would be noise
            edges += list(np.interp(np.linspace(0, panels[-1], int(panels[-1]) + 2)[1:], panels, x))
    return (*edges[:-1], WIDEST)


def _time_edges(variance: Steps, pace: Steps) -> tuple[float, ...]:
    """Panels within which the total variance about doubles, and values decay little."""
    edges = [0.0]
    for start, end in pairwise(np.union1d(_DATES, variance.starts)):
        cuts = np.array([start, end])
        totals = variance.integral(cuts)
        if start >= SHORTEST:
            doublings = int(np.log(totals[1] / totals[0]) / np.log(2.3)) + 1
            cuts = np.interp(np.geomspace(totals[0], totals[1], doublings + 1), totals, cuts)
        for left, right in pairwise([start, *cuts[1:-1], end]):
            pieces = int(pace.at(start) * (right - left) / 1.5) + 1
            edges += list(np.linspace(left, right, pieces + 1)[1:])
    return tuple(edges)


def _built(layout: _Layout, growth: tuple[float, ...], variance: tuple[float, ...]) -> Floats:
    key = (layout, growth, variance)
    found = _BUILT.get(key)
    return _BUILT.keep(key, _coefficients(*key)) if found is None else found


def _coefficients(
    layout: _Layout, growth: tuple[float, ...], variance: tuple[float, ...]
) -> Floats:
    """One market's part of a table: a third of a megabyte under a curve of a few tenors."""
    x, times = _points(layout.x_edges), _points(layout.time_edges)
    early = times < SHORTEST
    starts = np.array(layout.starts)
    grown, spread, lapsed = (
        Steps(starts, np.array(path)).integral(times) for path in (growth, variance, layout.lapses)
    )
    legs = np.concatenate(
        [
            _early_legs(layout, x, grown[early], spread[early], lapsed[early]),
            _series_legs(layout, x, times[~early], np.array(growth), np.array(variance)),
        ],
        axis=2,
    )
    count = len(layout.strikes)
    cash = legs[:, :count] * np.exp(layout.strikes)[:, None] * np.exp(-grown)
    puts = cash - legs[:, count:-1] * np.exp(x)[:, None, None]
    values = np.concatenate([puts, legs[:, -1:]], axis=1) * np.exp(-layout.charge * times)
    in_time = _by_panel(values, axis=2) @ _TO_POWERS.T
    in_both = _by_panel(in_time.reshape(*values.shape[:2], -1), axis=0) @ _TO_POWERS.T
    return np.ascontiguousarray(in_both.transpose(0, 3, 1, 2))


def _series_legs(
    layout: _Layout, x: Floats, times: Floats, growth: Floats, variance: Floats
) -> Floats:
    """Chances of being in force and below each strike, shape (x, 2 × strikes + 1, times).

    First with cash as the numeraire (the paper's operator A); then with the account (operator B),
    and last with no strike. Unlike a put, each is flat far out, as either boundary assumes.
    """
    legs = []
    for sign, strikes in ((-1, layout.strikes), (1, (*layout.strikes, np.inf))):
        drift = growth + sign * variance / 2
        periods = list(map(Period, layout.starts, drift, variance, layout.lapses, layout.terms))

        def below(points: Floats, strikes: tuple[float, ...] = strikes) -> Floats:
            return (points[:, None] < strikes).astype(float)

        legs.append(expectations(layout.domain, periods, below, x, times))
    return np.concatenate(legs, axis=1)


def _early_legs(
    layout: _Layout, x: Floats, grown: Floats, spread: Floats, lapsed: Floats
) -> Floats:
    """As `_series_legs`, for dates too near for the series.

    Black and Scholes' chances, times survival at the lapse rate averaged over the time that a
    path is expected to spend in each band.
    """
    deviation = np.sqrt(np.maximum(spread, 1e-30))
    z = (x[:, None] - layout.domain.edges[1:-1])[..., None] / deviation
    above = ndtr(z) + z * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * np.abs(z) * ndtr(-abs(z))
    multiplier = layout.domain.multipliers[0] + np.diff(layout.domain.multipliers) @ above
    d = ((layout.strikes - x[:, None])[..., None] - grown) / deviation
    chances = [ndtr(d + deviation / 2), ndtr(d - deviation / 2), np.ones_like(d[:, :1])]
    return np.concatenate(chances, axis=1) * np.exp(-multiplier * lapsed)[:, None]


def _points(edges: tuple[float, ...]) -> Floats:
    inner = np.array(edges[:-1])[:, None] + np.diff(edges)[:, None] * (_POINTS[:-1] + 1) / 2
    return np.append(inner, edges[-1])


def _by_panel(values: Floats, axis: int) -> Floats:
    """Values at `_points` along `axis`, which becomes the panels; their points are a last axis."""
    windows = np.lib.stride_tricks.sliding_window_view(values, POWERS, axis=axis)
    return windows.take(np.arange(0, windows.shape[axis], POWERS - 1), axis=axis)
