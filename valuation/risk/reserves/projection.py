"""Policies of one product moving along paths, a month at a time."""

from typing import NamedTuple

import numpy as np

from valuation.contracts import Policies
from valuation.contracts.records import BASE, DEATH_RATCHET, RATCHET, RENEWAL
from valuation.market import ShortRate
from valuation.numerics.arrays import Floats, Ints
from valuation.numerics.lanes import LANES
from valuation.risk.book import Batch
from valuation.risk.reserves import kernel, records
from valuation.risk.reserves.annuities import annuity_ratios
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.records import NEGLIGIBLE
from valuation.risk.reserves.timeline import lay_out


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

    With a `rate`, and a short rate in the paths, an income is valued on the curve of its day, and
    otherwise on today's forwards.
    """

    def __init__(self, batch: Batch, outer: OuterPaths, rate: ShortRate | None = None) -> None:
        policies, model = batch.policies, batch.product.model
        self.month = 0
        self.batch, self.outer, self.sizes = batch, outer, policies.size
        self._timeline = lay_out(model, policies, outer.market)
        on_its_day = "income" in policies.terms.benefits and outer.paths.short_rate is not None
        self._rate = rate if on_its_day else None
        self._book = records.Contracts(
            self._timeline.contracts,
            self._timeline.steps,
            self._timeline.bridges,
            np.ascontiguousarray(policies.weights, dtype=float),
            np.ascontiguousarray(batch.counts, dtype=float),
            policies.lapse.edges,
            model.awaiting_settlement(policies) is not None,
        )
        self.states = self._opening_states(policies)
        sampled = (self._timeline.bridges["draw"] >= 0).any()
        self._draws = outer.draws if sampled else np.zeros((0, outer.width))

    def _opening_states(self, policies: Policies) -> records.States:
        def table(values: Floats, *, by_path: bool = True) -> Floats:
            return np.repeat(values[..., None], self.outer.width if by_path else LANES, axis=-1)

        schedule, terms = policies.schedule, policies.terms
        account, *bases = schedule.opening
        resets = schedule.has(RATCHET, DEATH_RATCHET, RENEWAL).any()
        in_force = (policies.withdrawal_balance > 0) | ("withdrawal" not in terms.benefits)
        return records.States(
            accounts=table(account),
            weights=table(in_force.astype(float)),
            bases=table(np.column_stack(bases), by_path=bool(resets) or terms.withdraws),
            awaiting=table(np.zeros(len(policies)), by_path=self._book.waits),
        )

    @property
    def months(self) -> int:
        return len(self._timeline.firsts) - 1

    @property
    def still_to_pay(self) -> Ints:
        """The rows of the policies that have not ended."""
        return np.flatnonzero(self._timeline.firsts[self.month] < self._timeline.firsts[-1])

    @property
    def share_of_month(self) -> Floats:
        """Of the next month, for which each policy lasts."""
        return np.clip(12 * self._timeline.years - self.month, 0.0, 1.0)

    def first_path(self) -> Standing:
        """Where each policy stands on the first path."""
        states = self.states
        bases = np.maximum(states.bases[:, :, 0].T, 0.0)
        bases[:2] += NEGLIGIBLE * self.sizes
        return Standing(
            states.accounts[:, 0].copy(),
            bases,
            states.weights[:, 0].copy(),
            states.awaiting[:, 0].copy(),
        )

    def advance(self, by_policy: Floats | None = None) -> Floats:
        """The next month's claims and rider fees: present values (2, scenarios), with policy_count.

        They are also added to any `by_policy`, of shape (policies, 2, width).
        """
        outer, number = self.outer, self.month
        annuities = np.ones((1, outer.width))
        if self._rate:
            policies = self.batch.policies
            annuities = annuity_ratios(policies, self._timeline, outer, self._rate, number)
        month = records.Month(
            firsts=self._timeline.firsts[number],
            stops=self._timeline.firsts[number + 1],
            factors=outer.factors[number],
            rate_gaps=outer.rate_gaps[number],
            draws=self._draws,
            annuities=annuities,
            by_policy=np.zeros((0, 2, 0)) if by_policy is None else by_policy,
            sums=np.zeros((2, outer.width)),
        )
        kernel.advance(self._book, month, self.states)
        self.month += 1
        return month.sums[:, : len(outer)]
