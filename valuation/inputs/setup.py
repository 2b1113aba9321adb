"""Everything that a run needs but the policies themselves."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import pyarrow as pa

from valuation.inputs.cells.format import Format
from valuation.inputs.runfile.products import AgeRange
from valuation.market import Market
from valuation.risk.book import Product
from valuation.risk.funds import Funds
from valuation.risk.reserves.settings import ReserveSettings
from valuation.risk.risk_benefit import RiskBenefitBasis
from valuation.risk.shocks import Shocks
from valuation.risk.valuer import Valuer

IN_MEMORY = "table in memory"


@dataclass(frozen=True, eq=False, repr=False)
class Source:
    """Where the inforce is. The location may hold credentials, so it is never shown."""

    location: str | None = None
    table: pa.Table | None = None

    def __reduce__(self) -> tuple[type["Source"], tuple[str | None]]:
        # Workers get a table's rows with their partitions, not with every copy of the setup.
        return Source, (self.location,)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Setup:
    valuation_date: date
    market: Market
    products: dict[str, Product]
    segments: tuple[str, ...]
    key_rates: tuple[float, ...]  # rising
    fund_mix: str | None  # held or drifts; None where the run file does not say, and so held
    shocks: Shocks | None
    cash_flows: bool
    risk_benefit: RiskBenefitBasis | None
    scenarios: str | dict[str, str] | None  # a file or folder, or a file for each index
    reserve: ReserveSettings
    store: str | None
    partition_size: int
    inforce: str  # for people to read
    # A run file in itself, with the small files written out, and without the store or a secret.
    configuration: dict[str, Any]
    input_hashes: dict[str, str]  # SHA-256 of the run file and of each small file that it names
    notes: tuple[str, ...]  # choices made in reading, which users should be told of
    reading_notes: tuple[str, ...]  # those of them about the curve and mortality tables
    readings: tuple[str, ...]  # the curve and each mortality table as read, a paragraph each

    source: Source
    funds: Funds
    columns: dict[str, str]
    format: Format
    ages: dict[str, AgeRange]  # by product, where it names a mortality table

    def valuer(self) -> Valuer:
        """One that measures all that the run file asks for."""
        drifting = self.funds if self.fund_mix == "drifts" else None
        return Valuer(
            self.market, self.key_rates, self.shocks, self.cash_flows, self.risk_benefit, drifting
        )
