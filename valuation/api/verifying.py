"""A second opinion on a sample of a book."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from valuation.api.unstored import log_notes, run_file_caption
from valuation.errors import InputError, require_within
from valuation.inputs import DateLike, RunFileLike, load_run_file, plan_inforce, read_partition
from valuation.risk.audit.sampling import sample_book
from valuation.risk.audit.verification import compare

_LIMITS = {"sample": (1, 100_000), "paths": (1024, 2**18), "seed": (0, 2**63 - 1)}


@dataclass(frozen=True, eq=False)
class Verification:
    """`comparisons` has a row for each sampled policy and measure, with its verdict in `agrees`."""

    comparisons: pd.DataFrame
    policies_read: int
    policies_rejected: int

    @property
    def agrees(self) -> bool:
        return bool(self.comparisons["agrees"].all())


def verify(
    run_file: RunFileLike,
    *,
    sample: int = 50,
    paths: int = 16_384,
    seed: int = 0,
    inforce: Any = None,
    valuation_date: DateLike = None,
) -> Verification:
    """Price sampled policies as a run would, and again by simulating each model's dynamics.

    Every product is sampled. A doubtful or noisy policy is simulated again on 16 times `paths`.
    `inforce` and `valuation_date` replace the run file's own, as in `value`.
    """
    for name, given in {"sample": sample, "paths": paths, "seed": seed}.items():
        require_within(name, given, *_LIMITS[name])
    setup = load_run_file(run_file, inforce=inforce, valuation_date=valuation_date)
    plan = plan_inforce(setup)
    log_notes((*setup.notes, *plan.notes))
    parts = (read_partition(setup, partition) for partition in plan.partitions)
    drawn = sample_book(parts, setup.market, sample, seed)
    if not drawn.batches:
        raise InputError(f"{setup.inforce}: every policy is rejected; `valuation check` says why")
    comparisons = compare(drawn.batches, setup.market, paths=paths, seed=seed)
    run_file_caption(run_file, setup.valuation_date).stamp(comparisons)
    return Verification(comparisons, drawn.policies_read, drawn.policies_rejected)
