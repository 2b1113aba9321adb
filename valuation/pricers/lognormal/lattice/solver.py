"""Which policies the lattice takes, and its call on them."""

from dataclasses import dataclass, field

import numpy as np

from valuation.contracts import Policies
from valuation.contracts import records as r
from valuation.market import Market, ShortRate
from valuation.numerics.arrays import Bools, Floats, Ints, Records
from valuation.pricers.lognormal.adjoint import Passes, Results, Solve, Solver
from valuation.pricers.lognormal.lattice.layout import MOST_MOMENTS
from valuation.pricers.lognormal.lattice.rules import Rules
from valuation.pricers.lognormal.lattice.workspace import Workspace
from valuation.pricers.lognormal.random_rates import moments_needed
from valuation.pricers.results import NOTHING_MORE, Wanted

_LEAST_VARIANCE = 1e-12  # the rules divide by it
_USUAL_MOMENTS = 16  # the most, before refinement
_COUNTING_REFINEMENT = 0.3  # chances in force need far less than a basis point's accuracy


@dataclass(frozen=True)
class Lattice(Solver):
    """Prices contracts with two state variables, or with one under a random short `rate`.

    `refinement` divides every time step.
    """

    refinement: float = 1.0
    rules: Rules = field(default_factory=Rules)
    rate: ShortRate | None = None

    def accepts(self, policies: Policies) -> Bools:
        """Every copy of the policy by start age must have few enough states, and no premium."""
        copies, rows, _ = policies.by_start_age()
        most = 1 if self.rate else 2
        refused = (copies.schedule.states.sum(axis=1) > most) | copies.schedule.ruin_moves_bases
        return (policies.premium == 0) & (np.bincount(rows, refused, len(policies)) == 0)

    def keep(
        self, policies: Policies, market: Market, factors: Floats, seconds: Ints, kept: Records
    ) -> Records:
        """Add H at every month to one `sheets.KEPT`, and return the contracts as they were solved.

        Policies have one start age each, and only the amount that `seconds` names has levels.
        """
        starts = market.starts[market.starts <= policies.years_left.max(initial=0.0)]
        solve = self.solve(policies, market, starts, NOTHING_MORE)
        cuts = solve.contracts["death_cut"]
        cuts[(cuts == r.PRO_RATA) & (seconds != r.DEATH_BASE)] = r.DOLLAR_FOR_DOLLAR
        solve.run(solve.accounts(factors), Passes.BACKWARD, seconds=seconds, kept=kept.ctypes.data)
        return solve.contracts

    def solve(
        self, policies: Policies, market: Market, starts: Floats, wanted: Wanted
    ) -> "LatticeSolve":
        years = policies.years_left.max(initial=0.0)
        work = Workspace(years, self.rules, self.refinement, policies.lapse)
        return LatticeSolve(*policies.by_start_age(), market, starts, wanted, self.rate, self, work)


@dataclass(frozen=True, eq=False)
class LatticeSolve(Solve):
    lattice: Lattice
    work: Workspace

    def run(
        self,
        accounts: Floats,
        passes: Passes,
        *,
        seconds: Ints | None = None,
        kept: int = 0,
        points: Floats | None = None,
    ) -> Results:
        """With `points`, shape (copies, most, `hand_over.COLUMNS`), it stops at a ratchet."""
        inputs, found = self.inputs, self.blank(accounts, passes)
        greeks, counting = passes is Passes.BOTH, passes is Passes.COUNTING
        contracts, refinement = self.contracts, self.lattice.refinement
        moments = np.zeros(len(contracts), np.int64)
        if seconds is None:
            seconds = self.copies.schedule.seconds
        if counting:
            contracts, refinement = contracts.copy(), refinement * _COUNTING_REFINEMENT
            contracts["pays_death"] = 0
            seconds = seconds * ((seconds != r.DEATH_BASE) | (contracts["death_fee"] > 0))
        settings = {
            "backward": passes.goes_back,
            "greeks": greeks,
            "counting": counting,
            "refinement": refinement,
            "kept": kept,
            "books": self.keeps_books(passes),
        }
        if rate := self.rate:
            most = min(round(_USUAL_MOMENTS * refinement**0.5), MOST_MOMENTS)
            moments = moments_needed(self.copies, self.market, rate, refinement, most)
            settings |= {"reversion": rate.reversion, "rate_volatility": rate.volatility}
        own = {"accounts": accounts, "variances": np.maximum(inputs["variances"], _LEAST_VARIANCE)}
        own["points"] = np.zeros((len(contracts), 0)) if points is None else points
        self.work.solve(contracts, seconds, moments, inputs | own | found, **settings)
        if greeks:  # if an account never has any variance, no bump changes that to first order
            found["by_variance"] *= inputs["variances"].max(axis=1, keepdims=True) > _LEAST_VARIANCE
        return found
