"""Read what runs have stored. With no `run_id`, each reads the run that was completed last.

A frame's `attrs` hold its `run_id`, `valuation_date` and `notes`.
"""

import logging
import os
from collections.abc import Iterator, Sequence
from datetime import date
from pathlib import Path

import pandas as pd
import pyarrow as pa

from valuation.api.stores import StoreUrl, open_store
from valuation.errors import InputError
from valuation.outputs import Caption, write_file
from valuation.store import queries, schema
from valuation.store.database import Store
from valuation.store.queries import Filters, StoredRun
from valuation.store.runs import delete_run

_RUN_COLUMNS = pa.schema(
    {
        "run_id": pa.string(),
        "status": pa.string(),
        "valuation_date": pa.date32(),
        "policies_read": pa.int64(),
        "policies_valued": pa.int64(),
        "policies_rejected": pa.int64(),
        "partitions": pa.int64(),
        "partitions_done": pa.int64(),
        "started_at": pa.timestamp("us", "UTC"),
        "finished_at": pa.timestamp("us", "UTC"),
        "package_version": pa.string(),
        "error": pa.string(),
    }
)


def open_run(store: StoreUrl, run_id: str | None) -> tuple[Store, StoredRun]:
    opened = open_store(store)
    return opened, queries.find_run(opened, run_id)


def caption_of(store: Store, run: StoredRun) -> Caption:
    """Names a complete run, with a note if it is not of the store's latest date."""
    later_id, later = queries.latest_dated(store)
    note = f"run {later_id} has a later valuation date, {later}, than run {run.run_id}"
    notes = [note] if later > run.valuation_date else []
    return Caption(run_id=run.run_id, valuation_date=str(run.valuation_date), notes=notes)


def runs(*, store: StoreUrl = None) -> pd.DataFrame:
    """Every run, finished or not, the newest first."""
    return results("runs", store=store)


def view_pages(
    view: str, store: StoreUrl, run_id: str | None
) -> tuple[Iterator[pa.Table], Caption | None]:
    """One run's rows of a view; but of `runs`, every run unless one is named."""
    if view != "runs":
        opened, run = open_run(store, run_id)
        return queries.stream_view(opened, run, view), caption_of(opened, run)
    opened = open_store(store)
    listed = (
        [queries.find_run(opened, run_id, complete=False)] if run_id else queries.list_runs(opened)
    )
    return iter([pa.Table.from_pylist([vars(run) for run in listed], _RUN_COLUMNS)]), None


def greeks(
    by: str | Sequence[str] = "product",
    *,
    where: Filters | None = None,
    buckets: bool = False,
    store: StoreUrl = None,
    run_id: str | None = None,
) -> pd.DataFrame:
    """Values and Greeks, summed by `product` and any of the run's segments; `()` sums the book.

    `where={"region": ["east", "west"]}` keeps part of the book. With `buckets`, the rows are
    instead delta by index and, if the run had `key_rates`, rho by tenor and vega by index.
    """
    opened, run = open_run(store, run_id)
    if not buckets:
        return caption_of(opened, run).stamp(run_totals(opened, run, by, where))
    frame = queries.grouped(opened, run, schema.greeks, group_names(by), where or {}).to_pandas()
    tenor = pd.to_numeric(frame["bucket"].where(frame["greek"] == "rho"))
    frame.insert(len(frame.columns) - 2, "", tenor)  # so that 5 comes before 10
    frame = frame.sort_values(list(frame.columns[:-1]), ignore_index=True).drop(columns="")
    return caption_of(opened, run).stamp(frame)


def run_totals(
    store: Store, run: StoredRun, by: str | Sequence[str], where: Filters | None = None
) -> pd.DataFrame:
    frame = queries.grouped(store, run, schema.totals, group_names(by), where or {}).to_pandas()
    return frame.sort_values(list(frame.columns), ignore_index=True)


