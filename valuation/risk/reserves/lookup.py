"""Read a month's sheets of `HedgeTables` at every path's state, compiled."""

import numpy as np
from numpy.polynomial import polynomial

from valuation.contracts.records import BASE
from valuation.numerics.arrays import Floats, Record, Records
from valuation.numerics.compiled import inlined, kernel, subroutine
from valuation.numerics.elementary import log
from valuation.numerics.lanes import (
    LANES,
    Lanes,
    clip,
    get,
    if_above,
    larger,
    load,
    repeat,
    smaller,
    store,
    total,
)
from valuation.numerics.pointers import Numbers, floats
from valuation.pricers.hedge_tables import MARGIN, STENCIL, HedgeTables
from valuation.pricers.stepping.paths import add, table
from valuation.risk.reserves.records import NEGLIGIBLE, States, own_column

assert STENCIL == LANES
# Coefficients (powers, nodes) of Lagrange's weights at x past the fourth node, and of their slopes.
_WEIGHTS = np.linalg.inv(polynomial.polyvander(np.arange(STENCIL) - (MARGIN - 1.0), STENCIL - 1))
_BASES = np.array([_WEIGHTS, np.vstack([polynomial.polyder(_WEIGHTS), np.zeros(STENCIL)])])
_LEAST_KEPT = 1e-3  # of a second amount, by withdrawals
# Rows of the room to work.
_BASE, _Y, _INSIDE, _NODE, _LEVEL, _FOUND = _ROOM = range(6)


@subroutine
def _locate(
    sheet: Record, levels: Records, accounts: Floats, bases: Floats, size: float, room: Floats
) -> None:
    """Each path's fractional node and level. `accounts` is one row."""
    for column in range(0, accounts.shape[1], LANES):
        own, account = own_column(bases, column), load(accounts, 0, column) + sheet.prepaid
        base = load(bases, BASE - 1, own) + (sheet.credited + NEGLIGIBLE * size)
        per_base, zero, place = 1.0 / base, repeat(levels[0].zero), repeat(0.0)
        grown = repeat(levels[0].base)
        if len(levels) > 1:
            kept = 1.0 - sheet.withdrawn * base / larger(account, 1e-300)
            amount = load(bases, sheet.second - 1, own) + sheet.credited
            level = amount * per_base * clip(kept, _LEAST_KEPT, 1 / _LEAST_KEPT)
            for at in range(1, len(levels)):
                below, above = levels[at - 1], levels[at]
                rise = (level - below.level) * (1 / max(above.level - below.level, 1e-12))
                share = smaller(larger(0.0, rise), 1.0)
                place, zero = place + share, zero + share * (above.zero - below.zero)
                grown += share * (above.base - below.base)
        y = account * per_base * grown * sheet.per_account + zero
        y = if_above(account, 0.0, y, smaller(y, sheet.empty))
        inside = smaller(larger(sheet.low, y), sheet.high)  # also where a path is not a number
        store(room, _BASE, column, base / grown)
        store(room, _Y, column, y)
        store(room, _INSIDE, column, inside)
        store(room, _NODE, column, (log(inside) - sheet.log_first) * (1 / sheet.spacing))
        store(room, _LEVEL, column, smaller(place, len(levels) - 1 - 1e-9))


@inlined
def _weights(basis: Floats, x: float) -> Lanes:
    square = x * x
    low = load(basis, 0, 0) + load(basis, 1, 0) * x
    low += (load(basis, 2, 0) + load(basis, 3, 0) * x) * square
    high = load(basis, 4, 0) + load(basis, 5, 0) * x
    high += (load(basis, 6, 0) + load(basis, 7, 0) * x) * square
    return low + high * (square * square)


@subroutine
def _interpolate(levels: Records, cells: Numbers, basis: Floats, room: Floats) -> None:
    """Along the nodes by `basis`, and linearly between levels."""
    nodes, places, found = room[_NODE], room[_LEVEL], room[_FOUND]
    for path in range(len(nodes)):
        node = int(nodes[path])
        level, first = np.uint64(np.int64(places[path])), node + 1 - MARGIN
        values = get(cells, levels[level].row + first)
        if len(levels) > 1:
            above = get(cells, levels[level + np.uint64(1)].row + first)
            values += (above - values) * (places[path] - level)
        found[path] = total(values * _weights(basis, nodes[path] - node))


@subroutine
def _add_targets(
    sheet: Record, levels: Records, cells: Numbers, basis: Floats, room: Floats, targets: Floats
) -> None:
    """`room` holds the slopes by node, and in place of each base its product with the chance."""
    for path in range(len(targets)):
        beyond = (room[_Y, path] / room[_INSIDE, path] - 1) / sheet.spacing
        targets[path] += sheet.scale * room[_BASE, path] * room[_FOUND, path] * beyond
    _interpolate(levels, cells, basis, room)
    for path in range(len(targets)):
        targets[path] += sheet.scale * room[_BASE, path] * room[_FOUND, path]


@kernel
def _read(
    sheets: Records,
    tables: HedgeTables,
    states: States,
    chances: Floats,
    sizes: Floats,
    bases: Floats,
    room: Floats,
    slopes: Floats,
    targets: Floats,
) -> None:
    cells = floats(tables.cells.ctypes.data)
    for term, row in enumerate(tables.owners):
        sheet, accounts = sheets[term], states.accounts[row : row + 1]
        if not sheet.levels:
            continue
        levels = tables.levels[sheet.first_level : sheet.first_level + sheet.levels]
        _locate(sheet, levels, accounts, states.bases[row], sizes[row], room)
        _interpolate(levels, cells, bases[1], room)
        per_node = sheet.scale * sheet.per_account / sheet.spacing
        for column in range(0, accounts.shape[1], LANES):
            chance = load(chances, row, column)
            delta = per_node * load(room, _FOUND, column) / load(room, _INSIDE, column)
            add(slopes, row, column, chance * delta * load(accounts, 0, column))
            store(room, _BASE, column, chance * load(room, _BASE, column))
        if len(targets):
            _add_targets(sheet, levels, cells, bases[0], room, targets[row])


def read(
    tables: HedgeTables,
    month: int,
    states: States,
    chances: Floats,
    sizes: Floats,
    slopes: Floats,
    targets: Floats,
) -> None:
    """Add `chances` times A ∂H/∂A to `slopes`, and times H to `targets` unless that has no rows.

    All three have shape (policies, width).
    """
    room = table(len(_ROOM), slopes.shape[1])
    _read(tables.sheets[month], tables, states, chances, sizes, _BASES, room, slopes, targets)
