"""Commands that generate paths, and follow a hedge along one."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import valuation
from valuation.cli import options
from valuation.cli.options import Format

if TYPE_CHECKING:
    import pandas as pd

commands = typer.Typer()


@commands.command()
def scenarios(
    run_file: Annotated[
        str | None,
        typer.Argument(metavar="[RUN.toml]", help="Without one, there is one index: equity."),
    ] = None,
    kind: Annotated[
        str, typer.Option("--kind", metavar="KIND", help="two-regime, risk-neutral or hull-white.")
    ] = "two-regime",
    paths: Annotated[int, typer.Option(metavar="N", help="How many scenarios.")] = 1000,
    months: Annotated[
        int | None, typer.Option(metavar="N", help="Default: what the book needs, or else 360.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed, the same paths.")] = 0,
    equity: Annotated[
        str | None,
        typer.Option(
            metavar="INDEX",
            help="The index that follows the two-regime calibration. Default: the one whose "
            "volatility is nearest to it.",
        ),
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The hull_white model, if the run file has several."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A .parquet or .csv file. Default: the run file's scenarios, or else "
            "scenarios.parquet, if it does not exist yet.",
        ),
    ] = None,
) -> None:
    """Generate monthly paths of the run file's indices."""
    from valuation.cli.output import say
    from valuation.inputs import load_run_file
    from valuation.inputs.short_rates import short_rates

    output = output or _new_scenario_file(run_file)
    valuation.scenarios(
        run_file,
        kind=kind,
        paths=paths,
        months=months,
        seed=seed,
        equity=equity,
        model=model,
        output=output,
    )
    say(f"Wrote {paths:,} {kind} scenarios to {output}")
    if run_file and kind == "risk-neutral" and short_rates(load_run_file(run_file)):
        say("Note: their rates are not random. For the run file's model, use --kind hull-white")


def _new_scenario_file(run_file: str | None) -> Path:
    from valuation.inputs import load_run_file

    named = load_run_file(run_file).scenarios if run_file else None
    path = Path("scenarios.parquet")
    if isinstance(named, str) and re.fullmatch(r"(?i)(?!.*://)[^*?]*\.(parquet|csv)", named):
        path = path if Path(named).is_dir() else Path(named)
    if path.exists():
        raise valuation.InputError(f"{path} exists: to replace it, name it with --output")
    return path


@commands.command()
def backtest(
    run_file: options.RunFile,
    policy: Annotated[str, typer.Option(metavar="ID", help="A policy of the run file's inforce.")],
    scenario: Annotated[
        str | None, typer.Option(metavar="NAME", help="Default: the run file's first.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="Follow a new risk-neutral path instead.")
    ] = None,
    crash_month: Annotated[
        int | None, typer.Option(metavar="N", help="Every index falls from this month on.")
    ] = None,
    crash_fall: Annotated[float, typer.Option(metavar="RATE", help="The fall in a month.")] = 0.15,
    crash_once: Annotated[
        bool, typer.Option("--crash-once", help="Only that month falls, and the path then goes on.")
    ] = False,
    monthly: Annotated[
        bool, typer.Option("--monthly", help="Print a row for each month before the summary.")
    ] = False,
    inforce: options.Inforce = None,
    valuation_date: options.ValuationDate = None,
    plot: Annotated[Path, typer.Option(metavar="FILE", help="A .png, .svg or .pdf file.")] = Path(
        "backtest.png"
    ),
    output_format: options.OutputFormat = Format.table,
    output: options.Output = None,
) -> None:
    """Follow one policy's delta hedge along one path, and plot it."""
    from valuation.cli.output import say, show

    months = valuation.backtest(
        run_file,
        policy,
        scenario=scenario,
        seed=seed,
        crash_month=crash_month,
        crash_fall=crash_fall,
        crash_once=crash_once,
        plot=plot,
        inforce=inforce,
        valuation_date=valuation_date,
    )
    if options.for_people(output_format, output):
        _print_backtest(months, monthly=monthly)
    else:
        show(months, output_format, output)
        error = months.attrs["summary"]["hedge_error"]
        say(f"{months.attrs['path']}: the hedge error has a present value of {error:z,.2f}")
    say(f"Wrote {plot}")


def print_reserves(summary: "valuation.RunSummary") -> None:
    """A run's tails beside its hedge target, and its paths' volatilities beside the implied."""
    from valuation.api.reserve_notes import reserve_note
    from valuation.cli.output import print_table, print_text

    assert summary.reserves is not None and summary.volatilities is not None
    target, volatilities = summary.totals["hedge_target"].sum(), summary.volatilities
    tails = summary.reserves.dropna(axis="columns", how="all")
    tails.insert(1, "hedge_target", target)
    print()
    print_table(tails)
    print()
    if len(volatilities):
        print_text(f"Volatility over the paths' first {volatilities['months'].max():,} months")
        print_table(volatilities.drop(columns="months").rename(columns={"index_name": "index"}))
        print()
    print_text(reserve_note(tails, target, volatilities))


def _print_backtest(months: "pd.DataFrame", *, monthly: bool) -> None:
    import pandas as pd

    from valuation.cli.output import print_caption, print_table, print_text
    from valuation.outputs import Caption

    print_caption(Caption.of(months))
    if monthly:
        print_table(months)
        print()
    print_text(f"{months.attrs['path']}, over {len(months) - 1:,} months")
    print()
    summary = months.attrs["summary"]
    signs = {"claims": -1, "trading_cost": -1}
    amounts = [signs.get(name, 1) * amount for name, amount in summary.items()]
    names = [name.replace("_", " ") for name in summary]
    print_table(pd.DataFrame({"": names, "present value": amounts}))
    print()
    print_text("An error is what is left after the last claim; below 0, the portfolio fell short.")
