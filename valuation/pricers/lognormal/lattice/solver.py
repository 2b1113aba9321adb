"""Policies in, values and Greeks out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from valuation.assumptions import LapseBasis
from valuation.contracts import Policies
from valuation.contracts import records as r
from valuation.contracts.income import Guarantees
from valuation.market import Bump, Market
from valuation.numerics.arrays import Bools, Floats, Ints, Records
from valuation.pricers.lognormal.equation import decay_of, force_of_leaving, variance_now
from valuation.pricers.lognormal.lattice import driver, layout
from valuation.pricers.lognormal.lattice.layout import Results, Setting, Workspace, new_workspace
from valuation.pricers.lognormal.lattice.resolution import Rules
from valuation.pricers.model import BUMP_STEP
from valuation.pricers.results import NOTHING_MORE, YEARLY, Ladder, Prices, Values, Wanted

_LEAST_VARIANCE = 1e-12  # with none at all, the lattice could not tell what more would do
_NEGLIGIBLE = 1e-9  # stands for a zero base or account, as a share of the other
_CHUNK = 4096  # policies; bounds the arrays that have a column for each piece of the market
_COUNTING_REFINEMENT = 0.3  # chances in force need far less than a basis point's accuracy
_KINK_WIDTH = 0.1  # of A/K: a change in the multiplier's slope matters as a jump over this much


@dataclass(frozen=True)
class Lattice:
    """Prices contracts with one or two state variables. `refinement` divides every time step."""

    refinement: float = 1.0
    rules: Rules = field(default_factory=Rules)

    @staticmethod
    def accepts(policies: Policies) -> Bools:
        """Every copy of the policy by start age must have at most two states, and no premium."""
        copies, rows, _ = policies.by_start_age()
        refused = (copies.schedule.states.sum(axis=1) > 2) | copies.schedule.ruin_moves_bases
        return (policies.premium == 0) & (np.bincount(rows, refused, len(policies)) == 0)

    def value(self, policies: Policies, market: Market) -> Values:
        totals = np.empty((len(policies), 2))
        for rows, solve in self._solves(policies, market, ()):
            found = solve.run(solve.accounts(), sizes=0)
            totals[rows] = solve.money(found.totals[:, [layout.COST, layout.FEE_VALUE]], found)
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
        slope, curvature, decay = figures[:, 5:8].T
        return Prices(
            _values(figures[:, :2]),
            slope,
            curvature,
            decay,
            figures[:, 9:],
            by_year if wanted.years else None,
            figures[:, 2:5] if wanted.spread else None,
            by_fund_fee=figures[:, 8],
        )

    def _solves(
        self,
        policies: Policies,
        market: Market,
        moved: Sequence[Market],
        wanted: Wanted = NOTHING_MORE,
    ) -> Iterator[tuple[slice, "_Solve"]]:
        spread = wanted.spread.forwards if wanted.spread else None
        curves = [each for each in (market, *moved, spread) if each is not None]
        starts = np.unique(np.concatenate([each.starts for each in curves]))
        starts = starts[starts <= policies.years_left.max(initial=0.0)]
        work = None
        for first in range(0, len(policies), _CHUNK):
            rows = slice(first, first + _CHUNK)
            copies, owners, shares = policies.take(rows).by_start_age()
            setting = Setting(
                starts=np.append(starts, np.inf),
                forwards=market.curve.forwards.at(starts),
                spreads=spread.at(starts) if spread else np.zeros(len(starts)),
                lapse_forces=policies.lapse.base_force.values,
                edges=np.ascontiguousarray(policies.lapse.edges, dtype=float),
                mortality=np.ascontiguousarray(copies.lives.first.forces),
                lapse=_lapse_record(policies.lapse),
                rules=self.rules._replace(refinement=float(self.refinement)).record(),
            )
            work = work or new_workspace(12 * int(policies.years_left.max() + 2), self.refinement)
            yield rows, _Solve(copies, owners, shares, market, setting, work, wanted)


@dataclass(frozen=True, eq=False)
class _Solve:
    """Policies' copies by start age: `owners` has each one's policy, and `shares` its weight."""

    copies: Policies
    owners: Ints
    shares: Floats
    market: Market
    setting: Setting
    work: Workspace
    wanted: Wanted

    @cached_property
    def _unit(self) -> Floats:
        """The benefit base, kept from zero: the money that the lattice's 1 stands for."""
        account, base, death_base, *_ = self.copies.schedule.opening
        largest = np.maximum.reduce([account, death_base, base])
        return np.maximum(base, _NEGLIGIBLE * np.where(largest > 0, largest, 1e-100))

    @cached_property
    def _contracts(self) -> Records:
        contracts = self.copies.schedule.records.copy()
        base = contracts["benefit_base"].copy()
        for name in r.AMOUNTS[1:]:  # an amount that equals a base of 0 still follows it
            contracts[name] = np.where(contracts[name] == base, 1.0, contracts[name] / self._unit)
        return contracts

    @cached_property
    def _guarantees(self) -> Guarantees:
        return Guarantees(self.copies)

    @cached_property
    def _guaranteed(self) -> Floats:
        return self._guarantees.values(self.market.curve)

    @cached_property
    def _variances(self) -> Floats:
        return self.market.account_variance(self.copies.weights, self.setting.starts[:-1])

    def accounts(self, factors: Floats | None = None) -> Floats:
        """In units, shape (copies, sizes), with -1 for an empty one."""
        accounts = (self.copies.account / self._unit)[:, None]
        accounts = accounts if factors is None else accounts * factors[self.owners]
        return np.ascontiguousarray(np.where(accounts > 0, np.maximum(accounts, _NEGLIGIBLE), -1.0))

    def run(
        self, accounts: Floats, *, sizes: int, greeks: bool = False, counting: bool = False
    ) -> Results:
        count, pieces = self._variances.shape
        years = self.wanted.years if greeks or counting else 0
        found = Results(
            np.zeros((count, len(layout.TOTALS))),
            np.full((count, sizes, 3), np.nan),
            np.zeros((count, pieces * greeks)),
            np.zeros((count, pieces * greeks)),
            np.zeros(self._guaranteed.shape),
            np.zeros((count, years, len(YEARLY))),
        )
        contracts, setting = self._contracts, self.setting
        seconds = self.copies.schedule.states[:, 1:] @ np.arange(1, len(r.AMOUNTS))
        if counting:
            contracts, rules = contracts.copy(), setting.rules.copy()
            contracts["pays_death"] = 0
            rules["refinement"] *= _COUNTING_REFINEMENT
            seconds *= (seconds != r.DEATH_BASE) | (contracts["death_fee"] > 0)
            setting = setting._replace(rules=rules)
        books = greeks and bool(years or self.wanted.spread)
        variances = np.maximum(self._variances, _LEAST_VARIANCE)
        driver.solve(
            contracts,
            seconds,
            setting,
            variances,
            self._guaranteed,
            accounts,
            self.work,
            tuple(found),
            counting,
            books,
        )
        return found

    def _mean(self, values: Floats) -> Floats:
        """Over each policy's start ages."""
        if len(self.owners) == self.owners[-1] + 1:
            return values
        return np.add.reduceat(
            (values.T * self.shares).T, np.flatnonzero(np.diff(self.owners, prepend=-1))
        )

    def money(self, sums: Floats, found: Results) -> Floats:
        """By policy, from sums over each copy's density."""
        return self._mean((sums.T * (self._unit / found.totals[:, layout.MASS_GIVEN])).T)

    def readings(self, factors: Floats) -> Floats:
        """H, A ∂H/∂A and A² ∂²H/∂A² in money, shape (policies, sizes, 3)."""
        accounts = self.accounts(factors)
        by_size = self.run(accounts, sizes=accounts.shape[1]).by_size
        return self._mean(by_size * self._unit[:, None, None])

    def prices(self, moved: Sequence[Market]) -> tuple[Floats, Floats]:
        """Cost, fees, AT_SPREAD, slope, curvature, decay, ∂H/∂charge, bumps; and those by year."""
        copies, market, starts = self.copies, self.market, self.setting.starts[:-1]
        found = self.run(self.accounts(), sizes=1, greeks=True)
        target, slope, curvature = found.by_size[:, 0].T * self._unit
        smoothed = found.totals[:, layout.FORCE]
        smoothed = np.where(smoothed < 1e4, smoothed, force_of_leaving(copies))
        decay = decay_of(copies, market, target, slope, curvature, smoothed)
        # Gamma jumps at a band's edge, which the lattice has smoothed.
        variance, missed = variance_now(copies, market), force_of_leaving(copies) - smoothed
        curvature += np.where(
            variance > 1e-6, 2 * missed * target / np.maximum(variance, 1e-6), 0.0
        )
        sums = np.column_stack(
            [found.totals[:, : layout.BY_CHARGE + 1], np.empty((len(copies), len(moved)))]
        )
        for change, other in zip(sums.T[layout.BY_CHARGE + 1 :], moved, strict=True):
            change[:] = found.by_rate @ (other.curve.forwards.at(starts) - self.setting.forwards)
            wider = other.account_variance(copies.weights, starts) - self._variances
            change += np.einsum("pk,pk->p", found.by_variance, wider)
            if self._guarantees.is_income and other.curve is not market.curve:
                higher = self._guarantees.values(other.curve) - self._guaranteed
                change += np.einsum("pk,pk->p", found.by_guarantee, higher)
            change /= BUMP_STEP
        sums, greeks = (
            self.money(sums, found),
            self._mean(np.column_stack([slope, curvature, decay])),
        )
        by_year = self.money(found.by_year, found)
        if self.wanted.years:
            in_force = self.run(self.accounts(), sizes=0, counting=True).by_year
            by_year[..., -1] = self._mean(in_force[..., -1])
        return np.column_stack(
            [sums[:, : layout.BY_CHARGE], greeks, sums[:, layout.BY_CHARGE :]]
        ), by_year


def _lapse_record(lapse: LapseBasis) -> Records:
    jumps = np.abs(lapse.edges[:, 1]) + _KINK_WIDTH * np.abs(lapse.edges[:, 2])
    multipliers = lapse.multipliers[0], max(lapse.multipliers), min(lapse.multipliers)
    fields = *multipliers, jumps.max(initial=0.0), lapse.while_withdrawing, lapse.partial_force
    return np.array([fields], layout.LAPSE)


def _values(totals: Floats) -> Values:
    """A high-order scheme can undershoot zero by its error."""
    return Values(*np.maximum(totals, 0.0).T)
