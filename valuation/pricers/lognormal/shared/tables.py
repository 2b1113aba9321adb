"""A cohort's tables: the parts of its pricing equation, and a linear map for each kind of date.

A function of the state is a row of spline coefficients for each level, in units of the base. The
moneyness u is the account over what lapse compares it with. A date's map takes the coefficients
just after it, followed by the weights of its cash flows, to inner products just before it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from valuation.contracts import records as r
from valuation.numerics.arrays import Floats
from valuation.numerics.cache import Cache
from valuation.numerics.exchange import built_once
from valuation.numerics.lanes import LANES
from valuation.pricers.lognormal.shared import dates
from valuation.pricers.lognormal.shared.cohorts import Cohort
from valuation.pricers.lognormal.shared.layout import (
    COUNTING,
    TILE,
    WITHDRAWALS,
)
from valuation.pricers.lognormal.shared.levels import Levels
from valuation.pricers.lognormal.shared.splines import DEGREE, Splines

_NEGLIGIBLE = 1e-11  # a level's weight


class Tiles(NamedTuple):
    """A sparse matrix in tiles of TILE rows and one column."""

    starts: NDArray[np.int32]
    columns: NDArray[np.int32]
    values: NDArray[np.float32]

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Tiles":
        matrix.resize((-(-matrix.shape[0] // TILE) * TILE, matrix.shape[1]))
        tiled = matrix.tobsr((TILE, 1))
        tiled.sort_indices()
        return cls(
            tiled.indptr.astype(np.int32),
            (tiled.indices * LANES).astype(np.int32),
            tiled.data.astype(np.float32),
        )


@dataclass(frozen=True, eq=False)
class DateMap:
    backward: Tiles
    forward: Tiles

    @cached_property
    def addresses(self) -> list[int]:
        return [each.ctypes.data for each in (*self.backward, *self.forward)]

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in (*self.backward, *self.forward))


@dataclass(frozen=True, eq=False)
class Space:
    splines: Splines
    levels: Levels
    operators: NDArray[np.float32]  # as from `Splines.operators`
    # Inner products of a death's cost and of the account, shape (levels, splines, 2).
    flows: NDArray[np.float32]

    @property
    def nbytes(self) -> int:
        return self.operators.nbytes + self.flows.nbytes


def _integrands(
    cohort: Cohort, splines: Splines, levels: Levels, code: int, kinks: Floats
) -> tuple[sparse.csr_array, Floats]:
    """The matrix that takes inner products, and `dates.follow` at its points."""
    tests, u, level = splines.testing(kinks)
    return tests, dates.follow(cohort, code, u, levels.values[level])


def _rounded(operators: Floats) -> NDArray[np.float32]:
    """To single precision, keeping each row's sum, whose error every step would repeat."""
    rounded, sizes = operators.astype(np.float32), np.abs(operators)
    least = np.where(sizes > 0, sizes, np.inf).argmin(axis=1, keepdims=True)
    lost = (operators - rounded).sum(axis=1, keepdims=True)
    np.put_along_axis(rounded, least, np.take_along_axis(rounded, least, axis=1) + lost, axis=1)
    return rounded


def build_space(cohort: Cohort) -> Space:
    splines, levels, terms = cohort.splines(), cohort.levels(), cohort.terms[0]
    kinks = levels.values if cohort.second == r.DEATH_BASE else np.ones(len(levels))
    kinks = kinks / levels.values if terms["has_term"] else kinks
    tests, out = _integrands(cohort, splines, levels, 0, kinks[:, None])
    flows = (tests @ out[:, [dates.DEATH_COST, dates.ACCOUNT]]).reshape(
        len(levels), len(splines), 2
    )
    operators = _rounded(splines.operators(cohort.lapse, terms["withdraws"]))
    padded = np.pad(operators, ((DEGREE, DEGREE), (0, 0), (0, 0)))[DEGREE:]
    return Space(splines, levels, padded, flows.astype(np.float32, order="C"))


def build_map(cohort: Cohort, space: Space, code: int) -> DateMap:
    splines, levels = space.splines, space.levels
    kinks = dates.kinks(cohort, code, levels.values)
    tests, out = _integrands(cohort, splines, levels, code, kinks)
    (columns, weights), (rows, shares) = (
        splines.at(out[:, dates.MONEYNESS]),
        levels.at(out[:, dates.LEVEL]),
    )
    carried = out[:, dates.LASTS] * (1.0 if code & COUNTING else out[:, dates.BASE])
    shares = np.where(np.abs(shares) > _NEGLIGIBLE, shares * carried[:, None], 0.0)
    places = rows[:, :, None] * len(splines) + columns[:, None, :]
    entries = (shares[:, :, None] * weights[:, None, :]).ravel()
    starts = np.arange(len(out) + 1) * places[0].size
    later = sparse.csr_array((entries, places.ravel(), starts), (len(out), tests.shape[0]))
    later.eliminate_zeros()
    cash = tests @ out[:, dates.FLOWS :]
    matrix = sparse.hstack([tests @ later, sparse.csr_array(cash)], format="csr")
    return DateMap(Tiles.of(matrix.copy()), Tiles.of(matrix.T.tocsr()))


_TABLES: Cache[Any] = Cache(megabytes=600)


def space_of(cohort: Cohort) -> Space:
    return _TABLES.get(cohort) or _TABLES.keep(cohort, build_space(cohort))


def map_of(cohort: Cohort, code: int) -> DateMap:
    if not code & WITHDRAWALS and not cohort.hands_over:  # then all rates of withdrawal share it
        cohort = cohort.without_withdrawals
    key = cohort, code
    return _TABLES.get(key) or _TABLES.keep(
        key, built_once(repr(key), lambda: build_map(cohort, space_of(cohort), code))
    )
