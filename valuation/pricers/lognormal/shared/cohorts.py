"""What a cohort's policies have in common, and its knots and levels."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from valuation.assumptions import LapseBasis
from valuation.contracts import records as r
from valuation.contracts.events import SMALLEST_REMAINDER
from valuation.numerics.arrays import Floats, Records
from valuation.pricers.lognormal.shared.levels import Levels
from valuation.pricers.lognormal.shared.rules import Rules
from valuation.pricers.lognormal.shared.splines import Splines

BAND_RATIO = 1.5  # of the most volatility in a band to the least
LONG_TERM = 30.0  # years
HIGHEST_DEATH_BASE = 1.02  # of the base
_LOWEST_TOP, _DEATHS_TOP = 30.0, 20.0  # of the knots
_FELT = 2.5  # deviations within which a kink matters
# Accounts start within this of the base, in logs. Only smooth densities arrive further out.
_FAR, _FAR_GROWTH, _WIDEST = 1.4, 0.4, 0.8
_KINK_WIDTH = 0.1  # of u: a change in the multiplier's slope matters as a jump over this much
_SAMPLES = 4000


class Cohort(NamedTuple):
    """All that the tables depend on. The market is not among it, but for its bands."""

    contract: bytes  # a `records.CONTRACT` with only the terms that dated events read
    lapse: LapseBasis
    second: int  # which of the amounts has levels, or 0
    resets: bool
    volatility: float  # the least of its band; for a death base, the width of its kink
    drift: float  # the most of its band
    spread: float  # the variance a year that a random short rate adds over a long term
    rules: Rules

    @property
    def terms(self) -> Records:
        return np.frombuffer(self.contract, r.CONTRACT).copy()

    @property
    def deaths_only(self) -> bool:
        """A death base changes nothing but what a death costs, so that is solved apart."""
        return self.second == r.DEATH_BASE

    @property
    def hands_over(self) -> bool:
        """A balance can be any share of the account until it steps up: the lattice goes so far."""
        return self.second == r.BALANCE

    @property
    def without_withdrawals(self) -> "Cohort":
        terms = self.terms
        terms["withdrawal_rate"] = terms["empty_withdrawal_rate"] = 0.0
        return self._replace(contract=terms.tobytes())

    def levels(self) -> Levels:
        if self.deaths_only:
            spacing = self.rules.death_levels * self.volatility
            return Levels.smooth(HIGHEST_DEATH_BASE, spacing, self.rules.death_offset)
        if self.hands_over:  # the value jumps wherever the balance lasts for one more withdrawal
            terms = self.terms[0]
            each = terms["withdrawal_rate"] * terms["withdrawal_years"]
            counts = np.arange(1, math.ceil(1 / each - SMALLEST_REMAINDER) + 1)
            return Levels.with_jumps(np.append(0.0, each * (counts + SMALLEST_REMAINDER)))
        return Levels.single()

    def splines(self) -> Splines:
        """Knots at the base and at each edge of lapse, and between them as the rules ask."""
        top, edges = self._top, self.lapse.edges
        edges = edges[(edges[:, 0] > 0) & (edges[:, 0] < top)]
        steps = edges[edges[:, 1] != 0, 0]
        fixed = np.unique([0.0, 1.0, top, *(steps if self.deaths_only else edges[:, 0])])
        u = np.unique([*fixed, *np.geomspace(1e-4, top, _SAMPLES)[:-1]])
        spacing = self._death_spacing if self.deaths_only else self._spacing
        cells = np.append(0.0, np.cumsum(np.diff(u) / spacing((u[1:] + u[:-1]) / 2)))
        ends = pairwise(np.interp(fixed, u, cells))
        between = [np.linspace(a, b, math.ceil(b - a - 0.2) + 1)[1:-1] for a, b in ends]
        twice = () if self.deaths_only else steps
        return Splines(np.sort([*fixed, *twice, *np.interp(np.concatenate(between), cells, u)]))

    @property
    def _top(self) -> float:
        most = BAND_RATIO * self.volatility
        if self.hands_over:  # each year starts at the base or below
            return math.exp(2 * (self.rules.reach * most + 2 * self.drift)) + 0.2
        deviation = math.sqrt((most**2 + self.spread) * LONG_TERM)
        top = max(math.exp(self.rules.reach * deviation), _LOWEST_TOP)
        return _DEATHS_TOP if self.deaths_only else top

    def _spacing(self, u: Floats) -> Floats:
        """A kink at the base reaches u only after some years, which have smoothed it by then."""
        rules, volatility, drift, x = self.rules, self.volatility, self.drift, np.log(u)
        for_life, felt = self.terms[0]["withdraws"] and not self.hands_over, _FELT * volatility
        root_years = (np.sqrt(felt**2 + 4 * drift * np.abs(x)) - felt) / (2 * drift)
        soonest = rules.soonest_reset if self.resets else rules.soonest_kink
        in_logs = rules.knot_spacing * volatility * np.sqrt(root_years**2 + soonest)
        far = np.maximum((x if for_life else np.abs(x)) - _FAR, 0.0)
        in_logs = np.minimum(np.minimum(in_logs, rules.widest_spacing) + _FAR_GROWTH * far, _WIDEST)
        for edge, jump, bend in self.lapse.edges:
            force = self.lapse.base_force.values.max() * (abs(jump) + _KINK_WIDTH * abs(bend))
            sharpness = math.sqrt(1 + rules.edge_force * force + (drift / volatility) ** 2)
            away = rules.edge_growth * np.abs(x - math.log(max(edge, 1e-9)))
            in_logs = np.minimum(in_logs, rules.edge_spacing * volatility / sharpness + away)
        near_ruin = np.minimum(rules.ruin_spacing, rules.first_spacing + u / 2)
        low = np.maximum(
            u * in_logs, rules.ruin_spacing if self.hands_over else rules.first_spacing
        )
        low = np.clip(u * in_logs, near_ruin / 2, near_ruin) if for_life else low
        return np.where(u < 0.5, low, u * in_logs)

    def _death_spacing(self, u: Floats) -> Floats:
        """The kink is wherever a level is, and closer knots at the base follow the resets."""
        near = self.rules.death_knots * self.volatility * (u + self.rules.death_offset)
        return (
            np.minimum(near, (near + np.abs(u - 1)) / 2)
            + np.maximum(u - HIGHEST_DEATH_BASE, 0.0) / 2
        )
