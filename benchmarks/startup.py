"""What a new user waits for."""

import statistics

from benchmarks.markdown import columns, duration, heading, row, verdict
from benchmarks.session import Session
from benchmarks.timing import time_python

_MOST_HELP_SECONDS, _MOST_DEMO_SECONDS = 0.5, 15.0
_HELP_TRIES = 5


def startup(session: Session) -> None:
    heading("Start-up", "Each from the start of the process to its exit. The demo is the default.")
    columns("Command", "Time", "Target", "Result")
    folder = session.folder / "startup"
    folder.mkdir()
    environment = session.environment | {"NUMBA_CACHE_DIR": str(folder / "kernels")}

    def seconds(argument: str) -> float:
        return time_python(["-m", "valuation", argument], folder, environment).seconds

    def show(name: str, taken: float, target: float) -> None:
        row(name, duration(taken), f"{target:g} s", verdict(taken <= target))

    usual = statistics.median(seconds("--help") for _ in range(_HELP_TRIES))
    show(f"`valuation --help`, median of {_HELP_TRIES}", usual, _MOST_HELP_SECONDS)
    show("`valuation demo`, compiling its kernels", seconds("demo"), _MOST_DEMO_SECONDS)
    show("`valuation demo` again", seconds("demo"), _MOST_DEMO_SECONDS)
