"""Work whose wall time is not being measured, on every core that the runs had."""

import multiprocessing
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import Any, TypeVar

from benchmarks.session import WORKERS

Result = TypeVar("Result")


@cache
def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn"))


def in_parallel(function: Callable[..., Result], *arguments: Iterable[Any]) -> list[Result]:
    """Like `map`."""
    return list(_pool().map(function, *arguments))
