"""Policies of one product moving along paths, a month at a time."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from valuation.assumptions import Lives, Mortality
from valuation.contracts import Policies
from valuation.contracts.records import AMOUNTS, BASE, DEATH_RATCHET, RATCHET, RENEWAL
from valuation.errors import RunError
from valuation.market import ShortRate
from valuation.numerics.arrays import Bools, Floats, Ints
from valuation.numerics.lanes import LANES
from valuation.pricers.results import Ladder
from valuation.risk.book import Batch
from valuation.risk.reserves import kernel, records
from valuation.risk.reserves.annuities import annuity_ratios
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.records import NEGLIGIBLE
from valuation.risk.reserves.settings import ReserveSettings
from valuation.risk.reserves.timeline import lay_out

_NODES = 192
# Of the base, or of the largest account if that is less. Below it ∂H/∂A is taken as constant.
_SMALLEST_ACCOUNT = 0.005


@dataclass(frozen=True, eq=False)
class _Later:
    """The valuation date's lives, years on. A table would take an older life for another cohort."""

    mortality: Mortality
    years: float

    def lives(self, female: Bools, age: Floats, duration: Floats, issue_age: Floats) -> Lives:
        lives = self.mortality.lives(female, age - self.years, duration - self.years, issue_age)
        return replace(lives, position=lives.position + self.years)


class Standing(NamedTuple):
    """By policy: money, and then the discounted chances of being in force and awaiting a claim."""

    account: Floats
    bases: Floats  # (the other amounts, policies)
    in_force: Floats
    awaiting: Floats

    @property
    def base(self) -> Floats:
        return self.bases[BASE - 1]


