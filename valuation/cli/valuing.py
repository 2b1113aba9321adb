"""Commands that check and value a book."""

import shlex
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import valuation
from valuation.cli import options
from valuation.cli.options import REJECTED_POLICIES, SIZE_COLUMNS, Format
from valuation.cli.projecting import print_reserves
from valuation.run.cluster.processes import start_fork_server
from valuation.run.defaults import DEMO_FOLDER, DEMO_POLICIES, REPORT_FILE, TIMEOUT
from valuation.urls import meant_as_url

if TYPE_CHECKING:
    from valuation.run.job import Progress

commands = typer.Typer()

_SHOWN_REJECTIONS = 10


@commands.command()
def demo(
    folder: Annotated[Path, typer.Argument(help="Where the book is written.")] = Path(DEMO_FOLDER),
    policies: Annotated[int, typer.Option(min=1, metavar="N", help="Its size.")] = DEMO_POLICIES,
    mix: Annotated[
        str, typer.Option(metavar="NAME", help="Its products: demo, sold, plain, riders, and more.")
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
        store,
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
    inforce: options.Inforce = None,
    valuation_date: options.ValuationDate = None,
    shares_from: options.SharesFrom = None,
    store: options.Store = None,
    output_format: options.OutputFormat = Format.table,
) -> None:
    """Validate everything and say what a run would do, without pricing."""
    from valuation.api.unstored import run_file_caption
    from valuation.cli.output import say, say_notes, show

    found = valuation.check(
        run_file,
        inforce=inforce,
        valuation_date=valuation_date,
        shares_from=shares_from,
        store=store,
    )
    for reading in found.readings:
        say(reading)
    say_notes(found.notes)
    caption = run_file_caption(run_file, found.valuation_date)
    show(found.methods, output_format, total=True, caption=caption)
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
    inforce: options.Inforce = None,
    valuation_date: options.ValuationDate = None,
    shares_from: options.SharesFrom = None,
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
            inforce=inforce,
            valuation_date=valuation_date,
            shares_from=shares_from,
            store=store,
            run_id=run_id,
            workers=workers,
            scheduler=scheduler,
            timeout=timeout,
            progress=progress,
        ),
        output_format,
        store or run_file,
    )


def _value(
    job: Callable[["Progress"], "valuation.RunSummary"], output_format: Format, store: str | None
) -> None:
    """`store` is what another command would be given to find the results."""
    started = time.perf_counter()
    try:
        from valuation.cli.output import progress_bar, say, show

        with progress_bar() as progress:
            summary = job(progress)
    except KeyboardInterrupt:
        raise valuation.RunError("interrupted") from None
    show(summary.totals, output_format, total=True, hidden=SIZE_COLUMNS)
    if summary.reserves is not None and output_format is Format.table:
        print_reserves(summary)
    if summary.standard_error is not None:
        size = summary.totals[["account_value", "benefit_base"]].max(axis=1).sum()
        share = f", or {1e4 * summary.standard_error / size:.2g} bp of the book" if size else ""
        say(f"Standard error of the total hedge target: {summary.standard_error:,.2f}{share}")
    say(
        f"Run {summary.run_id} is complete: {summary.policies_valued:,} policies valued and "
        f"{summary.policies_rejected:,} rejected, in {time.perf_counter() - started:.1f} s"
    )
    flags = _store_flag(summary.store, store)
    if summary.policies_rejected:
        flags += f" --run-id {shlex.quote(summary.run_id)}"
        say(f"For the reasons: valuation export --view rejected_policies{flags}")
        raise typer.Exit(REJECTED_POLICIES)
    if flags:
        say(f"To read it: valuation greeks{flags}")


def _store_flag(used: str, store: str | None) -> str:
    from valuation.api.stores import locate

    if store is None or used == str(locate(None)):
        return ""
    return f" --store {shlex.quote(used if meant_as_url(store) else store)}"
