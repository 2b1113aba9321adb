"""What makes a cohort, and where the series can be trusted for it."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from valuation.assumptions import LapseBasis
from valuation.contracts import Policies
from valuation.market import Market
from valuation.numerics.arrays import Floats, Ints

HORIZON = 50.0  # years that a table covers
SHORTEST = 0.125  # years: the series has too few terms for less
WIDEST = 2.0  # the largest |ln(A/K)| in a table

_DAMPING = 12.0  # the first term left out has decayed by exp(-this)
_RETURN = 11.0  # a path reaches a boundary and comes back with probability exp(-this)
_MOST_TERMS = 400
_ROUNDING_GAIN = 15.0  # the weight exp(γx) may magnify rounding errors by exp(this)
_TRUNCATION_GAIN = 5.0  # and the terms left out by exp(this)
_CHANGE_GAIN = 7.0  # and its changes, what each change of basis leaves out, by exp(this)
_MOST_CONFINEMENT = 15.0  # a mode may fall by exp(this) over a unit of x in a band of high lapse


@dataclass(frozen=True, eq=False)
class Cohorts:
    """Everything on which a table depends. Arrays have one row a policy, or one a cohort."""

    lapse: LapseBasis  # with no lapses where they are static: those are a weight in time
    weights: Floats
    charge: Floats
    roll_up: Floats  # continuous
    roll_up_years: Floats  # HORIZON where it lasts as long as the policy
    duration: Floats  # capped at the last change of the lapse rate
    death_strike: Floats  # ln(D/K)

    @classmethod
    def of(cls, policies: Policies) -> "Cohorts":
        lapse = policies.lapse if policies.lapse.is_dynamic else LapseBasis()
        roll_up = policies.schedule.roll_up_force * (policies.schedule.roll_up_until > 0)
        stops = (roll_up > 0) & (policies.schedule.roll_up_until < policies.years_left)
        death_strike = np.zeros(len(policies))
        if "death" in policies.terms.benefits:
            death_strike = log_ratio(policies.death_benefit_base, policies.benefit_base)
        keys = (
            policies.weights,
            policies.schedule.charge,
            roll_up,
            np.where(stops, policies.schedule.roll_up_until, HORIZON),
            np.minimum(policies.duration, last_change(lapse)),
            death_strike,
        )
        # Value-weighting leaves equal weights and fees unequal in the last digit.
        return cls(lapse, *(np.round(key, 12) for key in keys))

    @property
    def _keys(self) -> list[Floats]:
        return [getattr(self, each.name) for each in fields(self)[1:]]

    def take(self, rows: Ints) -> "Cohorts":
        return Cohorts(self.lapse, *(key[rows] for key in self._keys))

    def in_words(self, indices: tuple[str, ...]) -> str:
        """The first row, for people."""
        weights = zip(indices, self.weights[0], strict=True)
        keys = [
            "weights " + ", ".join(f"{name} {weight:g}" for name, weight in weights if weight),
            f"charge {self.charge[0]:g}",
            f"roll-up {np.expm1(self.roll_up[0]):g}",
        ]
        if self.roll_up_years[0] < HORIZON:
            keys[-1] += f" for {self.roll_up_years[0]:g} years"
        if self.lapse.is_dynamic:
            onward = " or more" * bool(self.duration[0] == last_change(self.lapse))
            keys.append(f"the same lapse basis, {self.duration[0]:g}{onward} years from issue")
        if self.death_strike[0]:
            keys.append(f"a death benefit base of {np.exp(self.death_strike[0]):g} times the base")
        return "one set of tables serves every age, term and moneyness with " + "; ".join(keys)

    def groups(self) -> Iterator[tuple["Cohorts", Ints]]:
        """Each distinct cohort, as one row, with the rows that belong to it."""
        keys = np.vstack([key.T for key in self._keys])
        if not keys.size:
            return
        keys = keys[(keys != keys[:, :1]).any(axis=1)]
        order = np.lexsort(keys) if len(keys) else np.arange(keys.shape[1])
        changes = np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1
        for rows in np.split(order, changes):
            yield self.take(rows[:1]), rows


def lapse_changes(lapse: LapseBasis) -> Floats:
    """The durations at which the lapse rate changes."""
    return np.flatnonzero(np.diff(lapse.by_policy_year)).astype(float) + 1


def last_change(lapse: LapseBasis) -> float:
    return float(lapse_changes(lapse).max(initial=0))


def log_ratio(amount: Floats, base: Floats | float) -> Floats:
    """ln(amount / base), held finite but far outside any table where either is zero."""
    return np.where(
        np.greater(base, 0), np.log(np.maximum(amount, 1e-100) / np.maximum(base, 1e-100)), 100.0
    )


@dataclass(frozen=True, eq=False)
class Limits:
    """The domain that each cohort needs, and how far out its series can be trusted."""

    half_width: Floats  # the paper's L = ln Y
    reach: Floats  # the largest |ln(A/K)|; negative where the series is nowhere stable
    first_variance: Floats  # of the log return to SHORTEST
    first_lapse_gap: Floats  # the widest gap in force between bands, within the coming year

    @classmethod
    def of(cls, cohorts: Cohorts, market: Market) -> "Limits":
        path = _Path(cohorts, market)
        edges = log_ratio(np.array(cohorts.lapse.moneyness), 1.0)
        outermost = np.maximum(np.abs(edges).max(initial=0), np.abs(cohorts.death_strike))
        # A path from WIDEST to L and back to the outermost kink has the chance
        # exp(-2 (L - WIDEST) (L - outermost) / variance), at worst over steady drifts.
        spread = (WIDEST - outermost) ** 2 / 4 + _RETURN / 2 * path.variance_to(HORIZON)
        half_width = (WIDEST + outermost) / 2 + np.sqrt(spread) + path.bulge()

        gaps = cohorts.lapse.base_force.values * np.ptp(cohorts.lapse.multipliers)
        year = np.maximum(cohorts.duration, 0).astype(np.int64)
        widest_gap = np.maximum.accumulate(gaps[::-1])[::-1][year]
        first_gap = np.maximum(gaps[year], gaps[np.minimum(year + 1, len(gaps) - 1)])

        least, greatest = path.growth_over_variance()
        first_variance = path.variance_to(SHORTEST)
        is_stable = (
            (outermost < WIDEST)
            & (terms_needed(half_width, first_variance) <= _MOST_TERMS)
            # The first basis must last long enough to damp what it cannot hold of the second.
            & (path.variance[0] * _first_change(cohorts, market) >= 0.55 * first_variance)
            & ((greatest - least) * half_width <= _CHANGE_GAIN)
            & (2 * widest_gap <= _MOST_CONFINEMENT**2 * path.variance.min(axis=0))
        )
        tilt = 0.5 + np.maximum(greatest, -least)  # the larger |γ| of the two numeraires
        reach = np.minimum(_ROUNDING_GAIN / tilt - half_width, _TRUNCATION_GAIN / tilt - outermost)
        reach = np.where(is_stable, np.minimum(reach, WIDEST), -1)
        return cls(half_width, reach, first_variance, first_gap)


def terms_needed(half_width: Floats | float, variance: Floats) -> Floats:
    """Terms that resolve a kink once the log return has this `variance`."""
    return np.sqrt(2 * _DAMPING / variance) * 2 * half_width / np.pi


def _first_change(cohorts: Cohorts, market: Market) -> Floats:
    """Years to the first change of any coefficient."""
    anniversaries = np.append(lapse_changes(cohorts.lapse), np.inf)
    following = anniversaries[np.searchsorted(anniversaries, cohorts.duration, side="right")]
    own = np.minimum(following - cohorts.duration, cohorts.roll_up_years)
    return np.minimum(own, market.starts[1:].min(initial=HORIZON))


class _Path:
    """The growth and variance of A/K over the market's periods. Arrays are (periods, rows)."""

    def __init__(self, cohorts: Cohorts, market: Market) -> None:
        starts = market.starts[market.starts < HORIZON]
        self._starts, self._lengths = starts[:, None], np.diff(starts, append=HORIZON)[:, None]
        self.variance = np.maximum(market.account_variance(cohorts.weights, starts).T.copy(), 1e-12)
        self._growth = market.curve.forwards.at(self._starts) - cohorts.charge
        self._roll_up = cohorts.roll_up
        self._rolling = np.clip(cohorts.roll_up_years - self._starts, 0, self._lengths)

    def variance_to(self, time: float) -> Floats:
        return (self.variance * np.clip(time - self._starts, 0, self._lengths)).sum(axis=0)

    def growth_over_variance(self) -> tuple[Floats, Floats]:
        """Its least and its greatest value at any time."""
        at_start = self._growth - self._roll_up * (self._rolling > 0)
        at_end = self._growth - self._roll_up * (self._rolling == self._lengths)
        return (at_start / self.variance).min(axis=0), (at_end / self.variance).max(axis=0)

    def bulge(self) -> Floats:
        """How far a changing drift can carry x out and back. A steady one never brings it back."""
        drifted = np.cumsum(self._growth * self._lengths - self._roll_up * self._rolling, axis=0)
        clock = np.cumsum(self.variance * self._lengths, axis=0)
        between_periods = np.abs(drifted - clock * (drifted[-1] / clock[-1])).max(axis=0)
        at_stop = self._roll_up * (self._rolling * (1 - self._rolling / self._lengths)).sum(axis=0)
        return between_periods + at_stop
