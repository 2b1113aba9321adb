"""What a month-end reports: cash flows by year, the market risk benefit, and one workbook."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import sqlalchemy as sa

from valuation import outputs
from valuation.api.reading import caption_of, greeks, group_names, open_run, results, shocks
from valuation.api.stores import StoreUrl
from valuation.errors import InputError
from valuation.outputs import Caption
from valuation.outputs.files import require_workbook
from valuation.run.defaults import TIMEOUT
from valuation.run.shares import new_shares_note
from valuation.store import queries, schema
from valuation.store.database import Store
from valuation.store.queries import Filters, StoredRun

if TYPE_CHECKING:
    from distributed import Client

    from valuation.inputs.experience import ReasonsLike, ReturnsLike


def cash_flows(
    by: str | Sequence[str] = (),
    *,
    where: Filters | None = None,
    store: StoreUrl = None,
    run_id: str | None = None,
) -> pd.DataFrame:
    """Expected claims and fees by `year`, their present values, and the policies in force.

    Amounts are risk-neutral means. `by` and `where` are those of `greeks`.
    """
    opened, run = open_run(store, run_id)
    if not run.configuration.get("cash_flows"):
        raise InputError(
            f"run {run.run_id} has no cash flows: set cash_flows = true in the run file"
        )
    frame = _sums(opened, run, schema.cash_flows, by, where, "claims")
    claims = frame["death_claims"] + frame["living_claims"]
    frame.insert(list(frame.columns).index("death_claims"), "claims", claims)
    return caption_of(opened, run).stamp(frame)


def market_risk_benefit(
    by: str | Sequence[str] = "product",
    *,
    where: Filters | None = None,
    store: StoreUrl = None,
    run_id: str | None = None,
) -> pd.DataFrame:
    """The balance, its assets and liabilities apart, the net amount at risk and the attained age.

    A positive balance is a liability. Ages are weighted by account value. `by` and `where` are
    those of `greeks`.
    """
    opened, run = open_run(store, run_id)
    if not run.configuration.get("market_risk_benefit"):
        raise InputError(
            f"run {run.run_id} has no market risk benefit: give the run file a table "
            "[market_risk_benefit], with a credit_spread"
        )
    frame = _sums(opened, run, schema.risk_benefits, by, where, "attained_age")
    accounts = frame["account_value"]
    frame["attained_age"] = frame.pop("age_times_account") / accounts.where(accounts > 0)
    caption = caption_of(opened, run)
    if count := int(frame["shares_set_today"].sum()):
        caption = replace(caption, notes=[*caption.notes, new_shares_note(count, run.run_id)])
    return caption.stamp(frame)


def _sums(
    store: Store,
    run: StoredRun,
    table: sa.Table,
    by: str | Sequence[str],
    where: Filters | None,
    derived: str,
) -> pd.DataFrame:
    """`derived` is a column still to come, which no segment may have the name of."""
    frame = queries.grouped(store, run, table, group_names(by), where or {}).to_pandas()
    frame = frame.rename(columns={derived: f"segment_{derived}"})
    return frame.sort_values(list(frame.columns), ignore_index=True)


def write_workbook(
    output: str | os.PathLike[str],
    by: str | Sequence[str] | None = None,
    *,
    since: str | None = None,
    index_returns: "ReturnsLike | None" = None,
    exit_reasons: "ReasonsLike | None" = None,
    store: StoreUrl = None,
    run_id: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: "Client | None" = None,
    timeout: float = TIMEOUT,
) -> Path:
    """Write all of a run's totals to one .xlsx file, a sheet for each kind, and return its path.

    `by` groups them: by default, by product and every segment. A market risk benefit is rolled
    forward from the run `since`: by default one of the last earlier date, if there is any.
    The other arguments are those of `attribute`.
    """
    return close(
        output,
        by,
        store,
        run_id,
        since=since,
        index_returns=index_returns,
        exit_reasons=exit_reasons,
        workers=workers,
        scheduler=scheduler,
        client=client,
        timeout=timeout,
    )[0]


def close(
    output: str | os.PathLike[str],
    by: str | Sequence[str] | None,
    store: StoreUrl,
    run_id: str | None,
    **rolling: Any,
) -> tuple[Path, Caption]:
    """`write_workbook`, with what the workbook says of its runs."""
    require_workbook(Path(output))  # before a roll-forward takes its time
    opened, run = open_run(store, run_id)
    by = ["product", *run.segments] if by is None else group_names(by)
    url, caption = opened.location, caption_of(opened, run)
    sheets = {"values": greeks(by, store=url, run_id=run.run_id)}
    if run.configuration.get("market_risk_benefit"):
        sheets["market_risk_benefit"] = market_risk_benefit(by, store=url, run_id=run.run_id)
        caption = replace(caption, notes=sheets["market_risk_benefit"].attrs["notes"])
    rolled, notes = _roll_forward(opened, run, by, **rolling)
    sheets, caption = sheets | rolled, replace(caption, notes=[*caption.notes, *notes])
    for key, read in {"cash_flows": cash_flows, "shocks": shocks}.items():
        if run.configuration.get(key) and run.policies_valued:
            sheets[key] = read((), store=url, run_id=run.run_id)
            if by:
                sheets[f"{key}_by_segment"] = read(by, store=url, run_id=run.run_id)
    if run.configuration.get("scenarios"):
        sheets["reserves"] = results("reserves", store=url, run_id=run.run_id)
    if run.policies_rejected:
        sheets["rejected_policies"] = results("rejected_policies", store=url, run_id=run.run_id)
    total = {name: name not in ("reserves", "roll_forward") for name in sheets}
    outputs.write_workbook(sheets, Path(output), caption, total)
    return Path(output), caption


def _roll_forward(
    store: Store, run: StoredRun, by: Sequence[str], *, since: str | None, **options: Any
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Its sheets and notes. An earlier run that was found, and not asked for, may not serve."""
    asked = since is not None or any(
        options.get(name) is not None for name in ("index_returns", "exit_reasons")
    )
    if not (asked or run.configuration.get("market_risk_benefit")):
        return {}, []
    earlier = _opening_run(store, run) if since is None else queries.find_run(store, since)
    if earlier is None:
        if asked:
            raise InputError(f"there is no run of a date before {run.valuation_date} to roll from")
        return {}, []
    from valuation.api.attributing import attribute  # which imports the pricers
    from valuation.run.attribution import RISK_BENEFIT, why_no_roll_forward

    if not asked and (cause := why_no_roll_forward(earlier, run)):
        return {}, [f"there is no roll-forward, as {cause}"]
    shared = [name for name in by if name == "product" or name in earlier.segments]
    frame = attribute(
        earlier.run_id,
        by=shared,
        measure=RISK_BENEFIT,
        store=store.location,
        run_id=run.run_id,
        **options,
    )
    whole = frame.groupby("step", sort=False, as_index=False)[[RISK_BENEFIT]].sum()
    sheets = {"roll_forward": whole[whole["step"] != "reclassified"]}
    if shared:
        keys = list(frame.columns[:-2])
        table = frame.pivot(index=keys, columns="step", values=RISK_BENEFIT)
        sheets["roll_forward_by_segment"] = table[frame["step"].unique()].reset_index()
    opening = f"the roll-forward opens with run {earlier.run_id}, at {earlier.valuation_date}"
    return sheets, [opening, *frame.attrs["notes"]]


def _opening_run(store: Store, run: StoredRun) -> StoredRun | None:
    """Of the last date before this one's: the run that gave the shares, or the last completed."""
    giver = run.configuration.get("market_risk_benefit", {}).get("shares_from")
    earlier = [
        each
        for each in queries.list_runs(store)
        if each.finished_at and each.valuation_date < run.valuation_date
    ]
    return max(
        earlier, key=lambda r: (r.valuation_date, r.run_id == giver, r.finished_at), default=None
    )
