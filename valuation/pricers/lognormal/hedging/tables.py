"""Every month's hedge target from one backward pass, for any contract.

One that the lattice cannot price is approximated by those that it can. With several second states,
each is followed in a solve of its own, while the others keep the share of the benefit base that
they would have without a reset. H is then that with none followed, plus what following each adds.
Premiums still to come are taken as paid at once.
"""

import mmap
from dataclasses import replace
from itertools import pairwise

import numpy as np

from valuation.contracts import Policies
from valuation.contracts import records as r
from valuation.contracts.dates import SAME_DATE
from valuation.contracts.timetable import timetables
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.hedge_tables import LEVEL, SHEET, HedgeTables
from valuation.pricers.lognormal.hedging.frames import place_levels
from valuation.pricers.lognormal.lattice import Lattice
from valuation.pricers.lognormal.lattice.rules import Rules
from valuation.pricers.lognormal.lattice.sheets import KEPT

_ENOUGH_CELLS, _MOST_CELLS, _MOST_LEVELS = 12e6, 4e7, 4e6
_FIRST_GROUP = 2
# Slopes are wanted within periods, and far out in the density's tails.
_RULES = Rules(longest_period=0.25, withdrawing_period=0.25, enough_nodes=24, node_tail=1e-7)
_ONE_STATE_REFINEMENT = 4.0
_LEAST_MASS = 1e-5
# The solve also starts from accounts so many of a year's deviations away, within these bounds.
_REACH, _LEAST_REACH, _MOST_REACH = 3.0, 0.15, 0.6


def hedge_tables(policies: Policies, market: Market, refinement: float) -> HedgeTables:
    """As `Model.hedge_tables`."""
    months = int(np.ceil(12 * policies.schedule.records["end"].max())) + 1
    times = np.arange(months + 1) / 12
    interest = market.curve.forwards.integral(times)
    prepaid, credited = _premiums_to_come(policies, market, times[:-1])
    simpler = _prepaid(policies, prepaid[:, 0], credited[:, 0])
    owners, seconds, signs = _terms(simpler)
    tables = _Tables(simpler.take(owners), market, seconds, months, refinement)
    done = slice(tables.fill(np.flatnonzero(np.diff(owners, append=len(policies))) + 1))

    owners, sheets, rates = owners[done], tables.sheets[done], 12 * np.diff(interest)
    sheets["second"] = seconds[done, None]
    place_levels(tables.contracts[done], rates, tables.starts[done], sheets, tables.levels)
    # The lattice's values are discounted to today, and allow for deaths meanwhile.
    alive = policies.take(owners).lives.survival(np.tile(times[:-1], (len(owners), 1)))
    sheets["scale"] *= signs[done, None] * np.exp(interest[:-1]) / np.maximum(alive, 1e-200)
    sheets["prepaid"], sheets["credited"] = prepaid[owners], credited[owners]
    return HedgeTables(owners, np.ascontiguousarray(sheets.T), tables.levels, tables.cells)


