"""What a guarantee is worth on the dates when it can be taken, for each unit of the base."""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from valuation.assumptions import LastSurvivors
from valuation.contracts.policies import Policies
from valuation.market import ShortRate, ZeroCurve
from valuation.numerics.arrays import Floats, Ints

_LONGEST_LIFE = 130  # years


class Guarantees:
    """Arrays of shape (policies, 1 + exercises): maturity, and then each exercise date in turn."""

    def __init__(self, policies: Policies) -> None:
        self._policies, self._exercises = policies, policies.schedule.exercises
        self.is_income = "income" in policies.terms.benefits
        self.width = 1 + int(self._exercises.count.max(initial=0)) if self.is_income else 1

    def values(self, curve: ZeroCurve) -> Floats:
        """1 for a maturity benefit, and for an income its rate times the annuity on `curve`."""
        if not self.is_income:
            matures = "maturity" in self._policies.terms.benefits
            return np.full((len(self._policies), 1), float(matures))
        discounts = [curve.discount(times) for times in self._times]
        return self._rates * self._annuities(self._survivals, discounts)

    @property
    def times(self) -> Floats:
        """Of the dates, for an income."""
        maturity, *exercises = self._times
        dates = [maturity[:, :1], *(each[:, : self.width - 1] for each in exercises)]
        return np.maximum(np.hstack(dates), 0.0)

    def values_at(self, curve: ZeroCurve, rate: ShortRate, x: Floats) -> Floats:
        """An income on the curve of its day, where the short rate's factor is then `x`.

        `x` broadcasts to (policies, 1 + exercises, levels), which is the result's shape.
        """
        return self.values_given(curve, self.bond_ratios(rate, x))

    def bond_ratios(self, rate: ShortRate, x: Floats) -> Floats:
        """Each payment's bond at `x` over its forward price: (policies, dates, levels, years)."""
        bonds = rate.bond(ZeroCurve.of(0.0), self.times[:, :, None], self._terms, 0.0)
        return bonds[:, :, None] * np.exp(-np.asarray(x)[..., None] * rate.duration(self._terms))

    def values_given(self, curve: ZeroCurve, bond_ratios: Floats) -> Floats:
        """`values_at`, for several curves that meet the same `x`."""
        terms = self._terms
        payments = np.zeros((len(self._policies), self.width, len(terms)))
        for alive, sign in zip(self._survivals, (1, 1, -1), strict=False):
            parts = zip((payments[:, :1], payments[:, 1:]), alive, self._times, strict=False)
            for dates, chances, times in parts:
                values = np.pad(chances * curve.discount(times), ((0, 0), (0, len(terms))))
                later = sliding_window_view(values, len(terms), axis=1)[:, : dates.shape[1]]
                dates += sign * later / np.maximum(later[:, :, :1], 1e-300)
        return self._rates[:, :, None] * np.einsum("...n,...ln->...l", payments, bond_ratios)

    @property
    def _terms(self) -> Ints:
        return np.arange(max(times.shape[1] for times in self._times))

    @cached_property
    def _times(self) -> list[Floats]:
        """Of yearly payments from maturity, and from the first exercise; each (policies, years)."""
        policies, starts = self._policies, [self._policies.years_left]
        if self.width > 1:
            starts.append(self._exercises.first - policies.duration)
        setback = np.maximum(np.nan_to_num(policies.term("purchase_basis.setback")), 0.0)
        end = np.minimum(policies.lives.years_to_end + setback, _LONGEST_LIFE)
        counts = [max(int(np.max(end - start, initial=0.0)) + 2, self.width) for start in starts]
        return [start[:, None] + np.arange(n) for start, n in zip(starts, counts, strict=True)]

    @cached_property
    def _survivals(self) -> list[list[Floats]]:
        return self._chances(self._policies.lives)

    @cached_property
    def _rates(self) -> Floats:
        """The yearly income. On a purchase basis it is 1 over the annuity-due at that interest."""
        policies = self._policies
        given = np.repeat(policies.term("guaranteed_annuity_rate")[:, None], self.width, axis=1)
        if policies.terms.purchase_basis is None:
            return given
        force = np.log1p(policies.term("purchase_basis.interest"))[:, None]
        lives = policies.lives_set_back(policies.term("purchase_basis.setback"))
        discounts = [np.exp(-force * times) for times in self._times]
        annuities = self._annuities(self._chances(lives), discounts)
        return np.where(given > 0, given, 1 / np.maximum(annuities, 1.0))

    def _chances(self, lives: LastSurvivors) -> list[list[Floats]]:
        """Of each payment, from today: to the first life and, if any, to a second and to both."""
        first = [lives.first.survival(times) for times in self._times]
        if not lives.joint.any():
            return [first]
        second = [lives.second.survival(times) * lives.joint[:, None] for times in self._times]
        return [first, second, list(map(np.multiply, first, second))]

    def _annuities(self, chances: list[list[Floats]], discounts: list[Floats]) -> Floats:
        """The value on each date of 1 then and yearly, until the last death of lives then alive."""
        total = np.zeros((len(self._policies), self.width))
        for alive, sign in zip(chances, (1, 1, -1), strict=False):
            for columns, payments in zip(
                (total[:, :1], total[:, 1:]), map(np.multiply, alive, discounts), strict=False
            ):
                to_come = np.cumsum(payments[:, ::-1], axis=1)[:, ::-1]
                columns += sign * (to_come / np.maximum(payments, 1e-300))[:, : columns.shape[1]]
        return total
