"""Read the packed policies of a run. A piece holds one product's policies from one partition."""

from collections import defaultdict

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from valuation.errors import RunError
from valuation.numerics.arrays import Ints
from valuation.risk.states import unpack_states
from valuation.store import schema
from valuation.store.database import Store

_states = schema.states.c
_PAGE_ROWS = 50_000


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


def read_segments(store: Store, run_id: str, rows: int) -> tuple[list[str], Ints]:
    """The distinct segments, as JSON, and the place among them of each valued inforce row."""
    policies, labels = schema.policies.c, defaultdict[str, int]()
    labels.default_factory = labels.__len__
    query = sa.select(policies.inforce_row, sa.cast(policies.segments, sa.Text))
    query, codes = query.where(policies.run_key == run_key(run_id)), np.zeros(rows, np.int64)
    for start in range(0, rows, _PAGE_ROWS):
        page = query.where(policies.inforce_row.between(start, start + _PAGE_ROWS - 1))
        found = store.read(lambda connection, page=page: connection.execute(page).all())  # type: ignore[misc]
        codes[[row for row, _ in found]] = [labels[text] for _, text in found]
    return list(labels), codes


def rejected_ids(store: Store, run_id: str) -> pa.Array:
    rejections = schema.rejections.c
    query = sa.select(rejections.policy_id).where(rejections.run_key == run_key(run_id))
    return pa.array(store.read(lambda connection: connection.scalars(query).all()), pa.string())
