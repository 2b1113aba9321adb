"""Commands that say how a number arose."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

import valuation
from valuation.cli import options
from valuation.cli.options import Format
from valuation.run.defaults import TIMEOUT

if TYPE_CHECKING:
    import pandas as pd

commands = typer.Typer()

_POLICIES_SHOWN = 20


@commands.command()
def attribute(
    since: Annotated[
        str | None, typer.Option(metavar="ID", help="The earlier run. Default: the run before.")
    ] = None,
    by: Annotated[
        str,
        typer.Option(
            metavar="NAMES", help="Any of product, segments and exit_reason, with commas."
        ),
    ] = "",
    index_returns: options.IndexReturns = None,
    exit_reasons: options.ExitReasons = None,
    policies: Annotated[
        str | None, typer.Option(metavar="STEP", help="List the policies behind this step.")
    ] = None,
    measure: Annotated[
        str, typer.Option(metavar="NAME", help="Or market_risk_benefit, to roll it forward.")
    ] = "hedge_target",
    store: options.Store = None,
    run_id: options.RunId = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    timeout: options.Timeout = TIMEOUT,
    output_format: options.OutputFormat = Format.table,
    output: options.Output = None,
) -> None:
    """Split the change between two stored runs into its causes."""
    from valuation.cli.output import progress_bar, say, show
    from valuation.outputs import Caption

    try:
        with progress_bar() as progress:
            frame = valuation.attribute(
                since,
                by=by,
                index_returns=options.index_returns(index_returns),
                exit_reasons=exit_reasons,
                policies=policies,
                measure=measure,
                store=store,
                run_id=run_id,
                workers=workers,
                scheduler=scheduler,
                timeout=timeout,
                progress=progress,
            )
    except KeyboardInterrupt:
        raise valuation.RunError("interrupted") from None
    frame.attrs["notes"] += frame.attrs["run_notes"]
    if output is not None or output_format is not Format.table:
        show(frame, output_format, output, total=len(frame.columns) > 2)
        return
    if not sys.stderr.isatty():  # a log names the runs too
        say(str(Caption.of(frame)))
    if policies is not None:
        _print_policies(frame)
    else:
        _print_steps(frame)


def _print_policies(frame: "pd.DataFrame") -> None:
    """The largest, and a row for all the others."""
    from valuation.cli.output import say, show

    shown, others = frame[:_POLICIES_SHOWN].drop(columns="step"), frame[_POLICIES_SHOWN:]
    if len(others):
        rest = f"{len(others):,} more", others[frame.columns[-1]].sum()
        shown.loc[_POLICIES_SHOWN, ["policy_id", frame.columns[-1]]] = rest
    show(shown, Format.table, total=True)
    if len(others):
        say(f"--output or --format csv lists all {len(frame):,} policies")


def _print_steps(frame: "pd.DataFrame") -> None:
    """Where there are groups, a column for each step. Below, the exits by reason."""
    import pandas as pd

    from valuation.cli.output import say_notes, show

    about, columns = frame.attrs, list(frame.columns)
    keys, split = columns[: columns.index("step")], "exit_reason" in columns
    if keys:
        steps = (frame["step"] + " " + frame.get("exit_reason", "")).str.strip()
        table = frame.assign(step=steps).pivot(index=keys, columns="step", values=columns[-1])
        frame = table[steps.unique()].reset_index()
    frame.attrs = about | {"notes": []}
    show(frame, Format.table, total=list(frame.columns[len(keys) :]) if keys else False)
    if not split and any(about["exits"].values()):
        exits = pd.DataFrame(list(about["exits"].items()), columns=["exit_reason", "exits"])
        print()
        show(exits, Format.table, total=True)
    say_notes(about["notes"])


@commands.command()
def explain(
    policy: Annotated[str, typer.Argument(metavar="POLICY", help="Its policy_id.")],
    run_file: Annotated[
        str | None, typer.Argument(metavar="[RUN.toml]", help="Read this instead of a stored run.")
    ] = None,
    inforce: options.Inforce = None,
    valuation_date: options.ValuationDate = None,
    store: options.Store = None,
    run_id: options.RunId = None,
    output_format: options.OutputFormat = Format.table,
    output: options.Output = None,
) -> None:
    """Show how one policy's number arose. Exits with 3 if the policy is rejected."""
    from valuation.cli.output import show

    frame = valuation.explain(
        policy, run_file, inforce=inforce, valuation_date=valuation_date, store=store, run_id=run_id
    )
    if options.for_people(output_format, output):
        _print_sections(frame)
    else:
        show(frame, output_format, output)
    if (frame["section"] == "rejected").any():
        raise typer.Exit(options.REJECTED_POLICIES)


def _print_sections(frame: "pd.DataFrame") -> None:
    from valuation.cli.output import print_caption, print_table, say_notes, screen_width
    from valuation.cli.tables import printable, wrapped
    from valuation.outputs import Caption

    print_caption(Caption.of(frame))
    for section, rows in frame.groupby("section", sort=False):
        print(section.replace("_", " ").capitalize())
        if rows["year"].notna().all():
            table = rows.pivot(index="year", columns="item", values="value")
            print_table(table[rows["item"].unique()].reset_index())
        else:
            width = rows["item"].str.len().max()
            for item, text in zip(
                rows["item"], rows["text"].fillna(rows["value"].map(_number)), strict=True
            ):
                line = printable(f"  {item:{width}}  {text}".replace("\n", " "))
                for part in wrapped(line, screen_width(), " " * (width + 4)):
                    # A long path stays whole, and gives up its indent instead.
                    print(part.lstrip().rjust(min(len(part), screen_width())))
        print(flush=True)
    say_notes(frame.attrs["notes"])


def _number(value: float) -> str:
    """Money to the cent, and anything small to six figures."""
    return f"{value:,.2f}" if abs(value) >= 1000 else f"{value:z.6g}"
