"""One policy's cash flows and market risk benefit, as figures under their names."""

import numpy as np

from valuation.numerics.arrays import Floats
from valuation.risk.book import Batch
from valuation.risk.cash_flows import COLUMNS
from valuation.risk.measures import Figures
from valuation.risk.risk_benefit import risk_benefits


def yearly_figures(batch: Batch, by_year: Floats | None) -> list[dict[str, float]]:
    """From year 1 to the last that has any; they include the count."""
    flows = np.zeros((0, len(COLUMNS))) if by_year is None else by_year[0] * batch.counts[0]
    years = len(np.trim_zeros(np.abs(flows).sum(axis=1), "b"))
    return [dict(zip(COLUMNS, year, strict=True)) for year in flows[:years]]


def risk_benefit_figures(batch: Batch, figures: Figures) -> dict[str, Floats]:
    if not figures.risk_benefit:
        return {}
    found = risk_benefits(batch, figures.risk_benefit)
    del found["share_set_today"]  # a stored policy has its share, however it came by it
    return found
