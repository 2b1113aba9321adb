"""What each of a solver's rules costs and buys.

`python -m benchmarks.resolution lattice|shared_tables [RULE ...]`
"""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from benchmarks.accuracy.errors import Errors, basis_point, figures
from benchmarks.markdown import columns, heading, row
from benchmarks.timing import cpu_time
from tests.random_books import CONTRACTS, SOLD, WORLDS, random_policies
from valuation.contracts import Policies
from valuation.market import Market, ShortRate
from valuation.numerics.arrays import Floats
from valuation.pricers.lognormal.lattice import Lattice
from valuation.pricers.lognormal.shared import SharedTables

Solver = Lattice | SharedTables
_SOLVERS = {"lattice": Lattice(), "shared_tables": SharedTables()}
_WORLDS = ("ordinary", "hard")
_RATE = ShortRate(0.05, 0.01, 0.1)
_GROUPS = {
    "One state": (tuple(CONTRACTS), None),
    "Sold": (tuple(name for name in SOLD if name.startswith("sold")), None),
    "Hull-White": (("gmmb_gmdb", "gmib", "gmdb_ratchet", "glwb"), _RATE),
}
_POLICIES, _REFINEMENT = 40, 4.0
_FINER_IF_LARGER = (
    *("start_periods", "fewest_reset_periods", "reset_periods", "kink_periods", "reset_growth"),
    *("enough_nodes", "enough_rough_nodes", "cash_volatility", "least_refinement", "edge_force"),
    *("reach", "steps_to_payment", "steps_to_ratchet", "first_steps", "merged_withdrawals"),
)


@cache
def _book(contract: str, world: str, rate: ShortRate | None) -> tuple[Policies, Market, Floats]:
    market, lapse = WORLDS[world]
    policies = random_policies(contract, lapse, _POLICIES, seed=0)
    policies = policies.take(Lattice(rate=rate).accepts(policies))
    return policies, market, figures(Lattice(_REFINEMENT, rate=rate), policies, market)


def _score(solver: Solver, contracts: Sequence[str], rate: ShortRate | None) -> tuple[float, float]:
    """The worst error as a share of its limit, and the CPU time."""
    worst = seconds = 0.0
    for policies, market, exact in (_book(c, w, rate) for c in contracts for w in _WORLDS):
        solver = replace(solver, rate=rate)
        if isinstance(solver, SharedTables):
            if not (covered := solver.accepts(policies, market)).any():
                continue
            policies, exact = policies.take(covered), exact[covered]
            figures(solver, policies, market)  # builds the tables
        spent, found = cpu_time(figures, solver, policies, market)
        shares = Errors(found, exact, 0 * exact, basis_point(policies)).share_of_limit
        worst, seconds = max(worst, float(shares.max())), seconds + spent
    return worst, seconds


def main(method: str, *names: str) -> None:
    solver = _SOLVERS[method]
    heading(
        f"The rules of `{method}`",
        "Each is loosened twofold in turn. A cell has the worst error as a share of its limit, "
        f"against the lattice with steps {_REFINEMENT:g} times smaller, and the time as a share of "
        "the defaults'.",
    )
    columns("Rule", *_GROUPS)
    usual = [_score(solver, *group) for group in _GROUPS.values()]
    row("the defaults", *(f"{worst:.2f}" for worst, _ in usual))
    for name in names or solver.rules._fields:
        value = getattr(solver.rules, name) * (0.5 if name in _FINER_IF_LARGER else 2.0)
        loosened = replace(solver, rules=solver.rules._replace(**{name: value}))
        scores = (_score(loosened, *each) for each in _GROUPS.values())
        cells = (
            f"{new[0]:.2f}, {new[1] / old[1]:.0%}" for new, old in zip(scores, usual, strict=True)
        )
        row(f"`{name}` = {value:g}", *cells)


if __name__ == "__main__":
    main(*sys.argv[1:])
