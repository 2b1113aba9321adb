"""Where the deterministic solvers pass an accuracy limit: `python -m benchmarks.limits`."""

import numpy as np

from benchmarks.accuracy.errors import MEASURES, Errors, basis_point, figures
from benchmarks.markdown import columns, heading, row
from tests.random_books import CONTRACTS, SOLD, WORLDS, random_policies
from valuation.pricers.lognormal.lattice import Lattice
from valuation.pricers.lognormal.shared import SharedTables

_POLICIES, _REFINEMENT, _FEWEST = 60, 4.0, 10


def _errors(world: str) -> dict[str, dict[str, Errors]]:
    """By method and contract."""
    (market, lapse), found = WORLDS[world], {"lattice": {}, "shared_tables": {}}
    for contract in CONTRACTS | SOLD:
        policies = random_policies(contract, lapse, _POLICIES, seed=0)
        policies = policies.take(Lattice().accepts(policies))
        exact = figures(Lattice(_REFINEMENT), policies, market)
        taken = np.ones(len(policies), bool), SharedTables().accepts(policies, market)
        for errors, solver, rows in zip(
            found.values(), (Lattice(), SharedTables()), taken, strict=True
        ):
            if rows.sum() >= _FEWEST:
                some = policies.take(rows)
                own = figures(solver, some, market)
                errors[contract] = Errors(own, exact[rows], 0 * own, basis_point(some))
    return found


def main() -> None:
    heading(
        "The solvers' limits",
        f"{_POLICIES} random policies of each contract of `tests/random_books.py`, against the "
        f"lattice with steps {_REFINEMENT:g} times smaller. Errors are the worst, as shares of "
        "their limits. The bias is that of a contract's total cost or fees, in bp.",
    )
    columns("World", "Method", "Policies", "Over a limit", "Values", "Greeks", "Bias")
    for world in WORLDS:
        for method, errors in _errors(world).items():
            shares = {name: each.share_of_limit for name, each in errors.items()}
            biases = {
                name: np.abs((each.found - each.exact)[:, :2].sum(axis=0)).max()
                / each.basis_point.sum()
                for name, each in errors.items()
            }
            worst = (
                {name: each[:, part].max() for name, each in shares.items()}
                for part in (slice(2), slice(2, len(MEASURES)))
            )
            by_policy = np.concatenate([np.empty(0), *(s.max(axis=1) for s in shares.values())])
            cells = (_greatest(each) for each in (*worst, biases))
            row(world, method, len(by_policy), (by_policy > 1).sum(), *cells)


def _greatest(by_contract: dict[str, float]) -> str:
    name = max(by_contract, key=by_contract.__getitem__, default=None)
    return f"{by_contract[name]:.2f} `{name}`" if name else ""


if __name__ == "__main__":
    main()
