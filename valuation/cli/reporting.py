"""The command that writes the report."""

from pathlib import Path
from typing import Annotated

import typer

import valuation
from valuation.cli import options
from valuation.run.defaults import REPORT_FILE

commands = typer.Typer()


@commands.command()
def report(
    output: Annotated[Path, typer.Option(metavar="FILE", help="An .html.")] = Path(REPORT_FILE),
    since: Annotated[
        str | None, typer.Option(metavar="ID", help="An earlier run: adds what moved since then.")
    ] = None,
    store: options.Store = None,
    run_id: options.RunId = None,
    workers: options.Workers = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler for --since.")
    ] = None,
) -> None:
    """Write a run's report: one HTML file that needs no network."""
    from valuation.api.reading import caption_of, open_run
    from valuation.cli.output import progress_bar, say, say_notes

    opened, run = open_run(store, run_id)
    try:
        with progress_bar() as progress:
            path = valuation.write_report(
                output,
                since=since,
                store=opened.location,
                run_id=run.run_id,
                workers=workers,
                scheduler=scheduler,
                progress=progress,
            )
    except KeyboardInterrupt:
        raise valuation.RunError("interrupted") from None
    caption = caption_of(opened, run)
    say(f"Wrote {path}\n{caption}")
    say_notes(caption.notes)
