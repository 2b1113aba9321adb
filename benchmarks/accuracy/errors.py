"""Errors against the accuracy limits. Figures have shape (policies, MEASURES), in money."""

from dataclasses import dataclass

import numpy as np

from benchmarks.books import VEGA_AND_RHO
from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Floats
from valuation.pricers.lognormal.lattice import Lattice
from valuation.pricers.model import Model
from valuation.risk.measures import INDEX_MOVE

MEASURES = ("guarantee_cost", "fee_value", "delta", "vega", "rho")
BOOK_LIMIT = 0.1  # bp, of each total of values
REFINEMENT = 6

# Each measure's limit is a share of its exact value plus some bp.
_RELATIVE = np.array([0, 0, 0.01, 0.01, 0.01])
_ABSOLUTE = np.array([1, 1, 0.2, 0.2, 0.02])


@dataclass(frozen=True, eq=False)
class Errors:
    found: Floats
    exact: Floats
    basis_point: Floats  # (policies,), in money

    @property
    def in_bp(self) -> Floats:
        return np.abs(self.found - self.exact) / self.basis_point[:, None]

    @property
    def share_of_limit(self) -> Floats:
        return self.in_bp / (_RELATIVE * np.abs(self.exact) / self.basis_point[:, None] + _ABSOLUTE)

    @property
    def of_totals(self) -> Floats:
        """Signed errors of the total cost and the total fees, in bp of these policies together."""
        return (self.found - self.exact)[:, :2].sum(axis=0) / self.basis_point.sum()

    def worst(self) -> list[str]:
        """For each measure, the worst error in bp and the worst share of a limit."""
        pairs = zip(self.in_bp.max(axis=0), self.share_of_limit.max(axis=0), strict=True)
        return [f"{error:.3f} ({share:.0%})" for error, share in pairs]


def basis_point(policies: Policies) -> Floats:
    return 1e-4 * np.maximum(policies.account, policies.benefit_base)


def figures(pricer: Model | Lattice, policies: Policies, market: Market) -> Floats:
    prices = pricer.price(policies, market, VEGA_AND_RHO)
    values = prices.values.guarantee_cost, prices.values.fee_value
    return np.column_stack([*values, prices.slope * INDEX_MOVE, prices.bumps])
