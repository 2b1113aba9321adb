"""The memory of a solve, and the call of the kernel on it."""

import mmap
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from valuation.assumptions import LapseBasis
from valuation.numerics.arrays import Floats, Ints, Records
from valuation.numerics.lanes import LANES
from valuation.pricers.lognormal.lattice import driver, layout
from valuation.pricers.lognormal.lattice.rules import Rules
from valuation.pricers.lognormal.lattice.short_rate import hermite_tables

_KINK_WIDTH = 0.1  # of A/K: a change in the multiplier's slope matters as a jump over this much
_LARGE = 2**28  # bytes
_hermite_tables = cache(hermite_tables)


def _zeros(count: float, dtype: Any) -> NDArray[Any]:
    """Fresh pages of the system's, which takes memory only for those that are used."""
    size = int(count) * np.dtype(dtype).itemsize
    pages = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    if size > _LARGE and hasattr(mmap, "MADV_HUGEPAGE"):
        with suppress(OSError):  # a system without large pages is a little slower
            pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype)


class Workspace:
    """Sized for the worst policy of up to `years`, and for one thread."""

    def __init__(self, years: float, rules: Rules, refinement: float, lapse: LapseBasis) -> None:
        finer, months = max(refinement, 1.0), 12 * int(years + 2)
        dates = int((2 + 2 * finer) * months)
        self.tables: dict[str, NDArray[Any]] = {
            "cells": _zeros(6e7 * min(finer, 4.0) ** 1.5, float),
            "stages": _zeros(dates + 200, layout.STAGE),
            "frames": np.zeros(layout.MOST_LEVELS + layout.MOST_EXACT_LEVELS, layout.FRAME),
            "slices": np.zeros(layout.MOST_SLICES, layout.SLICE),
            "kinks": np.zeros(layout.MOST_KINKS, layout.KINK),
            "steps": _zeros(1e5 * finer, layout.STEP),
            "visits": _zeros(1e6 * finer, layout.VISIT),
            "blocks": _zeros(2e5 * finer, layout.BLOCK),
            "times": np.zeros(dates + months),
            "events": np.zeros(dates + months, np.int64),
            "fee_years": np.zeros(dates),
            "outlooks": np.zeros(months),
            "lapse_forces": lapse.base_force.values,
            "edges": np.ascontiguousarray(np.pad(lapse.edges, ((0, LANES), (0, 0))).T, dtype=float),
        }
        self.work = work = np.zeros(1, layout.WORK)
        for name in ("cells", "stages", "steps", "visits", "blocks"):
            work[f"most_{name}"] = len(self.tables[name])
        work["most_dates"], work["refinement"], work["rules"] = dates, refinement, tuple(rules)
        work["lapse_years"], work["edge_count"] = len(lapse.by_policy_year), len(lapse.edges)
        jump = np.max(np.abs(lapse.edges[:, 1:]) @ [1.0, _KINK_WIDTH], initial=0.0)
        multipliers = lapse.multipliers[0], max(lapse.multipliers), min(lapse.multipliers)
        work["lapse"] = *multipliers, jump, lapse.while_withdrawing, lapse.partial_force

    def solve(
        self,
        contracts: Records,
        seconds: Ints,
        moments: Ints,
        arrays: Mapping[str, Floats],
        **settings: float,
    ) -> None:
        """`arrays` are the rest of `layout.SHARED`, and `layout.OWN` with a row for each policy."""
        work, own = self.work.copy(), layout.OWN.split()
        arrays = {
            **self.tables,
            **arrays,
            "hermite": _hermite_tables() if moments.any() else np.zeros(1),
        }
        for name in (*layout.TABLES.split(), *layout.SHARED.split(), *own):
            assert arrays[name].flags.c_contiguous and arrays[name].dtype.itemsize % 8 == 0, name
            work[name] = arrays[name].ctypes.data
        assert all(len(arrays[name]) == len(contracts) for name in own)
        work["strides"] = [arrays[name][:1].nbytes for name in own]
        work["pieces"], work["table_years"] = len(arrays["forwards"]), arrays["mortality"].shape[1]
        work["guarantee_count"], work["powers"] = arrays["guarantees"].shape[1:]
        work["sizes"], work["years"] = arrays["accounts"].shape[1], arrays["by_year"].shape[1]
        work["most_points"] = arrays["points"].shape[1]
        for name, value in settings.items():
            work[name] = value
        driver.solve(contracts, seconds, moments, work)
        self.last = work[0]
