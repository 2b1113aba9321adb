"""Why the figures can be trusted: how they were found, what they leave out, and from what."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

from valuation.report.contents import Contents
from valuation.report.sections.risk import profile
from valuation.report.tables import Column, Group, Table, heading, totals_table, words
from valuation.report.text import move, number

_LISTED_CAUSES = 20
_LISTED_FILES = 20
_LISTED_TENORS = 12


def methods(contents: Contents) -> dict[str, Any]:
    frame = profile(contents, "method").sort_values("policies", ascending=False, kind="stable")
    groups = {"values": ["guarantee_cost", "fee_value", "hedge_target"]}
    simulated = frame.index == "simulation"
    if contents.standard_error is not None:
        frame.loc[simulated, "standard_error"] = contents.standard_error
        groups["sampling"] = ["standard_error"]
    return {
        "table": totals_table("Method", frame.rename(heading), **groups),
        "simulated": int(frame["policies"][simulated].sum()),
        "standard_error": contents.standard_error or 0.0,
    }


def rejected(contents: Contents) -> dict[str, Any] | None:
    if not contents.causes:
        return None
    rest = contents.causes[_LISTED_CAUSES:]
    return {
        "causes": contents.causes[:_LISTED_CAUSES],
        "other_causes": len(rest),
        "other_policies": sum(cause.policies for cause in rest),
    }


def provenance(contents: Contents) -> dict[str, Any]:
    hashes, market = contents.run.input_hashes, contents.run.configuration.get("market", {})
    files = dict(islice(hashes.items(), _LISTED_FILES))
    digests = Group("", [Column("SHA-256", list(files.values()), "digest")])
    curves = {"Zero rates": market["zero_rates"]} if "zero_rates" in market else {}
    curves |= {f"Volatility of {name}": each for name, each in market.get("volatility", {}).items()}
    return {
        "files": Table([words("Input", list(files)), digests]),
        "other_files": len(hashes) - len(files),
        "curves": {name: _curve(each) for name, each in curves.items()},
    }


def _curve(curve: float | Mapping[str, float]) -> str:
    def rate(value: float) -> str:
        return f"{move(100 * value).lstrip('+')}%"

    if not isinstance(curve, Mapping):
        return rate(curve)
    points = sorted((float(tenor), value) for tenor, value in curve.items())
    step = -(-len(points) // _LISTED_TENORS)
    kept = [*points[:-1:step], points[-1]]
    shown = " · ".join(f"{tenor:.4g}y\xa0{rate(value)}" for tenor, value in kept)
    return shown + f" (of {number(len(points))} tenors)" * (len(kept) < len(points))
