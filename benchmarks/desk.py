"""What a hedging desk adds to a run, and the query that it asks of one."""

import statistics
import timeit
from functools import partial

import valuation
from benchmarks.books import KEY_RATES, SHOCKS, with_index_shocks, with_key_rates
from benchmarks.markdown import columns, duration, heading, paragraph, row, verdict
from benchmarks.session import Session

# Shares of the session's size. The demo book holds every rider and all four models.
_BOOKS = {"plain": 5, "demo": 10}
_MOST_RATIO = 2
_MOST_QUERY_SECONDS = 0.1
_QUERIES = 7


def desk(session: Session) -> None:
    heading(
        "Key rates, shocks and queries",
        "The pricing stage alone is compared, since start-up would hide the cost in a small book.",
    )
    columns("Added", "Book", "Without", "With", "Ratio", "Target", "Result")
    for mix, divisor in _BOOKS.items():
        run = session.run(mix, session.policies // divisor)
        for name, variant in (
            (f"`key_rates = {KEY_RATES}`", with_key_rates),
            (f"{SHOCKS} index shocks", with_index_shocks),
        ):
            before = run.stages["value"]
            after = session.rerun(run, run_file=variant(run.run_file)).stages["value"]
            row(
                *(name, f"{mix}, {run.policies:,}", duration(before), duration(after)),
                *(f"{after / before:.2f}", _MOST_RATIO, verdict(after <= _MOST_RATIO * before)),
            )
    _queries(session)


def _queries(session: Session) -> None:
    run = session.run("plain")
    paragraph(
        f"`valuation.greeks` on the run of {run.policies:,} policies, from opening the store to "
        f"the DataFrame: the first call, and the median of {_QUERIES}."
    )
    columns("Query", "First", "Median", "Target", "Result")
    for name, buckets in (("by product and region", False), ("the same, by bucket", True)):
        ask = partial(valuation.greeks, "product,region", buckets=buckets, store=run.store)
        times = timeit.repeat(ask, number=1, repeat=_QUERIES)
        median, target = statistics.median(times), _MOST_QUERY_SECONDS
        row(name, duration(times[0]), duration(median), duration(target), verdict(median < target))
