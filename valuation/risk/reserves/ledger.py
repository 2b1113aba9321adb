"""A book's monthly cash flows and hedge trades: the sums that add up across policies."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from valuation.errors import RunError
from valuation.market import ShortRate
from valuation.numerics.arrays import Floats, Ints
from valuation.risk.book import Batch
from valuation.risk.reserves.hedge import Hedge, ItemisedHedge, with_tables
from valuation.risk.reserves.outer import OuterPaths
from valuation.risk.reserves.projection import Projection
from valuation.risk.reserves.records import CLAIMS, FEES, SLOPES
from valuation.risk.reserves.settings import ReserveSettings
from valuation.risk.reserves.timeline import years_to_project

# Rows of a ledger. Where trades cost anything, each index's net purchase follows.
OUTGO, GAINS, TRADES = 0, 1, 2

# Bounds on what is projected at a time: policies × scenarios, policies × steps, and policies.
_STATE_CELLS, _STEP_CELLS, _POLICIES = 700_000, 300_000, 500


@dataclass(frozen=True, eq=False)
class Losses:
    """Present values by scenario. The greatest is of the running sum, which starts from 0."""

    unhedged_loss: Floats
    hedged_loss: Floats
    unhedged_greatest_loss: Floats
    hedged_greatest_loss: Floats


def ledger_rows(settings: ReserveSettings, indices: int) -> int:
    return TRADES + indices * (settings.transaction_cost > 0)


def project_book(
    batches: Iterable[Batch],
    outer: OuterPaths,
    settings: ReserveSettings,
    rates: Mapping[str, ShortRate | None] | None = None,
    itemise: Callable[[Ints, Floats], None] | None = None,
) -> Floats:
    """The ledger: present values of shape (ledger_rows, months + 1, scenarios), by month-end.

    `rates` has each product's short rate. `itemise` is given, a few at a time, the inforce rows of
    policies' copies by start age and their `ItemisedHedge.losses`.
    """
    sums = np.zeros((outer.months, SLOPES + len(outer.market.indices), len(outer)))
    for batch in batches:
        rate = rates[batch.product.name] if rates else None
        for chunk in _chunks(batch.by_start_age(), len(outer)):
            parts = with_tables(chunk, outer.market) if settings.hedged_share else [(chunk, None)]
            for part, tables in parts:
                projection = Projection(part, outer, rate)
                hedge = (ItemisedHedge if itemise else Hedge)(projection, tables, settings)
                for month in range(projection.months):
                    sums[month] += hedge.advance()
                if itemise and isinstance(hedge, ItemisedHedge):
                    itemise(part.rows, hedge.losses())
        if not np.isfinite(sums).all():
            raise RunError(f"product {batch.product.name}: a projected amount is not finite")
    return ledger_of(sums, outer, settings)


def _chunks(batch: Batch, scenarios: int) -> Iterator[Batch]:
    """Even parts, each of policies that end at about the same time."""
    years = years_to_project(batch.product.model, batch.policies)
    steps = years.max() * (24 + batch.policies.premium_frequency.max())
    size = max(min(_STATE_CELLS / scenarios, _STEP_CELLS / steps, _POLICIES), 1)
    for rows in np.array_split(np.argsort(years, kind="stable"), int(np.ceil(len(years) / size))):
        yield batch.take(rows)


def ledger_of(sums: Floats, outer: OuterPaths, settings: ReserveSettings) -> Floats:
    """From each month's `Hedge.advance`, shape (months, 2 + indices, scenarios).

    The hedge holds each index, financed at the short rate. Between trades it keeps its units.
    """
    indices = sums.shape[1] - SLOPES
    ledger = np.zeros((ledger_rows(settings, indices), len(sums) + 1, len(outer)))
    ledger[OUTGO, 1:] = sums[:, CLAIMS] - sums[:, FEES]
    carried, drift = np.zeros((2, indices, len(outer)))
    costly = len(ledger) > TRADES
    for month, slopes in enumerate(sums[:, SLOPES:]):
        if month % settings.rebalance_months == 0:
            drift = np.ones_like(drift)
        held = settings.hedged_share * slopes * drift
        if costly:
            ledger[TRADES:, month] = held - carried
        excess = outer.excess[month, :, : len(outer)]
        carried, drift = held * excess, drift * excess
        ledger[GAINS, month + 1] = (carried - held).sum(axis=0)
    if costly:
        ledger[TRADES:, -1] = -carried
    return ledger


def trading_costs(ledger: Floats, settings: ReserveSettings) -> Floats:
    """Shape (months + 1, scenarios). Policies' trades in one index offset each other."""
    return settings.transaction_cost * np.abs(ledger[TRADES:]).sum(axis=0)


def losses_of(ledger: Floats, settings: ReserveSettings) -> Losses:
    """From the whole book's ledger."""
    unhedged = np.cumsum(ledger[OUTGO], axis=0)
    hedged = unhedged + np.cumsum(trading_costs(ledger, settings) - ledger[GAINS], axis=0)
    return Losses(unhedged[-1], hedged[-1], unhedged.max(axis=0), hedged.max(axis=0))
