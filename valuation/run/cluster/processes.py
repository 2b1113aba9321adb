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
from importlib.machinery import PathFinder
from pathlib import Path

_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_ROOT = Path(__file__).parents[3]  # holds this copy of the package


def start_fork_server() -> bool:
    """Returns at once, and says whether there is a server. Without one, workers are spawned."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return False
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["valuation.run.cluster.preload"])
    try:
        with worker_environment(), _deaf_to_ctrl_c():
            forkserver.ensure_running()
    except OSError:  # its socket is under TMPDIR, and a socket's path has about 100 bytes
        return False
    return True


@contextmanager
def worker_environment() -> Iterator[None]:
    """New Pythons import what this one does, and have one thread of linear algebra each.

    Left alone, they would look in the current folder first.
    """
    before = dict(os.environ)
    changes = {name: before.get(name, "1") for name in _ONE_THREAD}
    changes |= {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(_import_path())}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in changes:
            os.environ.pop(name, None)
        os.environ.update({name: before[name] for name in changes if name in before})


def _import_path() -> list[str]:
    """A relative entry, like a notebook's, may mean another folder than it did at the import."""
    path = [str(entry) for entry in sys.path if Path(entry).is_absolute()]
    found = PathFinder.find_spec("valuation", path)
    if found and not (found.origin and Path(found.origin).parents[1] == _ROOT):
        return [str(_ROOT), *path]
    return [*path, str(_ROOT)]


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
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Workers inherit this. The client stops them itself."""
    in_main = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGINT) if in_main else None
    if handler is not None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        if handler is not None:
            signal.signal(signal.SIGINT, handler)
