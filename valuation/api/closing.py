"""What a month-end reports: cash flows by year, the market risk benefit, and one workbook."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd
import sqlalchemy as sa

from valuation import outputs
from valuation.api.reading import caption_of, greeks, group_names, open_run, results, shocks
from valuation.api.stores import StoreUrl
from valuation.errors import InputError
from valuation.run.shares import new_shares_note
from valuation.store import queries, schema
from valuation.store.database import Store
from valuation.store.queries import Filters, StoredRun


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
    store: StoreUrl = None,
    run_id: str | None = None,
) -> Path:
    """Write all of a run's totals to one .xlsx file, a sheet for each kind, and return its path.

    `by` groups them: by default, by product and every segment.
    """
    opened, run = open_run(store, run_id)
    by = ["product", *run.segments] if by is None else group_names(by)
    url, caption = opened.location, caption_of(opened, run)
    sheets = {"values": greeks(by, store=url, run_id=run.run_id)}
    if run.configuration.get("market_risk_benefit"):
        sheets["market_risk_benefit"] = market_risk_benefit(by, store=url, run_id=run.run_id)
        caption = replace(caption, notes=sheets["market_risk_benefit"].attrs["notes"])
    for key, read in {"cash_flows": cash_flows, "shocks": shocks}.items():
        if run.configuration.get(key) and run.policies_valued:
            sheets[key] = read((), store=url, run_id=run.run_id)
            if by:
                sheets[f"{key}_by_segment"] = read(by, store=url, run_id=run.run_id)
    if run.configuration.get("scenarios"):
        sheets["reserves"] = results("reserves", store=url, run_id=run.run_id)
    if run.policies_rejected:
        sheets["rejected_policies"] = results("rejected_policies", store=url, run_id=run.run_id)
    total = {name: name != "reserves" for name in sheets}
    outputs.write_workbook(sheets, Path(output), caption, total)
    return Path(output)
