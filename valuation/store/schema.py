"""The store's tables as they are now. Users read the views, which the migrations define."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB

from valuation.pricers.results import OPTIONAL_MEASURES
from valuation.risk import cash_flows as yearly
from valuation.risk.measures import MEASURES
from valuation.risk.risk_benefit import BY_POLICY

# The newest migration. A store at this revision opens without importing Alembic.
REVISION = "0002"
VERSION_TABLE = "valuation_version"

# What every table of policies or totals holds; each is weighted by policy_count.
AMOUNTS = ("policy_count", "account_value", "benefit_base", *MEASURES)
# The partition number of totals that have been summed over all partitions.
WHOLE_BOOK = -1
# Null in the runs of the first release.
ADDED_SUMS = ("increase",)
_COUNTS = ("policies", "shares_set_today")

metadata = sa.MetaData()

# A JSON object, passed as text. SQL reads it as `segments ->> 'region'` on either database.
_SEGMENTS = sa.Text().with_variant(JSONB(), "postgresql")


def _required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def _key(name: str, kind: Any = sa.Integer) -> sa.Column[Any]:
    return sa.Column(name, kind, primary_key=True, autoincrement=False)


def _totals_table(name: str, *columns: sa.Column[Any], sums: tuple[str, ...]) -> sa.Table:
    """Each partition adds its rows; completing the run replaces them with their `sums`."""
    return sa.Table(
        name,
        metadata,
        *_required(sa.Integer, "run_key", "partition_number"),
        *_required(sa.Text, "product"),
        *columns,
        *(
            sa.Column(s, sa.BigInteger if s in _COUNTS else sa.Double, nullable=s in ADDED_SUMS)
            for s in sums
        ),
        sa.Index(f"{name}_by_run", "run_key"),
        info={"sums": sums},
    )


runs = sa.Table(
    "stored_runs",
    metadata,
    sa.Column("run_key", sa.Integer, primary_key=True),
    sa.Column("run_id", sa.Text, nullable=False, unique=True),
    *_required(sa.Text, "status", "package_version", "fingerprint", "setup"),
    *_required(sa.Date, "valuation_date"),
    *_required(sa.BigInteger, "policies_read"),
    *_required(sa.Integer, "partitions", "partition_size"),
    *_required(sa.JSON, "segments", "configuration", "input_hashes"),
    *_required(sa.DateTime, "started_at"),
    sa.Column("finished_at", sa.DateTime),
    sa.Column("timings", sa.JSON(none_as_null=True)),
    sa.Column("error", sa.Text),
    # Keys are never reused, so a late task of a deleted run cannot write into a new one.
    sqlite_autoincrement=True,
)

# A row here is the completion mark of one task, committed together with that task's results.
partitions = sa.Table(
    "stored_partitions",
    metadata,
    _key("run_key"),
    _key("stage", sa.Text),
    _key("partition_number"),
    *_required(sa.BigInteger, "policies_valued", "policies_rejected"),
    *_required(sa.Double, "read_seconds", "price_seconds", "write_seconds"),
    *_required(sa.DateTime, "finished_at"),
)

policies = sa.Table(
    "stored_policies",
    metadata,
    _key("run_key"),
    _key("inforce_row", sa.BigInteger),
    *_required(sa.Text, "policy_id", "product", "method"),
    *_required(_SEGMENTS, "segments"),
    *_required(sa.Double, *AMOUNTS),
    *(sa.Column(name, sa.Double) for name in (*OPTIONAL_MEASURES, *BY_POLICY)),
    sqlite_with_rowid=False,
)

# One product's policies from one partition, as `valuation.risk.states` packs them.
states = sa.Table(
    "stored_states",
    metadata,
    _key("run_key"),
    _key("first_row", sa.BigInteger),
    *_required(sa.Text, "product"),
    *_required(sa.LargeBinary, "contents"),
)

rejections = sa.Table(
    "stored_rejections",
    metadata,
    _key("run_key"),
    _key("inforce_row", sa.BigInteger),
    sa.Column("policy_id", sa.Text),
    *_required(sa.Text, "reason"),
    sqlite_with_rowid=False,
)

totals = _totals_table(
    "stored_totals", *_required(_SEGMENTS, "segments"), sums=("policies", *AMOUNTS)
)
greeks = _totals_table(
    "stored_greeks",
    *_required(_SEGMENTS, "segments"),
    *_required(sa.Text, "greek", "bucket"),
    sums=("value",),
)
shocks = _totals_table(
    "stored_shocks",
    *_required(_SEGMENTS, "segments"),
    *_required(sa.Integer, "position"),
    *_required(sa.Text, "scenario"),
    sums=("hedge_target", "delta", "increase"),
)
shock_deltas = _totals_table(
    "stored_shock_deltas",
    *_required(_SEGMENTS, "segments"),
    *_required(sa.Integer, "position"),
    *_required(sa.Text, "scenario", "bucket"),
    sums=("delta",),
)
profiles = _totals_table(
    "stored_profiles",
    *_required(sa.Text, "profile"),
    *_required(sa.Integer, "position"),
    *_required(sa.Text, "bucket"),
    sums=("policies", *AMOUNTS),
)
cash_flows = _totals_table(
    "stored_cash_flows",
    *_required(_SEGMENTS, "segments"),
    *_required(sa.Integer, "year"),
    sums=yearly.COLUMNS,
)
risk_benefits = _totals_table(
    "stored_risk_benefits",
    *_required(_SEGMENTS, "segments"),
    sums=(
        *_COUNTS,
        *("account_value", "claims", "attributed_fees", "assets", "liabilities"),
        *("market_risk_benefit", "net_amount_at_risk", "age_times_account"),
    ),
)

# The sum so far of a block of scenarios' monthly cash flows, which goes when its last part is in,
# and of any draws of the model points' error, which go when the reserves are stored.
ledgers = sa.Table(
    "stored_ledgers",
    metadata,
    _key("run_key"),
    _key("block"),
    *_required(sa.Integer, "parts"),
    *_required(sa.LargeBinary, "contents"),
)

scenarios = sa.Table(
    "stored_scenarios",
    metadata,
    _key("run_key"),
    _key("scenario", sa.BigInteger),
    *_required(sa.Double, "unhedged_loss", "hedged_loss"),
    *_required(sa.Double, "unhedged_greatest_loss", "hedged_greatest_loss"),
    sa.Column("name", sa.Text),
)

reserves = sa.Table(
    "stored_reserves",
    metadata,
    _key("run_key"),
    _key("level", sa.Double),
    *_required(sa.Double, "unhedged", "hedged"),
    sa.Column("unhedged_standard_error", sa.Double),
    sa.Column("hedged_standard_error", sa.Double),
    sa.Column("unhedged_greatest", sa.Double),
    sa.Column("hedged_greatest", sa.Double),
    sa.Column("unhedged_sampling_error", sa.Double),
    sa.Column("hedged_sampling_error", sa.Double),
)

model_points = sa.Table(
    "stored_model_points",
    metadata,
    _key("run_key"),
    _key("inforce_row", sa.BigInteger),
    *_required(sa.Text, "policy_id", "product"),
    *_required(sa.Double, "weight"),
)

volatilities = sa.Table(
    "stored_path_volatilities",
    metadata,
    _key("run_key"),
    _key("index_name", sa.Text),
    *_required(sa.Integer, "months"),
    *_required(sa.Double, "realised", "implied"),
)
