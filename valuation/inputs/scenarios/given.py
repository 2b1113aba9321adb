"""Scenario files that are named in place of the run file's own."""

import os
from collections.abc import Mapping
from dataclasses import replace

from valuation.errors import InputError
from valuation.inputs.locations import list_files, resolve, shown
from valuation.inputs.names import listed, simplified
from valuation.inputs.scenarios import ScenarioSet, open_scenarios
from valuation.inputs.scenarios.base import SHORT_RATE
from valuation.inputs.scenarios.long import has_long_header
from valuation.inputs.setup import Setup

File = str | os.PathLike[str]
ScenariosLike = File | Mapping[str, File]  # a file or folder, or a file for each index

# What the Academy's generator, Gan and Valdez, and run files call the same five asset classes.
_CLASSES = (
    {"us", "usequity", "large", "largecap", "largecapequity", "uslargecap"},
    {"small", "smallcap", "smallcapequity", "ussmallcap"},
    {"intl", "intlequity", "international", "internationalequity"},
    {"fixed", "fixedincome", "bond", "bonds"},
    {"money", "moneymarket", "cash"},
)


def open_given(setup: Setup, given: ScenariosLike) -> tuple[ScenarioSet, list[str]]:
    """The checked paths, and notes on how they were read. Paths start at the working directory."""
    notes: list[str] = []
    named: str | dict[str, str]
    if isinstance(given, Mapping):
        named = {index: resolve(".", os.fspath(file)) for index, file in given.items()}
    else:
        named = resolve(".", os.fspath(given))
        files = list_files(named)
        if len(files) > 1 and not has_long_header(*next(iter(files.items())), setup.format):
            named = _by_index(shown(named), files, setup.market.indices, notes)
    return open_scenarios(replace(setup, scenarios=named)), notes


def _by_index(
    folder: str, files: dict[str, str], indices: tuple[str, ...], notes: list[str]
) -> dict[str, str]:
    """Each index's file has its name, or is the one file of its asset class."""
    stems = {name: simplified(name.split("/")[-1].split(".")[0]) for name in files}
    keys = {index: simplified(index) for index in (*indices, SHORT_RATE)}
    found = {}
    for index, key in keys.items():
        alike = next((names for names in _CLASSES if key in names), set())
        alike = alike if len(alike & set(keys.values())) == 1 else set()
        fits = [name for name, stem in stems.items() if stem == key]
        if len(fits := fits or [name for name, stem in stems.items() if stem in alike]) == 1:
            found[index] = fits[0]
    spare = [name for name in files if name not in found.values()]
    if missing := [index for index in indices if index not in found]:
        raise InputError(
            f"{folder}: no one file has the name of the index {listed(missing)}. Name every "
            f"index's file, as in --scenarios {missing[0]}=FILE; those left over are "
            f"{listed(spare)}"
        )
    if renamed := [f"{name} for {key}" for key, name in found.items() if stems[name] != keys[key]]:
        notes.append(f"{folder}: going by their names, the files are {listed(renamed)}")
    if spare:
        notes.append(f"{folder}: these are no index or {SHORT_RATE}, and not used: {listed(spare)}")
    return {index: files[name] for index, name in found.items()}
