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

    def set_in_force(self, rows: Ints, policies: Policies, chances: Floats) -> None:
        """`chances` (policies, years) are at each year's end, and count only before maturity."""
        years = min(self._wanted.years, chances.shape[1])
        running = np.arange(1, years + 1) < policies.years_left[:, None] - SAME_DATE
        self._by_year[rows, :years, -1] = np.where(running, chances[:, :years], 0.0)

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


class YearEnds:
    """Where years 1, 2, ... end among the steps between rising `times` (policies, steps + 1).

    Arrays have shape (policies, years). A year that outlasts the steps ends with them.
    """

    def __init__(self, times: Floats) -> None:
        count, years = len(times), int(times.max()) + 1
        self._times, self._rows = times, np.arange(count)[:, None]
        self.ends = np.minimum(np.arange(1.0, years + 1), times[:, -1:])
        cells = self._rows * years + (times[:, 1:-1] - SAME_DATE).astype(np.int64)
        passed = np.bincount(cells.ravel(), minlength=count * years).reshape(count, years)
        self._step = np.cumsum(passed, axis=1)
        self.into_step = np.maximum(self.ends - self.at(times), 0.0)

    def at(self, by_step: Floats) -> Floats:
        """Of the step that is under way just after each year's end."""
        return by_step[self._rows, self._step]

    def stream(
        self, values: Floats, falls: Floats, so_far: Floats, fallen: Floats
    ) -> tuple[Floats, Floats]:
        """The mean time and the value of a stream in each year.

        By step, it has `values`, and its logarithm `falls` evenly. At each year's end the step
        under way has paid `so_far`, and has `fallen`.
        """

        def by_year(whole: Floats, part: Floats) -> Floats:
            return np.diff(self.at(np.cumsum(whole, axis=1) - whole) + part, prepend=0.0)

        middles = _mean_time(self._times[:, :-1], np.diff(self._times), falls)
        middle = _mean_time(self.at(self._times), self.into_step, fallen)
        value = np.maximum(by_year(values, so_far), 0.0)
        moment = by_year(values * middles, so_far * middle)
        earliest = np.arange(self.ends.shape[1]) + 2 * SAME_DATE
        return np.clip(moment / np.maximum(value, 1e-200), earliest, np.floor(earliest) + 1), value


def _mean_time(start: Floats, length: Floats, fall: Floats) -> Floats:
    """To first order in the fall."""
    return start + length * np.maximum(0.5 - fall / 12, 0.25)
