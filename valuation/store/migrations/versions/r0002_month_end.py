"""Cash flows, the market risk benefit, shocks' increases and model points. No row is rewritten."""

from typing import Any

import sqlalchemy as sa
from alembic import op

from valuation.store.migrations.versions.r0001_first_tables import (
    AMOUNTS,
    OPTIONAL,
    SEGMENTS,
    TAILS,
)

revision = "0002"
down_revision = "0001"

BY_POLICY = ("attributed_share", "market_risk_benefit", "net_amount_at_risk")
CASH_FLOWS = (
    *("death_claims", "living_claims", "fees"),
    *("death_claims_value", "living_claims_value", "fee_value", "in_force"),
)
BALANCES = (
    *("account_value", "claims", "attributed_fees", "assets", "liabilities"),
    *("market_risk_benefit", "net_amount_at_risk"),
)

# Whoever may use the totals may use what is added beside them.
COPY_GRANTS = """DO $$
DECLARE given record;
BEGIN
    FOR given IN SELECT (aclexplode(relacl)).* FROM pg_class WHERE oid = '{old}'::regclass LOOP
        EXECUTE 'GRANT ' || given.privilege_type || ' ON {new} TO '
            || COALESCE(NULLIF(given.grantee, 0)::regrole::text, 'PUBLIC');
    END LOOP;
END $$"""


def upgrade() -> None:
    for name in BY_POLICY:
        op.add_column("stored_policies", sa.Column(name, sa.Double))
    op.add_column("stored_shocks", sa.Column("increase", sa.Double))
    _totals("stored_cash_flows", (sa.Integer, "year"), (sa.Double, *CASH_FLOWS))
    _totals(
        "stored_risk_benefits",
        (sa.BigInteger, "policies", "shares_set_today"),
        (sa.Double, *BALANCES, "age_times_account"),
    )
    _totals(
        "stored_shock_deltas",
        (sa.Integer, "position"),
        (sa.Text, "scenario", "bucket"),
        (sa.Double, "delta"),
    )
    _widen_views()
    _view(
        "shock_deltas",
        "stored_shock_deltas",
        *_of("scenario", "position", "product", "segments", "bucket", "delta"),
    )
    _view(
        "cash_flows",
        "stored_cash_flows",
        *_of("product", "segments", "year"),
        "t.death_claims + t.living_claims AS claims",
        *_of(*CASH_FLOWS),
    )
    _view(
        "market_risk_benefits",
        "stored_risk_benefits",
        *_of("product", "segments", "policies", "shares_set_today", *BALANCES),
        "t.age_times_account / NULLIF(t.account_value, 0) AS attained_age",
    )
    if _is_postgresql():
        tables, views = (
            "stored_cash_flows, stored_risk_benefits, stored_shock_deltas",
            "cash_flows, market_risk_benefits, shock_deltas",
        )
        op.execute(COPY_GRANTS.format(old="stored_totals", new=tables))
        op.execute(COPY_GRANTS.format(old="segment_totals", new=views))
    _widen_reserves()


def _widen_reserves() -> None:
    errors = ("unhedged_sampling_error", "hedged_sampling_error")
    for name in errors:
        op.add_column("stored_reserves", sa.Column(name, sa.Double))
    tails = _of("level", "unhedged", "hedged", *TAILS, *errors)
    _view("reserves", "stored_reserves", *tails, replaces=True)
    added = {
        "model_points": {
            "inforce_row": sa.BigInteger,
            "policy_id": sa.Text,
            "product": sa.Text,
            "weight": sa.Double,
        },
        "path_volatilities": {
            "index_name": sa.Text,
            "months": sa.Integer,
            "realised": sa.Double,
            "implied": sa.Double,
        },
    }
    for view, kinds in added.items():
        op.create_table(
            table := f"stored_{view}",
            sa.Column("run_key", sa.Integer, nullable=False),
            *(sa.Column(name, kind, nullable=False) for name, kind in kinds.items()),
            sa.PrimaryKeyConstraint("run_key", next(iter(kinds))),
        )
        _view(view, table, *_of(*kinds))
        if _is_postgresql():
            op.execute(COPY_GRANTS.format(old="stored_reserves", new=table))
            op.execute(COPY_GRANTS.format(old="reserves", new=view))


def _widen_views() -> None:
    """New columns come last, so that programs which read by position are not disturbed."""
    policy = ("policy_id", "product", "segments", "method", *AMOUNTS, *OPTIONAL, "inforce_row")
    _view("policy_results", "stored_policies", *_of(*policy, *BY_POLICY), replaces=True)
    shock, shocked = _of("scenario", "position", "product"), ("hedge_target", "delta", "increase")
    _view("segment_shocks", "stored_shocks", *shock, *_of("segments", *shocked), replaces=True)
    _view("shock_results", "stored_shocks", *shock, sums=shocked, replaces=True)


def _is_postgresql() -> bool:
    return op.get_bind().dialect.name == "postgresql"


def _totals(name: str, *kinds: tuple[Any, ...]) -> None:
    keys = (sa.Integer, "run_key", "partition_number"), (sa.Text, "product"), (SEGMENTS, "segments")
    op.create_table(
        name,
        *(sa.Column(each, kind, nullable=False) for kind, *names in keys + kinds for each in names),
    )
    op.create_index(f"{name}_by_run", name, ["run_key"])


def _of(*columns: str) -> list[str]:
    return [f"t.{column}" for column in columns]


def _view(
    name: str, table: str, *columns: str, sums: tuple[str, ...] = (), replaces: bool = False
) -> None:
    """PostgreSQL replaces a view in place, which keeps its grants and the views built on it."""
    in_place = replaces and _is_postgresql()
    if replaces and not in_place:
        op.execute(f"DROP VIEW {name}")
    keys = ", ".join(["r.run_id", *columns])
    summed = "".join(f", SUM(t.{column}) AS {column}" for column in sums)
    op.execute(
        f"CREATE {'OR REPLACE ' * in_place}VIEW {name} AS\nSELECT {keys}{summed}\n"
        f"FROM stored_runs r JOIN {table} t ON t.run_key = r.run_key\n"
        "WHERE r.status = 'complete'" + (f"\nGROUP BY {keys}" if sums else "")
    )
