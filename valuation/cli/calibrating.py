"""The command that fits the Hull-White model to the market."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

import valuation
from valuation.cli import options
from valuation.cli.options import Format
from valuation.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

commands = typer.Typer()


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


@commands.command()
def calibrate(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="[RUN.toml] [SWAPTIONS]",
            help="A run file, for its curve and implied volatilities, and a list or matrix of "
            "at-the-money swaption volatilities.",
        ),
    ],
    rate: Annotated[float | None, _option("RATE", "A flat curve, in place of a run file.")] = None,
    quoted_as: Annotated[str | None, _option("KIND", "black or normal.")] = None,
    unit: Annotated[
        str | None, typer.Option("--unit", metavar="UNIT", help="decimal, percent or bp.")
    ] = None,
    shift: Annotated[float | None, _option("RATE", "Of shifted Black quotes.")] = None,
    rows: Annotated[str | None, _option("WHAT", "A matrix's rows: expiry or tenor.")] = None,
    sheet: Annotated[str | None, _option("NAME", "Of a workbook.")] = None,
    payments: Annotated[int, typer.Option(metavar="N", help="Fixed payments a year.")] = 1,
    use: Annotated[
        list[str] | None, _option("QUOTES", "Fit only these, such as 1x5,6Mx10Y,5-10x10-30.")
    ] = None,
    reversion: Annotated[float | None, _option("RATE", "Hold the reversion at this.")] = None,
    volatility: Annotated[float | None, _option("RATE", "Hold the rate's volatility.")] = None,
    correlation: Annotated[
        list[str] | None,
        _option("[INDEX=]VALUE", "Of the rate with one index, or all; may be repeated."),
    ] = None,
    model: Annotated[str | None, _option("NAME", "The model's name under [models].")] = None,
    output_format: options.OutputFormat = Format.table,
    output: options.Output = None,
) -> None:
    """Fit Hull-White rates to swaptions, and print the lines for the run file."""
    from valuation.cli.output import print_table, say, say_notes, show

    run_files = [name for name in files if name.split("?")[0].lower().endswith(".toml")]
    quotes = [name for name in files if name not in run_files]
    if len(run_files) > 1 or len(quotes) > 1:
        raise InputError("give at most one run file, named .toml, and one file of swaptions")
    found = valuation.calibrate(
        next(iter(run_files), None),
        next(iter(quotes), None),
        rate=rate,
        quoted_as=quoted_as and quoted_as.lower(),
        unit=unit and unit.lower(),
        shift=shift,
        rows=rows,
        sheet=sheet,
        payments=payments,
        use=",".join(use) if use else None,
        reversion=reversion,
        volatility=volatility,
        correlation=_correlation(correlation or []),
        model=model,
    )
    if options.for_people(output_format, output):
        for table in (_in_units(found.quotes), _in_units(found.volatilities)):
            if len(table):
                print_table(table)
                print()
    else:
        show(found.quotes if quotes else found.volatilities, output_format, output)
    if output is None and output_format is not Format.table:
        say(found.lines)
    else:
        print(found.lines, end="", flush=True)
    say_notes(found.notes)


def _correlation(given: list[str]) -> float | dict[str, float] | None:
    pairs = [each.rpartition("=") for each in given]
    try:
        values = {index.strip(): float(value) for index, _, value in pairs}
    except ValueError:
        values = {}
    if len(values) < len(given) or ("" in values and len(values) > 1):
        raise InputError("--correlation takes one number, or INDEX=VALUE once for each index")
    return values.get("", values or None)


def _in_units(table: "pd.DataFrame") -> "pd.DataFrame":
    """Each figure with its unit: normal volatilities in basis points, the rest in percent."""
    in_bp = "quoted_as" in table and (table["quoted_as"] == "normal").all()
    shown = table.drop(columns=["expiry", "tenor", "quoted_as"] if "swaption" in table else [])
    for name, values in list(shown.items()):
        if name == "tenor":
            shown[name] = values.map("{:g}".format)
        elif values.dtype == bool:
            shown[name] = values.map({True: "yes", False: "no" if name == "fitted" else "NO"})
        elif values.dtype == float:
            bp = in_bp and name in ("quoted", "model", "error")
            shown[name] = values * (1e4 if bp else 100)
            shown = shown.rename(columns={name: f"{name} {'bp' if bp else '%'}"})
    return shown
