"""What a new user waits for."""

import statistics

from benchmarks.markdown import columns, duration, heading, row
from benchmarks.session import Session
from benchmarks.timing import time_python

_HELP_TRIES = 5


def startup(session: Session) -> None:
    heading("Start-up", "Each from the start of the process to its exit. The demo is the default.")
    columns("Command", "Time")
    folder = session.folder / "startup"
    folder.mkdir()
    environment = session.environment | {"NUMBA_CACHE_DIR": str(folder / "kernels")}

    def seconds(argument: str) -> float:
        return time_python(["-m", "valuation", argument], folder, environment).seconds

    usual = statistics.median(seconds("--help") for _ in range(_HELP_TRIES))
    row(f"`valuation --help`, median of {_HELP_TRIES}", duration(usual))
    row("`valuation demo`, compiling its kernels", duration(seconds("demo")))
    row("`valuation demo` again", duration(seconds("demo")))
