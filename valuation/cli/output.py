"""Results go to stdout; progress and messages go to stderr."""

import logging
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import pandas as pd
import pyarrow as pa
from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from rich.table import Table
from rich.text import Text

from valuation.cli.options import Format
from valuation.outputs import write_file, writer

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_NEVER_WRAP = 10_000  # columns: a number cut short to fit the screen would be a wrong number
_LOGGED_STEPS = 10


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    return _CONTROL_CHARACTERS.sub("\ufffd", text)


def show(
    frame: pd.DataFrame,
    output_format: Format,
    output: Path | None = None,
    *,
    total: bool = False,
    hidden: Sequence[str] = (),
) -> None:
    """Print or save `frame`. Only a table, which is for people, gets `total` and hides columns."""
    if output is None and output_format is Format.table:
        _print_table(frame.drop(columns=list(hidden)), total=total and len(frame) > 1)
        return
    pages = iter([pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()])
    if output is None:
        writer(output_format)(pages, sys.stdout.buffer)
    else:
        chosen = None if output_format is Format.table else output_format
        say(f"Wrote {write_file(pages, output, chosen):,} rows to {output}")


def _print_table(frame: pd.DataFrame, *, total: bool) -> None:
    table = Table(box=box.SIMPLE, show_edge=False, pad_edge=False, padding=0, show_footer=total)
    columns = []
    for place, (name, values) in enumerate(frame.items()):
        numeric = pd.api.types.is_numeric_dtype(values)
        cell = _number_format(values) if numeric else _text
        footer = cell(values.sum()) if numeric else "" if place else "total"
        gap = " " if place else ""
        header = Text(gap + _text(name))
        table.add_column(header, Text(gap + footer), justify="right" if numeric else "left")
        columns.append([Text(gap + cell(value)) for value in values])
    for row in zip(*columns, strict=True):
        table.add_row(*row)
    Console(width=_NEVER_WRAP).print(table)


def _number_format(values: pd.Series) -> Callable[[float], str]:
    """Whole money where a column is large, and more decimals as it gets small."""
    largest = values.abs().max() if len(values) else 0
    whole = pd.api.types.is_integer_dtype(values) or largest >= 10_000
    decimals = 0 if whole else 2 if largest >= 10 else 4
    return lambda value: "" if pd.isna(value) else f"{value:z,.{decimals}f}"


def _text(value: object) -> str:
    if pd.isna(value):
        return ""
    return f"{value:%Y-%m-%d %H:%M:%S}" if isinstance(value, datetime) else printable(str(value))


class _SayHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Yields `report(label, done, total)`: a bar on a terminal, and a few plain lines in a log.

    Meanwhile the run's own messages are shown too.
    """
    console = Console(stderr=True)
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.completed:,}/{task.total:,} partitions"),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
        console=console,
        refresh_per_second=4,
    )
    tasks: dict[str, TaskID] = {}
    logged: dict[str, int] = {}

    def draw(label: str, done: int, total: int) -> None:
        if label not in tasks:
            tasks[label] = bar.add_task(printable(label), total=total, completed=done)
            bar.start()
        bar.update(tasks[label], completed=done)

    def log(label: str, done: int, total: int) -> None:
        step = _LOGGED_STEPS * done // max(total, 1)
        if logged.get(label) != step:
            logged[label] = step
            say(f"{label}: {done:,}/{total:,} partitions")

    logger, handler = logging.getLogger("valuation"), _SayHandler()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield draw if console.is_terminal else log
    finally:
        logger.removeHandler(handler)
        if tasks:
            bar.stop()
