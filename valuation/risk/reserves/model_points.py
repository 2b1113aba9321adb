"""Choose weighted policies to stand for a book, in one pass over its parts in any order.

This is priority sampling (Duffield, Lund and Thorup). A policy's priority is its risk over a
uniform number that its id fixes, and the highest are taken. With τ the highest priority that is
left out, a policy's chance is min(1, risk / τ). Weights of 1 / chance give unbiased totals, and the
terms of a total are uncorrelated.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from valuation.contracts.horizon import last_payment
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints
from valuation.risk.book import Batch, Product
from valuation.risk.measures import INDEX_MOVE
from valuation.risk.reserves.calibration import calibrate
from valuation.risk.states import joined_states, pack_states, restore_batch, unpack_states

KNOWN = ("guarantee_cost", "fee_value", "delta", "gamma", "vega", "rho")
REPLICATES = 128

_FALL = 2.0  # deviations of a year's log return
_SHORTEST_YEARS, _LONGEST_YEARS = 1 / 12, 15.0  # over which the deviation is measured
_LEAST_RISK = 0.02  # of the size: a guarantee that is worth nothing today may not stay so


@dataclass(frozen=True, eq=False)
class Candidates:
    """The policies of highest priority in a part of the book, and totals over all of that part."""

    states: pa.Table  # as packed by `pack_states`, with each one's `product`
    figures: Floats  # (policies, figures): see `figures_of`
    risks: Floats
    priorities: Floats
    totals: dict[str, Floats]  # of the figures, by product


@dataclass(frozen=True, eq=False)
class ModelPoints:
    states: pa.Table  # as in `Candidates`
    weights: Floats  # by which each one's policy_count is multiplied
    # (points, REPLICATES). Each column's product with the points' weighted amounts is one draw of
    # the sampling error of their sum.
    replicates: Floats

    def take(self, rows: Ints) -> "ModelPoints":
        return ModelPoints(self.states.take(rows), self.weights[rows], self.replicates[rows])

    def batches(self, products: Mapping[str, Product], valuation_date: date) -> Iterator[Batch]:
        """With the weights in their counts."""
        names = self.states["product"].to_numpy()
        for name in np.unique(names):
            rows = np.flatnonzero(names == name)
            batch = restore_batch(self.states.take(rows), products[name], valuation_date)
            yield replace(batch, counts=batch.counts * self.weights[rows])

    def listed(self) -> pa.Table:
        named = self.states.select(["inforce_row", "policy_id", "product"])
        return named.append_column("weight", pa.array(self.weights))


class ErrorDraws:
    """Draws of the error in the points' losses: `sums` is (REPLICATES, 2, scenarios)."""

    def __init__(self, points: ModelPoints, scenarios: int) -> None:
        self._rows, self._replicates = points.states["inforce_row"].to_numpy(), points.replicates
        self._order = np.argsort(self._rows)
        self.sums = np.zeros((REPLICATES, 2, scenarios))

    def add(self, rows: Ints, losses: Floats) -> None:
        """The weighted losses (rows, 2, scenarios) of these rows of the inforce."""
        places = self._order[np.searchsorted(self._rows, rows, sorter=self._order)]
        self.sums += np.tensordot(self._replicates[places], losses, axes=(0, 0))


def candidates_of(
    batch: Batch, known: Mapping[str, Floats], market: Market, count: int, seed: int
) -> Candidates:
    """Enough for a choice of `count`. `known` has the valuation's figures, with policy_count."""
    figures, risks = figures_of(batch, known, market)
    priorities = risks / _uniforms(batch.policies.seeds, seed)
    best, name = _highest(priorities, count + 1), batch.product.name
    states = unpack_states(pack_states(batch.take(best), np.zeros(len(best))))
    states = states.append_column("product", pa.repeat(name, len(best)))
    states = states.append_column("years", pa.array(last_payment(batch.policies.take(best))))
    totals = {name: figures.sum(axis=0)}
    return Candidates(states, figures[best], risks[best], priorities[best], totals)


