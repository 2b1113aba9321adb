"""The command line, with a quick pricer and a gate at which one partition waits mid-write.

While a run's folder has a file `hold`, partition HELD waits with its rows inserted and its
transaction open. Each partition that gets as far as writing is logged in `written`.
"""

import os
import signal
import sys
import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from unittest import mock

from tests.risk.books import Put
from tests.run.processes import PATIENCE, wait_for
from valuation import cli
from valuation.inputs import load_run_file
from valuation.run.tasks import ValueTask
from valuation.store import partitions

HELD = 5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GatedTask(ValueTask):
    folder: Path

    def __call__(self, partition):
        prepare = partitions._inserts

        def gate(_):
            with (self.folder / "written").open("a") as log:
                print(partition.index, file=log)
            if partition.index == HELD and (self.folder / "hold").exists():
                (self.folder / f"held-{os.getpid()}").touch()
                while (self.folder / "hold").exists():
                    time.sleep(0.02)

        with mock.patch.object(partitions, "_inserts", lambda *given: [*prepare(*given), gate]):
            super().__call__(partition)


def load_with_put(*arguments, **keywords):
    setup = load_run_file(*arguments, **keywords)
    products = {name: replace(each, model=Put()) for name, each in setup.products.items()}
    return replace(setup, products=products)


def _command(folder, arguments):
    for number, name in ((1, "stdout"), (2, "stderr")):
        os.dup2(os.open(folder / name, os.O_WRONLY | os.O_CREAT), number)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.argv = ["valuation", *map(str, arguments)]
    with (
        mock.patch("valuation.api.valuing.load_run_file", load_with_put),
        mock.patch("valuation.run.job.ValueTask", partial(GatedTask, folder=folder)),
    ):
        cli.main()


class GatedRun:
    """`valuation run` in a process of its own."""

    def __init__(self, processes, folder, arguments, *, hold=False):
        self.folder = folder
        folder.mkdir()
        if hold:
            (folder / "hold").touch()
        self.process = processes.start(_command, folder, ["run", *arguments])

    def held_worker(self):
        """Waits for the gate to be reached, and gives that worker's process id."""
        wait_for(lambda: list(self.folder.glob("held-*")) or not self.process.is_alive())
        assert self.process.is_alive(), self.stderr
        return int(next(self.folder.glob("held-*")).name.removeprefix("held-"))

    def release(self):
        (self.folder / "hold").unlink()

    def exit_status(self):
        self.process.join(PATIENCE)
        assert "Traceback" not in self.stderr
        assert "hunter2" not in self.stderr
        return self.process.exitcode

    @property
    def stderr(self):
        return (self.folder / "stderr").read_text()

    @property
    def written(self):
        log = self.folder / "written"
        return sorted(map(int, log.read_text().split())) if log.exists() else []
