"""One policy's row, as its file holds it."""

import difflib
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from valuation.errors import InputError
from valuation.inputs.cells.text import flags, to_text
from valuation.inputs.inforce.partition import Partition
from valuation.inputs.inforce.plan import Plan
from valuation.inputs.names import listed
from valuation.inputs.setup import Setup

_IDS_COMPARED = 2_000


@dataclass(frozen=True, eq=False)
class RawPolicy:
    partition: Partition
    row: int  # position in the whole inforce, as in `Batch.rows` and `Book.rejected`
    file_row: int
    cells: dict[str, str]  # every column of the file, by its own name


def read_raw_policy(setup: Setup, plan: Plan, policy_id: str) -> RawPolicy:
    """The first row with this id. Raises InputError, naming some ids that exist."""
    known: list[str] = []
    for partition in plan.partitions:
        ids = to_text(partition.read(["policy_id"]).columns["policy_id"])
        if len(found := np.flatnonzero(flags(pc.equal(ids, policy_id.strip())))):
            return _raw_policy(partition, int(found[0]))
        known += ids[: _IDS_COMPARED - len(known)].to_pylist()
    examples = difflib.get_close_matches(policy_id, known, n=5) or known[:5]
    raise InputError(
        f"{setup.inforce} has no policy {policy_id!r}; among its {plan.rows:,} ids are "
        + listed(examples)
    )


def _raw_policy(partition: Partition, index: int) -> RawPolicy:
    places = {name.strip(): at for at, name in enumerate(partition.table.header) if name.strip()}
    cells = partition.table.read(partition.piece, places)
    row = {name: to_text(cells.columns[name][index : index + 1])[0].as_py() for name in places}
    return RawPolicy(partition, partition.start + index, int(cells.rows[index]), row)
