"""What every model offers. A model's fields are its table under `[models]` in the run file."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, Self

import numpy as np

from valuation.contracts import NUMERIC_TERMS, Benefit, Policies, Settings, Terms
from valuation.market import Bump, Market
from valuation.numerics.arrays import Bools, Floats, Texts
from valuation.pricers.description import Description, kept_from_lapse
from valuation.pricers.hedge_tables import HedgeTables
from valuation.pricers.results import NOTHING_MORE, Estimates, Ladder, Prices, Values, Wanted

_ACCOUNT_STEP = 1e-3  # relative
TIME_STEP = 1e-5  # years: far less than the gap between two dates
BUMP_STEP = 1e-2  # of a bump, which is itself one basis point or one volatility point


class Model(Settings):
    """Arrays in, arrays out. A policy's result never depends on the others in its batch.

    `price` and `ladder` revalue by default; a model overrides them where it has a faster way.
    """

    kind: str

    benefits_priced: ClassVar[tuple[Benefit, ...]]
    terms_priced: ClassVar[tuple[str, ...]]
    prices_premiums: ClassVar[bool] = False
    prices_second_lives: ClassVar[bool] = False
    prices_partial_withdrawals: ClassVar[bool] = False
    # False where the model has equity dynamics of its own, and needs no funds or volatilities.
    uses_indices: ClassVar[bool] = True
    # True where lives die by the model's own law, without a table.
    has_own_mortality: ClassVar[bool] = False
    # True where policies lapse by the model's own law, without a lapse basis.
    has_own_lapse: ClassVar[bool] = False
    # True where a path of the indices and the short rate is all that decides a policy's cash flows.
    follows_paths: ClassVar[bool] = False
    # Where the reserves do not treat the model as it is, how they do.
    reserve_treatment: ClassVar[str] = ""

    @property
    def uses_curve(self) -> bool:
        """False where the model has interest rates of its own, whatever the market's are."""
        return True

    @abstractmethod
    def methods(self, policies: Policies, market: Market, wanted: Wanted = NOTHING_MORE) -> Texts:
        """The name of the numerical method that prices each policy, without pricing it."""

    @abstractmethod
    def value(self, policies: Policies, market: Market) -> Values: ...

    @abstractmethod
    def simulate(self, policies: Policies, market: Market, *, paths: int, seed: int) -> Estimates:
        """A second opinion from the model's dynamics, sharing no code with the analytic pricer."""

    def refusals(
        self, terms: Terms, *, has_mortality: bool, dynamic_lapse: bool | None
    ) -> list[str]:
        """Why a product cannot be priced, each reason saying what would work.

        `dynamic_lapse` is None where the product names no lapse basis.
        """
        unpriced = [
            *(f"the benefit {name}" for name in terms.benefits if name not in self.benefits_priced),
            *(name for name in terms.terms_in_use() if name not in self.terms_priced),
        ]
        return [
            f"the {self.kind} model cannot price {name}: it prices the benefits "
            f"{', '.join(self.benefits_priced)} with the terms {', '.join(self.terms_priced)}"
            for name in unpriced
        ]

    def market_refusals(self, market: Market) -> list[str]:
        """Why the model's keys do not fit this market, each reason starting with its key."""
        return []

    def rejections(self, policies: Policies) -> Iterator[tuple[Bools, str]]:
        """Which policies of an accepted product cannot be priced, and why."""
        for name, values in policies.overrides.items():
            if name.partition(".")[0] not in self.terms_priced:
                in_use = ~np.isnan(values) & (values != NUMERIC_TERMS[name].default)
                yield in_use, f"{name}: the {self.kind} model cannot price this term"
        if not self.prices_second_lives:
            joint = ~np.isnan(policies.second_age)
            yield joint, f"second_birth_date: the {self.kind} model cannot price a second life"
        if not self.prices_premiums:
            yield policies.premium > 0, f"premium: the {self.kind} model cannot price premiums"
        yield (
            policies.schedule.invested_premium < 0,
            "risk_premium: must not exceed the premium after allocation_cost and bid_offer_spread",
        )

    def for_quoting(self, policies: Policies, market: Market) -> Self:
        """The model set to take these few policies to 1 bp, where a run would not."""
        return self

    def for_changes(self, policies: Policies) -> Self:
        """The model set to be quick: good for a difference of two of its values, not for one."""
        return self

    def describe(self, policy: Policies, market: Market, times: Floats) -> Description:
        """How a batch of one policy is priced, with its decrements to `times` years from now."""
        return Description.from_tables(policy, market, times)

    def decrements(self, policies: Policies, market: Market, years: float) -> tuple[Floats, Floats]:
        """The share alive `years` from now, and of amounts still in force, at today's moneyness."""
        alive = policies.lives.survival(np.full((len(policies), 1), years))[:, 0]
        return alive, alive * kept_from_lapse(policies, years)

    def price(
        self,
        policies: Policies,
        market: Market,
        bumps: Sequence[Bump],
        wanted: Wanted = NOTHING_MORE,
    ) -> Prices:
        values = self.value(policies, market)
        target = values.hedge_target
        down, up = self._either_side(policies, market)
        later = self.value(
            policies.a_moment_later(TIME_STEP), market.rolled(TIME_STEP)
        ).hedge_target
        changes = np.empty((len(policies), len(bumps)))
        for column, bump in enumerate(bumps):
            moved = self.value(policies, market.bumped(bump, BUMP_STEP)).hedge_target
            changes[:, column] = (moved - target) / BUMP_STEP
        return Prices(
            values=values,
            slope=(up - down) / (2 * _ACCOUNT_STEP),
            curvature=(up - 2 * target + down) / _ACCOUNT_STEP**2,
            decay=(later - target) / TIME_STEP,
            bumps=changes,
        )

    def ladder(self, policies: Policies, market: Market, factors: Floats) -> Ladder:
        """The hedge target with each account multiplied by its `factors` (policies, sizes)."""
        target, slope = np.empty(factors.shape), np.empty(factors.shape)
        for column, factor in enumerate(factors.T):
            down, up = self._either_side(policies.with_account(policies.account * factor), market)
            target[:, column] = (up + down) / 2
            slope[:, column] = (up - down) / (2 * _ACCOUNT_STEP)
        return Ladder(target, slope)

    def hedge_tables(self, policies: Policies, market: Market) -> HedgeTables | None:
        """For as many of the first policies as fit in memory; each has one start age.

        None where the account is the only state variable, and a `ladder` a month must serve.
        """
        return None

    def has_approximate_delta(self, policies: Policies) -> Bools:
        """Where `hedge_tables` are those of a simpler contract."""
        return np.zeros(len(policies), dtype=bool)

    def awaiting_settlement(self, policies: Policies) -> Policies | None:
        """What deaths leave to be paid at the end of the policy year; None if paid at once."""
        return None

    def _either_side(self, policies: Policies, market: Market) -> tuple[Floats, Floats]:
        down, up = (
            self.value(policies.with_account(policies.account * (1 + step)), market).hedge_target
            for step in (-_ACCOUNT_STEP, _ACCOUNT_STEP)
        )
        return down, up
