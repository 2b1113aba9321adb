"""Commands that say how a number arose."""

from typing import Annotated

import typer

import valuation
from valuation.cli import options
from valuation.cli.options import Format
from valuation.run.defaults import TIMEOUT

commands = typer.Typer()


@commands.command()
def attribute(
    since: Annotated[
        str | None, typer.Option(metavar="ID", help="The earlier run. Default: the run before.")
    ] = None,
    by: Annotated[str, typer.Option(metavar="product", help="The steps of each product.")] = "",
    store: options.Store = None,
    run_id: options.RunId = None,
    workers: options.Workers = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, not local workers.")
    ] = None,
    timeout: Annotated[
        float,
        typer.Option(
            min=1, metavar="SECONDS", help="Wait for a missing scheduler, worker or database."
        ),
    ] = TIMEOUT,
    output_format: options.OutputFormat = Format.table,
    output: options.Output = None,
) -> None:
    """Split the change in hedge target between two stored runs into its causes."""
    from valuation.cli.output import progress_bar, say, show

    try:
        with progress_bar() as progress:
            frame = valuation.attribute(
                since,
                by=by,
                store=store,
                run_id=run_id,
                workers=workers,
                scheduler=scheduler,
                timeout=timeout,
                progress=progress,
            )
    except KeyboardInterrupt:
        raise valuation.RunError("interrupted") from None
    about = frame.attrs
    wide = "product" in frame and output is None and output_format is Format.table
    if wide:
        table = frame.pivot(index="product", columns="step", values="hedge_target")
        frame = table[frame["step"].unique()].reset_index()
    show(frame, output_format, output, total=wide)
    say(f"From run {about['since']} to run {about['run_id']}")
    for note in about["notes"]:
        say(f"Note: {note}")
