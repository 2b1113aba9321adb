"""Where the store is: its URL, made absolute and safe to show."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import sqlalchemy as sa

from valuation.errors import InputError

DEFAULT_FILE = "results.db"
_EXAMPLES = "use sqlite:///results.db or postgresql://user@host/database"
_MEANT_AS_URL = re.compile(r"://|^(postgres|sqlite)[\w+]*:|\b(host|dbname|password)=")
_USER_AND_PASSWORD = re.compile(r"(://[^\s:/@\"]*:)[^\s\"]*@")
_SECRET_OPTION = re.compile(
    r"([?&][\w-]*(?:password|secret|token|signature|sig|credential)=)[^&\s\"]*", re.IGNORECASE
)


def hide_secrets(text: str) -> str:
    """The text with the passwords and tokens in its URLs starred out."""
    return _SECRET_OPTION.sub(r"\1***", _USER_AND_PASSWORD.sub(r"\1***@", text))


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
        is_path = not _MEANT_AS_URL.search(text)
        try:
            url = sa.URL.create("sqlite", database=text) if is_path else sa.make_url(text)
        except (sa.exc.ArgumentError, ValueError):
            raise InputError(f"the store is not a valid URL: {_EXAMPLES}") from None
        if url.get_backend_name() in ("postgres", "postgresql"):
            if "@" in (url.host or ""):
                raise InputError("the store's password holds an @: write it as %40")
            return cls(url.set(drivername="postgresql+psycopg"))
        if url.get_backend_name() != "sqlite":
            raise InputError(f"a store cannot be {url.get_backend_name()}: {_EXAMPLES}")
        if not url.database or url.database == ":memory:":
            raise InputError(f"workers cannot write to a store in memory: {_EXAMPLES}")
        return cls(sa.URL.create("sqlite", database=str(Path(url.database).expanduser().resolve())))

    @property
    def file(self) -> Path | None:
        """The SQLite file; None for PostgreSQL."""
        return Path(str(self.url.database)) if self.url.drivername == "sqlite" else None

    def __repr__(self) -> str:
        if self.file:
            return f"sqlite:///{self.file}"
        return hide_secrets(self.url.render_as_string(hide_password=True))
