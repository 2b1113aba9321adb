"""Errors against the accuracy limits. Figures have shape (policies, MEASURES), in money."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from benchmarks.books import VEGA_AND_RHO
from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Floats
from valuation.pricers.lognormal.adjoint import Solver
from valuation.pricers.lognormal.simulation import Simulation
from valuation.pricers.model import Model
from valuation.risk.measures import INDEX_MOVE

MEASURES = ("guarantee_cost", "fee_value", "delta", "vega", "rho")
REFINEMENT = 6

# Each measure's limit is a share of its exact value plus some bp.
_RELATIVE = np.array([0, 0, 0.01, 0.01, 0.01])
_ABSOLUTE = np.array([1, 1, 0.2, 0.2, 0.02])


class Solved(NamedTuple):
    figures: Floats
    standard_errors: Floats  # 0 where a solve draws nothing


@dataclass(frozen=True, eq=False)
class Errors:
    found: Floats
    exact: Floats
    noise: Floats  # the standard errors of `exact`
    basis_point: Floats  # (policies,), in money

    @property
    def share_of_limit(self) -> Floats:
        """Of what lies beyond three of the reference's standard errors."""
        limits = _RELATIVE * np.abs(self.exact) + _ABSOLUTE * self.basis_point[:, None]
        return np.maximum(np.abs(self.found - self.exact) - 3 * self.noise, 0) / limits

    def of_totals(self) -> list[str]:
        """Signed errors of the total cost and the total fees, in bp of these policies together."""
        gaps, noise = (self.found - self.exact).sum(axis=0), np.linalg.norm(self.noise, axis=0)
        in_bp = np.column_stack([gaps, noise])[:2] / self.basis_point.sum()
        return [f"{gap:+.4f}" + (f" ± {error:.4f}" if error else "") for gap, error in in_bp]

    def worst(self) -> list[str]:
        """For each measure, the worst error in bp with its noise and the worst share of a limit."""
        gaps, noise = np.abs([self.found - self.exact, self.noise]) / self.basis_point[:, None]
        worst = gaps.argmax(axis=0), np.arange(len(MEASURES))
        cells = zip(gaps[worst], noise[worst], self.share_of_limit.max(axis=0), strict=True)
        return [
            f"{gap:.3f}" + (f" ± {error:.3f}" if self.noise.any() else "") + f" ({share:.0%})"
            for gap, error, share in cells
        ]


def root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def basis_point(policies: Policies) -> Floats:
    return 1e-4 * np.maximum(policies.account, policies.benefit_base)


def figures(pricer: Model | Solver | Simulation, policies: Policies, market: Market) -> Floats:
    prices = pricer.price(policies, market, VEGA_AND_RHO)
    values = prices.values.guarantee_cost, prices.values.fee_value
    return np.column_stack([*values, prices.slope * INDEX_MOVE, prices.bumps])
