"""The delta hedge of policies that are being projected."""

from collections.abc import Iterator

import numpy as np

from valuation.errors import RunError
from valuation.market import Market
from valuation.numerics.arrays import Floats
from valuation.pricers.hedge_tables import HedgeTables
from valuation.risk.book import Batch
from valuation.risk.reserves import lookup
from valuation.risk.reserves.ladders import ladder_tables
from valuation.risk.reserves.projection import Projection
from valuation.risk.reserves.records import CLAIMS, FEES
from valuation.risk.reserves.settings import ReserveSettings

_NOT_WANTED = np.zeros((0, 0))


def with_tables(batch: Batch, market: Market) -> Iterator[tuple[Batch, HedgeTables | None]]:
    """The batch in parts whose tables fit in memory. Each part's last until the next is taken."""
    start = 0
    while start < len(batch.rows):
        left = batch.take(np.arange(start, len(batch.rows)))
        tables = batch.product.model.hedge_tables(left.policies, market)
        count = len(left.rows) if tables is None else tables.owners[-1] + 1
        if tables is not None and (failed := np.isnan(tables.sheets["scale"]).any(axis=0)).any():
            policy = left.ids[tables.owners[failed.argmax()]].as_py()
            raise RunError(
                f"policy {policy} has no table of deltas: the lattice failed or has no room"
            )
        yield left.take(np.arange(count)), tables
        start += count


class Hedge:
    """Without `tables`, each month's come from the model's `ladder`."""

    def __init__(
        self, projection: Projection, tables: HedgeTables | None, settings: ReserveSettings
    ) -> None:
        self._projection, self._tables, self._settings = projection, tables, settings
        self._slopes = np.zeros(projection.states.accounts.shape)

    def advance(self) -> Floats:
        """Trade if that is due, and move the projection on a month.

        Returns present values of shape (2 + indices, scenarios), with policy_count: claims, rider
        fees, and each index's part of A ∂H/∂A as it stood at the last trade. A contract that ends
        within the month counts for its share of the month.
        """
        slopes = self._trade()
        return np.vstack([self._advance(), slopes])

    def standing(self) -> tuple[Floats, Floats]:
        """H and A ∂H/∂A now, times the discounted chance in force, by policy and path."""
        targets, slopes = np.zeros_like(self._slopes), np.zeros_like(self._slopes)
        self._read(slopes, targets)
        return targets, slopes

    def _advance(self) -> Floats:
        return self._projection.advance()

    def _trade(self) -> Floats:
        projection, settings = self._projection, self._settings
        if settings.hedged_share and projection.month % settings.rebalance_months == 0:
            self._slopes[:] = 0.0
            self._read(self._slopes, _NOT_WANTED)
        batch = projection.batch
        parts = (batch.policies.weights.T * self._counts()) @ self._slopes
        if not np.isfinite(parts).all():
            policy = batch.ids[np.isfinite(self._slopes).all(axis=1).argmin()].as_py()
            raise RunError(f"policy {policy} has no finite delta at month {projection.month}")
        return parts[:, : len(projection.outer)]

    def _counts(self) -> Floats:
        return self._projection.batch.counts * self._projection.share_of_month

    def _read(self, slopes: Floats, targets: Floats) -> None:
        projection, states = self._projection, self._projection.states
        if self._tables is not None:
            if projection.month < len(self._tables.sheets):
                found = self._tables, projection.month, states, states.weights
                lookup.read(*found, projection.sizes, slopes, targets)
        elif len(projection.still_to_pay):
            chances = states.weights, states.awaiting
            for tables, each in zip(ladder_tables(projection), chances, strict=False):
                lookup.read(tables, 0, states, each, projection.sizes, slopes, targets)


class ItemisedHedge(Hedge):
    """Also keeps each policy's own losses, as if its hedge were a holding of its own funds.

    That is its exact part of the book's losses under monthly trades that cost nothing. Otherwise it
    leaves out that indices drift apart between trades, and that policies' trades offset each other.
    """

    def __init__(
        self, projection: Projection, tables: HedgeTables | None, settings: ReserveSettings
    ) -> None:
        super().__init__(projection, tables, settings)
        count, width = len(projection.sizes), projection.outer.width
        self._flows = np.zeros((count, 2, width))
        self._gains, self._carried, self._drift = np.zeros((3, count, width))

    def losses(self) -> Floats:
        """Shape (policies, unhedged and hedged, scenarios), once every policy has ended."""
        unhedged = self._flows[:, CLAIMS] - self._flows[:, FEES]
        closing = self._settings.transaction_cost * np.abs(self._carried)
        both = np.stack([unhedged, unhedged - self._gains + closing], axis=1)
        return both[:, :, : len(self._projection.outer)]

    def _advance(self) -> Floats:
        projection, settings = self._projection, self._settings
        held = self._slopes * (settings.hedged_share * self._counts())[:, None]
        excess = projection.batch.policies.weights @ projection.outer.excess[projection.month]
        if projection.month % settings.rebalance_months:
            held *= self._drift
            self._drift *= excess
        else:
            self._drift = excess
        if settings.transaction_cost:
            self._gains -= settings.transaction_cost * np.abs(held - self._carried)
        self._carried = held * excess
        self._gains += self._carried - held
        return projection.advance(self._flows)
