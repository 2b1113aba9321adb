"""Start the server from which local workers are forked. This module imports nothing heavy.

The server imports the pricers once, while the client is busy with its own imports and plans.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

START_METHOD = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"

_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def start_fork_server() -> None:
    """Returns at once, and does nothing where the server is running or cannot exist."""
    if START_METHOD != "forkserver":
        return
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["valuation.run.cluster.preload"])
    with _inherited_by_workers():
        forkserver.ensure_running()


@contextmanager
def missing_script_hidden() -> Iterator[None]:
    """A new process runs the main script again, and Python fed on stdin calls that `<stdin>`."""
    main = vars(sys.modules["__main__"])
    script = main.get("__file__")
    if script is None or Path(script).is_file():
        yield
        return
    del main["__file__"]
    try:
        yield
    finally:
        main["__file__"] = script


@contextmanager
def _inherited_by_workers() -> Iterator[None]:
    """One thread of linear algebra each; and deaf to Ctrl-C, as the client stops them itself."""
    unset = [name for name in _ONE_THREAD if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    in_main = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGINT) if in_main else None
    if handler is not None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        if handler is not None:
            signal.signal(signal.SIGINT, handler)
        for name in unset:
            del os.environ[name]
