"""A batch of policies laid out on their grids, ready to run along any draws."""

from dataclasses import dataclass, replace

import numpy as np

from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.lognormal.simulation import paths, timeline
from valuation.pricers.lognormal.simulation.draws import Draws
from valuation.pricers.stepping.records import PATHS, Records
from valuation.pricers.stepping.tables import (
    contract_table,
    lapse_bands,
    market_drivers,
    policy_size,
    step_table,
)


@dataclass(frozen=True, eq=False)
class Projection:
    """`drivers` (policies, 1 + 2 × steps) is all that the market affects: see `market_drivers`."""

    policies: Policies
    times: Floats
    counts: Ints
    contracts: Records
    steps: Records
    drivers: Floats

    @classmethod
    def on_grid(
        cls, policies: Policies, market: Market, times: Floats, counts: Ints
    ) -> "Projection":
        return cls(
            policies,
            times,
            counts,
            contract_table(policies),
            step_table(policies, times),
            market_drivers(policies, market, times),
        )

    @classmethod
    def of(cls, policies: Policies, market: Market, steps_a_year: int) -> "Projection":
        return cls.on_grid(policies, market, *timeline.time_grid(policies, steps_a_year))

    def with_accounts_times(self, factor: Floats) -> "Projection":
        contracts = self.contracts.copy()
        contracts["account"] *= factor
        return replace(self, contracts=contracts)

    def run(self, groups: list[tuple[Ints, Draws]]) -> Floats:
        """Mean cost and fees of each block of paths, in money: shape (policies, blocks, 2).

        Each group is some rows and the draws that they see. Rows in no group are left at 0.
        """
        count = len(self.policies)
        out = np.zeros((count, len(groups[0][1]), 2))
        payouts = self.drivers[:, 0].copy()
        moves = self.drivers[:, 1:].reshape(count, -1, 2).copy()
        tables = self.contracts, self.steps, self.counts, moves, payouts
        bands, scratch = lapse_bands(self.policies.lapse), np.zeros(1, PATHS)
        for rows, draws in groups:
            paths.project(*tables, bands, rows, draws, scratch, out)
        return out * policy_size(self.policies)[:, None, None]
