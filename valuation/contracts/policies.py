"""A batch of policies of one product, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from valuation.assumptions import LapseBasis, Lives, Mortality
from valuation.contracts.terms import Terms
from valuation.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Policies:
    """Valid policies on the valuation date, each with a count of one.

    Arrays have shape (policies,), but for `weights`. Times are in years and amounts in money.
    """

    terms: Terms
    mortality: Mortality | None = None
    lapse: LapseBasis = field(default_factory=LapseBasis)
    # The whole book's policies for each product and fund: what a shared table can hope to serve.
    peers: float = 1.0

    female: Bools
    age: Floats
    duration: Floats  # since issue
    years_left: Floats  # to maturity; for lifetime withdrawals, to the end of the mortality table
    account: Floats
    benefit_base: Floats
    death_benefit_base: Floats
    withdrawal_balance: Floats  # 0 without term withdrawals
    premium: Floats  # 0 where none is due
    premium_frequency: Floats  # a year; at least 1
    weights: Floats  # (policies, indices), in the market's order; each row adds up to 1
    fund_fee: Floats
    # Each policy's own value of a numeric term; the product's where its cell was empty.
    overrides: Mapping[str, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.account)

    def term(self, name: str) -> Floats:
        """Each policy's value of a numeric product term."""
        if name in self.overrides:
            return self.overrides[name]
        return np.full(len(self), float(getattr(self.terms, name)))

    @property
    def charge(self) -> Floats:
        """The whole continuous charge on the account, a year."""
        return self.term("base_fee") + self.term("rider_fee") + self.fund_fee

    @property
    def invested_premium(self) -> Floats:
        """What each premium adds to the account (Bekker 3.4); 0 where none is due."""
        kept = (1 - self.term("allocation_cost")) * (1 - self.term("bid_offer_spread"))
        return np.where(self.premium > 0, kept * self.premium - self.term("risk_premium"), 0.0)

    @property
    def roll_up_force(self) -> Floats:
        """Continuous growth of the bases, a year, while they roll up."""
        return np.log1p(self.term("roll_up"))

    @property
    def roll_up_years(self) -> Floats:
        """Years until roll-up stops: at its stop age, or at the start age of withdrawals."""
        start_age = self.term("withdrawal_start_age")
        stop_age = np.minimum(
            self.term("roll_up_stop_age"), np.where(start_age > 0, start_age, np.inf)
        )
        return np.maximum(stop_age - self.age, 0.0)

    @property
    def deferral_years(self) -> Floats:
        """Years until withdrawals start."""
        return np.maximum(self.term("withdrawal_start_age") - self.age, 0.0)

    @cached_property
    def lives(self) -> Lives:
        if self.mortality is None:
            return Lives.immortal(len(self))
        return self.mortality.lives(self.female, self.age, self.duration)

    def take(self, rows: Ints | Bools | slice) -> "Policies":
        arrays: dict[str, Any] = {
            each.name: value[rows]
            for each in fields(self)
            if isinstance(value := getattr(self, each.name), np.ndarray)
        }
        overrides = {name: values[rows] for name, values in self.overrides.items()}
        return replace(self, overrides=overrides, **arrays)

    def with_term(self, name: str, values: Floats | float) -> "Policies":
        return replace(self, overrides={**self.overrides, name: np.zeros(len(self)) + values})

    def with_account(self, account: Floats) -> "Policies":
        return replace(self, account=account)

    def aged(self, years: float) -> "Policies":
        """The policies a moment later, in force, with the account unchanged.

        The bases roll up and continuous withdrawals draw the balance down. Dated events (premiums,
        ratchets, renewals) that fall in between are passed over, so keep `years` small.
        """
        growth = np.exp(self.roll_up_force * np.minimum(years, self.roll_up_years))
        drawing = np.maximum(years - self.deferral_years, 0) * (self.terms.withdrawals_a_year == 0)
        drawn = self.term("withdrawal_rate") * self.benefit_base * drawing
        return replace(
            self,
            age=self.age + years,
            duration=self.duration + years,
            years_left=self.years_left - years,
            benefit_base=self.benefit_base * growth,
            death_benefit_base=self.death_benefit_base * growth,
            withdrawal_balance=np.maximum(self.withdrawal_balance - drawn, 0.0),
        )
