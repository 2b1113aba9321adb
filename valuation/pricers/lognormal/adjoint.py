"""Values and Greeks from a solver that carries the density forward and the hedge target H back.

The two passes give H's derivative in the forward rate and the account's variance over every piece
of the market, so a bump costs no solve.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from valuation.contracts import Policies
from valuation.contracts import records as r
from valuation.contracts.income import Guarantees
from valuation.market import Bump, Market, ShortRate
from valuation.numerics.arrays import Floats, Ints, Records
from valuation.pricers.lognormal import random_rates
from valuation.pricers.lognormal.equation import decay_of, force_of_leaving, variance_now
from valuation.pricers.lognormal.totals import (
    BY_CHARGE,
    COST,
    FEE_VALUE,
    FORCE,
    MASS_GIVEN,
    RATE_CURVATURE,
    RATE_SLOPE,
    TOTALS,
)
from valuation.pricers.model import BUMP_STEP
from valuation.pricers.results import NOTHING_MORE, YEARLY, Ladder, Prices, Values, Wanted

_NEGLIGIBLE = 1e-9  # stands for a zero base or account, as a share of the other
_CHUNK = 2**17  # policies times pieces of the market, which bounds the arrays that have both

Results = dict[str, Floats]  # as from `Solve.blank`


class Passes(Enum):
    FORWARD = "the totals"
    BACKWARD = "H at each account"
    BOTH = "those, the sensitivities, and whatever else is wanted"
    COUNTING = "the policies in force"

    @property
    def goes_back(self) -> bool:
        return self in (Passes.BACKWARD, Passes.BOTH)


class Solver(ABC):
    """Policies in, values and Greeks out."""

    rate: ShortRate | None

    @abstractmethod
    def solve(self, policies: Policies, market: Market, starts: Floats, wanted: Wanted) -> "Solve":
        """`starts` are those of the pieces by which the market is given."""

    def value(self, policies: Policies, market: Market) -> Values:
        totals = np.empty((len(policies), 2))
        for rows, solve in self._solves(policies, market, ()):
            found = solve.run(solve.accounts(), Passes.FORWARD)
            totals[rows] = solve.money(found["totals"][:, [COST, FEE_VALUE]], found)
        return _values(totals)

    def ladder(self, policies: Policies, market: Market, factors: Floats) -> Ladder:
        readings = np.empty((*factors.shape, 2))
        for rows, solve in self._solves(policies, market, ()):
            # An emptied account is valued apart, as it would widen the grids for nothing.
            own = factors[rows]
            emptied = own <= 0
            sizes = np.where(emptied, own.max(axis=1, keepdims=True, initial=0.0), own)
            readings[rows] = solve.readings(sizes)[..., :2]
            if emptied.any():
                empty = solve.readings(np.zeros((len(own), 1)))[..., :2]
                readings[rows] = np.where(emptied[..., None], empty, readings[rows])
        return Ladder(readings[..., 0], readings[..., 1])

    def price(
        self,
        policies: Policies,
        market: Market,
        bumps: Sequence[Bump],
        wanted: Wanted = NOTHING_MORE,
    ) -> Prices:
        moved = [market.bumped(bump, BUMP_STEP) for bump in bumps]
        figures = np.empty((len(policies), 9 + len(bumps)))
        by_year = np.empty((len(policies), wanted.years, len(YEARLY)))
        for rows, solve in self._solves(policies, market, moved, wanted):
            figures[rows], by_year[rows] = solve.prices(moved)
        slope, curvature, decay = figures[:, 6:9].T
        return Prices(
            _values(figures[:, :2]),
            slope,
            curvature,
            decay,
            figures[:, 9:],
            by_year if wanted.years else None,
            figures[:, 2:5] if wanted.spread else None,
            by_fund_fee=figures[:, 5],
        )

    def _solves(
        self,
        policies: Policies,
        market: Market,
        moved: Sequence[Market],
        wanted: Wanted = NOTHING_MORE,
    ) -> Iterator[tuple[slice, "Solve"]]:
        spread = wanted.spread.forwards if wanted.spread else None
        cuts = [each.starts for each in (market, *moved, spread) if each is not None]
        starts = np.unique(np.concatenate([*cuts, random_rates.TENORS if self.rate else []]))
        starts = starts[starts <= policies.years_left.max(initial=0.0)]
        most = max(_CHUNK // len(starts), 1)
        for first in range(0, len(policies), most):
            rows = slice(first, first + most)
            some = policies.take(rows) if len(policies) > most else policies
            yield rows, self.solve(some, market, starts, wanted)


@dataclass(frozen=True, eq=False)
class Solve(ABC):
    """Policies' copies by start age: `owners` has each one's policy, and `shares` its weight."""

    copies: Policies
    owners: Ints
    shares: Floats
    market: Market
    starts: Floats  # of the market's pieces
    wanted: Wanted
    rate: ShortRate | None

    @abstractmethod
    def run(self, accounts: Floats, passes: Passes) -> Results:
        """`accounts` are as from `accounts`."""

    def keeps_books(self, passes: Passes) -> bool:
        """Whether cash flows are wanted by year, or at a spread."""
        return passes is Passes.BOTH and bool(self.wanted.years or self.wanted.spread)

    def blank(self, accounts: Floats, passes: Passes) -> Results:
        (count, pieces), inputs = self.inputs["variances"].shape, self.inputs
        greeks = passes is Passes.BOTH
        years = self.wanted.years if greeks or passes is Passes.COUNTING else 0
        return {
            "totals": np.zeros((count, len(TOTALS))),
            "by_size": np.full((*accounts.shape, 3), np.nan),
            "by_rate": np.zeros((count, pieces * greeks)),
            "by_variance": np.zeros((count, pieces * greeks)),
            "by_covariance": np.zeros(inputs["covariances"].shape),
            "by_guarantee": np.zeros(inputs["guarantees"].shape),
            "by_year": np.zeros((count, years, len(YEARLY))),
        }

    @cached_property
    def _unit(self) -> Floats:
        """The benefit base, kept from zero: the money that a solver's 1 stands for."""
        account, base, death_base, *_ = self.copies.schedule.opening
        largest = np.maximum.reduce([account, death_base, base])
        return np.maximum(base, _NEGLIGIBLE * np.where(largest > 0, largest, 1e-100))

    @cached_property
    def contracts(self) -> Records:
        # `copy` would go field by field.
        contracts = self.copies.schedule.records.take(np.arange(len(self.copies)))
        base = contracts["benefit_base"].copy()
        for name in r.AMOUNTS[1:]:  # an amount that equals a base of 0 still follows it
            contracts[name] = np.where(contracts[name] == base, 1.0, contracts[name] / self._unit)
        return contracts

    @cached_property
    def _guarantees(self) -> Guarantees:
        return Guarantees(self.copies)

    @cached_property
    def inputs(self) -> dict[str, Floats]:
        spread, count = self.wanted.spread, len(self.copies)
        return {
            "starts": np.append(self.starts, np.inf),
            "spreads": spread.forwards.at(self.starts) if spread else np.zeros(len(self.starts)),
            "mortality": np.ascontiguousarray(self.copies.lives.first.forces),
            "covariances": np.zeros((count, 0)),
            **self._rates(self.market),
            **self._volatilities(self.market),
        }

    def _rates(self, market: Market) -> dict[str, Floats]:
        powers = random_rates.guarantee_powers(self._guarantees, market.curve, self.rate)
        return {"forwards": market.curve.forwards.at(self.starts), "guarantees": powers}

    def _volatilities(self, market: Market) -> dict[str, Floats]:
        weights, rate = self.copies.weights, self.rate
        found = {"variances": np.ascontiguousarray(market.account_variance(weights, self.starts))}
        if rate:
            found["covariances"] = rate.volatility * rate.loadings(market, weights, self.starts)
        return found

    def accounts(self, factors: Floats | None = None) -> Floats:
        """In units, shape (copies, sizes), with -1 for an empty one."""
        accounts = (self.copies.account / self._unit)[:, None]
        accounts = accounts if factors is None else accounts * factors[self.owners]
        return np.ascontiguousarray(np.where(accounts > 0, np.maximum(accounts, _NEGLIGIBLE), -1.0))

    def _mean(self, values: Floats) -> Floats:
        """Over each policy's start ages."""
        if len(self.owners) == self.owners[-1] + 1:
            return values
        return np.add.reduceat(
            (values.T * self.shares).T, np.flatnonzero(np.diff(self.owners, prepend=-1))
        )

    def _in_money(self, sums: Floats, found: Results) -> Floats:
        return (sums.T * (self._unit / found["totals"][:, MASS_GIVEN])).T

    def money(self, sums: Floats, found: Results) -> Floats:
        """By policy, from sums over each copy's density."""
        return self._mean(self._in_money(sums, found))

    def readings(self, factors: Floats) -> Floats:
        """H, A ∂H/∂A and A² ∂²H/∂A² in money, shape (policies, sizes, 3)."""
        by_size = self.run(self.accounts(factors), Passes.BACKWARD)["by_size"]
        return self._mean(by_size * self._unit[:, None, None])

    def _change(self, found: Results, other: Market) -> Floats:
        """In each copy's H, in money, for a bump of which BUMP_STEP leads to `other`."""
        market, change = self.market, np.zeros(len(self.copies))
        moved = self._rates(other) if other.curve is not market.curve else {}
        if not np.array_equal(other.covariance(self.starts), market.covariance(self.starts)):
            moved |= self._volatilities(other)
        for name, values in moved.items():
            slopes = found["by_rate" if name == "forwards" else f"by_{name[:-1]}"]
            change += (slopes * (values - self.inputs[name])).reshape(len(change), -1).sum(axis=1)
        return self._in_money(change, found) / BUMP_STEP

    def _greeks(self, found: Results) -> list[Floats]:
        """Each copy's slope, curvature and decay."""
        copies, market, totals = self.copies, self.market, found["totals"]
        target, slope, curvature = found["by_size"][:, 0].T * self._unit
        leaving = force_of_leaving(copies)
        smoothed = np.where(totals[:, FORCE] < 1e4, totals[:, FORCE], leaving)
        decay = decay_of(copies, market, target, slope, curvature, smoothed)
        if rate := self.rate:
            decay -= self._unit * rate.volatility**2 * totals[:, RATE_CURVATURE]
            decay -= self._unit * self.inputs["covariances"][:, 0] * totals[:, RATE_SLOPE]
            decay -= self._change(found, market.bumped(random_rates.convexity(rate), BUMP_STEP))
        # Gamma jumps at a band's edge, which a grid has smoothed.
        variance = variance_now(copies, market)
        jump = 2 * (leaving - smoothed) * target / np.maximum(variance, 1e-6)
        return [slope, curvature + np.where(variance > 1e-6, jump, 0.0), decay]

    def prices(self, moved: Sequence[Market]) -> tuple[Floats, Floats]:
        """Cost, fees, AT_SPREAD, ∂H/∂charge, slope, curvature, decay, bumps; and those by year."""
        found = self.run(self.accounts(), Passes.BOTH)
        sums = self._in_money(found["totals"][:, : BY_CHARGE + 1], found)
        changes = [self._change(found, other) for other in moved]
        by_year = self.money(found["by_year"], found)
        if self.wanted.years:
            in_force = self.run(self.accounts(), Passes.COUNTING)["by_year"]
            by_year[..., -1] = self._mean(in_force[..., -1])
        return self._mean(np.column_stack([sums, *self._greeks(found), *changes])), by_year


def _values(totals: Floats) -> Values:
    """A high-order scheme can undershoot zero by its error."""
    return Values(*np.maximum(totals, 0.0).T)
