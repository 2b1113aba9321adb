"""Cash flows by year and at a spread, for models that know the present value of each payment."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from valuation.contracts import Policies
from valuation.contracts.dates import SAME_DATE
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.results import AT_SPREAD, YEARLY, Prices, Wanted


class CashFlows:
    """Collects a batch's payments. `discount` gives today's discount factors to any times.

    In each call, `rows` of the batch, `times` and `values` broadcast against each other.
    """

    def __init__(self, count: int, wanted: Wanted, discount: Callable[[Floats], Floats]) -> None:
        self._wanted, self._discount = wanted, discount
        self._by_year = np.zeros((count, wanted.years, len(YEARLY)))
        self._at_spread = np.zeros((count, len(AT_SPREAD)))

    @property
    def is_wanted(self) -> bool:
        return bool(self._wanted.years) or self.has_spread

    @property
    def has_spread(self) -> bool:
        return self._wanted.spread is not None

    def add_claims(self, kind: str, rows: Ints, times: Floats, values: Floats) -> None:
        """`kind` is `death` or `living`."""
        self._add_by_year(f"{kind}_claims", rows, times, values)
        self._add_at_spread(rows, times, claims=values)

    def add_fees(self, rows: Ints, times: Floats, rider: Floats, base: Floats) -> None:
        """Each value is that of a stream within one year, and its time is the stream's mean."""
        self._add_by_year("fees", rows, times, rider)
        self._add_at_spread(rows, times, fees=rider, base_fees=base)

    def year_ends(self, policies: Policies) -> Floats:
        """Those that are wanted and that any of these policies can outlive: 1, 2, ..."""
        return np.arange(1.0, min(self._wanted.years, int(policies.years_left.max())) + 1)

    def set_in_force(self, rows: Ints, policies: Policies, chances: Floats) -> None:
        """`chances` (policies, year ends) count only before maturity."""
        running = self.year_ends(policies) < policies.years_left[:, None] - SAME_DATE
        self._by_year[rows, : running.shape[1], -1] = np.where(running, chances, 0.0)

    def added_to(self, prices: Prices) -> Prices:
        return replace(
            prices,
            by_year=self._by_year if self._wanted.years else None,
            at_spread=self._at_spread if self.has_spread else None,
        )

    def _add_by_year(self, name: str, rows: Ints, times: Floats, values: Floats) -> None:
        if years := self._wanted.years:
            year = np.clip((times - SAME_DATE).astype(np.int64), 0, years - 1)
            cells, flat = ((rows * years + year) * len(YEARLY)).ravel(), self._by_year.reshape(-1)
            np.add.at(flat, cells + YEARLY.index(name), (values / self._discount(times)).ravel())
            np.add.at(flat, cells + YEARLY.index(f"{name}_value"), values.ravel())

    def _add_at_spread(self, rows: Ints, times: Floats, **values: Floats) -> None:
        if self._wanted.spread is not None:
            factors = self._wanted.spread.discount(times)
            cells = np.broadcast_to(rows * len(AT_SPREAD), times.shape).ravel()
            for name, each in values.items():
                at = cells + AT_SPREAD.index(name)
                np.add.at(self._at_spread.reshape(-1), at, (each * factors).ravel())


def cut_at_year_ends(times: Floats) -> tuple[Floats, Ints, Ints]:
    """Rising `times` (policies, k) from 0, with every whole year up to the last put among them.

    Also returns, for each piece between the new times, the old interval that holds it; and the
    places of the whole years, shape (policies, years). A year past the end stands at the end.
    """
    years = np.minimum(np.arange(1.0, int(times.max()) + 1), times[:, -1:])
    both = np.hstack([times, years])
    order = np.argsort(both, axis=1, kind="stable")
    old = order < times.shape[1]
    intervals = np.minimum(np.cumsum(old[:, :-1], axis=1), times.shape[1] - 1) - 1
    return (
        np.take_along_axis(both, order, axis=1),
        intervals,
        np.nonzero(~old)[1].reshape(years.shape),
    )


def mean_time(start: Floats, length: Floats, fall: Floats) -> Floats:
    """Of a stream whose logarithm falls evenly by `fall` over the piece, to first order."""
    return start + length * np.clip(0.5 - fall / 12, 0.25, 0.75)
