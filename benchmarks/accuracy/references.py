"""For each book, the solves that its stored figures are compared with."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.accuracy import lower_bound, simulated, three_factor
from benchmarks.accuracy.errors import REFINEMENT, Solved, figures
from benchmarks.books import VEGA_AND_RHO
from tests import fine_grid
from tests.pricers.levy.fine_solve import FineSolve
from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Floats
from valuation.pricers.lognormal.lattice import Lattice
from valuation.risk.book import Batch
from valuation.risk.measures import INDEX_MOVE

# The cost and the fees of one policy under a model.
Values = Callable[[Any, Policies, Market], Floats]

_ACCOUNT_STEP = 1e-5  # relative: days from maturity, a money fund's put bends within 1e-3
_BUMP_STEP = 1e-3


@dataclass(frozen=True)
class Reference:
    """`sample` counts random policies, and `extremes` those of each product in each direction."""

    name: str
    solve: Callable[[Batch, Market], Solved]
    sample: int
    extremes: int


def _one_by_one(batch: Batch) -> list[Policies]:
    return [batch.policies.take(slice(row, row + 1)) for row in range(len(batch.rows))]


def _exact(found: ArrayLike) -> Solved:
    return Solved(np.array(found), np.zeros(np.shape(found)))


def _fine_grid(batch: Batch, market: Market) -> Solved:
    return _exact([fine_grid.solve_with_greeks(each, market) for each in _one_by_one(batch)])


def _refined_lattice(batch: Batch, market: Market) -> Solved:
    return _exact(figures(Lattice(REFINEMENT), batch.policies, market))


def _revalued(values: Values, batch: Batch, market: Market) -> Solved:
    """Values, with Greeks from small one-sided bumps of a smooth solve."""

    def solve(policy: Policies) -> list[float]:
        richer = policy.with_account(policy.account * (1 + _ACCOUNT_STEP))
        cases = [(policy, market), (richer, market)]
        cases += [(policy, market.bumped(bump, _BUMP_STEP)) for bump in VEGA_AND_RHO]
        base, *moved = (values(batch.product.model, *case) for case in cases)
        changes = (np.array(moved) - base) @ [1, -1]
        return [*base, *changes / [_ACCOUNT_STEP / INDEX_MOVE, _BUMP_STEP, _BUMP_STEP]]

    return _exact([solve(each) for each in _one_by_one(batch)])


def _levy(model: Any, policy: Policies, market: Market) -> Floats:
    scale = model.equity_scale * (1 + market.volatility_shift / model.equity_volatility)
    model = model.model_copy(update={"equity_scale": scale})
    if policy.account[0]:
        return FineSolve(model, policy, market.curve).values()[:2]
    # An account of next to nothing lies far out, and would wrap around the usual grid.
    policy = policy.with_account(1e-7 * policy.benefit_base)
    return FineSolve(model, policy, market.curve, nodes=256, period=80.0).values()[:2]


_LOGNORMAL = (
    Reference("fine grid", _fine_grid, sample=200, extremes=1),
    Reference("refined lattice", _refined_lattice, sample=2000, extremes=10),
)
_SOLD = (Reference("simulation", simulated.simulation, sample=200, extremes=1),)
REFERENCES = {
    "sold": _SOLD,
    "stochastic_rates": _SOLD,
    "plain": _LOGNORMAL,
    "riders": _LOGNORMAL,
    "lower_bound": (Reference("plain formula", partial(_revalued, lower_bound.values), 500, 10),),
    "three_factor": (Reference("rate grid", partial(_revalued, three_factor.values), 200, 3),),
    "levy": (Reference("fine solve", partial(_revalued, _levy), 200, 1),),
}
