"""The attributed shares that a run stored."""

import pyarrow as pa
import sqlalchemy as sa

from valuation.errors import RunError
from valuation.store import schema
from valuation.store.database import Store
from valuation.store.queries import StoredRun
from valuation.store.states import list_pieces, read_piece, run_key

_SHARES = pa.schema({"policy_id": pa.string(), "attributed_share": pa.float64()})


def read_shares(store: Store, run: StoredRun) -> pa.Table:
    """`policy_id` and `attributed_share` of every policy that the run valued."""
    pieces = [
        read_piece(store, run.run_id, first_row).select(_SHARES.names).cast(_SHARES)
        for first_rows in list_pieces(store, run.run_id).values()
        for first_row in first_rows
    ]
    if sum(map(len, pieces)) != run.policies_valued:
        raise RunError(f"run {run.run_id} was deleted while its shares were being read")
    return pa.concat_tables([_SHARES.empty_table(), *pieces]).combine_chunks()


def count_set_today(store: Store, run_id: str) -> int:
    """How many of the run's policies came with no share."""
    totals = schema.risk_benefits.c
    query = sa.select(sa.func.sum(totals.shares_set_today)).where(totals.run_key == run_key(run_id))
    return int(store.read(lambda connection: connection.scalar(query)) or 0)
