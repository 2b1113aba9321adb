"""Whole runs: against the floor, at ten times the size, on one worker and into PostgreSQL."""

from benchmarks.markdown import columns, duration, heading, megabytes, row, verdict
from benchmarks.runs import Run, query, scratch_schema
from benchmarks.session import Session

# The most that a million policies may take: in floors, and in seconds on two cores.
_TARGETS = {
    "plain": (6, 60),
    "riders": (20, 180),
    "lower_bound": (20, 600),
    "three_factor": (20, 600),
    "levy": (20, 600),
}
_LARGER, _MOST_SLOWDOWN = 10, 11
_MOST_WORKER_MEMORY, _MOST_CLIENT_MEMORY = 2e9, 1e9
_LEAST_SPEED_UP = 1.7


def books(session: Session) -> None:
    heading(
        "Whole runs",
        f"`valuation run` on {session.policies:,} distinct policies with all five Greeks, on two "
        "workers, from the start of the process to its exit with everything committed to SQLite. "
        "Kernels are already compiled. In each run, the policies read are checked to equal those "
        "valued plus those rejected. The floor starts two workers, reads the book and inserts a "
        f"16-column row a policy, pricing nothing; it is the best of {session.floor_tries}. Memory "
        "is the greatest resident size, sampled every 50 ms.",
    )
    columns(
        "Book", "Time", "Floors", "Target", "Result", "Time limit", "Result", "Client", "Workers"
    )
    row("floor", duration(session.floor), "1.0", *[""] * 6)
    for mix in session.mixes:
        run, (floors, seconds) = session.run(mix), _TARGETS[mix]
        ratio = run.seconds / session.floor
        row(
            mix,
            duration(run.seconds),
            *(f"{ratio:.1f}", floors, verdict(ratio <= floors)),
            *(f"{seconds} s", verdict(run.seconds <= seconds)),
            *_memory(run),
        )


def scale(session: Session) -> None:
    small = session.run("plain")
    heading("Ten times the book", f"{_LARGER * small.policies:,} policies of the plain book.")
    columns("Measure", f"{small.policies:,}", f"{_LARGER * small.policies:,}", "Target", "Result")
    large = session.run("plain", _LARGER * small.policies)
    ratio = large.seconds / small.seconds
    times = duration(small.seconds), f"{duration(large.seconds)}, {ratio:.1f} times"
    row("Time", *times, f"{_MOST_SLOWDOWN} times", verdict(ratio <= _MOST_SLOWDOWN))
    clients, workers = zip(_memory(small), _memory(large), strict=True)
    for name, shown, most, limit in (
        ("Client's memory", clients, large.client_memory, _MOST_CLIENT_MEMORY),
        ("Workers' memory", workers, max(large.worker_memory), _MOST_WORKER_MEMORY),
    ):
        row(name, *shown, megabytes(limit), verdict(most <= limit))


def workers(session: Session) -> None:
    heading(
        "Two workers against one",
        "The plain book's pricing stage, in which workers read, price and write their partitions.",
    )
    columns("One worker", "Two workers", "Speed-up", "Target", "Result")
    run = session.run("plain")
    one, two = session.rerun(run, workers=1).stages["value"], run.stages["value"]
    met = verdict(one / two >= _LEAST_SPEED_UP)
    row(duration(one), duration(two), f"{one / two:.2f}", _LEAST_SPEED_UP, met)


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
