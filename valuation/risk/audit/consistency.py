"""Whether paths are risk-neutral, at the run file's curve, volatilities and correlations."""

from collections.abc import Iterable
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from valuation.market import Market, ShortRate
from valuation.market.own_volatility import implied_volatility
from valuation.numerics.arrays import Floats, Ints
from valuation.risk.audit.verification import FALSE_ALARM
from valuation.risk.reserves.generators import monthly_covariance
from valuation.risk.reserves.outer import monthly_forwards
from valuation.risk.reserves.paths import Paths

_HORIZONS = (1, 2, 5, 10, 20, 30, 50)  # years
# What passes beyond chance: rounded files, and other systems' steps and interpolation.
_DRIFT = 1e-4  # a year
_VOLATILITY, _LEAST_VOLATILITY = 0.01, 1e-4  # relative, and absolute
_CORRELATION = 0.01
_RATE = "short_rate"


class Moments:
    """The mean and standard error over paths, from pages of shape (paths, ...)."""

    def __init__(self) -> None:
        self.count = 0

    def add(self, values: Floats) -> None:
        if not self.count:  # sums about the first path keep the digits of a small variance
            self._origin, self._sums = values[0].copy(), np.zeros((2, *values.shape[1:]))
        gaps = values - self._origin
        self._sums += gaps.sum(axis=0), (gaps**2).sum(axis=0)
        self.count += len(values)

    @property
    def mean(self) -> Floats:
        return self._origin + self._sums[0] / self.count

    @property
    def error(self) -> Floats:
        squares = np.maximum(self._sums[1] - self._sums[0] ** 2 / self.count, 0.0)
        return np.sqrt(squares / (self.count - 1) / self.count)


def check_paths(
    pages: Iterable[Paths], months: int, market: Market, rate: ShortRate | None
) -> pd.DataFrame:
    """A row for each test, series and horizon, with `passes` as the verdict. Needs two paths.

    `rate` is the run file's, or None where its rates are not random. Variances are taken about the
    means that the run file gives, so that they too are means over independent paths.
    """
    ends = np.array([12 * years for years in _HORIZONS if 12 * years < months] + [months])
    model = _Model(market, rate or ShortRate(0.0, 0.0), ends)
    moments: dict[str, Moments] = {}
    has_rates = False
    for page in pages:
        has_rates = page.short_rate is not None
        for name, values in model.statistics(page).items():
            moments.setdefault(name, Moments()).add(values)
    frame = pd.concat(model.rows(moments, has_rates, rate is not None), ignore_index=True)
    paths = moments["index"].count
    chance = -stdtrit(paths - 1, FALSE_ALARM / (2 * len(frame)))
    # The paths' own error is too small when they happen to miss a long tail.
    allowed = frame.pop("slack") + chance * np.fmax(frame["standard_error"], frame.pop("due"))
    gap, error = frame["found"] - frame["expected"], frame["standard_error"]
    return frame.assign(
        difference_in_errors=gap / error.where(error > 1e-9),
        allowed=allowed,
        passes=gap.abs() <= allowed,
    )


