"""A batch of policies laid out on their steps, ready to be valued in any variants."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from valuation.market import Market
from valuation.numerics.arrays import Bools, Floats, Ints, Records
from valuation.numerics.lanes import LANES
from valuation.pricers.lognormal.simulation import kernel
from valuation.pricers.lognormal.simulation.draws import sobol_directions
from valuation.pricers.lognormal.simulation.drivers import Drivers

# Half the replicates take a bump upward and half downward, which gives a central difference for
# the price of one revaluation.
SIGNS = np.resize([1.0, -1.0], LANES)


@dataclass(frozen=True, eq=False)
class Variant:
    """The policies with something changed. Arrays are by policy."""

    account: Floats | float = 1.0  # multiplies the opening account
    amounts: Floats | float = 1.0  # multiplies every opening amount
    change: Floats | None = None  # is added to the drivers
    both_ways: bool = False  # the account and the drivers move as the replicates' SIGNS say
    wanted: Bools | bool = True  # the others' values are left at 0


@dataclass(frozen=True, eq=False)
class Projection:
    """Policies with one start age each."""

    drivers: Drivers
    market: Market
    today: Floats  # `drivers.on(market)`
    steps: Records
    counts: Ints
    seeds: NDArray[np.uint64]
    points: Ints  # paths in each replicate: a power of two

    def run(
        self, variants: Sequence[Variant], *, with_flows: bool = False, compared: Ints | None = None
    ) -> tuple[Floats, Floats]:
        """Mean cost and fees, shape (variants, policies, 2, replicates); and any flows by step.

        The flows are the first variant's, which under random rates must be the unchanged one.
        Only that one goes beyond any `compared` points, and the others keep their distance from it.
        """
        policies, count = self.drivers.policies, len(self.counts)

        def by_policy(name: str, kind: type) -> np.ndarray:
            return np.array(
                [np.broadcast_to(getattr(each, name), count) for each in variants], kind
            )

        compared = self.points if compared is None else compared
        changed = np.array([each.change is not None for each in variants])
        changes = [each.change for each in variants if each.change is not None]
        values = np.zeros((count, len(variants) + 1, 2 * LANES))
        flows = np.zeros((count * with_flows, self.steps.shape[1], kernel.FLOW_COLUMNS))
        kernel.project(
            kernel.Book(
                policies.schedule.records,
                self.steps,
                self.counts,
                policies.lapse.edges,
                self.today,
                self.drivers.rate_steps,
                self.drivers.powers,
                self.seeds,
                self.points,
                compared,
            ),
            kernel.Variants(
                by_policy("wanted", bool),
                by_policy("account", float),
                by_policy("amounts", float),
                np.where(changed, np.cumsum(changed) - 1, -1),
                np.array(changes).reshape(len(changes), *self.today.shape),
                np.array([SIGNS if each.both_ways else np.ones(LANES) for each in variants]),
            ),
            sobol_directions(int(self.points.max()).bit_length() - 1),
            kernel.room_for(len(variants)),
            values,
            flows,
        )
        values[:, 0] /= self.points[:, None]
        values[:, 1:] /= compared[:, None, None]
        values = np.hstack([values[:, :1], values[:, 1:-1] + (values[:, :1] - values[:, -1:])])
        flows /= LANES * self.points[: len(flows), None, None]
        return values.reshape(count, len(variants), 2, LANES).swapaxes(0, 1), flows

    def targets(self, variants: Sequence[Variant]) -> Floats:
        """The hedge target, shape (variants, policies)."""
        if self.drivers.factors > 1:  # the control variate is the first variant's
            variants = [Variant(wanted=variants[0].wanted), *variants]
            return hedge_targets(self.run(variants)[0][1:]).mean(axis=-1)
        return hedge_targets(self.run(variants)[0]).mean(axis=-1)


def hedge_targets(values: Floats) -> Floats:
    """By replicate, from cost and fees on the axis before."""
    return values[..., 0, :] - values[..., 1, :]
