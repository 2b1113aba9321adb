"""The memory of a cohort's solve, and the calls of the kernel on it."""

import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from valuation.contracts.timetable import most_dates
from valuation.numerics.arrays import Records
from valuation.numerics.lanes import LANES
from valuation.pricers.lognormal.shared import driver, layout
from valuation.pricers.lognormal.shared.cohorts import Cohort
from valuation.pricers.lognormal.shared.rounds import NO_ROOM
from valuation.pricers.lognormal.shared.splines import DEGREE
from valuation.pricers.lognormal.shared.sweeps import FACTORS, PAIR
from valuation.pricers.lognormal.shared.tables import DateMap, Space, map_of, space_of

_MARGIN = 4 * DEGREE * FACTORS  # bytes before and after an array, which bands reach into
_LINE = 64  # bytes of the cache
_FIRST_ROOM = 128  # rounds
_kept = threading.local()


def _memory(name: str, size: int) -> NDArray[np.uint8]:
    """This thread's, as it was left: new pages would cost as much as the solve that fills them."""
    found = getattr(_kept, name, np.zeros(0, np.uint8))
    if len(found) < size + _MARGIN:
        whole = np.zeros(size + 2 * _MARGIN + _LINE, np.uint8)
        setattr(_kept, name, found := whole[_MARGIN + -whole.ctypes.data % _LINE :])
    return found


def _scratch(work: Records, dates: int) -> dict[str, NDArray[np.uint8]]:
    """`layout.SCRATCH`, for this many rounds."""
    rounds, splines, pieces = (int(work[name][0]) for name in ("most_steps", "splines", "pieces"))
    moments, vector = max(int(work["moments"][0]), 1), 4 * LANES
    function = 4 * int(work["block"][0]) * moments
    sizes = {
        "times": 8 * dates,
        "events": 8 * dates,
        "counts": 16 * LANES,
        "steps": layout.STEP.itemsize * (LANES * rounds + 1),
        "rounds": layout.ROUND.itemsize * rounds,
        "all_fields": vector * layout.FIELDS * (rounds + 1),
        "all_factors": 4 * FACTORS * (splines + DEGREE) * (rounds + 1),
        "masks": vector,
        "values": function,
        "products": function + vector * layout.TILE,
        "sweep": 4 * PAIR * splines,
        "solved": 4 * PAIR * splines * moments,
        "mixed": 3 * vector * splines,
        "history": 2 * function * (rounds + 1),
        "sums": 4 * layout.SUMS,
        "paid": 8 * LANES * pieces,
    }
    return {name: _memory(name, size) for name, size in sizes.items()}


def _work(cohort: Cohort, space: Space, settings: Mapping[str, float]) -> Records:
    lapse, work, functions = cohort.lapse, np.zeros(1, layout.WORK), space.flows.size // 2
    least, most = min(lapse.multipliers), max(lapse.multipliers)
    own = {
        "while_withdrawing": lapse.while_withdrawing,
        "partial_force": lapse.partial_force,
        "least_multiplier": least,
        "middle_multiplier": (most + least) / 2,
        "multiplier_range": (most - least) / 2,
        "lapse_years": len(lapse.by_policy_year),
        "deaths_only": cohort.deaths_only,
        "hands_over": cohort.hands_over,
        "resets": cohort.resets,
        "splines": len(space.splines),
        "levels": len(space.levels),
        "level_width": space.levels.width,
        "cash": functions * LANES,
        "block": -(-(functions + layout.CASH) // layout.TILE) * layout.TILE * LANES,
        "rules": tuple(cohort.rules),
        "most_steps": _FIRST_ROOM,
    }
    for name, value in {**own, **settings}.items():
        work[name] = value
    return work


def solve(
    cohort: Cohort,
    contracts: Records,
    arrays: Mapping[str, NDArray[Any]],
    settings: Mapping[str, float],
) -> None:
    """`arrays` are the market's part of `layout.SHARED`, and `layout.OWN`."""
    space, dates = space_of(cohort), most_dates(contracts)
    work = _work(cohort, space, settings)
    work["pieces"], work["table_years"] = len(arrays["forwards"]), arrays["mortality"].shape[1]
    work["sizes"], work["years"] = arrays["accounts"].shape[1], arrays["by_year"].shape[1]
    arrays = {
        **arrays,
        "lapse_forces": cohort.lapse.base_force.values,
        "operators": space.operators,
        "flows": space.flows,
        "breaks": space.splines.breaks,
        "polynomials": space.splines.polynomials,
    }
    _point_to(work, arrays)
    _point_to(work, _scratch(work, dates))
    maps: list[DateMap] = []  # which must stay alive
    listed = np.zeros(layout.MOST_MAPS, layout.MAP)
    work["maps"], done = listed.ctypes.data, 0
    while (done := driver.solve(contracts, work, done)) < len(contracts):
        if (missing := int(work["missing"][0])) == NO_ROOM:
            work["most_steps"] *= 2
            _point_to(work, _scratch(work, dates))
        else:
            maps.append(found := map_of(cohort, missing - 1))
            listed[len(maps) - 1] = missing - 1, *found.addresses
            work["map_count"] = len(maps)


def _point_to(work: Records, arrays: Mapping[str, NDArray[Any]]) -> None:
    for name in arrays.keys() & set(layout.ARRAYS):
        assert arrays[name].flags.c_contiguous, name
        work[name] = arrays[name].ctypes.data