def merged(parts: Sequence[Candidates], count: int) -> Candidates:
    priorities = np.concatenate([each.priorities for each in parts])
    best, totals = _highest(priorities, count + 1), dict[str, Floats]()
    for part in parts:
        totals |= {name: totals.get(name, 0.0) + each for name, each in part.totals.items()}
    return Candidates(
        joined_states([each.states for each in parts]).take(best),
        np.concatenate([each.figures for each in parts])[best],
        np.concatenate([each.risks for each in parts])[best],
        priorities[best],
        totals,
    )


def choose(book: Candidates, count: int, seed: int) -> ModelPoints:
    """From the whole book's candidates; in the order of their products and terms."""
    threshold = book.priorities[count] if len(book.priorities) > count else 0.0
    states, figures, risks = book.states[:count], book.figures[:count], book.risks[:count]
    chances = np.minimum(risks / threshold, 1.0) if threshold else np.ones(len(risks))
    names, products = states["product"].to_numpy(), sorted(book.totals)
    # The book's totals come first, and then each figure's for every product.
    members = names[:, None] == np.array(products, dtype=object)
    by_product = (figures[:, :, None] * members[:, None, :]).reshape(len(figures), -1)
    totals = np.array([book.totals[name] for name in products])
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (len(chances), REPLICATES))
    fitted = calibrate(
        np.column_stack([figures, by_product]) / chances[:, None],
        np.concatenate([totals.sum(axis=0), totals.T.ravel()]),
        chances,
        signs,
        most=_most_totals((1 - chances).sum()),
    )
    order = np.lexsort((states["years"].to_numpy(), members.argmax(axis=1)))
    return ModelPoints(states, fitted.factors / chances, fitted.replicates).take(order)


def _most_totals(points: float) -> int:
    """That so many points drawn by chance can meet. The first few are worth more strain."""
    return int(min(max(points / 12, min(points / 4, 12)), 400))


def _highest(priorities: Floats, count: int) -> Ints:
    return np.argsort(-priorities, kind="stable")[:count]


def _uniforms(ids: NDArray[np.uint64], seed: int) -> Floats:
    """In (0, 1), by the finaliser of Steele, Lea and Flood's SplitMix64."""
    x = ids + np.random.default_rng(seed).integers(2**64, dtype=np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return ((x >> np.uint64(12)) + 0.5) / 2.0**52


def figures_of(batch: Batch, known: Mapping[str, Floats], market: Market) -> tuple[Floats, Floats]:
    """What weights are calibrated on, shape (policies, figures), the weightiest first; and risks.

    All include policy_count. Fees and costs by fund stand for what the paths' drift does to them.
    """
    policies, counts, funds = batch.policies, batch.counts, batch.policies.weights.T
    cost, fees, delta, gamma, vega, rho = (known[name] for name in KNOWN)
    size, account, base = counts * [policies.size, policies.account, policies.benefit_base]
    years = np.clip(policies.years_left, _SHORTEST_YEARS, _LONGEST_YEARS)
    deviation = np.sqrt(market.total_variance(policies.weights, years[:, None])[:, 0])
    # What a large fall adds to the amount at risk: a revaluation would cost as much as the run.
    fallen = account * np.exp(-_FALL * deviation / np.sqrt(years))
    fall = np.maximum(base - fallen, 0) - np.maximum(base - account, 0)
    bend = np.clip(gamma * (deviation / INDEX_MOVE) ** 2, -size, size)
    figures = [cost, fees, delta, vega, *(funds * delta), rho, fall, bend, size, account]
    figures += [
        delta * deviation,
        fees * deviation,
        cost * deviation,
        *(funds * fees),
        *(funds * rho),
    ]
    return np.column_stack(figures), np.abs(cost) + np.abs(fees) + _LEAST_RISK * size