def shocks(
    by: str | Sequence[str] = (),
    *,
    where: Filters | None = None,
    buckets: bool = False,
    store: StoreUrl = None,
    run_id: str | None = None,
) -> pd.DataFrame:
    """The trading grid: under each shock, the hedge target, its `change`, and delta.

    `increase` sums the policies' rises, with falls counted as 0; the first release stored none.
    With `buckets`, the rows are instead each shock's `delta` by index.
    """
    opened, run = open_run(store, run_id)
    if not run.configuration.get("shocks"):
        raise InputError(f"run {run.run_id} has no shocks: name a `shocks` file in the run file")
    if buckets:
        return caption_of(opened, run).stamp(_shock_deltas(opened, run, by, where))
    shocked = queries.grouped(opened, run, schema.shocks, group_names(by), where or {}).to_pandas()
    keys = list(shocked.columns[: shocked.columns.get_loc("position")])
    shocked = shocked.sort_values(["position", *keys], ignore_index=True)
    # Both are in the order of their keys, and every shock has every group.
    before = run_totals(opened, run, by, where)["hedge_target"].tolist()
    shocked["change"] = shocked["hedge_target"] - before * shocked["position"].nunique()
    rises = ["increase"] * ("increase" in shocked and bool(shocked["increase"].notna().all()))
    grid = shocked[["scenario", *keys, "hedge_target", "change", "delta", *rises]]
    return caption_of(opened, run).stamp(grid)


def _shock_deltas(
    store: Store, run: StoredRun, by: str | Sequence[str], where: Filters | None
) -> pd.DataFrame:
    table, found = schema.shock_deltas, None
    if store.is_current:
        found = queries.grouped(store, run, table, group_names(by), where or {}).to_pandas()
    if found is None or (found.empty and not where and run.policies_valued):
        raise InputError(
            f"run {run.run_id} is from an earlier release, whose shocks have no delta by index"
        )
    keys = list(found.columns[: found.columns.get_loc("position")])
    found = found.sort_values(["position", *keys, "bucket"], ignore_index=True)
    return found[["scenario", *keys, "bucket", "delta"]]


def results(
    view: str = "policy_results", *, store: StoreUrl = None, run_id: str | None = None
) -> pd.DataFrame:
    """One run's rows of a view, such as `rejected_policies`, with a column for each segment."""
    pages, caption = view_pages(view, store, run_id)
    frame = pa.concat_tables(pages).to_pandas()
    return caption.stamp(frame) if caption else frame


def export(
    output: str | os.PathLike[str],
    view: str = "policy_results",
    *,
    store: StoreUrl = None,
    run_id: str | None = None,
) -> int:
    """Stream what `results` returns to a .parquet, .csv, .json or .xlsx file; returns the rows."""
    pages, caption = view_pages(view, store, run_id)
    return write_file(pages, Path(output), caption=caption, total=adds_up(view))


def adds_up(view: str) -> bool:
    return view not in ("runs", "scenario_results", "reserves", "model_points", "path_volatilities")


def delete_runs(*run_ids: str, keep: int | None = None, store: StoreUrl = None) -> list[str]:
    """Delete the runs named, or else all complete runs but the `keep` that were completed last.

    A run with a later valuation date than one of those is kept too.
    """
    if bool(run_ids) == (keep is not None) or (keep or 0) < 0:
        raise InputError("name the runs to delete, or else say how many complete runs to keep")
    opened = open_store(store, to_delete=True)
    if keep is None:
        doomed = [queries.find_run(opened, each, complete=False).run_id for each in run_ids]
    else:
        doomed = _all_but(keep, queries.list_runs(opened))
    for run_id in doomed:
        delete_run(opened, run_id)
    return doomed


def _all_but(keep: int, runs: Sequence[StoredRun]) -> list[str]:
    finished = [run for run in runs if run.finished_at]
    finished.sort(key=lambda run: (run.finished_at, run.run_id), reverse=True)
    earliest = min((run.valuation_date for run in finished[:keep]), default=date.max)
    if spared := [run.run_id for run in finished[keep:] if run.valuation_date > earliest]:
        logging.getLogger("valuation").warning(
            "Note: also kept, as later than %s: %s", earliest, queries.listing(spared)
        )
    return [run.run_id for run in finished[keep:] if run.valuation_date <= earliest]


def group_names(by: str | Sequence[str]) -> list[str]:
    names = by.split(",") if isinstance(by, str) else by
    return [name.strip() for name in names if name.strip()]
