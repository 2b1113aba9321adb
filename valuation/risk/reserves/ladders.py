"""A month's hedge tables from a model's `ladder`, for one that cannot give every month's at once.

The account must be the only state variable, so that the first path's bases are every path's.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from valuation.assumptions import Lives, Mortality
from valuation.contracts import Policies
from valuation.contracts.records import AMOUNTS
from valuation.numerics.arrays import Bools, Floats
from valuation.pricers.hedge_tables import LEVEL, MARGIN, SHEET, HedgeTables, trusted_range
from valuation.risk.reserves.projection import Projection
from valuation.risk.reserves.records import NEGLIGIBLE

_NODES = 128
# Of the base, or of the largest account if that is less. Below it ∂H/∂A is taken as constant.
_SMALLEST_ACCOUNT = 0.005
_FINEST_SPACING = 1e-4


@dataclass(frozen=True, eq=False)
class _Later:
    """The valuation date's lives, years on. A table would take an older life for another cohort."""

    mortality: Mortality
    years: float

    def lives(self, female: Bools, age: Floats, duration: Floats, issue_age: Floats) -> Lives:
        lives = self.mortality.lives(female, age - self.years, duration - self.years, issue_age)
        return replace(lives, position=lives.position + self.years)


def ladder_tables(projection: Projection) -> Iterator[HedgeTables]:
    """This month's, as month 0: of a policy in force, and then of any death awaiting settlement.

    They span the paths' own range of accounts, which for a money fund is narrow.
    """
    rows, model = projection.still_to_pay, projection.batch.product.model
    base, accounts = projection.first_path().base[rows], projection.states.accounts[rows]
    high = np.maximum(accounts.max(axis=1) / base, NEGLIGIBLE)
    low = np.maximum(accounts.min(axis=1) / base, _SMALLEST_ACCOUNT * np.minimum(high, 1.0))
    spacing = np.maximum(np.log(high / low) / (_NODES - 1 - 2 * MARGIN), _FINEST_SPACING)
    log_first = np.log(low) - MARGIN * spacing
    sheets, levels = np.zeros(len(rows), SHEET), np.zeros(len(rows), LEVEL)
    columns = {"log_first": log_first, "spacing": spacing, "scale": 1 / base}
    columns["low"], columns["high"] = trusted_range(log_first, spacing, _NODES)
    for name, values in (columns | {"per_account": 1.0, "levels": 1}).items():
        sheets[name] = values
    sheets["first_level"], levels["row"] = np.arange(len(rows)), _NODES * np.arange(len(rows))
    levels["base"] = 1.0

    nodes = np.exp(log_first[:, None] + spacing[:, None] * np.arange(_NODES))
    factors = nodes * (base / projection.sizes[rows])[:, None]
    policies, market = _now(projection).take(rows), projection.outer.markets[projection.month]
    for each in (policies, model.awaiting_settlement(policies)):
        if each is not None:
            targets = model.ladder(each, market, factors).hedge_target
            yield HedgeTables(rows, sheets[None], levels, targets.ravel())


def _now(projection: Projection) -> Policies:
    policies, years = projection.batch.policies, projection.month / 12
    bases: dict[str, Any] = dict(zip(AMOUNTS[1:], projection.first_path().bases, strict=True))
    mortality = policies.mortality and _Later(policies.mortality, years)
    return replace(policies.aged(years), mortality=mortality, account=projection.sizes, **bases)
