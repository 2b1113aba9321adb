"""The stages and tables that this process has built, for later batches and markets to read.

None depends on the curve, so rate shocks share them too. A table is built the same way whichever
policies first ask for it, so no result depends on what was kept.
"""

from collections.abc import Sequence
from dataclasses import replace

from valuation.numerics.cache import Cache, Value
from valuation.pricers.levy.induction import Induction, Stage
from valuation.pricers.levy.table import Table

# Apart, as stages are larger and are needed only for a new table: they must not push tables out.
_STAGES: Cache[Stage] = Cache(megabytes=200)
_TABLES: Cache[Table] = Cache(megabytes=200)


class TableCache:
    """One induction's tables. Asked in rising order of `count`, it runs at most once."""

    def __init__(self, induction: Induction) -> None:
        self._induction = induction
        self._latest: Stage | None = None  # held here too, in case it is too large to keep

    def tables(self, count: int, panels: Sequence[int]) -> list[Table]:
        """For `count` surrender dates to go, on each of these panels of the spread."""
        induction = self._induction
        found = {panel: table for panel in panels if (table := self._find(_TABLES, count, panel))}
        if missing := [panel for panel in panels if panel not in found]:
            spreads = [induction.window.grid.spread(panel) for panel in missing]
            built = Table.several(induction, self._stage(count), spreads)
            for panel, table in zip(missing, built, strict=True):
                found[panel] = _TABLES.keep((induction, count, panel), table)
        return [found[panel] for panel in panels]

    def _stage(self, count: int) -> Stage:
        stage = self._nearest(count)
        while stage is None or stage.count < count:
            stage = self._induction.after(stage)
            _STAGES.keep((self._induction, stage.count), stage)
        self._latest = stage
        return stage

    def _nearest(self, count: int) -> Stage | None:
        """The last stage at hand from which the induction can go on to `count`."""
        for earlier in range(count, 0, -1):
            if self._latest and self._latest.count == earlier:
                return self._latest
            if stage := self._find(_STAGES, earlier):
                return stage if self._induction.by_scale else stage.without_derivative()
        return None

    def _find(self, cache: Cache[Value], *place: int) -> Value | None:
        """What was built with the derivative in the equity scale also serves without it."""
        fuller = replace(self._induction, by_scale=True)
        return cache.get((fuller, *place)) or cache.get((self._induction, *place))
