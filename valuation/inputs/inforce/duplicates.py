"""Policy ids that are on more than one row, found without holding the book's ids."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from valuation.inputs.cells.text import flags, to_text
from valuation.inputs.inforce.partition import Partition
from valuation.inputs.limits import MAX_TEXT_LENGTH
from valuation.numerics.arrays import Ints

Hashes = NDArray[np.uint64]
Mapper = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]

_ODD = 0x9E3779B97F4A7C15


def hash_ids(ids: pa.Array) -> Hashes:
    """Eight bytes an id, the same in every process and whatever the other ids are."""
    if not len(ids):
        return np.zeros(0, dtype=np.uint64)
    longest = pc.max(pc.binary_length(ids)).as_py()
    if longest > MAX_TEXT_LENGTH:
        ids = pc.binary_slice(ids.view(pa.binary()), 0, MAX_TEXT_LENGTH).view(pa.string())
    width = min(longest, MAX_TEXT_LENGTH) // 8 + 1
    padded = pc.ascii_rpad(ids, 8 * width, "\0").buffers()[2]
    hashes = np.zeros(len(ids), dtype=np.uint64)
    for at, word in enumerate(np.frombuffer(padded, "<u8", len(ids) * width).reshape(-1, width).T):
        mixed = word * np.uint64(_ODD * (2 * at + 1) % 2**64)  # padding stays 0 throughout
        mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(_ODD)
        hashes += mixed ^ (mixed >> np.uint64(29))
    return hashes


def find_duplicates(
    partitions: Sequence[Partition], hashes: Sequence[Hashes], map: Mapper
) -> dict[int, Ints]:
    """The rows with a repeated id, by partition index. Equal hashes only make rows suspects."""
    ordered = np.concatenate(hashes)
    ordered.sort()
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(repeated):
        return {}
    suspects = []
    for partition, own in zip(partitions, hashes, strict=True):
        nearest = repeated[np.minimum(np.searchsorted(repeated, own), len(repeated) - 1)]
        if len(rows := np.flatnonzero(nearest == own)):
            suspects.append((partition, rows))
    ids = pa.concat_arrays(list(map(_ids_of, suspects)))
    codes = ids.dictionary_encode().indices.to_numpy()
    confirmed = (np.bincount(codes)[codes] > 1) & flags(pc.not_equal(ids, ""))
    parts = np.split(confirmed, np.cumsum([len(rows) for _, rows in suspects])[:-1])
    return {each.index: rows[part] for (each, rows), part in zip(suspects, parts, strict=True)}


def _ids_of(suspects: tuple[Partition, Ints]) -> pa.Array:
    partition, rows = suspects
    return to_text(partition.read(["policy_id"]).columns["policy_id"]).take(rows)
