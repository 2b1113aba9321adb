"""Policies of one product moving along paths, a month at a time."""

from dataclasses import dataclass, replace

import numpy as np

from valuation.assumptions import Lives, Mortality
from valuation.contracts import Policies
from valuation.errors import RunError
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.pricers.lognormal.simulation.projection import lapse_bands
from valuation.pricers.lognormal.simulation.records import BLOCK, PATHS
from valuation.pricers.lognormal.simulation.timeline import contract_table, policy_size
from valuation.pricers.results import Ladder
from valuation.risk.book import Batch
from valuation.risk.reserves import kernel
from valuation.risk.reserves.kernel import NEGLIGIBLE
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.timeline import lay_out

_NODES = 192
# Of the base, or of the largest account if that is less. Below it ∂H/∂A is taken as constant.
_SMALLEST_ACCOUNT = 0.005


@dataclass(frozen=True, eq=False)
class _Later:
    """The valuation date's lives, years on. A table would take an older life for another cohort."""

    mortality: Mortality
    years: float

    def lives(self, female: Bools, age: Floats, duration: Floats) -> Lives:
        lives = self.mortality.lives(female, age - self.years, duration - self.years)
        return replace(lives, position=lives.position + self.years)


class Projection:
    """`month` months have passed. Policies that their model cannot hedge have no slope."""

    def __init__(self, batch: Batch, outer: OuterPaths) -> None:
        policies, model = batch.policies, batch.product.model
        self.month = 0
        self.sizes = policy_size(policies)
        self._batch, self._outer = batch, outer
        self._timeline = lay_out(model, policies, outer.market)
        self._hedgeable = model.hedgeable(policies)
        contracts, waits = contract_table(policies), model.awaiting_settlement(policies) is not None
        contracts["has_death"] *= not waits
        self._book = kernel.Contracts(
            contracts,
            self._timeline.steps,
            self._timeline.bridges,
            np.ascontiguousarray(policies.weights, dtype=float),
            self.sizes * batch.counts,
            np.ascontiguousarray(lapse_bands(policies.lapse)),
            waits,
        )
        self._states = np.zeros((len(policies), outer.blocks), kernel.STATE)
        for name in ("account", "base", "death_base", "balance"):
            self._states[name] = contracts[name][:, None, None]
        self._states["weight"] = 1.0
        self._works, self._scratch = np.zeros(len(policies), kernel.WORK), np.zeros(1, PATHS)
        ratio = contracts["account"] / (contracts["base"] + NEGLIGIBLE)
        self._works["low"] = self._works["high"] = ratio[:, None]
        sampled = (self._timeline.bridges["draw"] >= 0).any()
        self._draws = outer.draws if sampled else np.zeros((1, outer.blocks, BLOCK), np.float32)

    @property
    def months(self) -> int:
        return len(self._timeline.firsts) - 1

    def state(self, name: str) -> Floats:
        """A field of `kernel.STATE` in units of `sizes`, shape (policies, scenarios)."""
        return self._states[name].reshape(len(self.sizes), -1)[:, : len(self._outer)]

    def advance(self, *, trade: bool) -> Floats:
        """The next month's present values, shape (2 + indices, scenarios), with policy_count.

        They are claims, rider fees, and each index's part of A ∂H/∂A as it stood at the last
        `trade`. A contract that ends within the month counts for its share of the month.
        """
        outer, firsts, month = self._outer, self._timeline.firsts, self.month
        hedged = np.clip(12 * self._timeline.years - month, 0.0, 1.0) * self._hedgeable
        sums = np.zeros((2 + len(outer.market.indices), outer.blocks, BLOCK))
        kernel.advance(
            self._book,
            kernel.Month(
                firsts[month],
                firsts[month + 1],
                hedged,
                outer.factors[month],
                outer.rate_gaps[month],
                self._draws,
            ),
            self._deltas(self._hedgeable & (firsts[month + 1] > firsts[month]) & trade),
            self._states,
            self._works,
            self._scratch,
            sums,
        )
        self.month += 1
        return sums.reshape(len(sums), -1)[:, : len(outer)]

    def ladders(self, rows: Ints, accounts: Floats) -> list[Ladder]:
        """Today's hedge targets at `accounts` (rows, sizes) in money, with the first path's bases.

        The first is of a policy in force; a second, if any, of a death that awaits settlement.
        """
        model, policies = self._batch.product.model, self._policies_now(rows)
        market = self._outer.market.rolled(self.month / 12)
        ladders = [
            model.hedge_ladder(each, market, accounts / self.sizes[rows, None])
            for each in (policies, model.awaiting_settlement(policies))
            if each is not None
        ]
        for ladder in ladders:
            if (failed := ~np.isfinite(ladder.slope).all(axis=1)).any():
                policy = self._batch.ids[rows[failed.argmax()]].as_py()
                raise RunError(f"policy {policy} has no finite delta at month {self.month}")
        return ladders

    def _policies_now(self, rows: Ints) -> Policies:
        policies, years = self._batch.policies.take(rows), self.month / 12
        sizes = self.sizes[rows]
        base, death_base, balance = (
            self._states[name][rows, 0, 0] for name in ("base", "death_base", "balance")
        )
        return replace(
            policies.aged(years),
            mortality=policies.mortality and _Later(policies.mortality, years),
            account=sizes,
            benefit_base=sizes * (base + NEGLIGIBLE),
            death_benefit_base=sizes * (death_base + NEGLIGIBLE),
            withdrawal_balance=sizes * balance,
        )

    def _deltas(self, due: Bools) -> kernel.Deltas:
        """Tables over the paths' own range of A/K, which for a money fund is narrow."""
        count = len(due)
        first, density, values = np.zeros(count), np.zeros(count), np.zeros((count, 2, _NODES))
        high = self._works["high"].max(axis=1)
        if len(rows := np.flatnonzero(due & (high > NEGLIGIBLE))):
            high = high[rows]
            low = self._works["low"][rows].min(axis=1)
            low = np.maximum(low, _SMALLEST_ACCOUNT * np.minimum(high, 1.0))
            first[rows], width = low**0.125, high**0.125 - low**0.125
            density[rows] = (_NODES - 1) / np.maximum(width, NEGLIGIBLE)
            roots = first[rows, None] + width[:, None] * np.linspace(0, 1, _NODES)
            bases = (self._states["base"][rows, 0, 0] + NEGLIGIBLE) * self.sizes[rows]
            accounts = np.square(np.square(np.square(roots))) * bases[:, None]
            for place, ladder in enumerate(self.ladders(rows, accounts)):
                values[rows, place] = ladder.slope / accounts
        return kernel.Deltas(due.astype(np.int64), first, density, values)
