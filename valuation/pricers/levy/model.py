"""The Lévy hybrid, as the run sees it."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Literal

import numpy as np

from valuation.contracts import Policies, Terms
from valuation.errors import InputError
from valuation.market import Bump, Market
from valuation.numerics.arrays import Bools, Floats, Texts
from valuation.pricers.cash_flows import CashFlows
from valuation.pricers.description import Description
from valuation.pricers.levy.benefits import FIGURES, VALUES
from valuation.pricers.levy.cumulants import bond_volatility
from valuation.pricers.levy.expectations import Channels
from valuation.pricers.levy.grid import Axis
from valuation.pricers.levy.ladder import ladder
from valuation.pricers.levy.parameters import Parameters
from valuation.pricers.levy.pricer import figures
from valuation.pricers.levy.simulation import simulate_policy
from valuation.pricers.levy.survival import log_survival
from valuation.pricers.model import Model
from valuation.pricers.results import NOTHING_MORE, Estimates, Ladder, Prices, Values, Wanted

_LOWEST_VOLATILITY = 0.01  # a shock stops here: with no equity driver there is no model


class Levy(Parameters, Model):
    """NIG rates and equity, stochastic mortality, and surrender that follows the market.

    A volatility bump moves `equity_scale` so that `equity_volatility` moves by the bump.
    """

    kind: Literal["levy"] = "levy"

    benefits_priced = ("maturity", "death")
    terms_priced = ("base_fee", "rider_fee", "roll_up", "roll_up_stop_age", "roll_up_years")
    uses_indices = False
    has_own_mortality = True
    has_own_lapse = True

    def methods(self, policies: Policies, market: Market, wanted: Wanted = NOTHING_MORE) -> Texts:
        return np.full(len(policies), "fourier_induction", dtype=object)

    def refusals(
        self, terms: Terms, *, has_mortality: bool, dynamic_lapse: bool | None
    ) -> list[str]:
        reasons = super().refusals(terms, has_mortality=has_mortality, dynamic_lapse=dynamic_lapse)
        if has_mortality:
            reasons.append(
                "the levy model cannot use a mortality table: remove the product's `mortality` "
                "and set the model's own, or use the lognormal model"
            )
        if dynamic_lapse is not None:
            reasons.append(
                "the levy model cannot use a lapse basis: remove the product's `lapse` "
                "and set the model's `surrender`, or use the lognormal model"
            )
        return reasons

    def rejections(self, policies: Policies) -> Iterator[tuple[Bools, str]]:
        yield from super().rejections(policies)
        term, edge = policies.years_left, self.rate_driver.strip[1]
        # Tables reach up to one surrender interval past maturity, and at least two from now.
        reach = np.maximum(term, self.surrender_interval) + self.surrender_interval
        yield (
            bond_volatility(self, reach) >= edge,
            "maturity_date: at this term, rate_reversion takes bond volatility outside the strip "
            f"of rate_driver's cumulant, which ends at alpha - beta = {edge:g}; "
            "lower rate_reversion",
        )
        with np.errstate(over="ignore", invalid="ignore"):
            before, at = log_survival(self.mortality, policies.age, np.outer([0.99, 1.0], term))
        yield (
            ~(at <= before),
            "maturity_date: survival to this age rises with time, as the improvement ratio is too "
            "often negative; lower the model's mortality.volatility",
        )

    def describe(self, policy: Policies, market: Market, times: Floats) -> Description:
        return Description(
            cohort="none: similar policies share the tables of a backward induction, "
            "and each reads them at its own dates, charges and moneyness",
            volatility=self.equity_volatility,
            alive=np.exp(log_survival(self.mortality, policy.age, times)),
            in_force=np.full(len(times), np.nan),
            decrements="the model's own mortality; surrender follows the market, "
            "and has no table of rates",
        )

    def decrements(self, policies: Policies, market: Market, years: float) -> tuple[Floats, Floats]:
        """Surrender follows the market, and has no rate to expect."""
        alive = np.exp(log_survival(self.mortality, policies.age, np.full(len(policies), years)))
        return alive, alive

    def value(self, policies: Policies, market: Market) -> Values:
        compute = partial(figures, policies=policies, curve=market.curve, channels=Channels.VALUE)
        return _values(self._on(market, policies, compute))

    def price(
        self,
        policies: Policies,
        market: Market,
        bumps: Sequence[Bump],
        wanted: Wanted = NOTHING_MORE,
    ) -> Prices:
        curves = [bump.rates for bump in bumps if bump.rates is not None]
        flows = CashFlows(len(policies), wanted, market.curve.discount)
        assert not (flows.is_wanted and np.ptp(market.volatility_shift)), "needs one volatility"
        result = self._on(
            market,
            policies,
            lambda at: figures(at, policies, market.curve, Channels.ALL, curves, flows),
        )
        slope, curvature, decay, by_scale = result[len(VALUES) : len(FIGURES)]
        by_curve = iter(result[len(FIGURES) :])
        by_volatility = by_scale / self.equity_driver.deviation
        changes = np.empty((len(policies), len(bumps)))
        for column, bump in enumerate(bumps):
            changes[:, column] = by_volatility * _own_shift(policies, bump.volatility)
            if bump.rates is not None:
                changes[:, column] += next(by_curve)
        return flows.added_to(Prices(_values(result), slope, curvature, decay, changes))

    def ladder(self, policies: Policies, market: Market, factors: Floats) -> Ladder:
        if not factors.size:
            return Ladder(np.empty(factors.shape), np.empty(factors.shape))

        def rungs(model: Parameters) -> Floats:
            return ladder(model, policies, market.curve, factors).swapaxes(1, 2)

        return Ladder(*self._on(market, policies, rungs).swapaxes(1, 2))

    def simulate(self, policies: Policies, market: Market, *, paths: int, seed: int) -> Estimates:
        estimates = np.empty((4, len(policies)))
        for row, shift in enumerate(_own_shift(policies, market.volatility_shift)):
            policy, random = policies.take(slice(row, row + 1)), np.random.default_rng(seed)
            samples = simulate_policy(self._shifted(shift), policy, market.curve, paths, random)
            estimates[::2, row] = np.mean(samples, axis=1)
            estimates[1::2, row] = np.std(samples, axis=1, ddof=1) / np.sqrt(paths)
        return Estimates(*estimates)

    def _shifted(self, shift: float) -> Parameters:
        if not shift:
            return self
        volatility = self.equity_volatility
        moved = max(volatility + shift, min(volatility, _LOWEST_VOLATILITY))
        scale, edge = moved / self.equity_driver.deviation, self.equity_driver.strip[1]
        if scale >= edge:
            raise InputError(
                f"a volatility shock of {shift:g} takes equity_scale to {scale:g}, outside the "
                f"strip of equity_driver's cumulant, which ends at alpha - beta = {edge:g}"
            )
        return self.model_copy(update={"equity_scale": scale})

    def _on(
        self, market: Market, policies: Policies, compute: Callable[[Parameters], Floats]
    ) -> Floats:
        """`compute`, whose last axis is policies, at each policy's own bumped volatility."""
        shifts = market.volatility_shift
        low, width = float(np.min(shifts)), float(np.ptp(shifts))
        if not width:
            return compute(self._shifted(low))
        # Indices were bumped unequally, so each policy lies somewhere between the extremes.
        axis = Axis(low, width, 3 + int(10 * width / self.equity_volatility), closed=True)
        shares = axis.polynomials(_own_shift(policies, shifts)) @ axis.fit
        results = [compute(self._shifted(node)) for node in axis.nodes]
        return np.einsum("n...p,pn->...p", results, shares)


def _own_shift(policies: Policies, shifts: Floats | float) -> Floats:
    """Each policy's share of bumps by index: by its weights, or evenly where it has none."""
    if np.ndim(shifts) == 0:
        return np.full(len(policies), shifts)
    return np.where(policies.weights.any(axis=1), policies.weights @ shifts, np.mean(shifts))


def _values(result: Floats) -> Values:
    return Values(result[0], result[1], dict(zip(VALUES[2:], result[2:], strict=False)))
