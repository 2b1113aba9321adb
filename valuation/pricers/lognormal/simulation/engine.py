"""Simulated values: the pricer of what no grid can hold, and the second opinion on the rest."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from valuation.contracts import Policies
from valuation.market import Bump, Market
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.numerics.lanes import LANES
from valuation.pricers.lognormal.simulation import cash_flows
from valuation.pricers.lognormal.simulation.drivers import Drivers
from valuation.pricers.lognormal.simulation.greeks import Greeks, account_step
from valuation.pricers.lognormal.simulation.grid import regular_times
from valuation.pricers.lognormal.simulation.ladder import ladder_of
from valuation.pricers.lognormal.simulation.projection import Projection, Variant, hedge_targets
from valuation.pricers.results import (
    AT_SPREAD,
    NOTHING_MORE,
    YEARLY,
    Estimates,
    Ladder,
    Prices,
    Values,
    Wanted,
)
from valuation.pricers.stepping.steps import lay_out

REPLICATES = LANES
MOST_PATHS = 2**22
_CHECKS = 4  # independent sets of replicates in a second opinion
_CHUNK = 4000  # policies laid out at a time, times their dates a year
# Paths for each policy of a book of a million, and the bounds for other books.
_PATHS_IN_A_MILLION, _FEWEST_IN_A_BOOK, _MOST_IN_A_BOOK = 64, 32, 2**15
# Of a policy's size: the standard error of a quote, and the error of a ladder's spline. The spline
# that is kept has twice the nodes of the one that passed this test.
_QUOTED_ERROR, _SPLINE_TOLERANCE = 0.3e-4, 4e-4


def paths_for_book(policies: float) -> int:
    """Unless a model says how many. Four times the policies then take twice as long."""
    paths = 2 ** round(np.log2(_PATHS_IN_A_MILLION * np.sqrt(1e6 / max(policies, 1))))
    return int(np.clip(paths, _FEWEST_IN_A_BOOK, _MOST_IN_A_BOOK))


def thinning_for(paths: int) -> int:
    """With few paths by default the book is large, and its Greeks matter only in sums."""
    return 4 if paths <= _PATHS_IN_A_MILLION else 2 if paths <= 4 * _PATHS_IN_A_MILLION else 1


@dataclass(frozen=True)
class Simulation:
    """Prices on at least `paths` paths a policy. Every bump of a policy meets the same ones."""

    paths: int = 4096
    seed: int = 0
    drivers: Callable[[Policies, Floats], Drivers] = Drivers
    thinning: int = 1  # Greeks take one path in this many, a power of two
    refinement: int = 0  # see `regular_times`
    stream: int = 0  # of draws for this seed; a run's is 0

    def value(self, policies: Policies, market: Market) -> Values:
        return _values(self._replicates(policies, market))

    def price(
        self,
        policies: Policies,
        market: Market,
        bumps: Sequence[Bump],
        wanted: Wanted = NOTHING_MORE,
    ) -> Prices:
        count, with_flows = len(policies), wanted.years > 0 or wanted.spread is not None
        means, greeks = np.zeros((count, 2, REPLICATES)), np.zeros((count, 3 + len(bumps)))
        by_year = np.zeros((count, wanted.years, len(YEARLY))) if wanted.years else None
        at_spread = np.zeros((count, len(AT_SPREAD))) if wanted.spread is not None else None
        for part in self._parts(policies, market):
            projection = part.projection
            points = np.maximum(projection.points // self.thinning, 1)
            plan = Greeks(projection, bumps, points)
            values, flows = projection.run(plan.variants, with_flows=with_flows, compared=points)
            part.add(means, values[0])
            part.add(greeks, plan.of(hedge_targets(values)))
            if by_year is not None:
                part.add(by_year, cash_flows.by_year(projection, flows, wanted.years))
            if at_spread is not None and wanted.spread is not None:
                part.add(at_spread, cash_flows.at_spread(projection, flows, wanted.spread))
        slope, curvature, decay = greeks[:, :3].T
        return Prices(_values(means), slope, curvature, decay, greeks[:, 3:], by_year, at_spread)

    def ladder(self, policies: Policies, market: Market, factors: Floats) -> Ladder:
        """The hedge target with each account multiplied by its `factors` (policies, sizes)."""
        target, slope = np.zeros((2, *factors.shape))
        for part in self._parts(policies, market):
            ladder = _ladder(part.projection, factors[part.rows])
            part.add(target, ladder.hedge_target)
            part.add(slope, ladder.slope)
        return Ladder(target, slope)

    def second_opinion(self, policies: Policies, market: Market) -> Estimates:
        """Cost and fees on a finer grid, more replicates and other draws than any run's."""
        finer = replace(self, paths=-(-self.paths // _CHECKS), refinement=self.refinement + 1)
        checks = (replace(finer, stream=1 + each) for each in range(_CHECKS))
        means = np.concatenate([each._replicates(policies, market) for each in checks], axis=-1)
        (cost, fees), (cost_error, fee_error) = means.mean(axis=-1).T, _standard_error(means).T
        return Estimates(cost, cost_error, fees, fee_error)

    def paths_to_quote(self, policies: Policies, market: Market) -> int:
        """Enough to take the cost, the fees and their difference to 1 bp, at three errors."""
        trial = replace(self, paths=_MOST_IN_A_BOOK // 8)
        while True:
            # On other draws, since stopping on a quote's own error would bias it.
            found = (replace(trial, stream=each)._replicates(policies, market) for each in (1, 2))
            means = np.concatenate(list(found), axis=-1)
            errors = np.column_stack(
                [_standard_error(means), _standard_error(hedge_targets(means))]
            )
            excess = np.max(2**0.5 * errors / (_QUOTED_ERROR * policies.size[:, None]))
            needed = trial.paths * excess**2  # as if the points were no better than random
            if not needed > 8 * trial.paths or 8 * trial.paths >= MOST_PATHS:
                return int(np.fmin(max(needed, _MOST_IN_A_BOOK), MOST_PATHS))
            trial = replace(trial, paths=4 * trial.paths)

    def _replicates(self, policies: Policies, market: Market) -> Floats:
        """Mean cost and fees, shape (policies, 2, replicates)."""
        means = np.zeros((len(policies), 2, REPLICATES))
        for part in self._parts(policies, market):
            part.add(means, part.projection.run([Variant()])[0][0])
        return means

    def _parts(self, policies: Policies, market: Market) -> Iterator["_Part"]:
        """Each start age has its share of the paths. Like terms go together, to pad few steps."""
        if not len(policies):
            return
        copies, rows, shares = policies.by_start_age()
        points = 2 ** np.ceil(np.log2(max(self.paths / REPLICATES, 1))) * shares
        points = 2 ** np.round(np.log2(np.maximum(points, 1))).astype(np.int64)
        ages = np.where(shares < 1, copies.term("withdrawal_start_age"), 0.0)
        seeds = self._seeds(copies.seeds, np.round(100 * ages).astype(np.uint64))
        order = np.argsort(copies.years_left, kind="stable")
        a_year = max(copies.premium_frequency.max(), 12 * 2**self.refinement)
        for chunk in np.array_split(order, -(-len(order) // max(int(_CHUNK / a_year), 1))):
            some = copies.take(chunk)
            times = regular_times(some, self.refinement)
            steps, counts = lay_out(some, some.schedule.records, times)
            drivers = self.drivers(some, np.pad(steps["stop"], ((0, 0), (1, 0))))
            projection = Projection(
                drivers, market, drivers.on(market), steps, counts, seeds[chunk], points[chunk]
            )
            yield _Part(projection, rows[chunk], shares[chunk])

    def _seeds(self, own: NDArray[np.uint64], ages: NDArray[np.uint64]) -> NDArray[np.uint64]:
        shift, odd = np.random.SeedSequence([self.seed, self.stream]).generate_state(2, np.uint64)
        return own + shift + ages * (odd | np.uint64(1))


@dataclass(frozen=True, eq=False)
class _Part:
    projection: Projection
    rows: Ints  # of the policies whose start ages these are
    shares: Floats

    def add(self, totals: Floats, figures: Floats) -> None:
        np.add.at(totals, self.rows, (figures.T * self.shares).T)


def _ladder(projection: Projection, factors: Floats) -> Ladder:
    def revalue(sizes: Floats, wanted: Bools) -> Floats:
        return projection.targets([Variant(account=each, wanted=wanted) for each in sizes])

    tolerance = _SPLINE_TOLERANCE * projection.drivers.policies.size
    return ladder_of(revalue, factors, account_step(projection), tolerance)


def _standard_error(replicates: Floats) -> Floats:
    return replicates.std(axis=-1, ddof=1) / np.sqrt(replicates.shape[-1])


def _values(means: Floats) -> Values:
    cost, fees = means.mean(axis=-1).T
    return Values(cost, fees, {"standard_error": _standard_error(hedge_targets(means))})
