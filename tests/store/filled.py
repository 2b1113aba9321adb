"""A small run of two partitions, written straight into a store."""

from dataclasses import replace
from datetime import date

from tests.risk.books import MARKET, SHOCKS, make_batch, make_book
from valuation.risk.valuer import Valuer
from valuation.store.partitions import VALUE_STAGE, Mark, commit_partition
from valuation.store.runs import NewRun, begin_run, complete_run

AWKWARD_IDS = ["=1+1", "<b>", "007", "", 'a,"b"\nc', "\\.", "'); DROP TABLE runs; --", "é\\N"]
RUN = NewRun(
    run_id="june",
    valuation_date=date(2025, 6, 30),
    package_version="1",
    fingerprint="abc",
    policies_read=209,
    partitions=2,
    partition_size=200,
    segments=["region", "channel"],
    configuration={"shocks": "shocks.csv"},
    input_hashes={"book.csv": "1"},
    setup="{}",
)
PARTS = [
    Valuer(MARKET, (1, 5, 10), SHOCKS).value(book)
    for book in (
        make_book(
            make_batch(8, ids=AWKWARD_IDS, product="other", years_left=9.0),
            make_batch(150, first_row=8),
        ),
        make_book(
            make_batch(50, first_row=158),
            rejected=[{"row": 208, "policy_id": None, "reason": "no id\0"}],
        ),
    )
]


def commit(store, run, number, results=None, stage=VALUE_STAGE):
    results = results or PARTS[number]
    counts = {"policies_valued": results.valued, "policies_rejected": len(results.rejected)}
    mark = Mark(stage=stage, partition_number=number, read_seconds=1, price_seconds=2, **counts)
    return commit_partition(store, run, mark, results if stage == VALUE_STAGE else None)


def fill(store, run_id="june"):
    run = begin_run(store, replace(RUN, run_id=run_id))
    for number in (1, 0):
        commit(store, run, number)
    complete_run(store, run, {"total": 1.0})
    return run
