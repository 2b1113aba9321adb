"""From expectations by date to money: mortality, amounts, and the chain rule for the Greeks."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from valuation.contracts import Policies
from valuation.market import ZeroCurve
from valuation.numerics.arrays import Floats
from valuation.pricers.levy.dates import (
    SurrenderDates,
    forward_bases,
    log_ratio,
    payment_dates,
    surrender_value,
)
from valuation.pricers.levy.expectations import Channels, Expectations
from valuation.pricers.levy.parameters import Parameters
from valuation.pricers.levy.survival import log_survival

VALUES = ("guarantee_cost", "fee_value", "maturity_benefit", "death_benefit", "surrender_benefit")
FIGURES = (*VALUES, "slope", "curvature", "decay", "by_scale")  # the last of the hedge target
_MOMENT = 1e-5  # years


class Benefits:
    """For policies with the same number of surrender dates left; see `payment_dates`."""

    def __init__(
        self, model: Parameters, policies: Policies, surrenders: SurrenderDates, curve: ZeroCurve
    ) -> None:
        self._model, self._policies, self._curve = model, policies, curve
        self._count = int(surrenders.count[0])
        self._charge = policies.schedule.charge[:, None]
        self.dates, self.cutoffs = payment_dates(model, surrenders, policies)

    @cached_property
    def _bases(self) -> Floats:
        """Today's value of the amount guaranteed on each date."""
        policies, benefits = self._policies, self._policies.terms.benefits
        bases = forward_bases(policies, self._curve, self.dates)
        bases[:, :-1] *= policies.death_benefit_base[:, None] * ("death" in benefits)
        bases[:, -1] *= policies.benefit_base * ("maturity" in benefits)
        return bases

    @cached_property
    def _accounts(self) -> Floats:
        """Today's value of the account on each date."""
        return self._policies.account[:, None] * np.exp(-self._charge * self.dates)

    @cached_property
    def moneyness(self) -> Floats:
        return log_ratio(self._accounts, self._bases)

    @cached_property
    def _weights(self) -> tuple[Floats, Floats, Floats]:
        return self._weights_after(0.0)

    def _weights_after(self, years: float) -> tuple[Floats, Floats, Floats]:
        """By column, before surrender: the chance of being alive, of being paid, and the fees.

        Fees run until a death is settled, as the account stays invested until then.
        """
        policies = self._policies
        times = np.where(self.cutoffs > 0, self.cutoffs - years, 0.0)
        alive = np.exp(log_survival(self._model.mortality, policies.age[:, None] + years, times))
        paid = -np.diff(alive, prepend=1.0)
        charge = np.maximum(self._charge, 1e-100)  # with no charge there is no rider fee either
        annuity = np.diff(-np.expm1(-charge * times) / charge, prepend=0.0)
        fees = (
            (policies.schedule.account_fee * policies.account)[:, None] * (alive + paid) * annuity
        )
        paid[:, -1] = alive[:, -1]
        return alive, paid, fees

    @property
    def unsettled(self) -> Floats:
        """By column, before surrender: the chance that no earlier column has settled a death."""
        return np.pad(self._weights[0][:, :-1], ((0, 0), (1, 0)), constant_values=1.0)

    def claims(self, expected: Expectations) -> Floats:
        """The value of the insurer's part of each column's payment."""
        return self._weights[1] * self._bases * np.maximum(expected.put[0], 0.0)

    def _values(self, expected: Expectations) -> list[Floats]:
        """In the order of VALUES."""
        alive, paid, fees = self._weights
        staying = expected.staying[0]
        costs = self.claims(expected)
        whole = costs + paid * self._accounts * staying
        on = self._model.deaths_per_surrender * np.arange(1, self._count + 1) - 1
        kept = surrender_value(self._model, self._policies, self.dates[:, -1:] - self.dates[:, on])
        leaving = alive[:, on] * (staying[:, on] - staying[:, on + 1])
        surrender = np.vecdot(leaving, kept * self._accounts[:, on])
        return [
            costs.sum(1),
            np.vecdot(fees, staying),
            whole[:, -1],
            whole[:, :-1].sum(1),
            surrender,
        ]

    def figures(self, expected: Expectations, rate_changes: Sequence[ZeroCurve]) -> list[Floats]:
        """FIGURES as far as the channels allow, and then one for each change of the zero curve."""
        figures = self._values(expected)
        if len(expected.put) == Channels.VALUE:
            return figures
        _, paid, fees = self._weights
        amounts = paid * self._bases
        cost, fee = np.vecdot(expected.put, amounts), np.vecdot(expected.staying, fees)
        _, by_account, *others = cost - fee
        figures.append(by_account - fee[0])  # fees are also proportional to the account
        if len(cost) >= Channels.ACCOUNT:
            figures.append(others[0] - by_account - 2 * fee[1])
        if len(cost) < Channels.ALL:
            return figures

        _, by_first, by_scale = others
        rate = self._curve.forwards.values[0]
        decay = rate * cost[0] + (self._charge[:, 0] - rate) * by_account - by_first
        figures += [decay + self._ageing(expected), by_scale]
        # Each date's zero rate discounts its base, and maturity's also moves the spread.
        by_discount = amounts * (expected.put_by_moneyness - expected.put[0])
        by_discount[:, -1] += by_account - np.vecdot(amounts, expected.put_by_moneyness)
        moves = (change.forwards.integral(self.dates) for change in rate_changes)
        return figures + [np.vecdot(by_discount, move) for move in moves]

    def _ageing(self, expected: Expectations) -> Floats:
        """The part of the decay that comes from the weights."""
        _, paid, fees = self._weights
        _, paid_later, fees_later = self._weights_after(_MOMENT)
        ageing = np.vecdot(expected.put[0], (paid_later - paid) * self._bases)
        ageing -= np.vecdot(expected.staying[0], fees_later - fees)
        return ageing / _MOMENT
