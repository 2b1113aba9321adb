"""Which policies the expansion takes, and their values and Greeks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from valuation.contracts import Policies
from valuation.market import Bump, Market
from valuation.numerics.arrays import Bools, Floats
from valuation.pricers.lognormal.equation import decay_of, force_of_leaving
from valuation.pricers.lognormal.expansion.basis import Boundary
from valuation.pricers.lognormal.expansion.cohorts import (
    HORIZON,
    SHORTEST,
    Cohorts,
    Limits,
    log_ratio,
)
from valuation.pricers.lognormal.expansion.lookup import read
from valuation.pricers.lognormal.expansion.tables import cohort_table
from valuation.pricers.model import BUMP_STEP
from valuation.pricers.results import NOTHING_MORE, Ladder, Prices, Values, Wanted

# The last six act only through a ratchet, a renewal or a premium, which `_is_plain` rules out.
_TERMS_PRICED = {
    *("base_fee", "rider_fee", "roll_up", "roll_up_stop_age", "roll_up_years"),
    *("ratchet_stop_age", "renewal_years"),
    *("premium_credit", "allocation_cost", "bid_offer_spread", "risk_premium"),
}
_RATE_STEP = 0.1  # of a basis point: a smaller one would magnify the series' rounding errors
_MOST_BASE_GROWTH = 1.5  # of ln(discounted K), by which every error is multiplied
_MOST_EARLY_ERROR = 1e-4  # bound on what treating the first weeks without the series may cost


@dataclass(frozen=True)
class Expansion:
    """The eigenfunction solver. It raises ValueError for a policy that it does not accept."""

    boundary: Boundary = "neumann"

    def accepts(self, policies: Policies, market: Market) -> Bools:
        """Where the accuracy limits are met with a margin. It builds no tables."""
        accepted = _is_plain(policies, market)
        if accepted.any():
            limits = Limits.of(Cohorts.of(policies), market)
            x = log_ratio(policies.account, policies.benefit_base)
            accepted &= _is_within(limits, np.abs(x), _early_payout(policies))
        return accepted

    def value(self, policies: Policies, market: Market) -> Values:
        return _values(self._read(policies, [market])[:, 0, 0])

    def price(
        self,
        policies: Policies,
        market: Market,
        bumps: Sequence[Bump],
        wanted: Wanted = NOTHING_MORE,
    ) -> Prices:
        assert not (wanted.years or wanted.spread), "the tables hold only present values"
        steps = [BUMP_STEP if bump.moves_volatility else _RATE_STEP for bump in bumps]
        markets = [market, *map(market.bumped, bumps, steps)]
        readings = self._read(policies, markets)[:, 0]
        targets, base = readings[..., 0] - readings[..., 1], readings[:, 0]
        if any(len(each.curve.tenors) > len(market.curve.tenors) for each in markets):
            # A bump's own tenors split the periods. Values must not depend on the Greeks asked for.
            base = self._read(policies, [market])[:, 0, 0]
        values, slope, curvature = _values(base), base[:, 2], base[:, 3] - base[:, 2]
        return Prices(
            values=values,
            slope=slope,
            curvature=curvature,
            decay=decay_of(
                policies, market, values.hedge_target, slope, curvature, force_of_leaving(policies)
            ),
            bumps=(targets[:, 1:] - targets[:, :1]) / steps,
        )

    def ladder(self, policies: Policies, market: Market, factors: Floats) -> Ladder:
        readings = self._read(policies, [market], factors)[:, :, 0]
        return Ladder(_values(readings).hedge_target, readings[..., 2])

    def _read(
        self, policies: Policies, markets: Sequence[Market], factors: Floats | float = 1.0
    ) -> Floats:
        """`lookup.read`'s readings in money, shape (policies, sizes, markets, 4)."""
        x = log_ratio(policies.account[:, None] * factors, policies.benefit_base[:, None])
        is_plain, payout = _is_plain(policies, markets[0]), _early_payout(policies)
        # The allowance is for rounding: `accepts` works the same limits out in another order.
        distance = np.abs(x).max(axis=1, initial=0) - 1e-9
        readings = np.empty((*x.shape, len(markets), 4))
        for cohort, rows in Cohorts.of(policies).groups():
            limits = Limits.of(cohort, markets[0])
            if not (is_plain[rows] & _is_within(limits, distance[rows], payout[rows])).all():
                raise ValueError("the eigenfunction expansion is not accurate for this policy")
            read(cohort_table(cohort, limits, markets, self.boundary), policies, rows, x, readings)
        readings *= policies.benefit_base[:, None, None, None]
        return readings


def _has_its_terms(policies: Policies) -> bool:
    terms, lapse = policies.terms, policies.lapse
    return (
        set(terms.benefits) <= {"maturity", "death"}
        and set(terms.terms_in_use()) <= _TERMS_PRICED
        and not (lapse.partial_withdrawals or (lapse.is_dynamic and lapse.interpolation != "step"))
    )


def _is_plain(policies: Policies, market: Market) -> Bools:
    """Whether the contract is a sum of puts, with a term that the tables cover."""
    if not _has_its_terms(policies):
        return np.zeros(len(policies), dtype=bool)
    years = policies.years_left
    rolled_up = policies.schedule.roll_up_force * np.minimum(years, policies.schedule.roll_up_until)
    return (
        (policies.schedule.renewals.count == 0)
        & np.isnan(policies.second_age)
        & (policies.premium == 0)
        & (years >= SHORTEST)
        & (years <= HORIZON)
        & (rolled_up - market.curve.forwards.integral(years) <= _MOST_BASE_GROWTH)
    )


def _early_payout(policies: Policies) -> Floats:
    """The greatest rate a year at which deaths and fees fall due in the first weeks."""
    payout = policies.schedule.account_fee
    if "death" in policies.terms.benefits:
        now = np.zeros(len(policies))
        return payout + np.maximum(policies.lives.force(now), policies.lives.force(now + SHORTEST))
    return payout


def _is_within(limits: Limits, distance: Floats, early_payout: Floats) -> Bools:
    early_lapse = limits.first_lapse_gap * SHORTEST
    early_error = np.sqrt(limits.first_variance) * (early_lapse + 0.02) * SHORTEST * early_payout
    return (distance <= limits.reach) & (early_error <= _MOST_EARLY_ERROR)


def _values(readings: Floats) -> Values:
    # Far out of the money the series can fall below zero by its own small error.
    return Values(np.maximum(readings[..., 0], 0.0), readings[..., 1])
