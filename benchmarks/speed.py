"""Whole runs: against the floor, at ten times the size, on one worker and into PostgreSQL."""

from benchmarks.accuracy.section import check
from benchmarks.markdown import columns, duration, heading, megabytes, paragraph, row
from benchmarks.runs import Run, query, scratch_schema
from benchmarks.session import Book, Session

_LARGER = 10


def books(session: Session) -> None:
    heading(
        "Whole runs",
        f"`valuation run` on {session.policies:,} distinct policies with all five Greeks, on two "
        "workers, from the start of the process to its exit with everything committed to SQLite. "
        "Kernels are already compiled. In each run, the policies read are checked to equal those "
        "valued plus those rejected. The floor starts two workers, reads a book and inserts a "
        "16-column row a policy, in the store's batches, pricing nothing; it is the best of "
        f"{session.floor_tries}. Memory is the greatest resident size, sampled every 50 ms. The "
        "hard market has rates from -0.5% to 2.5%, volatilities up to 30%, a year of 35% lapse and "
        "six lapse multipliers from 0.2 to 2.5.",
    )
    columns("Book", "Market", "Time", "Floors", "Client", "Workers", "Policies by method")
    row("floor", "", duration(session.floor), "1.0", "", "", "")
    for book in session.books:
        run = session.run(*book)
        floors = f"{run.seconds / session.floor:.1f}"
        row(book.mix, book.market, duration(run.seconds), floors, *_memory(run), _methods(run))


def scale(session: Session) -> None:
    market = session.markets[0]
    heading("Ten times the book", f"The sold book on the {market} market.")
    columns("Policies", "Time", "Ratio", "Client", "Workers", "Policies by method")
    small = session.run("sold", market=market)
    for policies in (small.policies, _LARGER * small.policies):
        run = session.run("sold", policies, market)
        ratio = f"{run.seconds / small.seconds:.1f}"
        row(f"{policies:,}", duration(run.seconds), ratio, *_memory(run), _methods(run))
    paragraph("The larger run's accuracy, measured as that of the others:")
    check(session, {Book("sold", run.policies, market): run})


def workers(session: Session) -> None:
    market = session.markets[0]
    heading(
        "Two workers against one",
        f"The sold book on the {market} market. In the pricing stage, workers read, price and "
        "write their partitions.",
    )
    columns("Timed", "One worker", "Two workers", "Speed-up")
    two = session.run("sold", market=market)
    one = session.rerun(two, workers=1)
    for name, slow, fast in (
        ("The whole command", one.seconds, two.seconds),
        ("The pricing stage", one.stages["value"], two.stages["value"]),
    ):
        row(name, duration(slow), duration(fast), f"{slow / fast:.2f}")


def postgres(session: Session) -> None:
    title = "PostgreSQL beside SQLite"
    if not session.postgres:
        heading(title, "Skipped: give --postgres URL, or set VALUATION_TEST_POSTGRES.")
        return
    heading(title, "The plain book. A server on the same machine shares the workers' cores.")
    columns("Store", "Time", "Floors", "Writing, all partitions")

    def show(name: str, run: Run) -> None:
        writing = duration(run.partitions["write_seconds"].sum())
        row(name, duration(run.seconds), f"{run.seconds / session.floor:.1f}", writing)

    show("SQLite", session.run("plain"))
    with scratch_schema(session.postgres) as store:
        (version,) = query(store, "SHOW server_version")["server_version"]
        session.postgres_run = session.rerun(session.run("plain"), store=store)
    show(f"PostgreSQL {version.split()[0]}", session.postgres_run)


def _memory(run: Run) -> tuple[str, str]:
    return megabytes(run.client_memory), ", ".join(map(megabytes, run.worker_memory))


def _methods(run: Run) -> str:
    """Each method's share of the policies read, the largest first."""
    sql = "SELECT method, COUNT(*) AS n FROM policy_results GROUP BY method ORDER BY n DESC"
    counts = dict(query(run.store, sql).itertuples(index=False))
    counts["rejected"] = run.policies - sum(counts.values())
    return ", ".join(
        f"{name} {100 * count / run.policies:.3g}%" for name, count in counts.items() if count
    )
