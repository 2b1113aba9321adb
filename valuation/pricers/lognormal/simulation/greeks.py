"""Greeks from variants on the same draws.

Contracts have jumps: an emptied account stops lapses, and a ratchet resets a bonus base. A tiny
bump would miss them on almost every path, so each bump is a fair share of the paths' own spread.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from valuation.contracts import records
from valuation.market import Bump
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.lognormal.simulation import kernel
from valuation.pricers.lognormal.simulation.drivers import DEVIATION, INTEREST
from valuation.pricers.lognormal.simulation.projection import SIGNS, Projection, Variant
from valuation.pricers.model import BUMP_STEP
from valuation.pricers.stepping import paths
from valuation.pricers.stepping.steps import steps_to

# Shares of the paths' spread. Each leaves a central difference about 0.2% off.
_ACCOUNT_STEP, _MARKET_STEP = 0.25, 0.1
_LEAST_SPREAD, _WIDEST_ACCOUNT_STEP = 4e-4, 0.05
# Gamma needs paths on both sides of a jump, so its bump is at least this over ∛(paths a replicate).
_GAMMA_STEP = 0.06
# A bump this close to a blend of earlier ones, relative to its own size, is taken as that blend.
_NEGLIGIBLE, _ROUNDING = 1e-3, 1e-11
_INSTANT = 1e-6  # years
_KINKS = records.RATCHET | records.DEATH_RATCHET | records.RENEWAL | records.EXERCISE


def account_step(projection: Projection) -> Floats:
    """A relative bump that is small beside the account's spread at the first kink in its payoff."""
    steps, policies = projection.steps, projection.drivers.policies
    kinks = np.where(steps["events"] & _KINKS, steps["stop"], steps["stop"][:, -1:])
    years = np.minimum(kinks.min(axis=1, keepdims=True), 1.0)
    spread = np.sqrt(projection.market.total_variance(policies.weights, years)[:, 0])
    return np.minimum(_ACCOUNT_STEP * np.maximum(spread, _LEAST_SPREAD), _WIDEST_ACCOUNT_STEP)


