"""Read the store. Totals come from stored sums: nothing here but `stream_view` scans policies."""

import json
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import date, datetime
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from valuation.errors import InputError, RunError
from valuation.store import schema
from valuation.store.database import Store

# A column to the value, or the values, that are kept.
Filters = Mapping[str, str | Sequence[str]]

RESULT_VIEWS = (
    *("policy_results", "rejected_policies", "greek_totals", "shock_results"),
    *("segment_totals", "segment_greeks", "segment_shocks", "profile_totals"),
    *("scenario_results", "reserves", "cash_flows", "market_risk_benefits", "shock_deltas"),
    *("model_points", "path_volatilities"),
)
_LABELS = ("position", "scenario", "greek", "bucket", "year")
_PAGE_ROWS = 50_000
_LISTED = 20


@dataclass(frozen=True)
class StoredRun:
    """A row of the `runs` view."""

    run_id: str
    status: str
    valuation_date: date
    policies_read: int
    policies_valued: int
    policies_rejected: int
    partitions: int
    partitions_done: int
    started_at: datetime
    finished_at: datetime | None
    package_version: str
    segments: list[str]
    configuration: dict[str, Any]
    input_hashes: dict[str, str]
    timings: dict[str, float] | None
    error: str | None


_runs_view = sa.table(
    "runs",
    *(
        sa.column(name, schema.runs.c[name].type if name in schema.runs.c else sa.BigInteger)
        for name in (each.name for each in fields(StoredRun))
    ),
)


def list_runs(store: Store) -> list[StoredRun]:
    """Every run, the one started last first."""
    query = sa.select(_runs_view).order_by(_runs_view.c.started_at.desc())
    return [StoredRun(*row) for row in _rows(store, query)]


def find_run(store: Store, run_id: str | None = None, *, complete: bool = True) -> StoredRun:
    """The run of that id, or else the one that was completed last."""
    columns = _runs_view.c
    wanted = columns.status == "complete" if run_id is None else columns.run_id == str(run_id)
    query = sa.select(_runs_view).where(wanted).order_by(columns.finished_at.desc()).limit(1)
    found = [StoredRun(*row) for row in _rows(store, query)]
    if not found:
        missing = "no complete run" if run_id is None else f"no run {run_id}"
        held = listing([f"{run.run_id} ({run.status})" for run in list_runs(store)])
        raise InputError(f"there is {missing} in {store.location}; its runs are: {held}")
    if complete and found[0].status != "complete":
        raise InputError(
            f"run {run_id} is not complete ({found[0].status}), so it has no results: "
            f"resume it with valuation run RUN.toml --run-id {shlex.quote(str(run_id))}"
        )
    return found[0]


def latest_dated(store: Store) -> tuple[str, date]:
    """The id and date of the complete run with the latest valuation date. There must be one."""
    runs = schema.runs.c
    query = sa.select(runs.run_id, runs.valuation_date).where(runs.status == "complete")
    latest = query.order_by(runs.valuation_date.desc(), runs.finished_at.desc()).limit(1)
    return tuple(_rows(store, latest)[0])


def stored_setup(store: Store, run: StoredRun) -> str:
    """The run's market, products and assumptions, for `valuation.inputs.setup_from_json`."""
    query = sa.select(schema.runs.c.setup).where(schema.runs.c.run_id == run.run_id)
    return str(_rows(store, query)[0].setup)


def listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return (", ".join(names[:_LISTED]) or "none") + more


def grouped(
    store: Store, run: StoredRun, table: sa.Table, by: Sequence[str], where: Filters
) -> pa.Table:
    """One of the schema's totals tables, filtered, and summed by `by` and by its own labels."""
    by = list(dict.fromkeys(by))
    sums = [s for s in table.info["sums"] if store.is_current or s not in schema.ADDED_SUMS]
    labels = [name for name in _LABELS if name in table.c]
    columns = [_grouping(table, run, name).label(f"by_{k}") for k, name in enumerate(by)]
    rows = (
        sa.select(*columns, *(table.c[name] for name in (*labels, *sums)))
        .where(_of_run(table, run), *_filters(store, run, table, where))
        .subquery()
    )
    keys = list(rows.c)[: -len(sums)]
    summed = (sa.cast(sa.func.sum(rows.c[name]), table.c[name].type) for name in sums)
    query = sa.select(*keys, *summed).group_by(*keys).having(sa.func.count() > 0)
    names = [*(_segment_column(name, [*labels, *sums]) for name in by), *labels, *sums]
    types = [*(sa.Text() for _ in by), *(table.c[name].type for name in (*labels, *sums))]
    return _arrow(_rows(store, query), names, types)


