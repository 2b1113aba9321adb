"""Commands that check and value a book."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import valuation
from valuation.cli import options
from valuation.cli.options import REJECTED_POLICIES, SIZE_COLUMNS, Format
from valuation.run.cluster.processes import start_fork_server
from valuation.run.defaults import DEMO_FOLDER, DEMO_POLICIES, REPORT_FILE, TIMEOUT

if TYPE_CHECKING:
    from valuation.run.job import Progress

commands = typer.Typer()

_SHOWN_REJECTIONS = 10


@commands.command()
def demo(
    folder: Annotated[Path, typer.Argument(help="Where the book is written.")] = Path(DEMO_FOLDER),
    policies: Annotated[int, typer.Option(min=1, metavar="N", help="Its size.")] = DEMO_POLICIES,
    mix: Annotated[
        str, typer.Option(metavar="NAME", help="Its products: demo, plain, riders, or a model.")
    ] = "demo",
    store: options.Store = None,
    workers: options.Workers = None,
    output_format: options.OutputFormat = Format.table,
) -> None:
    """Write a sample book, value it, print the totals, and write the report."""
    start_fork_server()
    _value(
        lambda progress: valuation.demo(
            folder, policies=policies, mix=mix, store=store, workers=workers, progress=progress
        ),
        output_format,
    )
    from valuation.cli.output import say  # only now, or the workers would start later

    say(f"Open the report: {folder / REPORT_FILE}")


@commands.command()
def init(folder: Annotated[Path, typer.Argument(metavar="FOLDER")]) -> None:
    """Write a commented starter run file with sample inputs."""
    from valuation.cli.output import say

    run_file = valuation.init(folder)
    say(f"Wrote {run_file}. Next: valuation check {run_file}")


@commands.command()
def check(
    run_file: options.RunFile,
    store: options.Store = None,
    output_format: options.OutputFormat = Format.table,
) -> None:
    """Validate everything and say what a run would do, without pricing."""
    from valuation.cli.output import say, show

    found = valuation.check(run_file, store=store)
    for reading in found.readings:
        say(reading)
    for note in found.notes:
        say(f"Note: {note}")
    show(found.methods, output_format, total=True)
    say(
        f"{found.policies_read:,} policies read at {found.valuation_date}: a run would value "
        f"{found.policies_read - found.policies_rejected:,} and reject "
        f"{found.policies_rejected:,}.\nPartitions: {found.partitions:,}. "
        f"Shocks: {found.shocks:,}. Store: {found.store}"
    )
    for row in found.rejected.head(_SHOWN_REJECTIONS).fillna("").itertuples():
        say(f"Rejected {row.policy_id}: {row.reason}")
    if found.policies_rejected > _SHOWN_REJECTIONS:
        say(f"... and {found.policies_rejected - _SHOWN_REJECTIONS:,} more")
    if found.policies_rejected:
        raise typer.Exit(REJECTED_POLICIES)


@commands.command()
def run(
    run_file: options.RunFile,
    store: options.Store = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    run_id: Annotated[
        str | None, typer.Option(metavar="ID", help="Names the run, or resumes an unfinished one.")
    ] = None,
    timeout: options.Timeout = TIMEOUT,
    output_format: options.OutputFormat = Format.table,
) -> None:
    """Value a book, store the results, and print totals by product."""
    if scheduler is None:
        start_fork_server()
    _value(
        lambda progress: valuation.value(
            run_file,
            store=store,
            run_id=run_id,
            workers=workers,
            scheduler=scheduler,
            timeout=timeout,
            progress=progress,
        ),
        output_format,
    )


def _value(job: Callable[["Progress"], "valuation.RunSummary"], output_format: Format) -> None:
    started = time.perf_counter()
    try:
        from valuation.cli.output import progress_bar, say, show

        with progress_bar() as progress:
            summary = job(progress)
    except KeyboardInterrupt:
        raise valuation.RunError("interrupted") from None
    show(summary.totals, output_format, total=True, hidden=SIZE_COLUMNS)
    if summary.reserves is not None and output_format is Format.table:
        print()
        show(summary.reserves, output_format)
    say(
        f"Run {summary.run_id} is complete: {summary.policies_valued:,} policies valued and "
        f"{summary.policies_rejected:,} rejected, in {time.perf_counter() - started:.1f} s"
    )
    if summary.policies_rejected:
        say(
            "For the reasons: valuation export --view rejected_policies, with this store and run id"
        )
        raise typer.Exit(REJECTED_POLICIES)
