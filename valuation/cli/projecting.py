"""Commands that generate paths, and follow a hedge along one."""

import re
from pathlib import Path
from typing import Annotated

import typer

import valuation
from valuation.cli import options
from valuation.cli.options import Format

commands = typer.Typer()


@commands.command()
def scenarios(
    run_file: Annotated[
        str | None,
        typer.Argument(metavar="[RUN.toml]", help="Without one, there is one index: equity."),
    ] = None,
    kind: Annotated[
        str, typer.Option("--kind", metavar="KIND", help="two-regime or risk-neutral.")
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

    output = output or _new_scenario_file(run_file)
    valuation.scenarios(
        run_file, kind=kind, paths=paths, months=months, seed=seed, equity=equity, output=output
    )
    say(f"Wrote {paths:,} {kind} scenarios to {output}")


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
    crash_fall: Annotated[float, typer.Option(metavar="RATE", help="A month.")] = 0.15,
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
        plot=plot,
    )
    show(months, output_format, output)
    last = months.iloc[-1]
    say(
        f"At the end the liability is {last['liability']:z,.2f}. The self-financing hedge holds "
        f"{last['self_financing']:z,.2f}, and the constrained one {last['constrained']:z,.2f}.\n"
        f"Wrote {plot}"
    )
