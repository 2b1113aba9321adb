"""Commands that say how a number arose."""

from typing import TYPE_CHECKING, Annotated

import typer

import valuation
from valuation.cli import options
from valuation.cli.options import Format
from valuation.run.defaults import TIMEOUT

if TYPE_CHECKING:
    import pandas as pd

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
    scheduler: options.Scheduler = None,
    timeout: options.Timeout = TIMEOUT,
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


@commands.command()
def explain(
    policy: Annotated[str, typer.Argument(metavar="POLICY", help="Its policy_id.")],
    run_file: Annotated[
        str | None, typer.Argument(metavar="[RUN.toml]", help="Read this instead of a stored run.")
    ] = None,
    store: options.Store = None,
    run_id: options.RunId = None,
    output_format: options.OutputFormat = Format.table,
    output: options.Output = None,
) -> None:
    """Show how one policy's number arose. Exits with 3 if the policy is rejected."""
    from valuation.cli.output import show

    frame = valuation.explain(policy, run_file, store=store, run_id=run_id)
    if output is None and output_format is Format.table:
        _print_sections(frame)
    else:
        show(frame, output_format, output)
    if (frame["section"] == "rejected").any():
        raise typer.Exit(options.REJECTED_POLICIES)


def _print_sections(frame: "pd.DataFrame") -> None:
    from valuation.cli.output import printable, show

    for section, rows in frame.groupby("section", sort=False):
        print(section.replace("_", " ").capitalize())
        if rows["year"].notna().all():
            table = rows.pivot(index="year", columns="item", values="value")
            show(table[rows["item"].unique()].reset_index(), Format.table)
        else:
            width = rows["item"].str.len().max()
            for item, text in zip(
                rows["item"], rows["text"].fillna(rows["value"].map(_number)), strict=True
            ):
                print(printable(f"  {item:{width}}  {text}".replace("\n", " ")))
        print()


def _number(value: float) -> str:
    """Money to the cent, and anything small to six figures."""
    return f"{value:,.2f}" if abs(value) >= 1000 else f"{value:z.6g}"
