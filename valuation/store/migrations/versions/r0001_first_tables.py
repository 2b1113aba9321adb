"""The first tables and views."""

from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0001"
down_revision = None

SEGMENTS = sa.Text().with_variant(JSONB(), "postgresql")
AMOUNTS = (
    *("policy_count", "account_value", "benefit_base", "guarantee_cost", "fee_value"),
    *("hedge_target", "delta", "gamma", "vega", "rho", "theta"),
)
OPTIONAL = (
    *("standard_error", "upper_bound", "gamma_up", "gamma_down"),
    *("maturity_benefit", "death_benefit", "surrender_benefit"),
)
LOSSES = ("unhedged_loss", "hedged_loss", "unhedged_greatest_loss", "hedged_greatest_loss")
TAILS = ("unhedged_standard_error", "hedged_standard_error", "unhedged_greatest", "hedged_greatest")

RUNS_VIEW = """CREATE VIEW runs AS
SELECT r.run_id, r.status, r.valuation_date, r.policies_read,
    CAST(COALESCE(p.valued, 0) AS BIGINT) AS policies_valued,
    CAST(COALESCE(p.rejected, 0) AS BIGINT) AS policies_rejected,
    r.partitions, COALESCE(p.done, 0) AS partitions_done, r.started_at, r.finished_at,
    r.package_version, r.segments, r.configuration, r.input_hashes, r.timings, r.error
FROM stored_runs r LEFT JOIN (
    SELECT run_key, SUM(policies_valued) AS valued, SUM(policies_rejected) AS rejected,
        COUNT(*) AS done
    FROM stored_partitions WHERE stage = 'value' GROUP BY run_key
) p ON p.run_key = r.run_key"""


def upgrade() -> None:
    _create_run_tables()
    _create_result_tables()
    _create_totals_tables()
    _create_views()


def _required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def _key(name: str, kind: Any = sa.Integer) -> sa.Column[Any]:
    return sa.Column(name, kind, primary_key=True, autoincrement=False)


def _create_run_tables() -> None:
    op.create_table(
        "stored_runs",
        sa.Column("run_key", sa.Integer, primary_key=True),
        sa.Column("run_id", sa.Text, nullable=False, unique=True),
        *_required(sa.Text, "status", "package_version", "fingerprint", "setup"),
        *_required(sa.Date, "valuation_date"),
        *_required(sa.BigInteger, "policies_read"),
        *_required(sa.Integer, "partitions", "partition_size"),
        *_required(sa.JSON, "segments", "configuration", "input_hashes"),
        *_required(sa.DateTime, "started_at"),
        sa.Column("finished_at", sa.DateTime),
        sa.Column("timings", sa.JSON),
        sa.Column("error", sa.Text),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "stored_partitions",
        _key("run_key"),
        _key("stage", sa.Text),
        _key("partition_number"),
        *_required(sa.BigInteger, "policies_valued", "policies_rejected"),
        *_required(sa.Double, "read_seconds", "price_seconds", "write_seconds"),
        *_required(sa.DateTime, "finished_at"),
    )


