"""The market risk benefit's change, in the lines of a roll-forward (ASC 944-40-50).

The steps of an attribution are regrouped. What the period's cash flows and expected exits explain
is taken out of `time`, and interest is what is left of it. `docs/month-end.md` defines the lines.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from valuation.contracts import Policies
from valuation.numerics.arrays import Floats, Ints
from valuation.pricers.results import Wanted
from valuation.risk.attribution.progression import Progression
from valuation.risk.attribution.revaluation import Bridge, Position, Revaluation
from valuation.risk.book import Batch
from valuation.risk.isolation import isolate_failures
from valuation.risk.risk_benefit import RiskBenefitBasis

LINES = (
    *("opening", "reclassified", "issuances", "interest", "attributed_fees", "benefit_payments"),
    *("rates", "equity_markets", "volatility", "behaviour", "assumptions", "own_credit"),
    *("residual", "closing"),
)
_LEAST_STAYING = 0.1  # one who stayed speaks for at most nine who were expected to leave
_SAME_SHARE = 1e-9


class Balance(NamedTuple):
    """As a run stored them, for a count of one. Present values are at its spread."""

    share: Floats
    claims: Floats
    fees: Floats

    @classmethod
    def of(cls, states: pa.Table) -> "Balance":
        names = "attributed_share", "claims_at_spread", "fees_at_spread", "policy_count"
        share, claims, fees, counts = (states[name].to_numpy() for name in names)
        return cls(share, *(each / np.where(counts, counts, 1) for each in (claims, fees)))

    def at(self, share: Floats) -> Floats:
        return self.claims - share * self.fees


def death_claims(policies: Policies) -> Floats:
    """What a death today would cost the insurer."""
    terms, claims = policies.terms, np.maximum(policies.death_benefit_base - policies.account, 0.0)
    if terms.death_base and terms.death_base.ends_when_empty:
        claims *= policies.account > 0
    return claims * ("death" in terms.benefits)


@dataclass(frozen=True, eq=False)
class RollForward:
    bridge: Bridge
    bases: tuple[RiskBenefitBasis, RiskBenefitBasis]  # the earlier run's, and the later's
    knows_deaths: bool  # which exits were deaths; otherwise, deaths are paid as expected

    def revalue(self, opening: Batch, closing: Batch, old: Balance, new: Balance) -> Revaluation:
        """The lines of policies that are in both runs. A changed share is left to the residual."""
        measure = partial(_balance, self.bases[0], old.share)
        steps, unexplained, counts, _ = self.bridge.revalue(opening, closing, measure)
        staying = np.minimum(opening.counts, closing.counts) > 0
        before, after = old.at(old.share), new.at(old.share)
        credit = np.zeros(len(after))
        if self._spread_has_changed:
            end = Position(closing.product.model, closing.policies, self.bridge.closing)
            rows = np.flatnonzero(staying)
            found, failed = isolate_failures(lambda some: measure(end, some)[:, None], rows, 1)
            credit[rows] = after[rows] - found[:, 0]
            credit[list(failed)] = 0.0
        rest = (after - credit - before - sum(steps.values())) * unexplained

        progression = self.bridge.progression(opening, closing)
        (still_fees, still_claims), (fees, claims) = (
            self._flows(progression, growth, old.share) for growth in (1.0, progression.growth)
        )
        alive, in_force = opening.product.model.decrements(
            opening.policies, self.bridge.opening, self.bridge.years
        )
        in_force = np.maximum(in_force, _LEAST_STAYING)
        deaths = (1 - alive) * death_claims(opening.policies) / in_force
        # Stayers take on the balances of those who were expected to leave, less their claims.
        inherited = before * (1 / in_force - 1) - deaths
        paid = deaths * (not self.knows_deaths)
        lines = {
            "interest": steps["time"] - (still_fees - still_claims) - inherited,
            "attributed_fees": fees,
            "benefit_payments": -claims - paid,
            "rates": steps["rates"],
            "equity_markets": steps["index_moves"] + (still_fees - fees) - (still_claims - claims),
            "volatility": steps["volatility"],
            "behaviour": steps.get("transactions", 0.0) + rest + inherited + paid,
            "assumptions": steps["assumptions"],
            "own_credit": credit,
        }
        counts["new_share"] = int(np.sum(staying & (np.abs(new.share - old.share) > _SAME_SHARE)))
        return Revaluation(lines, unexplained, counts, rest)

    @property
    def _spread_has_changed(self) -> bool:
        old, new = (
            [each.spread.tenors.tolist(), each.spread.rates.tolist()] for each in self.bases
        )
        return old != new

    def _flows(
        self, progression: Progression, growth: Floats | float, share: Floats
    ) -> tuple[Floats, Floats]:
        """Attributed fees and living claims over the period, if the funds earn `growth`."""
        outcome, policies = progression.walk.along(growth), progression.opening
        fees = outcome.fees
        if self.bases[0].base_fees:  # on the mean account, whatever their frequency
            account = (policies.account + outcome.amounts[0]) / 2
            fees = fees + policies.term("base_fee") * account * self.bridge.years
        return share * fees, outcome.claims


def _balance(basis: RiskBenefitBasis, share: Floats, position: Position, rows: Ints) -> Floats:
    policies, wanted = position.policies.take(rows), Wanted(spread=basis.spread)
    at_spread = position.model.price(policies, position.market, (), wanted).at_spread
    assert at_spread is not None
    claims, fees = basis.claims_and_fees(at_spread)
    return np.maximum(claims, 0.0) - share[rows] * fees
