"""A stored run as one HTML file."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from valuation.api.closing import cash_flows, market_risk_benefit
from valuation.api.reading import StoreUrl, greeks, open_run, results, run_totals, shocks
from valuation.api.reserve_notes import reserve_note
from valuation.errors import InputError
from valuation.outputs import whole_file
from valuation.report import Contents, Movement, count_causes, render
from valuation.run.defaults import REPORT_FILE
from valuation.store.database import Store
from valuation.store.queries import StoredRun, find_run, stream_view
from valuation.store.sampling_error import total_standard_error

if TYPE_CHECKING:
    from distributed import Client


def write_report(
    output: str | os.PathLike[str] = REPORT_FILE,
    *,
    since: str | None = None,
    store: StoreUrl = None,
    run_id: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: "Client | None" = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Path:
    """Write a run's report, an HTML file that needs no network, and return its path.

    With `since`, the id of an earlier run, it also shows what moved the hedge target. That revalues
    policies, and `workers`, `scheduler`, `client` and `progress` are then those of `attribute`.
    """
    path = Path(output)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"a report is an HTML file: end the name {path} in .html")
    opened, run = open_run(store, run_id)
    store, movement = opened.location, None
    if since is not None:
        from valuation.api.attributing import attribute

        steps = attribute(
            since,
            store=store,
            run_id=run.run_id,
            workers=workers,
            scheduler=scheduler,
            client=client,
            progress=progress,
        )
        amounts = steps.set_index("step")["hedge_target"]
        movement = Movement(find_run(opened, since), amounts, steps.attrs["notes"])
    page = render(_contents(store, opened, run, movement))
    with whole_file(path) as file:
        file.write(page.encode())
    return path


def _contents(url: StoreUrl, store: Store, run: StoredRun, movement: Movement | None) -> Contents:
    def view(name: str) -> pd.DataFrame:
        return results(name, store=url, run_id=run.run_id)

    def if_asked(key: str, read: Callable[..., pd.DataFrame]) -> pd.DataFrame:
        asked = run.policies_valued and run.configuration.get(key)
        return read(store=url, run_id=run.run_id) if asked else pd.DataFrame()

    splits = {name: run_totals(store, run, [name]) for name in ("product", *run.segments)}
    profiles = view("profile_totals")
    rejected = stream_view(store, run, "rejected_policies") if run.policies_rejected else ()
    tails = view("reserves")
    volatilities = view("path_volatilities") if store.is_current else pd.DataFrame()
    return Contents(
        run=run,
        splits={name: split.set_index(split.columns[0]) for name, split in splits.items()},
        buckets=greeks((), buckets=True, store=url, run_id=run.run_id),
        shocks=if_asked("shocks", shocks),
        cash_flows=if_asked("cash_flows", cash_flows),
        risk_benefits=if_asked("market_risk_benefit", market_risk_benefit),
        profiles=profiles,
        standard_error=total_standard_error(store, run),
        scenarios=view("scenario_results"),
        reserves=tails,
        volatilities=volatilities,
        reserve_note=reserve_note(tails, splits["product"]["hedge_target"].sum(), volatilities),
        causes=count_causes(rejected),
        movement=movement,
    )
