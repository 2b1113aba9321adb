"""Time a fresh process, or a call in this one."""

import gc
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import psutil

Result = TypeVar("Result")

_SAMPLE_SECONDS = 0.05
_SAMPLES_A_SEARCH = 10  # looking for new processes costs far more than reading their memory


@dataclass(frozen=True)
class Process:
    """Memory is the greatest resident size seen, in bytes."""

    seconds: float
    memory: int
    child_memory: list[int]  # of every descendant, the largest first


def time_python(
    arguments: Sequence[object], folder: Path, environment: Mapping[str, str]
) -> Process:
    """From the start of a new interpreter to its exit. Any status but 0 is an error."""
    peaks: dict[int, int] = {}
    ended = threading.Event()
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        watcher = threading.Thread(target=_watch, args=(process.pid, peaks, ended), daemon=True)
        watcher.start()
        _, errors = process.communicate()
    seconds = time.perf_counter() - started
    ended.set()
    watcher.join()
    if process.returncode:
        raise RuntimeError(f"the command ended with status {process.returncode}:\n{errors[-2000:]}")
    return Process(seconds, peaks.pop(process.pid, 0), sorted(peaks.values(), reverse=True))


def _watch(pid: int, peaks: dict[int, int], ended: threading.Event) -> None:
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        while True:
            family = [parent, *parent.children(recursive=True)]
            for _ in range(_SAMPLES_A_SEARCH):
                for each in family:
                    with suppress(psutil.Error):
                        peaks[each.pid] = max(peaks.get(each.pid, 0), each.memory_info().rss)
                if ended.wait(_SAMPLE_SECONDS):
                    return


def cpu_time(function: Callable[..., Result], *arguments: object) -> tuple[float, Result]:
    """Seconds of this process's CPU, and the result."""
    gc.disable()  # as timeit does: one collection can outlast a short call
    try:
        started = time.process_time()
        result = function(*arguments)
        return time.process_time() - started, result
    finally:
        gc.enable()
