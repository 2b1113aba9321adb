"""Results go to stdout; progress and messages go to stderr."""

import re
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pyarrow as pa
from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from valuation.cli.options import Format, for_people
from valuation.cli.tables import lay_out, printable, record_lines, wrapped
from valuation.outputs import Caption, arrow_pages, write_file, writer
from valuation.outputs.columns import Total

_LOGGED_STEPS = 10
_ENDS_IN_COMMAND = re.compile(r"(.*(?::|with)) (valuation [a-z]+ .*)")


def screen_width() -> int:
    """Of the terminal, or COLUMNS; 80 for a file or a pipe."""
    return shutil.get_terminal_size().columns


def say(message: str) -> None:
    """A terminal would break a long line anywhere, even within a number; a log keeps it whole."""
    lines = printable(message).split("\n")
    if sys.stderr.isatty():
        lines = [part for line in lines for part in _fitted(line, screen_width())]
    print(*lines, sep="\n", file=sys.stderr, flush=True)


def _fitted(line: str, width: int) -> list[str]:
    """A command stays on one line, to be pasted."""
    if len(line) > width and (parts := _ENDS_IN_COMMAND.fullmatch(line)):
        return [*wrapped(parts[1], width, "  "), f"  {parts[2]}"]
    return wrapped(line, width, "  ")


def show(
    frame: pd.DataFrame,
    output_format: Format,
    output: Path | None = None,
    *,
    total: Total = False,
    hidden: Sequence[str] = (),
    labels: int | None = None,
    caption: Caption | None = None,
) -> None:
    """Print or save `frame` under its caption, by default the one in its `attrs`, and its notes.

    Only a table and a workbook get `total`. Only a table hides columns; where it is too wide, its
    first `labels` columns, by default those before the first figure, head each part.
    """
    caption = caption or Caption.of(frame)
    if not for_people(output_format, output):
        chosen = None if output_format is Format.table else output_format
        save(arrow_pages(frame), chosen, output, total=total, caption=caption)
        return
    print_caption(caption)
    print_table(frame.drop(columns=list(hidden)), total=total, labels=labels)
    say_notes(caption.notes if caption else ())


def print_caption(caption: Caption | None) -> None:
    if caption:
        print_text(str(caption))
        print()


def print_record(frame: pd.DataFrame) -> None:
    """One row, with a line for each cell."""
    print(*record_lines(frame, screen_width()), sep="\n", flush=True)


def print_text(text: str) -> None:
    print(*wrapped(printable(text), screen_width()), sep="\n", flush=True)


def print_table(frame: pd.DataFrame, *, total: Total = False, labels: int | None = None) -> None:
    """A further table under the same caption."""
    print(*lay_out(frame, screen_width(), total, labels), sep="\n", flush=True)


def save(
    pages: Iterator[pa.Table],
    file_format: str | None,
    output: Path | None,
    *,
    total: Total = False,
    caption: Caption | None = None,
) -> None:
    """Stream a table to `output`, or else to stdout. Its caption goes to stderr."""
    if output is None:
        writer(file_format or "csv")(pages, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    else:
        rows = write_file(pages, output, file_format, caption=caption, total=total)
        say(f"Wrote {rows:,} rows to {output}")
    if caption:
        say(str(caption))
        say_notes(caption.notes)


def say_notes(notes: Iterable[str]) -> None:
    for note in notes:
        say(f"Note: {note}")


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Yields `report(label, done, total)`: a bar on a terminal, and a few plain lines in a log."""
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

    try:
        yield draw if console.is_terminal else log
    finally:
        if tasks:
            bar.stop()
