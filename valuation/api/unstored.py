"""What to say of figures that come from a run file, and not from the store."""

import logging
import os
from collections.abc import Iterable
from datetime import date

from valuation.inputs import RunFileLike, locations
from valuation.outputs import Caption


def run_file_caption(run_file: RunFileLike | None, valuation_date: date | str) -> Caption:
    name = locations.shown(os.fspath(run_file)) if isinstance(run_file, str | os.PathLike) else None
    return Caption(run_file=name, valuation_date=str(valuation_date))


def log_notes(notes: Iterable[str]) -> None:
    """On how the inputs were read."""
    for note in dict.fromkeys(notes):
        logging.getLogger("valuation").warning("Note: %s", note)
