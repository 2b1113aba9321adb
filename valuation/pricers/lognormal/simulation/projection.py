"""A batch of policies laid out on their grids, ready to run along any draws."""

from dataclasses import dataclass, replace

import numpy as np

from valuation.assumptions import LapseBasis
from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.lognormal.simulation import paths, timeline
from valuation.pricers.lognormal.simulation.draws import Draws
from valuation.pricers.lognormal.simulation.records import PATHS, Records

_LONGEST_ANNUITY = 130  # years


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
            timeline.contract_table(policies),
            timeline.step_table(policies, times),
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
        return out * timeline.policy_size(self.policies)[:, None, None]


def market_drivers(policies: Policies, market: Market, times: Floats) -> Floats:
    """The multiple of the base guaranteed at maturity, then two numbers for each step.

    They are its integrated interest rate and the standard deviation of its log return.
    """
    drivers = np.empty((len(times), 1 + 2 * times.shape[1]))
    variance = np.diff(market.total_variance(policies.weights, times), prepend=0.0)
    drivers[:, 0] = _payout(policies, market)
    drivers[:, 1::2] = np.diff(market.curve.forwards.integral(times), prepend=0.0)
    drivers[:, 2::2] = np.sqrt(np.maximum(variance, 0.0))
    return drivers


def _payout(policies: Policies, market: Market) -> Floats | float:
    if "income" not in policies.terms.benefits:
        return float("maturity" in policies.terms.benefits)
    times = policies.years_left[:, None] + np.arange(_LONGEST_ANNUITY)
    payments = policies.lives.survival(times) * market.curve.discount(times)
    annuity = payments.sum(axis=1) / np.maximum(payments[:, 0], 1e-300)
    return policies.term("guaranteed_annuity_rate") * annuity


def lapse_bands(lapse: LapseBasis) -> Floats:
    """Each band's lower edge and the multiplier's jump there, shape (bands, 2)."""
    bands = np.column_stack([[0.0, *lapse.moneyness], np.diff(lapse.multipliers, prepend=0.0)])
    return bands if lapse.is_dynamic else bands[:1]
