"""Connections and transactions, with the database's failures turned into advice."""

import os
import sqlite3
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any, Self, TypeVar
from urllib.parse import quote

import sqlalchemy as sa

from valuation.errors import InputError, RunError, ValuationError
from valuation.store import versions
from valuation.store.location import Location
from valuation.store.schema import REVISION
from valuation.urls import hide_secrets

Result = TypeVar("Result")

_CONNECT_SECONDS = 10
_SQLITE_BUSY_SECONDS = 2  # short, because the wait is in C and cannot hear Ctrl-C
_LOCK_SECONDS = 300.0  # deleting a large run can hold SQLite's one write lock for a while
_RETRY_SECONDS = 0.25
_ALEMBIC_IN_USE = threading.Lock()  # it keeps its connection in a global


class _LockedError(RunError):
    pass


class _UnreachableError(RunError):
    pass


class _ForbiddenError(RunError):
    pass


class Store:
    """A database of runs. `patience` is how many seconds to wait for a server that has gone."""

    def __init__(self, location: Location, *, patience: float = 0.0) -> None:
        self.location = location
        self.patience = patience
        self.lock_patience = _LOCK_SECONDS
        self.is_current = True  # False for an older schema, which can only be read
        self._engine = _engine(location)

    @classmethod
    def open(cls, location: Location, *, create: bool = False, upgrade: bool = True) -> Self:
        """The store at the current schema. One from a newer release is refused untouched.

        One from an older release is read as it is, by a user who may not change it.
        """
        if create and location.file:
            _touch(location.file)
        elif location.file and not location.file.is_file():
            raise InputError(f"there is no store at {location}: run a valuation, or give --store")
        store = cls(location)
        revision = store.read(versions.stored_revision)
        if revision is None and not create:
            raise InputError(f"{location} holds no runs: run a valuation, or give --store")
        store._refuse_unknown(revision)
        store.is_current = revision == REVISION
        try:
            if upgrade and not store.is_current:
                store._migrate()
        except _ForbiddenError as error:
            if create:
                older = "It is from an earlier release: its owner must open it once with this one"
                raise (RunError(f"{error}. {older}") if revision else error) from None
        return store

    def require_usable(self) -> None:
        """Raise what opening the store for a run would raise, but create nothing."""
        if not self.location.file or self.location.file.exists():
            self._refuse_unknown(self.read(versions.stored_revision))

    def read(self, work: Callable[[sa.Connection], Result]) -> Result:
        return self._transact(work, "BEGIN")

    def write(self, work: Callable[[sa.Connection], Result]) -> Result:
        """Do `work` in one transaction. It may be tried again, even after it has committed."""
        return self._transact(work, "BEGIN IMMEDIATE")

    def _transact(self, work: Callable[[sa.Connection], Result], sqlite_begin: str) -> Result:
        first_failure = None
        while True:
            try:
                with self._explained(), self._engine.begin() as connection:
                    if self.location.file:
                        connection.exec_driver_sql(sqlite_begin)
                    return work(connection)
            except (_LockedError, _UnreachableError) as error:
                first_failure = first_failure or time.monotonic()
                limit = self.lock_patience if isinstance(error, _LockedError) else self.patience
                if time.monotonic() - first_failure >= limit:
                    raise RunError(str(error)) from None
                time.sleep(_RETRY_SECONDS)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        driver = sqlite3 if self.location.file else sys.modules["psycopg"]
        try:
            yield
        except sa.exc.DBAPIError as error:
            raise _explain(error.orig or error, self.location) from None
        except driver.Error as error:
            raise _explain(error, self.location) from None

    def _refuse_unknown(self, revision: str | None) -> None:
        if revision not in (None, REVISION) and revision not in versions.known_revisions():
            raise InputError(
                f"{self.location} has schema {revision}, from a newer release (this one knows up "
                f"to {REVISION}). It was left untouched: upgrade valuation, or use another store"
            )

    def _migrate(self) -> None:
        with _ALEMBIC_IN_USE:
            self.write(versions.migrate)
        self.is_current = True


def _touch(file: Path) -> None:
    if file.is_file():
        return
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.open("ab").close()
    except OSError as error:
        raise RunError(
            f"cannot create the store {file}: {error.strerror}. Choose another with --store"
        ) from None


def _engine(location: Location) -> sa.Engine:
    """With no pool: transactions are few and long, and a restarted server leaves nothing stale."""
    if file := location.file:
        return sa.create_engine("sqlite://", poolclass=sa.NullPool, creator=lambda: _connect(file))
    # Keepalives notice within a minute a server that vanished without closing the connection.
    defaults = {
        "connect_timeout": _CONNECT_SECONDS,
        "keepalives_idle": 20,
        "keepalives_interval": 4,
    }
    options: dict[str, Any] = {k: v for k, v in defaults.items() if k not in location.url.query}
    # A prepared statement outlives its transaction, and behind a pooler meets the next client's.
    options["prepare_threshold"] = None
    try:
        return sa.create_engine(location.url, poolclass=sa.NullPool, connect_args=options)
    except ImportError:
        raise InputError(
            "a PostgreSQL store needs its driver: pip install 'psycopg[binary]'"
        ) from None


def _connect(file: Path) -> sqlite3.Connection:
    """Never creates the file, and never uses WAL, which races before SQLite 3.51.3."""
    connection = sqlite3.connect(
        f"{_file_uri(file)}?mode=rw", uri=True, timeout=_SQLITE_BUSY_SECONDS, isolation_level=None
    )
    connection.execute("PRAGMA page_size = 16384")  # for a new store only; inserts are faster
    connection.execute("PRAGMA cache_size = -32000")  # KB: readers go on until a partition commits
    return connection


def _file_uri(file: PurePath) -> str:
    """SQLite takes no host in a URI: the server of a Windows share is part of the path."""
    path = file.as_posix()
    return f"file://{'' if path.startswith('/') else '/'}{quote(os.fsencode(path), safe='/:')}"


def _explain(error: BaseException, location: Location) -> ValuationError:
    cause = hide_secrets(str(error).strip().partition("\n")[0])
    code = getattr(error, "sqlite_errorname", None) or getattr(error, "sqlstate", None) or ""
    if code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED", "40001", "40P01")):
        return _LockedError(f"the store {location} is locked: close the program that holds it")
    if code.startswith(("SQLITE_FULL", "SQLITE_IOERR", "53100")):
        return RunError(
            f"the disk that holds the store {location} is full or failing ({cause}): "
            "free some space, or use another store"
        )
    if code.startswith(("SQLITE_NOTADB", "SQLITE_CORRUPT")):
        return InputError(f"{location} is not a store, or is damaged ({cause}): use another file")
    if code.startswith("SQLITE_CANTOPEN"):
        return RunError(
            f"cannot open the store {location}: a SQLite file and its folder must be writable by "
            "every worker; with workers on other machines, use PostgreSQL"
        )
    if code.startswith(("SQLITE_READONLY", "42501", "25006")):
        return _ForbiddenError(
            f"the store {location} refused access ({cause}): check its permissions"
        )
    lost = type(error).__name__ in ("OperationalError", "ConnectionTimeout") and not code
    if lost or code.startswith(("08", "57P", "53300")):
        return _UnreachableError(
            f"cannot reach the store {location} ({cause}): check that the server is running, "
            "and the host, port, database, user and password in the URL"
        )
    return RunError(f"the store {location} failed: {cause}")
