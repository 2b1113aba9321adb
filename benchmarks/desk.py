"""What a hedging desk adds to a run, and the query that it asks of one."""

import statistics
import timeit
from functools import partial

import valuation
from benchmarks.books import KEY_RATES, SHOCKS, with_fund_mix, with_index_shocks, with_key_rates
from benchmarks.markdown import columns, duration, heading, paragraph, row
from benchmarks.session import Session

# Shares of the session's size. The demo book holds the sold contracts.
_BOOKS = {"plain": 5, "demo": 10}
# The fund mix of both runs, and what the second adds.
_ADDED = (
    ("drifts", f"`key_rates = {KEY_RATES}`", with_key_rates),
    ("held", f"{SHOCKS} index shocks", with_index_shocks),
    ("drifts", f"{SHOCKS} index shocks, as the fund mix drifts", with_index_shocks),
)
_QUERIES = 7


def desk(session: Session) -> None:
    heading(
        "Key rates, shocks and queries",
        "The pricing stage alone is compared, since start-up would hide the cost in a small book.",
    )
    columns("Added", "Book", "Without", "With", "Ratio")
    for mix, divisor in _BOOKS.items():
        run = session.run(mix, session.policies // divisor)
        for fund_mix, name, variant in _ADDED:
            plain = with_fund_mix(run.run_file, fund_mix)
            before, after = (
                session.rerun(run, run_file=each).stages["value"]
                for each in (plain, variant(plain))
            )
            row(
                *(name, f"{mix}, {run.policies:,}", duration(before), duration(after)),
                f"{after / before:.2f}",
            )
    _queries(session)


def _queries(session: Session) -> None:
    run = session.run("plain")
    paragraph(
        f"`valuation.greeks` on the run of {run.policies:,} policies, from opening the store to "
        f"the DataFrame: the first call, and the median of {_QUERIES}."
    )
    columns("Query", "First", "Median")
    for name, buckets in (("by product and region", False), ("the same, by bucket", True)):
        ask = partial(valuation.greeks, "product,region", buckets=buckets, store=run.store)
        times = timeit.repeat(ask, number=1, repeat=_QUERIES)
        row(name, duration(times[0]), duration(statistics.median(times)))
