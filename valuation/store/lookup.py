"""Find one policy of a run."""

import difflib

import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from valuation.errors import InputError
from valuation.store import schema
from valuation.store.database import Store
from valuation.store.queries import StoredRun, listing
from valuation.store.states import list_pieces, read_piece, run_key

_IDS_COMPARED = 2_000
_MOST_REASONS = 10


def find_policy(store: Store, run: StoredRun, policy_id: str) -> tuple[str, pa.Table] | None:
    """The product and the stored state of a policy, if it was valued."""
    policies = schema.policies.c
    query = _of_policy(schema.policies, run, policy_id, policies.product, policies.inforce_row)
    found = store.read(lambda connection: connection.execute(query.limit(1)).first())
    if found is None:
        return None
    product, row = found
    first_row = max(each for each in list_pieces(store, run.run_id)[product] if each <= row)
    states = read_piece(store, run.run_id, first_row)
    return product, states.filter(pc.equal(states["inforce_row"], row))


def find_reasons(store: Store, run: StoredRun, policy_id: str) -> list[str]:
    """Why the rows with this id were rejected. Raises InputError if there are none."""
    rejections = schema.rejections.c
    query = _of_policy(schema.rejections, run, policy_id, rejections.reason)
    query = query.order_by(rejections.inforce_row).limit(_MOST_REASONS)
    if reasons := store.read(lambda connection: list(connection.scalars(query))):
        return reasons
    known = [
        each for table in (schema.policies, schema.rejections) for each in _ids(store, run, table)
    ]
    examples = difflib.get_close_matches(policy_id, known, n=5) or known[:5]
    raise InputError(
        f"run {run.run_id} has no policy {policy_id!r}; among its {run.policies_read:,} ids are "
        f"{listing(examples)}. `valuation export` lists them all"
    )


def _of_policy(table: sa.Table, run: StoredRun, policy_id: str, *columns: sa.Column) -> sa.Select:
    storable = policy_id.encode(errors="replace").decode().replace("\0", "\ufffd")
    return sa.select(*columns).where(
        table.c.run_key == run_key(run.run_id), table.c.policy_id == storable
    )


def _ids(store: Store, run: StoredRun, table: sa.Table) -> list[str]:
    query = sa.select(table.c.policy_id).where(table.c.run_key == run_key(run.run_id))
    query = query.order_by(table.c.inforce_row).limit(_IDS_COMPARED)
    return store.read(lambda connection: [each for each in connection.scalars(query) if each])
