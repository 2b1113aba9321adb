"""Where the risk lies: by index and tenor, and by band of moneyness and maturity."""

from typing import Any

import pandas as pd

from valuation.report import charts
from valuation.report.canvas import THIRD
from valuation.report.contents import Contents
from valuation.report.tables import largest_rows, totals_table
from valuation.risk.measures import ACCOUNT_BUCKET

_CHARTED_INDICES = 20
_CHARTED_PRODUCTS = 5
_AXES = {"moneyness": "Account value ÷ benefit base", "maturity": "Years to maturity"}


def sensitivities(contents: Contents) -> dict[str, Any]:
    found = {
        greek: rows.set_index("bucket")["value"]
        for greek, rows in contents.buckets.groupby("greek")
    }
    return {
        "panels": [_panel(contents, name, found.get(name)) for name in ("delta", "vega", "rho")],
        "key_rates": "rho" in found,
        "unmapped": ACCOUNT_BUCKET in found["delta"],
    }


def _panel(contents: Contents, greek: str, buckets: pd.Series | None) -> dict[str, Any]:
    if buckets is None:
        by, values = "product", contents.splits["product"][greek]
        shown = values[values.abs().nlargest(_CHARTED_PRODUCTS).index]
    elif greek == "rho":
        by, values = "tenor", buckets
        shown = values.rename(lambda years: f"{years} year{'s' * (years != '1')}")
    else:
        by, values = "index", buckets
        shown = largest_rows(values.to_frame(), "value", _CHARTED_INDICES)["value"]
    return {
        "greek": greek,
        "by": by,
        "sum": values.sum(),
        "cut": len(shown) if by == "product" and len(shown) < len(values) else None,
        "chart": charts.bars(shown, THIRD),
    }


def profiles(contents: Contents) -> dict[str, Any]:
    shown = {}
    for name, axis in _AXES.items():
        bands = profile(contents, name)
        values = ("account_value", "hedge_target", "delta")
        shown[name] = {
            "chart": charts.cost_and_fee_columns(bands.rename(_short_band), axis),
            "table": totals_table("Band", bands, amounts=values),
        }
    return shown


def profile(contents: Contents, name: str) -> pd.DataFrame:
    """The whole book's totals, indexed by band, in the bands' order."""
    rows = contents.profiles[contents.profiles["profile"] == name]
    return rows.groupby(["position", "bucket"]).sum(numeric_only=True).droplevel("position")


def _short_band(label: str) -> str:
    return label.replace(" to ", "–").replace("under ", "<").replace(" and over", "+")
