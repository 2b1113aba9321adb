"""What a report is made from. Nothing here grows with the number of policies."""

from dataclasses import dataclass

import pandas as pd

from valuation.report.rejections import Cause
from valuation.store.queries import StoredRun


@dataclass(frozen=True, eq=False)
class Movement:
    """`steps` runs from the opening hedge target, through each change, to the closing one."""

    since: StoredRun
    steps: pd.Series
    notes: list[str]


@dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    """Each table is empty where the run has nothing of its kind."""

    run: StoredRun
    splits: dict[str, pd.DataFrame]  # totals by product and by each segment, indexed by its values
    buckets: pd.DataFrame  # greek, bucket, value
    shocks: pd.DataFrame  # scenario, hedge_target, change, delta
    cash_flows: pd.DataFrame  # of the whole book, by year
    risk_benefits: pd.DataFrame  # by product
    profiles: pd.DataFrame  # the view profile_totals
    standard_error: float | None  # of the hedge target, where policies were simulated
    scenarios: pd.DataFrame  # the view scenario_results
    reserves: pd.DataFrame  # the view reserves
    volatilities: pd.DataFrame  # the view path_volatilities
    reserve_note: str  # on how to read those two beside the hedge target
    causes: list[Cause]
    movement: Movement | None

    @property
    def totals(self) -> pd.Series:
        return self.splits["product"].sum()