class _Tables:
    """The memory that the lattice fills, with a row of `policies` for each term."""

    def __init__(
        self, policies: Policies, market: Market, seconds: Ints, months: int, refinement: float
    ) -> None:
        self._policies, self._market, self._seconds = policies, market, seconds
        self._refinement, count = refinement, len(policies)
        self._one_state = policies.schedule.states.sum(axis=1) == 1
        self.sheets, self.starts = np.zeros((count, months), SHEET), np.zeros((count, months))
        self.levels, self.cells = _zeros(_MOST_LEVELS, LEVEL), _zeros(_MOST_CELLS, np.dtype(float))
        self.contracts, self._kept = np.zeros(count, r.CONTRACT), np.zeros(1, KEPT)
        for name in ("sheets", "starts", "levels", "cells"):
            self._kept[name] = getattr(self, name).ctypes.data
        self._kept["least_mass"], self._kept["months"] = _LEAST_MASS, months
        self._kept["most_levels"], self._kept["most_cells"] = len(self.levels), len(self.cells)

    def fill(self, ends: Ints) -> int:
        """A few at a time, until there are enough. Returns how many are done: one of the `ends`."""
        done, size = 0, _FIRST_GROUP
        while done < ends[-1] and size > 0:
            stop = ends[np.searchsorted(ends, min(done + size, ends[-1]))]
            changes = done + 1 + np.flatnonzero(np.diff(self._one_state[done:stop]))
            for first, last in pairwise([done, *changes, stop]):
                if not self._solve(slice(first, last), widely=True):
                    for row in range(first, last):
                        self._solve_alone(row)
            done, used = int(stop), int(self._kept["cell_count"][0])
            size = min(8 * done, int((_ENOUGH_CELLS - used) * done / (used + 1)))
        return done

    def _solve_alone(self, row: int) -> None:
        """If wide windows fail, as for want of memory, the valuation's own must do."""
        if not any(self._solve(slice(row, row + 1), widely=each) for each in (True, False)):
            self.sheets["scale"][row] = np.nan

    def _solve(self, rows: slice, *, widely: bool) -> bool:
        """False, with nothing kept, where the lattice fails or the tables have no room."""
        policies, seconds = self._policies.take(rows), self._seconds[rows]
        lattice, factors = Lattice(self._refinement), np.ones((len(policies), 1))
        if widely:
            least = _ONE_STATE_REFINEMENT * self._one_state[rows.start]
            lattice = Lattice(max(self._refinement, least), _RULES)
            deviation = np.sqrt(self._market.total_variance(policies.weights, factors))
            factors = np.exp(np.clip(_REACH * deviation, _LEAST_REACH, _MOST_REACH) * [-1, 0, 1])
        kept, self._kept["policies"] = self._kept, rows.start
        before = kept.copy()
        self.contracts[rows] = lattice.keep(policies, self._market, factors, seconds, kept)
        cells = self.cells[before["cell_count"][0] : kept["cell_count"][0]]
        if kept["policies"][0] == rows.stop and np.isfinite(
            self.sheets["scale"][rows].sum() + cells.sum()
        ):
            return True
        cells[:] = 0.0
        kept[:], self.sheets[rows] = before, np.zeros((), SHEET)
        return False


def _zeros(count: float, dtype: np.dtype) -> np.ndarray:
    """Fresh pages of the system's, which takes memory only for those that are used."""
    return np.frombuffer(mmap.mmap(-1, int(count) * dtype.itemsize, access=mmap.ACCESS_COPY), dtype)


def _terms(policies: Policies) -> tuple[Ints, Ints, Floats]:
    """Each solve's policy, the amount that has levels in it (or 0), and its multiple in H."""
    multiples = policies.schedule.states.astype(float)
    multiples[:, r.ACCOUNT] = 1 - multiples[:, 1:].sum(axis=1)
    owners, seconds = np.nonzero(multiples)
    return owners.copy(), seconds.copy(), multiples[owners, seconds]


def _premiums_to_come(policies: Policies, market: Market, times: Floats) -> tuple[Floats, Floats]:
    """At each time: the account that would grow into them, and what they will add to the bases."""
    contracts, count = policies.schedule.records, len(policies)
    if not policies.premium.any():
        return np.zeros((count, len(times))), np.zeros((count, len(times)))
    dates, events, _ = timetables(contracts)

    def growth(when: Floats) -> Floats:
        return np.exp(market.curve.forwards.integral(when) - contracts["charge"][:, None] * when)

    def later(amounts: Floats) -> Floats:
        sums = np.zeros((count, len(times)))
        last = np.maximum(np.searchsorted(times, dates - SAME_DATE) - 1, 0)
        np.add.at(sums, (np.arange(count)[:, None], last), amounts * (events & r.PREMIUM > 0))
        return np.cumsum(sums[:, ::-1], axis=1)[:, ::-1]

    worth = later(contracts["premium"][:, None] / growth(dates)) * growth(times[None])
    return worth, later(contracts["premium_credit"][:, None])


def _prepaid(policies: Policies, account: Floats, credit: Floats) -> Policies:
    if not policies.premium.any():
        return policies
    bases = {
        name: getattr(policies, name) + credit
        for name in r.AMOUNTS[1:]
        if name != "withdrawal_balance"
    }
    return replace(policies, premium=0 * credit, account=policies.account + account, **bases)