def _of_run(table: sa.Table, run: StoredRun) -> sa.ColumnElement[bool]:
    key = sa.select(schema.runs.c.run_key).where(schema.runs.c.run_id == run.run_id)
    return table.c.run_key == key.scalar_subquery()


def _grouping(table: sa.Table, run: StoredRun, name: str) -> sa.ColumnElement[str]:
    if name == "product":
        return table.c.product
    if name not in run.segments:
        raise InputError(
            f"run {run.run_id} has no grouping {name}; it has: "
            f"{listing(['product', *run.segments])}. More come from `segments` in the run file"
        )
    return sa.type_coerce(table.c.segments, sa.JSON)[name].as_string()


def _filters(
    store: Store, run: StoredRun, table: sa.Table, where: Filters
) -> Iterator[sa.ColumnElement[bool]]:
    """A value that no policy has is an error: a misspelt filter must not look like no risk."""
    for name, given in where.items():
        values = [given] if isinstance(given, str) else [str(each) for each in given]
        query = sa.select(_grouping(schema.totals, run, name)).where(_of_run(schema.totals, run))
        known = sorted(value for (value,) in _rows(store, query.distinct()))
        if unknown := [each for each in values if each not in known]:
            raise InputError(
                f"run {run.run_id} has no {name} {unknown[0]}; it has: {listing(known)}"
            )
        yield _grouping(table, run, name).in_(values)


def stream_view(store: Store, run: StoredRun, view: str) -> Iterator[pa.Table]:
    """A run's rows of a view, in pages (at least one), with a column for each segment.

    Each page is its own transaction, so a slow reader never holds up a run.
    """
    if view not in RESULT_VIEWS:
        raise InputError(
            f"there is no view {view}; the views are: {listing(['runs', *RESULT_VIEWS])}"
        )
    if not store.read(lambda connection: sa.inspect(connection).has_table(view)):
        raise InputError(f"{store.location} is from an earlier release, without the view {view}")
    described = store.read(lambda connection: sa.inspect(connection).get_columns(view))
    names, types = [each["name"] for each in described], [each["type"] for each in described]
    selected = (sa.cast(sa.column(n), sa.Text) if n == "segments" else sa.column(n) for n in names)
    query = sa.select(*selected).select_from(sa.table(view))
    query = query.where(sa.column("run_id") == run.run_id)
    if "inforce_row" in names:
        row = sa.column("inforce_row", sa.BigInteger)
        pages = [
            query.where(row >= start, row < start + _PAGE_ROWS).order_by(row)
            for start in range(0, max(run.policies_read, 1), _PAGE_ROWS)
        ]
    else:
        pages = [query.order_by(*(sa.column(name) for name in names))]
    for page in pages:
        yield _spread_segments(_arrow(_rows(store, page), names, types), run.segments)
    if not _rows(store, sa.select(schema.runs.c.run_key).filter_by(run_id=run.run_id)):
        raise RunError(f"run {run.run_id} was deleted while it was being read")


def _spread_segments(table: pa.Table, segments: Sequence[str]) -> pa.Table:
    if "segments" not in table.column_names:
        return table
    place = table.column_names.index("segments")
    encoded = table["segments"].combine_chunks().dictionary_encode()
    groups = [json.loads(text) for text in encoded.dictionary.to_pylist()]
    table = table.remove_column(place)
    for name in reversed([name for name in segments if name != "product"]):
        values = pa.array([group[name] for group in groups], pa.string()).take(encoded.indices)
        table = table.add_column(place, _segment_column(name, table.column_names), values)
    return table


def _segment_column(name: str, taken: Sequence[str]) -> str:
    return f"segment_{name}" if name in taken else name


def _rows(store: Store, query: sa.Executable) -> Sequence[Any]:
    return store.read(lambda connection: connection.execute(query).all())


def _arrow(rows: Sequence[Any], names: Sequence[str], types: Sequence[Any]) -> pa.Table:
    columns = zip(*rows, strict=True) if rows else [()] * len(names)
    arrays = [pa.array(each, _arrow_type(kind)) for each, kind in zip(columns, types, strict=True)]
    return pa.table(arrays, names=names)


def _arrow_type(kind: Any) -> pa.DataType:
    if isinstance(kind, sa.String | sa.JSON):
        return pa.string()
    return pa.int64() if isinstance(kind, sa.Integer) else pa.float64()
