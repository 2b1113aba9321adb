"""Commands that read the store, and the one that deletes from it."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import valuation
from valuation.cli import options
from valuation.cli.options import SIZE_COLUMNS, Format

if TYPE_CHECKING:
    import pandas as pd

commands = typer.Typer()


class FileFormat(StrEnum):
    table = "table"
    parquet = "parquet"
    csv = "csv"
    json = "json"
    xlsx = "xlsx"


@commands.command()
def runs(
    store: options.Store = None,
    output_format: options.OutputFormat = Format.table,
    output: options.Output = None,
) -> None:
    """List the runs in the store, the newest first."""
    from valuation.cli.output import show

    frame = valuation.runs(store=store)
    if options.for_people(output_format, output):
        frame = _briefly(frame)
    show(frame, output_format, output, labels=1)


def _briefly(runs: "pd.DataFrame") -> "pd.DataFrame":
    done = " " + runs["partitions_done"].astype(str) + "/" + runs["partitions"].astype(str)
    return runs[["run_id", "valuation_date"]].assign(
        status=runs["status"] + done.where(runs["status"] != "complete", ""),
        valued=runs["policies_valued"],
        rejected=runs["policies_rejected"],
        started_utc=runs["started_at"].dt.strftime("%Y-%m-%d %H:%M"),
    )


@commands.command()
def greeks(
    by: options.By = "product",
    where: options.Where = None,
    buckets: Annotated[
        bool, typer.Option("--buckets", help="Delta and vega by index, and rho by tenor.")
    ] = False,
    store: options.Store = None,
    run_id: options.RunId = None,
    output_format: options.OutputFormat = Format.table,
    output: options.Output = None,
) -> None:
    """Values and Greeks by product and segment, from stored totals."""
    from valuation.cli.output import show

    kept = options.filters(where)
    frame = valuation.greeks(by, where=kept, buckets=buckets, store=store, run_id=run_id)
    show(frame, output_format, output, total=True, hidden=() if buckets else SIZE_COLUMNS)


@commands.command()
def shocks(
    by: options.By = "",
    where: options.Where = None,
    buckets: Annotated[
        bool, typer.Option("--buckets", help="Each shock's delta by index.")
    ] = False,
    store: options.Store = None,
    run_id: options.RunId = None,
    output_format: options.OutputFormat = Format.table,
    output: options.Output = None,
) -> None:
    """The trading grid: hedge target and delta under each shock."""
    from valuation.cli.output import show

    kept = options.filters(where)
    frame = valuation.shocks(by, where=kept, buckets=buckets, store=store, run_id=run_id)
    if buckets and options.for_people(output_format, output):
        keys, about = list(frame.columns[:-2]), frame.attrs
        table = frame.pivot(index=keys, columns="bucket", values="delta").fillna(0.0)
        frame = frame[keys].drop_duplicates().join(table, on=keys)
        frame.attrs = about
    show(frame, output_format, output, total=True)


@commands.command()
def export(
    output: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .parquet, .csv, .json or .xlsx. Default: stdout."),
    ] = None,
    view: Annotated[
        str, typer.Option(metavar="NAME", help="Any result view, such as rejected_policies.")
    ] = "policy_results",
    store: options.Store = None,
    run_id: options.RunId = None,
    file_format: Annotated[
        FileFormat | None, typer.Option("--format", help="Default: the file's suffix, or csv.")
    ] = None,
) -> None:
    """Write one run's policy results, or another view, to a file."""
    from valuation.api.reading import adds_up, view_pages
    from valuation.cli.output import save, show

    if file_format is FileFormat.table:
        frame = valuation.results(view, store=store, run_id=run_id)
        hidden = ["run_id"] if view != "runs" else []
        show(frame, Format.table, output, total=adds_up(view), hidden=hidden)
        return
    if output is None and file_format in (FileFormat.parquet, FileFormat.xlsx):
        raise valuation.InputError(f"{file_format} needs a file: give --output")
    pages, caption = view_pages(view, store, run_id)
    save(pages, file_format, output, total=adds_up(view), caption=caption)


@commands.command()
def delete(
    run_ids: Annotated[list[str] | None, typer.Argument(metavar="[ID]...")] = None,
    keep: Annotated[
        int | None,
        typer.Option(
            min=0,
            metavar="N",
            help="Instead, keep the N runs completed last, and any with a later valuation date "
            "than one of them, and delete the other complete runs.",
        ),
    ] = None,
    store: options.Store = None,
) -> None:
    """Delete runs and all their results, for good."""
    from valuation.cli.output import say

    deleted = valuation.delete_runs(*run_ids or [], keep=keep, store=store)
    say(f"Deleted {', '.join(deleted) or 'nothing'}")
