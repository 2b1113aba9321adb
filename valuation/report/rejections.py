"""Rejected policies, counted by cause."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_EXAMPLES = 3
# A reason reads "FILE row 7, COLUMN 'CELL': CAUSE", where the column and the cell are optional.
_PLACE = r"(?s)^.*? row \d+(?:, |: )"
_CELL = r"(?s)^([^:]*?) '.*': "


@dataclass
class Cause:
    text: str
    policies: int = 0
    examples: list[dict[str, str]] = field(default_factory=list)  # policy_id and reason


def count_causes(pages: Iterable[pa.Table]) -> list[Cause]:
    """From pages of the view `rejected_policies`; the commonest cause comes first."""
    causes: dict[str, Cause] = {}
    for page in filter(len, pages):
        texts = pc.replace_substring_regex(page["reason"], _PLACE, "", max_replacements=1)
        texts = pc.replace_substring_regex(texts, _CELL, r"\1: ", max_replacements=1)
        encoded = texts.combine_chunks().dictionary_encode()
        codes, shown = encoded.indices.to_numpy(), page.select(["policy_id", "reason"])
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        for text, rows in zip(encoded.dictionary.to_pylist(), members, strict=True):
            cause = causes.setdefault(text, Cause(text))
            cause.policies += len(rows)
            cause.examples += shown.take(rows[: _EXAMPLES - len(cause.examples)]).to_pylist()
    return sorted(causes.values(), key=lambda cause: -cause.policies)
