"""Zero curves from the ways in which rates are quoted."""

import numpy as np

from valuation.market.curve import ZeroCurve
from valuation.numerics.arrays import Floats


def from_compounded(tenors: Floats, rates: Floats, times_a_year: int) -> ZeroCurve:
    return ZeroCurve(tenors, times_a_year * np.log1p(rates / times_a_year))


def from_par_yields(tenors: Floats, yields: Floats, coupons_a_year: int) -> ZeroCurve:
    """The curve, with constant forwards between the rising tenors, that prices each bond at par.

    Coupons are counted back from maturity and a short first period earns its share, so a tenor
    within one period is a bill at simple interest. Raises ValueError where no curve fits.
    """
    from scipy.optimize import brentq  # slow to import

    rates = np.zeros(len(tenors))

    def premium(rate: float, last: int) -> float:
        rates[last] = rate
        curve = ZeroCurve(tenors[: last + 1], rates[: last + 1])
        dates = np.arange(tenors[last], 1e-9, -1 / coupons_a_year)[::-1]
        discounts = curve.discount(dates)
        return float(yields[last] * np.diff(dates, prepend=0.0) @ discounts + discounts[-1] - 1)

    for last in range(len(tenors)):
        rates[last] = brentq(premium, -0.5, 1.0, args=(last,), xtol=1e-15)
    return ZeroCurve(tenors, rates)
