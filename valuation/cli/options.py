"""The options and exit statuses that commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from valuation.errors import InputError

FAILED = 1
BAD_INPUT = 2
REJECTED_POLICIES = 3

# Left out of tables of totals, which are wide enough without them.
SIZE_COLUMNS = ("policy_count", "account_value", "benefit_base")


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


RunFile = Annotated[str, typer.Argument(metavar="RUN.toml", help="The run file.")]
Store = Annotated[
    str | None,
    typer.Option(
        metavar="URL",
        help="A SQLAlchemy URL, a SQLite file, or a run file, for the store that it names. "
        "Default: VALUATION_STORE, then the run file's store if the command takes a run file, "
        "then results.db.",
    ),
]
RunId = Annotated[str | None, typer.Option(metavar="ID", help="Default: the run completed last.")]
Inforce = Annotated[
    str | None, typer.Option(metavar="PATH", help="In place of the run file's inforce.")
]
ValuationDate = Annotated[
    str | None, typer.Option(metavar="YYYY-MM-DD", help="In place of the run file's date.")
]
SharesFrom = Annotated[
    str | None, typer.Option(metavar="ID", help="Keep this earlier run's attributed shares.")
]
Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Local processes. Default: one a core.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, not local workers.")
]
Timeout = Annotated[
    float,
    typer.Option(
        min=1, metavar="SECONDS", help="Wait for a missing scheduler, worker or database."
    ),
]
OutputFormat = Annotated[Format, typer.Option("--format", help="How results are printed.")]
Output = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Write a .parquet, .csv, .json or .xlsx file instead."),
]
By = Annotated[
    str, typer.Option(metavar="NAMES", help="Any of product and the run's segments, with commas.")
]
Where = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="Keep one product or segment value; may be repeated."),
]
IndexReturns = Annotated[
    str | None,
    typer.Option(
        metavar="RETURNS",
        help="Over the period, as equity=-0.05,bonds=0.01 or a file. Splits out transactions.",
    ),
]
ExitReasons = Annotated[
    str | None, typer.Option(metavar="FILE", help="With the columns policy_id and reason.")
]


def for_people(output_format: Format, output: Path | None) -> bool:
    """Whether results go to the screen as a table, whose layout no program may rely on."""
    return output is None and output_format is Format.table


def filters(where: list[str] | None) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for condition in where or []:
        name, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f"--where takes NAME=VALUE, such as product=gmmb, not {condition}")
        values.setdefault(name.strip(), []).append(value)
    return values


def index_returns(given: str | None) -> str | dict[str, Any] | None:
    if given is None or "=" not in given or "://" in given or Path(given).exists():
        return given
    returns: dict[str, str] = {}
    for pair in given.split(","):
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not equals or name in returns:
            raise InputError(
                f"--index-returns takes each index once, as equity=-0.05,bonds=0.01, not {given}"
            )
        returns[name] = value
    return returns
