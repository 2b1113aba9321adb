"""Real-world paths: checked whole once, then read a range of scenarios at a time."""

from valuation.errors import InputError
from valuation.inputs.locations import list_files
from valuation.inputs.names import simplified
from valuation.inputs.scenarios.base import SHORT_RATE, ScenarioSet
from valuation.inputs.scenarios.by_asset import open_by_asset
from valuation.inputs.scenarios.long import has_long_header, open_long
from valuation.inputs.setup import Setup

__all__ = ["ScenarioSet", "open_scenarios"]


def open_scenarios(setup: Setup) -> ScenarioSet:
    """Checks every cell of the run file's `scenarios`, in bounded memory. Raises InputError."""
    found = _open(setup)
    found.refuse_levels()
    return found


def _open(setup: Setup) -> ScenarioSet:
    indices = setup.market.indices
    if setup.scenarios is None:
        raise InputError("the run file names no `scenarios`")
    if isinstance(setup.scenarios, dict):
        return open_by_asset(setup.scenarios, indices, setup.format)
    files = list_files(setup.scenarios)
    if has_long_header(*next(iter(files.items())), setup.format):
        return open_long(files, indices, setup.format)
    by_stem = {simplified(name.split("/")[-1].split(".")[0]): file for name, file in files.items()}
    named = {name: by_stem.get(simplified(name)) for name in (*indices, SHORT_RATE)}
    if len(files) == 1 and not any(named.values()):
        return open_long(files, indices, setup.format)  # which names the columns it lacks
    return open_by_asset({key: file for key, file in named.items() if file}, indices, setup.format)
