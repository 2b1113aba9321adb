"""Commands that read what a month-end reports."""

from pathlib import Path
from typing import Annotated

import typer

import valuation
from valuation.cli import options
from valuation.cli.options import Format
from valuation.run.defaults import TIMEOUT

commands = typer.Typer()


@commands.command()
def cash_flows(
    by: options.By = "",
    where: options.Where = None,
    store: options.Store = None,
    run_id: options.RunId = None,
    output_format: options.OutputFormat = Format.table,
    output: options.Output = None,
) -> None:
    """Expected claims, fees and policies in force, by year."""
    from valuation.cli.output import show

    frame = valuation.cash_flows(by, where=options.filters(where), store=store, run_id=run_id)
    present_values = ("death_claims_value", "living_claims_value", "fee_value")
    show(frame, output_format, output, total=True, hidden=present_values)


@commands.command()
def market_risk_benefit(
    by: options.By = "product",
    where: options.Where = None,
    store: options.Store = None,
    run_id: options.RunId = None,
    output_format: options.OutputFormat = Format.table,
    output: options.Output = None,
) -> None:
    """Assets, liabilities and the net amount at risk."""
    from valuation.cli.output import show

    kept = options.filters(where)
    frame = valuation.market_risk_benefit(by, where=kept, store=store, run_id=run_id)
    hidden = ("shares_set_today", "account_value")
    show(frame, output_format, output, total=True, hidden=hidden)


@commands.command()
def workbook(
    output: Annotated[Path, typer.Option(metavar="FILE", help="An .xlsx.")] = Path("close.xlsx"),
    by: Annotated[
        str | None, typer.Option(metavar="NAMES", help="Default: product and every segment.")
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(metavar="ID", help="Roll forward from this run. Default: the date before."),
    ] = None,
    index_returns: options.IndexReturns = None,
    exit_reasons: options.ExitReasons = None,
    store: options.Store = None,
    run_id: options.RunId = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    timeout: options.Timeout = TIMEOUT,
) -> None:
    """Write all of a run's totals to one workbook."""
    from valuation.api.closing import close
    from valuation.cli.output import progress_bar, say, say_notes

    try:
        with progress_bar() as progress:
            path, caption = close(
                *(output, by, store, run_id),
                since=since,
                index_returns=options.index_returns(index_returns),
                exit_reasons=exit_reasons,
                workers=workers,
                scheduler=scheduler,
                timeout=timeout,
                progress=progress,
            )
    except KeyboardInterrupt:
        raise valuation.RunError("interrupted") from None
    say(f"Wrote {path}\n{caption}")
    say_notes(caption.notes)
