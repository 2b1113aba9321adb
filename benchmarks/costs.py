"""Where a run's time goes, as its store records it: the basis for sizing a cluster."""

from benchmarks.markdown import columns, duration, heading, paragraph, row
from benchmarks.runs import Run
from benchmarks.session import WORKERS, Session

_STEPS = ["read_seconds", "price_seconds", "write_seconds"]


def costs(session: Session) -> None:
    heading(
        "Costs of a partition and a write",
        "Medians over partitions. A write includes any wait for SQLite's one writer, and ends "
        "just before its commit. The rest is the workers' other time in the pricing stage, shared "
        "among the partitions: commits, scheduling, and idling while the last one ends.",
    )
    runs = {str(book): run for book, run in session.large_runs().items()}
    if session.postgres_run:
        runs[f"plain, {session.policies:,}, PostgreSQL"] = session.postgres_run
    columns("Run", "Partitions", "Policies", "Read", "Price", "Write", "Quickest write", "Rest")
    for name, run in runs.items():
        _partition_row(name, run)
    paragraph("What more workers would not shorten:")
    columns("Run", "Imports, totals and exit", "Planning, while workers start")
    for name, run in runs.items():
        row(name, duration(run.seconds - run.stages["total"]), duration(run.stages["plan"]))


def _partition_row(name: str, run: Run) -> None:
    parts, steps = len(run.partitions), run.partitions[_STEPS]
    rest = (WORKERS * run.stages["value"] - steps.to_numpy().sum()) / parts
    seconds = [*steps.median(), steps["write_seconds"].min(), rest]
    row(name, parts, f"{run.partitions['policies_valued'].median():,.0f}", *map(duration, seconds))
