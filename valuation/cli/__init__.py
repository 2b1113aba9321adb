"""The command line. A module holds a group of commands, which import what is heavy when called."""

import errno
import gc
import io
import logging
import os
import signal
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from valuation.cli import (
    calibrating,
    closing,
    explaining,
    projecting,
    quoting,
    reading,
    reporting,
    valuing,
)
from valuation.cli.options import BAD_INPUT, FAILED
from valuation.errors import InputError, RunError, ValuationError
from valuation.urls import hide_secrets, hide_typed_secrets

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # at Python's default, a fifth of start-up is collecting


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from valuation.cli.output import say

        say(record.getMessage())


class _Commands(TyperGroup):
    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        """The list of commands wraps a `short_help`, where it would cut a `help` off."""
        if command := super().get_command(ctx, cmd_name):
            command.short_help = (command.help or "").partition("\n\n")[0]
        return command

    def invoke(self, ctx: Any) -> Any:
        """Shows what is logged. A usage error quotes the arguments, of which one may be a URL."""
        logger, handler = logging.getLogger("valuation"), _Messages()
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        try:
            return super().invoke(ctx)
        except Exception as error:  # its class is in click or in typer, by typer's version
            if isinstance(message := vars(error).get("message"), str):
                vars(error)["message"] = hide_typed_secrets(message)
            raise
        finally:
            logger.removeHandler(handler)


app = typer.Typer(
    cls=_Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, a password among them
    rich_markup_mode=None,
    epilog="Exit status: 0 every policy valued, 1 the run failed, 2 bad usage or input, "
    "3 finished with rejected policies.",
)
for group in (valuing, quoting, reading, closing, reporting, explaining, projecting, calibrating):
    app.add_typer(group.commands)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("valuation"))
        raise typer.Exit


@app.callback()
def _valuation(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Values and Greeks of variable-annuity guarantees. Start with: valuation demo"""


def _run() -> None:
    try:
        try:
            app(prog_name="valuation")
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EPIPE):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes on leaving
        if error.errno == errno.EPIPE:  # the reader has seen enough
            sys.exit(FAILED)
        raise RunError(f"cannot write the output: {error.strerror}") from None


def _write_any_text() -> None:
    """Files and pipes get UTF-8, where Windows would choose a code page that lacks most letters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def main() -> None:
    _write_any_text()
    # A job scheduler's SIGTERM stops a run as tidily as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle threads spin, and slow the imports
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        _run()
    except ValuationError as error:
        from valuation.cli.output import say

        say(f"Error: {hide_secrets(str(error))}")
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
    finally:
        gc.freeze()  # or leaving takes a last, long look at every module
