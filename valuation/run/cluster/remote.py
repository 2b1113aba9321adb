"""How work travels to a worker, and how its failure travels back."""

import hashlib
import pickle
import socket
import traceback
from dataclasses import dataclass
from functools import lru_cache
from importlib import metadata
from pathlib import Path
from typing import Any, Self

import cloudpickle

from valuation.errors import InputError, RunError, ValuationError

PACKAGE = "valuation"


@dataclass(frozen=True, repr=False)
class Parcel:
    """An object that Dask can neither look into nor log: it may hold the store's password."""

    contents: bytes

    @classmethod
    def of(cls, thing: object) -> Self:
        return cls(cloudpickle.dumps(thing))


@lru_cache(maxsize=1)
def package_version() -> str:
    return metadata.version(PACKAGE)


def _code_digest() -> str:
    """Of the package's source, whatever its folder and its line endings."""
    folder = Path(__file__).parents[2]
    files = sorted(folder.rglob("*.py"), key=Path.as_posix)
    sources = (
        file.read_bytes().replace(b"\r\n", b"\n") for file in files if file.stem.isidentifier()
    )
    return hashlib.sha256(b"".join(sources)).hexdigest()


# Two checkouts can have one version and give different numbers. Read now, as the code is loaded.
CODE_DIGEST = _code_digest()


def wrong_version(worker: str, found: object, wanted: str) -> RunError:
    has = f"valuation {found}" if isinstance(found, str) else "no valuation package"
    return RunError(
        f"the worker {worker} has {has}, but this client has {wanted}: "
        "install the same version on every worker and on the scheduler, and restart them"
    )


def attempt(item: Parcel, function: Parcel, version: str, code: str) -> Any:
    """`function(item)`. A failure is returned, not raised, so that the client alone reports it."""
    host = socket.gethostname()
    if package_version() != version:
        return wrong_version(f"on {host}", package_version(), version)
    if code != CODE_DIGEST:
        return RunError(
            f"a worker on {host} runs the code in {Path(__file__).parents[2]}, which is not this "
            f"client's, though both are version {version}: install the same code everywhere, and "
            "restart whatever was running when it changed"
        )
    try:
        return _unpacked(function)(pickle.loads(item.contents))
    except (InputError, RunError) as error:
        return type(error)(str(error))
    except MemoryError:
        return RunError(
            f"a worker on {host} ran out of memory: "
            "give it more, or start a new run with a lower partition_size"
        )
    except Exception:
        return ValuationError(f"a task failed on {host}:\n{traceback.format_exc()}")


@lru_cache(maxsize=2)
def _unpacked(function: Parcel) -> Any:
    """Every task of a stage meets the same objects, and so shares whatever they cache."""
    return pickle.loads(function.contents)