class Projection:
    """Of policies with one start age each, after `month` months.

    Policies that their model cannot hedge have no slope. With a `rate`, and a short rate in the
    paths, an income is valued on the curve of its day, and otherwise on today's forwards.
    """

    def __init__(
        self,
        batch: Batch,
        outer: OuterPaths,
        settings: ReserveSettings,
        rate: ShortRate | None = None,
    ) -> None:
        policies, model = batch.policies, batch.product.model
        self.month = 0
        self._sizes = policies.size
        self._batch, self._outer = batch, outer
        self._timeline = lay_out(model, policies, outer.market)
        self._hedgeable = model.hedgeable(policies) & (settings.hedged_share > 0)
        on_its_day = "income" in policies.terms.benefits and outer.paths.short_rate is not None
        self._rate = rate if on_its_day else None
        self._interval = settings.rebalance_months
        self._book = records.Contracts(
            self._timeline.contracts,
            self._timeline.steps,
            self._timeline.bridges,
            np.ascontiguousarray(policies.weights, dtype=float),
            np.ascontiguousarray(batch.counts, dtype=float),
            self._sizes,
            policies.lapse.edges,
            model.awaiting_settlement(policies) is not None,
        )
        self._states = self._opening_states(policies)
        sampled = (self._timeline.bridges["draw"] >= 0).any()
        self._draws = outer.draws if sampled else np.zeros((0, outer.width))

    def _opening_states(self, policies: Policies) -> records.States:
        def table(values: Floats, *, by_path: bool = True) -> Floats:
            return np.repeat(values[..., None], self._outer.width if by_path else LANES, axis=-1)

        schedule, terms, none = policies.schedule, policies.terms, np.zeros(len(policies))
        account, *bases = schedule.opening
        resets = schedule.has(RATCHET, DEATH_RATCHET, RENEWAL).any()
        in_force = (policies.withdrawal_balance > 0) | ("withdrawal" not in terms.benefits)
        moneyness = account / (schedule.opening[BASE] + NEGLIGIBLE * self._sizes)
        return records.States(
            accounts=table(account),
            weights=table(in_force.astype(float)),
            bases=table(np.column_stack(bases), by_path=bool(resets) or terms.withdraws),
            slopes=table(none, by_path=self._interval > 1),
            awaiting=table(none, by_path=self._book.waits),
            extremes=np.column_stack([moneyness, moneyness]),
        )

    @property
    def months(self) -> int:
        return len(self._timeline.firsts) - 1

    @property
    def still_to_pay(self) -> Ints:
        """The rows of the policies that have not ended."""
        return np.flatnonzero(self._timeline.firsts[self.month] < self._timeline.firsts[-1])

    def first_path(self) -> Standing:
        """Where each policy stands on the first path."""
        states = self._states
        bases = np.maximum(states.bases[:, :, 0].T, 0.0)
        bases[:2] += NEGLIGIBLE * self._sizes
        return Standing(
            states.accounts[:, 0].copy(),
            bases,
            states.weights[:, 0].copy(),
            states.awaiting[:, 0].copy(),
        )

    def advance(self, by_policy: Floats | None = None) -> Floats:
        """The next month's present values, shape (2 + indices, scenarios), with policy_count.

        They are claims, rider fees, and each index's part of A ∂H/∂A as it stood at the last trade.
        A contract that ends within the month counts for its share of the month.
        Claims and fees are instead added to any `by_policy`, of shape (policies, 2, width).
        """
        outer, number = self._outer, self.month
        annuities = np.ones((1, outer.width))
        if self._rate:
            policies = self._batch.policies
            annuities = annuity_ratios(policies, self._timeline, outer, self._rate, number)
        month = records.Month(
            firsts=self._timeline.firsts[number],
            stops=self._timeline.firsts[number + 1],
            hedged=np.clip(12 * self._timeline.years - number, 0.0, 1.0) * self._hedgeable,
            factors=outer.factors[number],
            rate_gaps=outer.rate_gaps[number],
            draws=self._draws,
            annuities=annuities,
            by_policy=np.zeros((0, 2, 0)) if by_policy is None else by_policy,
            sums=np.zeros((records.SLOPES + len(outer.market.indices), outer.width)),
        )
        trades = (month.firsts < month.stops) & (number % self._interval == 0)
        deltas = self._deltas(self._hedgeable & trades)
        kernel.advance(self._book, month, deltas, self._states)
        self.month += 1
        return month.sums[:, : len(outer)]

    def ladders(self, rows: Ints, accounts: Floats) -> list[Ladder]:
        """Today's hedge targets at `accounts` (rows, sizes) in money, with the first path's bases.

        The first is of a policy in force; a second, if any, of a death that awaits settlement.
        """
        model, policies = self._batch.product.model, self._policies_now(rows)
        market = self._outer.markets[self.month]
        ladders = [
            model.hedge_ladder(each, market, accounts / self._sizes[rows, None])
            for each in (policies, model.awaiting_settlement(policies))
            if each is not None
        ]
        for ladder in ladders:
            if (failed := ~np.isfinite(ladder.slope).all(axis=1)).any():
                policy = self._batch.ids[rows[failed.argmax()]].as_py()
                raise RunError(f"policy {policy} has no finite delta at month {self.month}")
        return ladders

    def _policies_now(self, rows: Ints) -> Policies:
        policies, years, now = self._batch.policies, self.month / 12, self.first_path()
        bases: dict[str, Any] = dict(zip(AMOUNTS[1:], now.bases, strict=True))
        later = replace(
            policies.aged(years),
            mortality=policies.mortality and _Later(policies.mortality, years),
            account=self._sizes,
            **bases,
        )
        return later.take(rows)

    def _deltas(self, due: Bools) -> records.Deltas:
        """Tables over the paths' own range of A/K, which for a money fund is narrow."""
        first, density = np.zeros((2, len(due)))
        lines = np.zeros((len(due), 1 + self._book.waits, _NODES - 1, 2))
        low, high = self._states.extremes.T
        if len(rows := np.flatnonzero(due & (high > NEGLIGIBLE))):
            high, low = high[rows], low[rows]
            low = np.maximum(low, _SMALLEST_ACCOUNT * np.minimum(high, 1.0))
            first[rows], width = low**0.125, high**0.125 - low**0.125
            density[rows] = (_NODES - 1) / np.maximum(width, NEGLIGIBLE)
            roots = first[rows, None] + width[:, None] / (_NODES - 1) * np.arange(_NODES)
            accounts = np.square(np.square(np.square(roots))) * self.first_path().base[rows, None]
            for place, ladder in enumerate(self.ladders(rows, accounts)):
                values = ladder.slope / accounts
                lines[rows, place, :, 1] = rises = np.diff(values)
                lines[rows, place, :, 0] = values[:, :-1] - rises * np.arange(_NODES - 1)
        return records.Deltas(due.astype(np.int64), first, density, lines)
