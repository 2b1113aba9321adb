"""A folder through which a run's local workers pass each other the tables that they build."""

import hashlib
import os
import pickle
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

Value = TypeVar("Value")

_VARIABLE = "_VALUATION_EXCHANGE"


@contextmanager
def exchange() -> Iterator[dict[str, str]]:
    """The environment of processes that share a new folder, which only this user can read."""
    with ExitStack() as stack:
        environment = {}
        with suppress(OSError):  # then each builds its own
            folder = tempfile.TemporaryDirectory(prefix="valuation-", ignore_cleanup_errors=True)
            environment[_VARIABLE] = stack.enter_context(folder)
        yield environment


def built_once(name: str, build: Callable[[], Value]) -> Value:
    """`name` must determine the value. Nobody waits, so two that ask together both build it."""
    if not (folder := os.environ.get(_VARIABLE)):
        return build()
    path = Path(folder, hashlib.sha256(name.encode()).hexdigest())
    with suppress(OSError):
        return pickle.loads(path.read_bytes())
    value, partial = build(), Path(folder, uuid.uuid4().hex)
    try:
        partial.write_bytes(pickle.dumps(value))
        partial.replace(path)
    except OSError:  # the store may need what room there is
        with suppress(OSError):
            partial.unlink()
    return value
