"""Which store a command means."""

import logging
import os
import shlex
from pathlib import Path

from valuation.errors import InputError
from valuation.inputs.runfile.load import named_store
from valuation.store.database import Store
from valuation.store.location import DEFAULT_FILE, Location
from valuation.urls import meant_as_url

# A URL, a SQLite file, or a run file, for the store that running it would write to.
StoreUrl = str | os.PathLike[str] | Location | None


def locate(store: StoreUrl, fallback: str | None = None) -> Location:
    if isinstance(store, Location):
        return store
    if store and str(store).lower().endswith(".toml") and not meant_as_url(str(store)):
        return Location.choose(None, named_store(store))
    return Location.choose(store, fallback)


def open_store(store: StoreUrl, *, to_delete: bool = False) -> Store:
    """Given none, and with no results.db, a reader takes the one that the run files here name.

    That must be a SQLite file: no server is contacted, and nothing is deleted, on a guess.
    """
    location = locate(store)
    if store or os.environ.get("VALUATION_STORE"):
        return Store.open(location)
    others = {place: file for place, file in _named_nearby().items() if place != location}
    choices = " or ".join(f"--store {shlex.quote(str(file))}" for file in others.values())
    if others and Path(DEFAULT_FILE).exists():
        _note(f"this is {DEFAULT_FILE}; for the store that a run file names, give {choices}")
    elif len(others) == 1 and (location := next(iter(others))).file and not to_delete:
        _note(f"this is the store that {others[location]} names, {location.file.name}")
    elif others:
        raise InputError(f"there is no {DEFAULT_FILE}; for a run file's store, give {choices}")
    return Store.open(location)


def _named_nearby() -> dict[Location, Path]:
    """The stores, but for files never written, of run files in this folder or one below."""
    found: dict[Location, Path] = {}
    for file in [*sorted(Path().glob("*.toml")), *sorted(Path().glob("*/run.toml"))]:
        try:
            location = locate(file) if file.is_file() else None
            if location and (location.file is None or location.file.is_file()):
                found.setdefault(location, file)
        except (InputError, OSError):
            continue  # not a run file, or not ours to read
    return found


def _note(text: str) -> None:
    logging.getLogger("valuation").warning("Note: %s", text)