class _Model:
    """What the run file expects by each of `ends`, in months. Arrays are (ends, series)."""

    def __init__(self, market: Market, rate: ShortRate, ends: Ints) -> None:
        self.market, self.rate, self.ends, self.years = market, rate, ends, ends[:, None] / 12
        self.covariance = monthly_covariance(market, rate, int(ends[-1]))[:, :-2, :-2]
        self.monthly = np.einsum("mii->mi", self.covariance)
        self.own = self.monthly.cumsum(axis=0)[ends - 1]
        self.rates = rate.integral_variance(self.years)
        self.forwards = monthly_forwards(market, int(ends[-1]))

    def statistics(self, paths: Paths) -> dict[str, Floats]:
        """Each has a row a path."""
        rates = self.forwards if paths.short_rate is None else paths.short_rate
        rates = np.broadcast_to(rates, paths.factors.shape[:2])[:, :, None] / 12

        def summed(monthly: Floats) -> Floats:
            return monthly.cumsum(axis=1)[:, self.ends - 1]

        excess = np.log(paths.factors) - rates
        surprises = excess + self.monthly / 2
        interest = summed(rates - self.forwards[:, None] / 12)
        return {
            "index": np.exp(summed(excess)),
            "bond": np.exp(-interest),
            "own": summed(surprises**2),
            "rates": (interest - self.rates / 2) ** 2,
            "total": (summed(surprises) + interest - self.rates / 2) ** 2,
            "products": surprises.swapaxes(1, 2) @ surprises,
        }

    def rows(
        self, found: dict[str, Moments], has_rates: bool, wants_rates: bool
    ) -> Iterable[pd.DataFrame]:
        indices, market, rate = self.market.indices, self.market, self.rate
        yield self._martingale("discounted index", indices, found["index"], self.own)
        if has_rates:
            yield self._martingale("discounted bond", (_RATE,), found["bond"], self.rates)
        yield self._volatility("volatility", indices, found["own"], self.own, self.ends[:, None])
        if has_rates or wants_rates:
            yield self._volatility("bond volatility", (_RATE,), found["rates"], self.rates, 1)
            each = zip(market.volatilities, rate.correlations(indices), strict=True)
            total = [implied_volatility(own, rate, rho, self.years[:, 0]) for own, rho in each]
            variance = np.transpose(total) ** 2 * self.years
            yield self._volatility("implied volatility", indices, found["total"], variance, 1)
        if len(rows := self._correlations(found["products"])):
            yield rows

    def _martingale(
        self, test: str, names: tuple[str, ...], found: Moments, variance: Floats
    ) -> pd.DataFrame:
        due = np.sqrt(np.expm1(variance) / found.count)
        return _frame(
            test, names, self.years, found.mean, 1.0, found.error, due, _DRIFT * self.years
        )

    def _volatility(
        self, test: str, names: tuple[str, ...], found: Moments, variance: Floats, terms: Ints | int
    ) -> pd.DataFrame:
        """Each path gives a sum of `terms` squares."""
        seen, expected = np.sqrt(found.mean / self.years), np.sqrt(variance / self.years)
        error = found.error / (2 * self.years * np.maximum(seen, 1e-12))
        due = expected / np.sqrt(2 * terms * found.count)
        slack = _VOLATILITY * expected + _LEAST_VOLATILITY
        return _frame(test, names, self.years, seen, expected, error, due, slack)

    def _correlations(self, products: Moments) -> pd.DataFrame:
        """Of all the months' log returns. The error is that of normal returns, (1 - ρ²) / √n."""
        seen, expected = products.mean, self.covariance.sum(axis=0)
        least = _LEAST_VOLATILITY**2 * self.years[-1]
        moving = np.flatnonzero(np.minimum(np.diag(seen), np.diag(expected)) > least)
        i, j = np.array(list(combinations(moving, 2)), dtype=int).reshape(-1, 2).T
        seen, expected = (c[i, j] / np.sqrt(c[i, i] * c[j, j]) for c in (seen, expected))
        root = np.sqrt(products.count * self.ends[-1])
        indices = self.market.indices
        names = tuple(f"{indices[a]}/{indices[b]}" for a, b in zip(i, j, strict=True))
        errors = (1 - seen**2) / root, (1 - expected**2) / root
        return _frame("correlation", names, self.years[-1:], seen, expected, *errors, _CORRELATION)


def _frame(test: str, names: tuple[str, ...], *figures: Floats | float) -> pd.DataFrame:
    columns = ("years", "found", "expected", "standard_error", "due", "slack")
    arrays = np.broadcast_arrays(*figures)
    labels = {"test": test, "of": np.repeat(names, len(arrays[0]))}
    return pd.DataFrame(labels | {n: a.T.ravel() for n, a in zip(columns, arrays, strict=True)})
