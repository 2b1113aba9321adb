"""Cash flows by year, and the market risk benefit."""

from typing import Any

import pandas as pd

from valuation.report import charts
from valuation.report.contents import Contents
from valuation.report.tables import Table, amounts, largest_rows, totals_table, words
from valuation.report.text import number

_FLOWS = ["death_claims", "living_claims", "fees"]
_VALUES = ["death_claims_value", "living_claims_value", "fee_value"]
_BALANCES = ("assets", "liabilities", "market_risk_benefit", "net_amount_at_risk")
_FIRST_YEARS = (1, 2, 3, 4, 5, 6, 11, 21, 31)  # of each row of the table
_CHARTED = 0.999  # of all the money; a mortality table's last decades have next to none
_MOST_PRODUCTS = 25


def cash_flows(contents: Contents) -> dict[str, Any] | None:
    if contents.cash_flows.empty:
        return None
    years = contents.cash_flows.set_index("year")
    money = years[_FLOWS].abs().sum(axis=1).cumsum()
    last = int((money >= _CHARTED * money.iloc[-1]).idxmax())
    return {
        "chart": charts.claims_and_fees_by_year(years.loc[:last]),
        "charted": last if last < len(years) else None,
        "table": _by_period(years),
    }


def _by_period(years: pd.DataFrame) -> Table:
    firsts = [year for year in _FIRST_YEARS if year <= len(years)]
    periods = list(zip(firsts, [*(year - 1 for year in firsts[1:]), len(years)], strict=True))
    sums = pd.DataFrame([*(years.loc[first:last].sum() for first, last in periods), years.sum()])
    labels = [f"{first} to {last}" if last > first else str(first) for first, last in periods]
    in_force = [number(years["in_force"][last]) for _, last in periods]
    groups = [
        words("Year", [*labels, "Total"]),
        words("In force at the end", [*in_force, "–"], "number"),
        amounts(sums[_FLOWS], "Expected"),
        amounts(sums[_VALUES].set_axis(_FLOWS, axis=1), "Present value"),
    ]
    return Table(groups, total=True)


def risk_benefit(contents: Contents) -> dict[str, Any] | None:
    if contents.risk_benefits.empty:
        return None
    frame = contents.risk_benefits.set_index("product")
    frame["attained_age"] *= frame["account_value"]
    frame = largest_rows(frame, "market_risk_benefit", _MOST_PRODUCTS)
    table = totals_table("Product", frame, balances=_BALANCES)
    rows = pd.concat([frame, frame.sum().to_frame().T]) if table.total else frame
    ages = rows["attained_age"] / rows["account_value"].where(rows["account_value"] > 0)
    shown = ["–" if pd.isna(age) else number(age, 1) for age in ages]
    return {
        "table": Table([*table.groups, words("Attained age", shown, "number")], table.total),
        "base_fees": contents.run.configuration["market_risk_benefit"]["base_fees"],
        "set_today": int(frame["shares_set_today"].sum()),
    }
