"""Tables that outlive a batch, so that a process builds them once a run."""

import threading
from collections.abc import Hashable
from typing import Generic, Protocol, TypeVar
from weakref import WeakSet

from cachetools import LRUCache


class Weighed(Protocol):
    @property
    def nbytes(self) -> int: ...


Value = TypeVar("Value", bound=Weighed)


class Cache(Generic[Value]):
    """Keeps the values that were used last, up to a size in all.

    A key must determine its value, and nobody may change a value. Two threads that miss the same
    key then both build it, and neither waits.
    """

    def __init__(self, megabytes: float) -> None:
        self._values: LRUCache[Hashable, Value] = LRUCache(
            megabytes * 1e6, getsizeof=lambda value: value.nbytes
        )
        self._lock = threading.Lock()
        _ALL.add(self)

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            return self._values.get(key)

    def keep(self, key: Hashable, value: Value) -> Value:
        """Returns `value`, which is not kept if it is larger than the whole cache."""
        if value.nbytes <= self._values.maxsize:
            with self._lock:
                self._values[key] = value
        return value

    def clear(self) -> None:
        with self._lock:
            self._values.clear()


_ALL: WeakSet[Cache] = WeakSet()


def clear_caches() -> None:
    """Before work that needs their memory, and none of their tables."""
    for cache in list(_ALL):
        cache.clear()
