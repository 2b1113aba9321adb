"""Read the packed policies of a run. A piece holds one product's policies from one partition."""

from collections import defaultdict

import pyarrow as pa
import sqlalchemy as sa

from valuation.errors import RunError
from valuation.risk.states import unpack_states
from valuation.store import schema
from valuation.store.database import Store

_states = schema.states.c


def run_key(run_id: str) -> sa.ScalarSelect[int]:
    return sa.select(schema.runs.c.run_key).filter_by(run_id=run_id).scalar_subquery()


def list_pieces(store: Store, run_id: str) -> dict[str, list[int]]:
    """By product, each piece's first row of the inforce, which is its key. They rise."""
    query = sa.select(_states.product, _states.first_row).where(_states.run_key == run_key(run_id))
    pieces = defaultdict(list)
    for product, first_row in sorted(store.read(lambda db: db.execute(query).all())):
        pieces[product].append(first_row)
    return dict(pieces)


def read_piece(store: Store, run_id: str, first_row: int) -> pa.Table:
    query = sa.select(_states.contents).where(
        _states.run_key == run_key(run_id), _states.first_row == first_row
    )
    packed = store.read(lambda connection: connection.scalar(query))
    if packed is None:
        raise RunError(
            f"run {run_id} is not in the store: either it was deleted, or the store's URL leads a "
            "worker to another database than it leads the client"
        )
    return unpack_states(packed)


def rejected_ids(store: Store, run_id: str) -> pa.Array:
    rejections = schema.rejections.c
    query = sa.select(rejections.policy_id).where(rejections.run_key == run_key(run_id))
    return pa.array(store.read(lambda connection: connection.scalars(query).all()), pa.string())
