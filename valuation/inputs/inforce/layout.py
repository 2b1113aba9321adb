"""Which of a file's columns is which of ours, and which are missing."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from valuation.errors import InputError
from valuation.inputs import locations
from valuation.inputs.columns import ALTERNATIVES, INFORCE
from valuation.inputs.names import find_column, listed, refuse, simplified, suggestion
from valuation.inputs.runfile.products import required_rate
from valuation.inputs.runfile.schema import RunFile
from valuation.inputs.setup import IN_MEMORY, Setup
from valuation.inputs.tables import MemoryTable, TableFile, open_table

_ALWAYS = [name for name, column in INFORCE.items() if column.required == "always"]


@dataclass(frozen=True, eq=False)
class Layout:
    places: dict[str, int]  # in the header, by our names
    # Columns that are absent, each with the products whose policies cannot do without it.
    wanted: dict[str, list[str]]
    unused: tuple[str, ...]


def column_problems(run: RunFile) -> list[str]:
    known = [*INFORCE, *run.funds, *run.segments]
    problems = [
        f"columns.{name}: unknown key (ours is on the left); {suggestion(name, known)}"
        for name in run.columns
        if name not in known
    ]
    problems += [
        f"funds.{name}: a fund cannot have this name, which is that of an inforce column"
        for name in run.funds
        if name in INFORCE
    ]
    return problems


def inforce_files(setup: Setup) -> dict[str, str | None]:
    """Each file's location by its short name; None stands for a table in memory."""
    if setup.source.table is not None:
        return {IN_MEMORY: None}
    if setup.source.location is None:
        raise InputError("the inforce was a table in memory, and has to be given again")
    return dict(locations.list_files(setup.source.location))


def open_inforce(setup: Setup, name: str, location: str | None) -> TableFile:
    if location is None:
        return MemoryTable(setup.source.table)
    return open_table(
        location,
        _their_names(setup).values(),
        encoding=setup.format.encoding,
        sheet=setup.format.sheet,
        keys=locations.hive_keys(name),
    )


def products_without_rates(setup: Setup) -> list[str]:
    lacking = {
        name: rate
        for name, product in setup.products.items()
        if (rate := required_rate(product.terms)) and not getattr(product.terms, rate)
    }
    if not lacking:
        return []
    file, location = next(iter(inforce_files(setup).items()))
    places = _places(setup, file, open_inforce(setup, file, location).header)
    return [
        f"products.{name}: needs {rate}, here or as a column of the inforce"
        for name, rate in lacking.items()
        if rate not in places and not setup.columns.get(rate)
    ]


def find_layout(setup: Setup, file: str, header: tuple[str, ...]) -> Layout:
    """Raises InputError for a column without which no policy could be valued."""
    places = _places(setup, file, header)
    unused = tuple(
        name for at, name in enumerate(header) if name.strip() and at not in places.values()
    )
    missing = dict.fromkeys(name for name in _required(setup, places) if name not in places)
    if len(missing) > len(places):
        raise InputError(
            f"{file}: no column {listed(missing)}; its columns are {listed(filter(None, header))}."
            " Give their names under [columns]"
        )
    refuse(file, [missing_column(setup, name, unused) for name in missing])
    wanted: dict[str, list[str]] = {}
    for product in setup.products:
        for name in _needed_by(setup, product, places):
            if name not in places:
                wanted.setdefault(name, []).append(product)
    return Layout(places, wanted, unused)


def missing_column(setup: Setup, name: str, unused: Collection[str]) -> str:
    theirs = setup.columns.get(name) or name
    also = f" (for {name})" if theirs != name else ""
    near = suggestion(theirs, unused)
    near = f"{near} Give" if near.endswith("?") else "if it has another name, give"
    return f"no column {theirs}{also}; {near} its name under [columns]"


def _their_names(setup: Setup) -> dict[str, str]:
    ours = [*INFORCE, *setup.funds.names, *setup.segments]
    # A column that [columns] puts to another use is not also taken for an optional one.
    taken = {simplified(name) for name in setup.columns.values()}
    return {
        name: theirs
        for name in ours
        if (theirs := setup.columns.get(name, name))
        and (
            name in setup.columns or not _is_optional(setup, name) or simplified(name) not in taken
        )
    }


def _is_optional(setup: Setup, name: str) -> bool:
    return name in INFORCE and INFORCE[name].required == "never" and name not in setup.segments


def _places(setup: Setup, file: str, header: tuple[str, ...]) -> dict[str, int]:
    found = {ours: find_column(name, header, file) for ours, name in _their_names(setup).items()}
    places = {name: at for name, at in found.items() if at is not None}
    for first, second in ALTERNATIVES.items():
        if setup.columns.get(second) and not setup.columns.get(first):
            places.pop(first, None)
        elif first in places and not setup.columns.get(second) and second not in setup.segments:
            places.pop(second, None)
    return places


def _required(setup: Setup, places: Collection[str]) -> Iterator[str]:
    yield from _ALWAYS
    yield from (name for name, theirs in setup.columns.items() if theirs)
    yield from setup.segments
    if "issue_age" not in places:
        yield "birth_date"
    funds = setup.funds.names
    if any(fund in places for fund in funds) or (funds and "account_value" not in places):
        yield from funds
    else:
        yield "account_value"
    if "premium" in places:
        yield "premium_frequency"


def _needed_by(setup: Setup, name: str, places: Collection[str]) -> Iterator[str]:
    product, funds = setup.products[name], setup.funds.names
    if "lifetime_withdrawal" not in product.terms.benefits and "term_years" not in places:
        yield "maturity_date"
    if "withdrawal" in product.terms.benefits:
        yield "withdrawal_balance"
    if (rate := required_rate(product.terms)) and not getattr(product.terms, rate):
        yield rate
    if product.model.uses_indices and len(funds) > 1 and funds[0] not in places:
        yield "fund"