def _create_result_tables() -> None:
    op.create_table(
        "stored_policies",
        _key("run_key"),
        _key("inforce_row", sa.BigInteger),
        *_required(sa.Text, "policy_id", "product", "method"),
        *_required(SEGMENTS, "segments"),
        *_required(sa.Double, *AMOUNTS),
        *(sa.Column(name, sa.Double) for name in OPTIONAL),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "stored_states",
        _key("run_key"),
        _key("first_row", sa.BigInteger),
        *_required(sa.Text, "product"),
        *_required(sa.LargeBinary, "contents"),
    )
    if op.get_bind().dialect.name == "postgresql":  # they are compressed already
        op.execute("ALTER TABLE stored_states ALTER contents SET STORAGE EXTERNAL")
    op.create_table(
        "stored_rejections",
        _key("run_key"),
        _key("inforce_row", sa.BigInteger),
        sa.Column("policy_id", sa.Text),
        *_required(sa.Text, "reason"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "stored_ledgers",
        _key("run_key"),
        _key("block"),
        *_required(sa.Integer, "parts"),
        *_required(sa.LargeBinary, "contents"),
    )
    if op.get_bind().dialect.name == "postgresql":  # doubles do not compress
        op.execute("ALTER TABLE stored_ledgers ALTER contents SET STORAGE EXTERNAL")
    op.create_table(
        "stored_scenarios",
        _key("run_key"),
        _key("scenario", sa.BigInteger),
        *_required(sa.Double, *LOSSES),
        sa.Column("name", sa.Text),
    )
    op.create_table(
        "stored_reserves",
        _key("run_key"),
        _key("level", sa.Double),
        *_required(sa.Double, "unhedged", "hedged"),
        *(sa.Column(name, sa.Double) for name in TAILS),
    )


def _create_totals_tables() -> None:
    def create(name: str, *columns: sa.Column[Any]) -> None:
        keys = _required(sa.Integer, "run_key", "partition_number")
        op.create_table(name, *keys, *_required(sa.Text, "product"), *columns)
        op.create_index(f"{name}_by_run", name, ["run_key"])

    create(
        "stored_totals",
        *_required(SEGMENTS, "segments"),
        *_required(sa.BigInteger, "policies"),
        *_required(sa.Double, *AMOUNTS),
    )
    create(
        "stored_greeks",
        *_required(SEGMENTS, "segments"),
        *_required(sa.Text, "greek", "bucket"),
        *_required(sa.Double, "value"),
    )
    create(
        "stored_shocks",
        *_required(SEGMENTS, "segments"),
        *_required(sa.Integer, "position"),
        *_required(sa.Text, "scenario"),
        *_required(sa.Double, "hedge_target", "delta"),
    )
    create(
        "stored_profiles",
        *_required(sa.Text, "profile"),
        *_required(sa.Integer, "position"),
        *_required(sa.Text, "bucket"),
        *_required(sa.BigInteger, "policies"),
        *_required(sa.Double, *AMOUNTS),
    )


def _create_views() -> None:
    op.execute(RUNS_VIEW)
    identity = ("policy_id", "product", "segments", "method")
    _view("policy_results", "stored_policies", *identity, *AMOUNTS, *OPTIONAL, "inforce_row")
    _view("rejected_policies", "stored_rejections", "policy_id", "reason", "inforce_row")
    _view("segment_totals", "stored_totals", "product", "segments", "policies", *AMOUNTS)
    _view("segment_greeks", "stored_greeks", "product", "segments", "greek", "bucket", "value")
    _view("greek_totals", "stored_greeks", "product", "greek", "bucket", sums=("value",))
    shock, shocked = ("scenario", "position", "product"), ("hedge_target", "delta")
    _view("segment_shocks", "stored_shocks", *shock, "segments", *shocked)
    _view("shock_results", "stored_shocks", *shock, sums=shocked)
    band = ("profile", "position", "bucket")
    _view("profile_totals", "stored_profiles", "product", *band, "policies", *AMOUNTS)
    _view("scenario_results", "stored_scenarios", "scenario", *LOSSES, "name")
    _view("reserves", "stored_reserves", "level", "unhedged", "hedged", *TAILS)


def _view(name: str, table: str, *columns: str, sums: tuple[str, ...] = ()) -> None:
    """A table's rows for complete runs only, summed over what is left out if there are `sums`."""
    keys = ", ".join(["r.run_id", *(f"t.{column}" for column in columns)])
    summed = "".join(f", SUM(t.{column}) AS {column}" for column in sums)
    op.execute(
        f"CREATE VIEW {name} AS\nSELECT {keys}{summed}\n"
        f"FROM stored_runs r JOIN {table} t ON t.run_key = r.run_key\n"
        "WHERE r.status = 'complete'" + (f"\nGROUP BY {keys}" if sums else "")
    )
