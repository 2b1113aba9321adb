"""The run file's `[reserve]` table."""

from typing import Annotated

from pydantic import Field

from valuation.contracts import Settings


class ReserveSettings(Settings):
    """How the book is hedged along real-world paths, and which tails are stored."""

    levels: tuple[Annotated[float, Field(ge=0, lt=1)], ...] = Field(
        default=(0.7, 0.95, 0.98), min_length=1, description="CTE levels: 0.7 is CTE70."
    )
    rebalance_months: int = Field(default=1, ge=1, description="Months between hedge trades.")
    hedged_share: float = Field(
        default=1.0, ge=0, le=1, description="Share of the delta that is hedged."
    )
    transaction_cost: float = Field(
        default=0.0, ge=0, le=0.1, description="Cost of a trade, as a share of the amount traded."
    )
    model_points: int | None = Field(
        default=None,
        ge=2,
        le=1_000_000,
        description="Weighted policies that are projected in place of the whole book.",
    )
    seed: int = Field(
        default=0, ge=0, lt=2**63, description="With the policies' ids, it fixes that choice."
    )
