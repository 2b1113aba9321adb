"""Sharing out policies among cohorts, and the call of the kernel on each."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from valuation.contracts import Policies
from valuation.market import Market, ShortRate
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.pricers.lognormal.adjoint import Passes, Results, Solve, Solver
from valuation.pricers.lognormal.lattice import Lattice, hand_over
from valuation.pricers.lognormal.random_rates import moments_needed
from valuation.pricers.lognormal.shared import workspace
from valuation.pricers.lognormal.shared.cohorts import Cohort
from valuation.pricers.lognormal.shared.coverage import Coverage, may_cover
from valuation.pricers.lognormal.shared.rules import Rules
from valuation.pricers.lognormal.shared.tables import space_of
from valuation.pricers.lognormal.totals import FORCE, MASS_GIVEN
from valuation.pricers.results import Wanted

_MOST_POINTS = 256  # of a policy with one account, where the lattice hands it over
_MOMENTS_REFINEMENT, _MOST_MOMENTS = 0.5, 10  # the lattice needs more, for its nodes of the rate


@dataclass(frozen=True)
class SharedTables(Solver):
    """`refinement` divides every time step."""

    refinement: float = 1.0
    rules: Rules = field(default_factory=Rules)
    rate: ShortRate | None = None

    def accepts(self, policies: Policies, market: Market) -> Bools:
        """Where every copy by start age meets the accuracy limits. It builds no tables."""
        if not (len(policies) and may_cover(policies)):
            return np.zeros(len(policies), dtype=bool)
        copies, rows, _ = policies.by_start_age()
        refused = ~Coverage(copies, market, self.rate).covered()
        return np.bincount(rows, refused, len(policies)) == 0

    def solve(self, policies: Policies, market: Market, starts: Floats, wanted: Wanted) -> Solve:
        return _SharedSolve(*policies.by_start_age(), market, starts, wanted, self.rate, self)


@dataclass(frozen=True, eq=False)
class _SharedSolve(Solve):
    solver: SharedTables

    @cached_property
    def _coverage(self) -> Coverage:
        return Coverage(self.copies, self.market, self.rate)

    @cached_property
    def _cohorts(self) -> list[tuple[Cohort, Ints, int]]:
        """Each with its copies and moments. Neighbours share rounds, so like ones go together."""
        contracts, moments = self.contracts, np.zeros(len(self.copies), np.int64)
        if self.rate:
            refinement = _MOMENTS_REFINEMENT * self.solver.refinement
            moments = moments_needed(self.copies, self.market, self.rate, refinement, _MOST_MOMENTS)
        since = contracts["duration"] % 1
        starts = np.floor(np.minimum(contracts["withdrawals_from"], contracts["end"]) + since)
        keys = np.array([since, np.floor(contracts["end"] + since), starts])
        return [
            (cohort, rows[np.lexsort(keys[:, rows])], moments[rows[0]])
            for cohort, rows in self._coverage.cohorts(self.solver.rules, moments)
        ]

    @cached_property
    def _market(self) -> dict[str, Floats]:
        """The kernel's arrays that are the same for every copy."""
        given = {name: self.inputs[name] for name in ("starts", "forwards", "spreads", "mortality")}
        rates = np.column_stack([given["forwards"], given["spreads"]])
        over = np.vstack([[0.0, 0.0], rates[:-1] * np.diff(self.starts)[:, None]])
        knots = np.isin(given["starts"], self.market.starts).astype(float)
        return given | {"knots": knots, "integrals": np.cumsum(over, axis=0)}

    def run(self, accounts: Floats, passes: Passes) -> Results:
        if "withdrawal" in self.copies.terms.benefits:
            return self._from_lattice(accounts, passes)
        levels = np.broadcast_to(self._coverage.level[:, None], accounts.shape)
        found = self._from_points(accounts, levels, np.ones(accounts.shape), passes)
        found["totals"][:, [MASS_GIVEN, FORCE]] = 1.0, np.inf
        return found

    def _from_lattice(self, accounts: Floats, passes: Passes) -> Results:
        """The lattice goes to the first step-up, and then back again with what follows it."""
        lattice = Lattice(self.solver.refinement)
        early = lattice.solve(self.copies, self.market, self.starts, self.wanted)
        most = _MOST_POINTS * int(min(accounts.shape[1], 4) * max(self.solver.refinement, 1.0))
        points = np.zeros((len(accounts), most, hand_over.COLUMNS))
        found = early.run(accounts, passes, points=points)
        used = np.flatnonzero(points[..., hand_over.SECOND].any(axis=0)).max(initial=0) + 1
        account, level, masses, values = np.moveaxis(points[:, :used], -1, 0)
        u = np.where(level > 0, account / np.maximum(level, 1e-300), 0.0)
        later = self._from_points(u, level, masses, passes)
        values[:] = later.pop("by_size")[..., 0]
        found = early.run(accounts, passes, points=points) if passes.goes_back else found
        return found | {name: found[name] + each for name, each in later.items()}

    def _from_points(self, u: Floats, levels: Floats, masses: Floats, passes: Passes) -> Results:
        """Each has shape (copies, points)."""
        found, rate = self.blank(u, passes), self.rate
        found["by_size"][:] = 0.0
        settings = {
            "backward": passes.goes_back,
            "forward": passes is not Passes.BACKWARD,
            "counting": passes is Passes.COUNTING,
            "books": self.keeps_books(passes),
            "refinement": self.solver.refinement,
            "reversion": rate.reversion if rate else 0.0,
            "rate_volatility": rate.volatility if rate else 0.0,
        }
        for cohort, rows, moments in self._cohorts:
            if passes is Passes.COUNTING and cohort.deaths_only:
                continue
            used, weights = space_of(cohort).levels.at(levels[rows].ravel())
            given: dict[str, NDArray[Any]] = {"accounts": u[rows], "masses": masses[rows]}
            given |= {name: self.inputs[name][rows] for name in ("variances", "covariances")}
            given |= {"first_levels": used[:, 0].copy(), "level_weights": weights.copy()}
            own = {name: np.zeros((len(rows), *each.shape[1:])) for name, each in found.items()}
            pays = "maturity" in self.copies.terms.benefits and not cohort.deaths_only
            arrays, more = self._market | given | own, {"moments": moments, "pays_base": pays}
            workspace.solve(cohort, self.contracts.take(rows), arrays, settings | more)
            for name, each in own.items():
                found[name][rows] += each
        return found
