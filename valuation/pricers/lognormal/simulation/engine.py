"""Simulated values: a second opinion, and the pricer of contracts with two state variables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from valuation.contracts import Policies
from valuation.contracts.dates import years_to_next
from valuation.market import Bump, Market
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.pricers.lognormal.simulation.bumps import directional_derivatives
from valuation.pricers.lognormal.simulation.draws import (
    replicate_draws,
    replicate_size,
    stream_draws,
)
from valuation.pricers.lognormal.simulation.ladder import ladder_of
from valuation.pricers.lognormal.simulation.projection import Projection
from valuation.pricers.model import BUMP_STEP
from valuation.pricers.results import Estimates, Ladder, Prices, Values
from valuation.pricers.stepping.tables import market_drivers, policy_size

_CHUNK = 6000  # policies laid out at a time, times their dates a year
_STEPS_A_YEAR, _REPLICATES = 2, 8
_CHECKING_STEPS_A_YEAR, _CHECKING_REPLICATES = 6, 32
# Policies are dealt among independent sets of draws, so that errors partly cancel in a book.
_STREAMS = 16
_POOL = 16_384  # paths in all the sets, which are kept in memory; larger sets are fewer
_MOST_POOLED_STEPS = 1000
# Of a policy's size. The spline that is kept has twice the nodes of the one that passed this test.
_SPLINE_TOLERANCE = 4e-4
_DRIVER_STEP = 1e-6
_TIME_STEP = 1e-6  # years: far less than the shortest first step


def simulate(policies: Policies, market: Market, *, paths: int, seed: int) -> Estimates:
    """Cost and fees on at least `paths` paths, on a finer grid and other draws than a run uses."""
    size = replicate_size(paths, _CHECKING_REPLICATES)
    means = np.empty((len(policies), _CHECKING_REPLICATES, 2))
    for rows in _chunks(policies):
        projection = Projection.of(policies.take(rows), market, _CHECKING_STEPS_A_YEAR)
        for each in range(_CHECKING_REPLICATES):
            draws = replicate_draws((seed, _STREAMS, each), size, projection.times.shape[1])
            means[rows, each] = projection.run([(np.arange(len(rows)), draws)]).mean(axis=1)
    (cost, fees), (cost_error, fee_error) = means.mean(axis=1).T, _standard_error(means).T
    return Estimates(cost, cost_error, fees, fee_error)


@dataclass(frozen=True)
class Simulation:
    """Prices on at least `paths` paths. Every bump of a policy sees its own same draws and grid."""

    paths: int = 4096
    seed: int = 0

    def value(self, policies: Policies, market: Market) -> Values:
        means = np.empty((len(policies), _REPLICATES, 2))
        for rows, projection in _projections(policies, market):
            means[rows] = self._replicates(projection)
        return _values(means)

    def price(self, policies: Policies, market: Market, bumps: Sequence[Bump]) -> Prices:
        means = np.empty((len(policies), _REPLICATES, 2))
        greeks = np.empty((len(policies), 3 + len(bumps)))
        for rows, projection in _projections(policies, market):
            means[rows] = self._replicates(projection)
            target = _hedge_targets(means[rows]).mean(axis=1)
            greeks[rows] = np.column_stack(
                [
                    *self._slope_and_curvature(projection, market, target),
                    self._decay(projection, market, target),
                    *self._bumped(projection, market, target, bumps),
                ]
            )
        slope, curvature, decay = greeks[:, :3].T
        return Prices(_values(means), slope, curvature, decay, greeks[:, 3:])

    def ladder(self, policies: Policies, market: Market, factors: Floats) -> Ladder:
        """The hedge target with each account multiplied by its `factors` (policies, sizes)."""
        target, slope = np.empty(factors.shape), np.empty(factors.shape)
        for rows, projection in _projections(policies, market):
            ladder = self._ladder(projection, market, factors[rows])
            target[rows], slope[rows] = ladder.hedge_target, ladder.slope
        return Ladder(target, slope)

    def _ladder(self, projection: Projection, market: Market, factors: Floats) -> Ladder:
        return ladder_of(
            lambda factor, wanted: self._target(projection.with_accounts_times(factor), wanted),
            factors,
            _account_step(projection.policies, market),
            _SPLINE_TOLERANCE * policy_size(projection.policies),
        )

    def _slope_and_curvature(
        self, projection: Projection, market: Market, target: Floats
    ) -> tuple[Floats, Floats]:
        step = _account_step(projection.policies, market)
        down = self._target(projection.with_accounts_times(1 - step))
        up = self._target(projection.with_accounts_times(1 + step))
        return (up - down) / (2 * step), (up - 2 * target + down) / step**2

    def _decay(self, projection: Projection, market: Market, target: Floats) -> Floats:
        later = Projection.on_grid(
            _drawn(projection.policies).a_moment_later(_TIME_STEP),
            market.rolled(_TIME_STEP),
            projection.times - _TIME_STEP,
            projection.counts,
        )
        return (self._target(later) - target) / _TIME_STEP

    def _bumped(
        self, projection: Projection, market: Market, target: Floats, bumps: Sequence[Bump]
    ) -> list[Floats]:
        def direction(bump: Bump) -> Floats:
            moved = market.bumped(bump, BUMP_STEP)
            drivers = market_drivers(projection.policies, moved, projection.times)
            return (drivers - projection.drivers) / BUMP_STEP

        def derivative(unit: Floats, wanted: Bools) -> Floats:
            moved = replace(projection, drivers=projection.drivers + _DRIVER_STEP * unit)
            return (self._target(moved, wanted) - target) / _DRIVER_STEP

        return directional_derivatives(map(direction, bumps), derivative)

    def _target(self, projection: Projection, wanted: Bools | bool = True) -> Floats:
        return _hedge_targets(self._replicates(projection, wanted)).mean(axis=1)

    def _replicates(self, projection: Projection, wanted: Bools | bool = True) -> Floats:
        """Mean cost and fees of each replicate, shape (policies, replicates, 2)."""
        size = replicate_size(self.paths, _REPLICATES)
        streams = _streams(projection.policies) % max(_POOL // (size * _REPLICATES), 1)
        streams[projection.counts > _MOST_POOLED_STEPS] = 0
        groups = []
        for stream in np.unique(streams).tolist():
            members = streams == stream
            dimensions = max(128, 1 << int(projection.counts[members].max()).bit_length())
            draws = stream_draws(self.seed, stream, _REPLICATES, size, dimensions)
            groups.append((np.flatnonzero(members & wanted), draws))
        return projection.run(groups).reshape(len(streams), _REPLICATES, -1, 2).mean(axis=2)


def _drawn(policies: Policies) -> Policies:
    drawing = (policies.schedule.withdrawals_from == 0) & (policies.terms.withdrawals_a_year == 0)
    drawn = policies.term("withdrawal_rate") * policies.benefit_base * drawing * _TIME_STEP
    return replace(policies, withdrawal_balance=np.maximum(policies.withdrawal_balance - drawn, 0))


def _chunks(policies: Policies) -> Iterator[Ints]:
    """Rows of like term together, so that their grids need little padding."""
    order = np.argsort(policies.years_left)
    size = max(int(_CHUNK / policies.premium_frequency.max(initial=12)), 1)
    return (order[start : start + size] for start in range(0, len(order), size))


def _projections(policies: Policies, market: Market) -> Iterator[tuple[Ints, Projection]]:
    for rows in _chunks(policies):
        yield rows, Projection.of(policies.take(rows), market, _STEPS_A_YEAR)


def _streams(policies: Policies) -> Ints:
    """Chosen by the age at issue, which neither a bump nor a later valuation date changes."""
    return np.round((policies.age - policies.duration) * 997 + 0.123).astype(np.int64) % _STREAMS


def _account_step(policies: Policies, market: Market) -> Floats:
    """A relative bump that is small beside the account's spread at the first kink in its payoff.

    A smaller one would leave too few paths across the kink to measure gamma.
    """
    resets = policies.terms.ratchet | (policies.term("renewal_years") > 0)
    years = np.minimum(policies.years_left, np.where(resets, years_to_next(policies.duration), 1))
    spread = np.sqrt(market.total_variance(policies.weights, years[:, None])[:, 0])
    return np.clip(0.25 * spread, 1e-4, 0.05)


def _hedge_targets(means: Floats) -> Floats:
    return means[..., 0] - means[..., 1]


def _standard_error(replicates: Floats) -> Floats:
    return replicates.std(axis=1, ddof=1) / np.sqrt(replicates.shape[1])


def _values(means: Floats) -> Values:
    cost, fees = means.mean(axis=1).T
    return Values(cost, fees, {"standard_error": _standard_error(_hedge_targets(means))})
