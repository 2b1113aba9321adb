"""Where the store is: its URL, made absolute and safe to show."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import sqlalchemy as sa

from valuation.errors import InputError
from valuation.urls import hide_secrets, meant_as_url

DEFAULT_FILE = "results.db"
_EXAMPLES = "use sqlite:///results.db or postgresql://user@host/database"
_AT_IN_PASSWORD = re.compile(r"://[^:/]*:[^@]*@.*@")


@dataclass(frozen=True, repr=False)
class Location:
    """Unlike an engine this can be pickled, and it never prints its password."""

    url: sa.URL

    @classmethod
    def choose(
        cls, given: str | os.PathLike[str] | None, fallback: str | None = None
    ) -> "Location":
        """What is given, then VALUATION_STORE, then the run file's `fallback`, then results.db."""
        text = str(given or os.environ.get("VALUATION_STORE") or fallback or DEFAULT_FILE)
        is_path = not meant_as_url(text)
        if _AT_IN_PASSWORD.search(text):
            raise InputError("the store's password holds an @: write it as %40")
        try:
            url = sa.URL.create("sqlite", database=text) if is_path else sa.make_url(text)
        except (sa.exc.ArgumentError, ValueError):
            raise InputError(f"the store is not a valid URL: {_EXAMPLES}") from None
        if url.get_backend_name() in ("postgres", "postgresql"):
            if "@" in f"{url.host}{url.database}":  # as when a slash too many precedes the user
                raise InputError(f"the store is not a valid URL: {_EXAMPLES}")
            return cls(url.set(drivername="postgresql+psycopg"))
        if url.get_backend_name() != "sqlite":
            raise InputError(f"a store cannot be {url.get_backend_name()}: {_EXAMPLES}")
        if url.host or url.username:
            raise InputError(f"a SQLite store has no user or host: {_EXAMPLES}")
        if not url.database or url.database == ":memory:":
            raise InputError(f"workers cannot write to a store in memory: {_EXAMPLES}")
        file = Path(url.database).expanduser().resolve()
        if os.path.isdir(file):  # noqa: PTH112, as Path.is_dir can raise
            raise InputError(f"the store {file} is a folder: name a file, as {file / DEFAULT_FILE}")
        return cls(sa.URL.create("sqlite", database=str(file)))

    @property
    def file(self) -> Path | None:
        """The SQLite file; None for PostgreSQL."""
        return Path(str(self.url.database)) if self.url.drivername == "sqlite" else None

    def __repr__(self) -> str:
        if self.file:
            return f"sqlite:///{self.file}"
        return hide_secrets(self.url.render_as_string(hide_password=True))
