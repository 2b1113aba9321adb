"""Policies as they were priced, packed so that a run can be revalued once its files have gone."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np
import pyarrow as pa

from valuation.contracts import NUMERIC_TERMS, Policies
from valuation.numerics.arrays import Bools, Floats
from valuation.risk.book import Batch, Product

# The fields of Policies that hold one number a policy.
POLICY_FIELDS = tuple(
    each.name
    for each in fields(Policies)
    if each.type in (Floats, Bools) and each.name != "weights"
)
_WEIGHT = "weight_"
# Unthreaded, as a worker has one core.
_WRITING = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)


def pack_states(batch: Batch, hedge_target: Floats) -> bytes:
    """An Arrow IPC stream with a row for each policy. Only `hedge_target` includes the count."""
    policies = batch.policies
    columns = {
        "inforce_row": batch.rows,
        "policy_id": batch.ids,
        "policy_count": batch.counts,
        "hedge_target": hedge_target,
        "peers": np.full(len(policies), policies.peers),
        **{name: getattr(policies, name) for name in POLICY_FIELDS},
        **{f"{_WEIGHT}{at}": weights for at, weights in enumerate(policies.weights.T)},
        **policies.overrides,
    }
    # It is mostly the benefit base again, and a column of NaN takes no room.
    shared = policies.death_benefit_base == policies.benefit_base
    columns["death_benefit_base"] = np.where(shared, np.nan, policies.death_benefit_base)
    table, sink = pa.table(columns), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=_WRITING) as stream:
        stream.write_table(table)
    return bytes(sink.getvalue().to_pybytes())


def unpack_states(packed: bytes) -> pa.Table:
    return pa.ipc.open_stream(packed).read_all()


def joined_states(tables: Sequence[pa.Table]) -> pa.Table:
    """A term that only some tables override is null in the others."""
    return pa.concat_tables(tables, promote_options="default")


def restore_batch(states: pa.Table, product: Product) -> Batch:
    """The batch that was packed, without its segments."""

    def column(name: str) -> np.ndarray:
        return np.array(states[name].to_numpy())  # a copy: kernels take only writable arrays

    def filled(name: str, usual: Floats | float) -> Floats:
        return np.where(np.isnan(column(name)), usual, column(name))

    names = states.column_names
    arrays = {name: column(name) for name in POLICY_FIELDS}
    arrays["death_benefit_base"] = filled("death_benefit_base", arrays["benefit_base"])
    weights = [column(name) for name in names if name.startswith(_WEIGHT)]
    policies = Policies(
        terms=product.terms,
        mortality=product.mortality,
        lapse=product.lapse,
        peers=states["peers"][0].as_py(),
        weights=np.array(weights).reshape(len(weights), len(states)).T.copy(),
        overrides={
            name: filled(name, getattr(product.terms, name))
            for name in NUMERIC_TERMS
            if name in names
        },
        **arrays,
    )
    ids = states["policy_id"].combine_chunks()
    return Batch(product, policies, ids, column("inforce_row"), column("policy_count"), {})
