"""What the models that simulate some of their policies have in common."""

from dataclasses import replace
from typing import Self

from pydantic import Field

from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Floats
from valuation.pricers.description import Description
from valuation.pricers.lognormal.simulation.engine import Simulation, paths_for_book, thinning_for
from valuation.pricers.model import Model
from valuation.pricers.results import Estimates

_FEWER_PATHS = 4


class SimulatedModel(Model):
    paths: int | None = Field(
        None,
        ge=64,
        le=2**20,
        description="Quasi-random paths a simulated policy; by default fewer in larger books.",
    )
    seed: int = Field(0, ge=0, description="With each policy's id, it fixes those paths.")

    def simulation(self, policies: Policies, market: Market) -> Simulation:
        paths = self.paths or paths_for_book(policies.book_size)
        return Simulation(paths, self.seed, thinning=1 if self.paths else thinning_for(paths))

    def simulate(self, policies: Policies, market: Market, *, paths: int, seed: int) -> Estimates:
        simulation = replace(self.simulation(policies, market), paths=paths, seed=seed)
        return simulation.second_opinion(policies, market)

    def for_quoting(self, policies: Policies, market: Market) -> Self:
        if self.paths is not None or "simulation" not in self.methods(policies, market):
            return self
        paths = self.simulation(policies, market).paths_to_quote(policies, market)
        return self.model_copy(update={"paths": paths})

    def for_changes(self, policies: Policies) -> Self:
        paths = self.paths or paths_for_book(policies.book_size)
        return self.model_copy(update={"paths": paths // _FEWER_PATHS})

    def describe(self, policy: Policies, market: Market, times: Floats) -> Description:
        described = super().describe(policy, market, times)
        if "simulation" not in self.methods(policy, market):
            return described
        paths = f"{self.simulation(policy, market).paths:,} quasi-random paths"
        return replace(described, cohort=f"none: it has its own {paths}, with seed {self.seed}")