class Greeks:
    """The variants to value, of which the first is unchanged, and what follows from them."""

    def __init__(self, projection: Projection, bumps: Sequence[Bump], points: Ints) -> None:
        self._projection, self._step = projection, account_step(projection)
        least = _GAMMA_STEP / np.cbrt(points)
        self._narrow = self._step < least / 1.5
        self._wide = np.where(self._narrow, least, self._step)
        drivers, market = projection.drivers, projection.market
        units, self._blends = _orthogonal(
            (drivers.on(market.bumped(bump, BUMP_STEP)) - projection.today) / BUMP_STEP
            for bump in bumps
        )
        self._lengths = [self._length(unit) for unit in units]
        policies = drivers.policies
        # Without premiums the value is proportional to the amounts, and needs no bump for that.
        self._unscalable = (policies.premium > 0) & (projection.steps["partial"][:, 0] > 0)
        self._moment, markets, self._loading = drivers.rate_diffusion(market)
        self.variants = [
            Variant(),
            Variant(account=1 - self._wide),
            Variant(account=1 + self._wide),
            Variant(account=1 + self._step, both_ways=True, wanted=self._narrow),
            Variant(amounts=1 + self._step, wanted=self._unscalable),
            *(
                Variant(
                    change=unit * length[:, None],
                    both_ways=True,
                    wanted=np.abs(unit).sum(axis=1) > 0,
                )
                for unit, length in zip(units, self._lengths, strict=True)
            ),
            *(
                Variant(
                    account=1 + side * self._loading * self._moment**0.5,
                    change=drivers.on(moved) - projection.today,
                )
                for side, moved in zip((-1, 1), markets, strict=False)
            ),
        ]

    def of(self, targets: Floats) -> Floats:
        """Slope, curvature, decay and each bump's derivative, shape (policies, 3 + bumps).

        `targets` has shape (variants, policies, replicates).
        """
        target, down, up, _, larger = targets[:5].mean(axis=-1)

        def response(moved: Floats, length: Floats) -> Floats:
            return ((moved - targets[0]) * SIGNS).mean(axis=-1) / length

        slope = (up - down) / (2 * self._wide)
        slope = np.where(self._narrow, response(targets[3], self._step), slope)
        curvature = (up - 2 * target + down) / self._wide**2
        by_amounts = np.where(self._unscalable, (larger - target) / self._step, target)
        responses = list(map(response, targets[5:], self._lengths))
        bumped = [sum(map(np.multiply, blend, responses), 0 * target) for blend in self._blends]
        decay = self._decay(target, slope, curvature, by_amounts)
        for moved in targets[5 + len(responses) :].mean(axis=-1):
            decay -= (moved - target) / (2 * self._moment)
        return np.column_stack([slope, curvature, decay, *bumped])

    def _length(self, unit: Floats) -> Floats:
        """Of the bump along `unit` that at no time moves the paths by more than their share."""
        drivers = self._projection.drivers
        today, moved = drivers.by_step(self._projection.today), drivers.by_step(unit)

        def variances(by_step: Floats) -> Floats:
            deviations = by_step[..., DEVIATION:]
            return np.cumsum(np.einsum("psf,psf->ps", deviations, deviations), axis=1)

        spread = variances(today) + _LEAST_SPREAD**2
        move = np.cumsum(moved[..., INTEREST], axis=1) ** 2 + variances(moved)
        constants = drivers.guaranteed(unit)[:, drivers.powers - 1 :: drivers.powers]
        most = (move / spread).max(axis=1) + (constants**2).max(axis=1) / spread[:, -1]
        return _MARKET_STEP / np.sqrt(most + _ROUNDING)

    def _decay(self, target: Floats, slope: Floats, curvature: Floats, amounts: Floats) -> Floats:
        """From the pricing equation, whose terms are read off one instant of the projection.

        `amounts` is the derivative in the logarithm of all the amounts together.
        """
        policies, market = self._projection.drivers.policies, self._projection.market
        steps = steps_to(policies, np.full((len(policies), 1), _INSTANT))[:, 0].copy()
        lapsing = (policies.account > 0) | (not policies.terms.withdraws)
        partial, steps["partial"] = steps["partial"] * lapsing, 0.0
        found, interest = paths.table(len(steps)), market.curve.forwards.integral(_INSTANT)
        contracts, edges = policies.schedule.records, policies.lapse.edges
        kernel.first_instant(contracts, steps, edges, float(interest), self._step**2, found)
        outgo = found[:, paths.DEATH_CLAIMS] + found[:, paths.LIVING_CLAIMS] - found[:, paths.FEES]
        staying, account = found[:, paths.WEIGHT], found[:, paths.STATE]
        growth = account / np.maximum(policies.account, 1e-300)
        change = target * (1 - staying) + partial * amounts - outgo - slope * (growth - 1)
        variance = market.account_variance(policies.weights, np.zeros(1))[:, 0] - self._loading**2
        return change / _INSTANT - variance * curvature / 2


def _orthogonal(directions: Iterable[Floats]) -> tuple[list[Floats], list[list[Floats]]]:
    """Unit vectors (policies, drivers), and each direction's coordinates along them.

    By Gram-Schmidt, policy by policy. So buckets add up, and a tenor beyond a policy's end, an
    index that it does not hold or a sum of earlier bumps costs no revaluation.
    """
    units: list[Floats] = []
    blends = []
    for direction in directions:
        rest, blend = direction.copy(), []
        for unit in units:
            blend.append(np.einsum("pd,pd->p", rest, unit))
            rest -= blend[-1][:, None] * unit
        length, whole = (np.sqrt(np.einsum("pd,pd->p", each, each)) for each in (rest, direction))
        if (new := length > _NEGLIGIBLE * whole + _ROUNDING).any():
            units.append(rest * (new / np.maximum(length, _ROUNDING))[:, None])
            blend.append(length * new)
        blends.append(blend)
    return units, blends
