"""One pass over the whole inforce, for what no partition can decide alone."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

import numpy as np
import pyarrow.compute as pc

from valuation.errors import InputError
from valuation.inputs.cells.dates import day_number_clues
from valuation.inputs.cells.format import Clues, settle
from valuation.inputs.cells.numbers import to_numbers
from valuation.inputs.cells.text import flags, is_text, to_text
from valuation.inputs.columns import INFORCE
from valuation.inputs.inforce.duplicates import Hashes, Mapper, find_duplicates, hash_ids
from valuation.inputs.inforce.layout import (
    Layout,
    find_layout,
    inforce_files,
    missing_column,
    open_inforce,
)
from valuation.inputs.inforce.partition import Partition, visible_size
from valuation.inputs.inforce.rows import choices
from valuation.inputs.locations import content_hash
from valuation.inputs.names import listed, nearest, refuse, simplified
from valuation.inputs.setup import Setup
from valuation.inputs.tables import CsvFile, MemoryTable
from valuation.inputs.tables.columnar import table_hash
from valuation.inputs.tables.encodings import GUESSED_CODE_PAGE
from valuation.risk.funds import Funds

_DATES = [name for name, column in INFORCE.items() if column.type == "date"]
_NUMBERS = [name for name, column in INFORCE.items() if column.type == "number"]
# Read as Excel's, days from 1960 or 1970 are 60 or 70 years too early. Few dates are this old.
_REMOTE_YEARS = {"issue_date": 55, "birth_date": 100}
_NEAR_MISS = 0.8  # likeness: policy_cnt is 0.91 of policy_count, and policy_year 0.61
_MIX_IS_HELD = (
    "policies hold several funds, whose mix is held still in delta by index and in shocks. To "
    'predict the next run, set fund_mix = "drifts"; "held" keeps these figures, without this note'
)


@dataclass(frozen=True, eq=False)
class Plan:
    partitions: list[Partition]
    rows: int
    input_hashes: dict[str, str]  # SHA-256 of each inforce file
    notes: tuple[str, ...]  # choices made in reading, which users should be told of


@dataclass(frozen=True, eq=False)
class _File:
    name: str
    digest: str
    layout: Layout
    drafts: list[Partition]  # not yet counted, numbered or given a format


@dataclass(frozen=True, eq=False)
class _Scan:
    hashes: Hashes
    clues: Clues
    products: set[str]
    holds_mixes: bool  # sought only where the run file has no `fund_mix`


def plan_inforce(setup: Setup, map: Mapper = map) -> Plan:
    """Checks every file's columns, settles its format and finds repeated ids. Raises InputError.

    `map(function, items)` gives results in order, and may run the function on other machines.
    """
    sources = list(inforce_files(setup).items())
    if setup.source.table is None:
        files = list(map(partial(_open, setup), sources))
    else:
        files = [_open(setup, *sources)]
    drafts = [draft for file in files for draft in file.drafts]
    numbers = [*_NUMBERS, *setup.funds.names]
    products = tuple(setup.products) if any(file.layout.wanted for file in files) else ()
    indexed = any(each.model.uses_indices for each in setup.products.values())
    funds = setup.funds if indexed and setup.fund_mix is None else None
    scans = list(map(partial(_scan, numbers, products, funds, setup.valuation_date), drafts))
    by_file = defaultdict(list)
    for draft, scan in zip(drafts, scans, strict=True):
        by_file[draft.path].append(scan)
    for file in files:
        _require_columns(setup, file, by_file[file.name])
    book = _all_clues(scans)
    formats = {
        name: settle(name, _all_clues(own), setup.format, others=book)
        for name, own in by_file.items()
    }
    partitions: list[Partition] = []
    for draft, scan in zip(drafts, scans, strict=True):
        if rows := len(scan.hashes):
            start, format = partitions[-1].stop if partitions else 0, formats[draft.path]
            partitions += [
                replace(draft, index=len(partitions), start=start, rows=rows, format=format)
            ]
    if not partitions:
        raise InputError(f"{setup.inforce}: there are no policies")
    hashes = [scan.hashes for scan in scans if len(scan.hashes)]
    for index, duplicates in find_duplicates(partitions, hashes, map).items():
        partitions[index] = replace(partitions[index], duplicates=duplicates)
    digests = {file.name: file.digest for file in files}
    partitions = [replace(each, book_rows=partitions[-1].stop) for each in partitions]
    notes = _notes(setup, files) + (_MIX_IS_HELD,) * any(scan.holds_mixes for scan in scans)
    return Plan(partitions, partitions[-1].stop, digests, notes)


def _open(setup: Setup, source: tuple[str, str | None]) -> _File:
    name, location = source
    size = 0 if location is None else visible_size(location)
    table = open_inforce(setup, name, location)
    pieces = table.pieces(setup.partition_size)
    # Writers leave files without rows, whose columns may be anything.
    layout = find_layout(setup, name, table.header) if pieces else Layout({}, {}, ())
    drafts = [
        Partition(
            path=name,
            location=location,
            size=size,
            table=table.only(piece) if isinstance(table, MemoryTable) else table,
            piece=piece,
            places=layout.places,
            format=setup.format,
        )
        for piece in pieces
    ]
    digest = table_hash(setup.source.table) if location is None else content_hash(location)
    return _File(name, digest, layout, drafts)


def _scan(
    numbers: list[str], products: tuple[str, ...], funds: Funds | None, on: date, draft: Partition
) -> _Scan:
    """`products` is empty unless it matters which of them the partition holds."""
    spelt = draft.table.spelt_columns()
    unsettled = [name for name in (*numbers, *_DATES) if draft.places.get(name) in spelt]
    cells = draft.read(
        ["policy_id", *unsettled, *_REMOTE_YEARS, *(["product"] if products else [])]
    )
    clues = cells.clues(numbers, _DATES)
    for name in _REMOTE_YEARS.keys() & cells.columns:
        earliest = date(on.year - _REMOTE_YEARS[name], on.month, 1)
        clues.add(day_number_clues(cells.columns[name], name, earliest, partial(cells.cite, name)))
    codes = np.unique(choices(cells.columns["product"], products)).tolist() if products else []
    return _Scan(
        hash_ids(to_text(cells.columns["policy_id"])),
        clues,
        {products[code] for code in codes if code >= 0},
        funds is not None and _holds_mixes(funds, draft),
    )


def _holds_mixes(funds: Funds, draft: Partition) -> bool:
    """Whether a policy is in funds that can drift apart. The decimal mark is not yet known."""
    if len(funds.names) < 2 or funds.names[0] not in draft.places:
        return False
    columns = draft.read(funds.names).columns
    held = [
        flags(pc.match_substring_regex(to_text(column), "[1-9]"))
        if is_text(column)
        else to_numbers(column, draft.format)[0] > 0
        for column in (columns[name] for name in funds.names)
    ]
    return bool(funds.can_drift(np.array(held, dtype=float).T).any())


def _all_clues(scans: list[_Scan]) -> Clues:
    clues = Clues()
    for scan in scans:
        clues.add(scan.clues)
    return clues


def _require_columns(setup: Setup, file: _File, scans: list[_Scan]) -> None:
    present = set().union(*(scan.products for scan in scans))
    problems = [
        f"policies of {listed(needy)} need a column, but there is "
        + missing_column(setup, name, file.layout.unused)
        for name, products in file.layout.wanted.items()
        if (needy := [product for product in products if product in present])
    ]
    refuse(file.name, problems)


def _near_misses(layout: Layout) -> Iterator[str]:
    """A misspelt optional column would leave its default in force."""
    absent = [name for name in INFORCE if name not in layout.places]
    for name in layout.unused:
        if (near := nearest(name, absent, _NEAR_MISS)) and simplified(near) != simplified(name):
            yield f"the inforce column {name!r} is not used; did you mean {near!r}?"


def _notes(setup: Setup, files: list[_File]) -> tuple[str, ...]:
    notes = []
    if unused := dict.fromkeys(name for file in files for name in file.layout.unused):
        notes.append(f"inforce columns that are not used: {listed(unused)}")
    notes += dict.fromkeys(note for file in files for note in _near_misses(file.layout))
    filled = [file for file in files if file.drafts]
    for name in INFORCE:
        lacking = [file.name for file in filled if name not in file.layout.places]
        if 0 < len(lacking) < len(filled):
            notes.append(f"the column {name} is in some files, but not in {listed(lacking)}")
    for file in filled:
        table = file.drafts[0].table
        guessed = isinstance(table, CsvFile) and table.encoding == GUESSED_CODE_PAGE
        if guessed and not setup.format.encoding:
            notes.append(
                f"{file.name} is read as cp1252; if it is not, set encoding under [format]"
            )
    return tuple(notes)
