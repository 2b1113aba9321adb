"""Sorts policies into those that share an induction, a stage and a table, and prices each lot."""

from collections.abc import Iterator, Sequence

import numpy as np

from valuation.contracts import Policies
from valuation.market import ZeroCurve
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.cash_flows import CashFlows
from valuation.pricers.levy.benefits import VALUES, Benefits
from valuation.pricers.levy.cash_flows import add_cash_flows
from valuation.pricers.levy.cumulants import equity_scales
from valuation.pricers.levy.dates import SurrenderDates, surrender_dates
from valuation.pricers.levy.european import European
from valuation.pricers.levy.expectations import Channels
from valuation.pricers.levy.grid import WINDOW, Grid
from valuation.pricers.levy.induction import Induction
from valuation.pricers.levy.intensity import Window
from valuation.pricers.levy.parameters import Parameters
from valuation.pricers.levy.table import Table
from valuation.pricers.levy.table_cache import TableCache

_LOT = 256  # policies at a time, so that their spectra stay in cache


def figures(
    model: Parameters,
    policies: Policies,
    curve: ZeroCurve,
    channels: Channels,
    rate_changes: Sequence[ZeroCurve] = (),
    flows: CashFlows | None = None,
) -> Floats:
    """`Benefits.figures`, shape (figures, policies). Rate changes need all channels.

    The payments are added to any `flows`.
    """
    by_scale = channels == Channels.ALL
    surrenders = surrender_dates(model, policies, curve)
    european = European(model, equity_scales(model, by_scale=by_scale))
    result = np.empty((len(VALUES) + channels - 1 + len(rate_changes), len(policies)))
    insures_death = "death" in policies.terms.benefits
    for table, rows in tables(model, surrenders, insures_death=insures_death, by_scale=by_scale):
        near = slice(model.deaths_per_surrender if table else None)
        for lot in np.array_split(rows, -(-len(rows) // _LOT)):
            dates = surrenders.take(lot)
            part = policies.take(lot)
            benefits = Benefits(model, part, dates, curve)
            moneyness = benefits.moneyness
            expected = european.read(benefits.dates[:, near], moneyness[:, near], channels)
            if table:
                expected = expected.then(table.read(dates, moneyness[:, near.stop :], channels))
            result[:, lot] = benefits.figures(expected, rate_changes)
            if flows and flows.is_wanted:
                add_cash_flows(flows, lot, model, part, benefits, expected)
    return result


def tables(
    model: Parameters, surrenders: SurrenderDates, *, insures_death: bool, by_scale: bool
) -> Iterator[tuple[Table | None, Ints]]:
    """Each table with the policies that read it; None for those who can no longer surrender."""
    if not surrenders.count.all():
        yield None, np.flatnonzero(surrenders.count == 0)
    able = np.flatnonzero(surrenders.count)
    for horizon, members in _grouped(able, surrenders.horizon[able]):
        grid = Grid(model, horizon)
        for drag_panel, alike in _grouped(members, grid.drag_panel(surrenders.drag[members])):
            drag = grid.drag(drag_panel)
            for place, rows in _grouped(alike, np.round(surrenders.spread[alike] / WINDOW)):
                cache = TableCache(
                    Induction(Window(grid, place * WINDOW), drag, insures_death, by_scale)
                )
                for count, due in _grouped(rows, surrenders.count[rows]):
                    readers = dict(_grouped(due, grid.spread_panel(surrenders.spread[due])))
                    found = cache.tables(count, list(readers))
                    yield from zip(found, readers.values(), strict=True)


def _grouped(rows: Ints, keys: Ints | Floats) -> Iterator[tuple[int, Ints]]:
    for key in np.unique(keys):
        yield int(key), rows[keys == key]
