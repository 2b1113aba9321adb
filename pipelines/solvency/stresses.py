"""Stress a book in the style of Solvency II's standard formula: python stresses.py

It writes shocks.csv for today's curve, values run.toml, and prints each stress's loss.
"""

import sys
import tomllib
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd

import valuation
from valuation.inputs import load_run_file

EQUITY_INDICES = ("large_cap", "small_cap")
# A life stress counts only the policies that it makes dearer.
LIFE = {
    "mortality": {"mortality": 0.15},
    "longevity": {"mortality": -0.2},
    "lapse_up": {"lapse": 0.5},
    "lapse_down": {"lapse": -0.5},
    "mass_lapse": {"mass_lapse": 0.4},
}
# Relative moves of annual zero rates, in percent.
TENORS = np.array([*range(1, 21), 90])
UP = [70, 70, 64, 59, 55, 52, 49, 47, 44, 42, 39, 37, 35, 34, 33, 31, 30, 29, 27, 26, 20]
DOWN = [75, 65, 56, 50, 46, 42, 39, 36, 33, 31, 30, 29, 28, 28, 27, 28, 28, 28, 29, 29, 20]
LEAST_RISE = 0.01


def shocks(run_file: Path) -> pd.DataFrame:
    """A rate rises by at least a point, and a negative one does not fall."""
    settings = tomllib.loads(run_file.read_text(encoding="utf-8"))
    with chdir(run_file.parent):
        curve = load_run_file(settings | {"shocks": None}).market.curve
    tenors = np.union1d(TENORS, np.arange(25, 90, 5))
    annual = np.expm1(curve.zero_rate(tenors.astype(float)))
    up, down = (np.interp(tenors, TENORS, each) / 100 for each in (UP, DOWN))
    moved = {
        "rates_up": annual + np.maximum(up * annual, LEAST_RISE),
        "rates_down": annual - down * np.maximum(annual, 0.0),
    }
    columns = [f"rate_{tenor}Y" for tenor in tenors]
    rows = LIFE | {"equity": dict.fromkeys(EQUITY_INDICES, -0.39)}
    for name, rates in moved.items():
        rows[name] = dict(zip(columns, np.log1p(rates) - np.log1p(annual), strict=True))
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="scenario")).fillna(0.0).round(6)


def stress(folder: Path) -> int:
    shocks(folder / "run.toml").to_csv(folder / "shocks.csv", lineterminator="\n")
    run = valuation.value(folder / "run.toml")
    found = valuation.shocks(run_id=run.run_id, store=folder / "run.toml").set_index("scenario")
    found["loss"] = found["increase"].where(found.index.isin(list(LIFE)), found["change"].clip(0))
    print(f"Run {run.run_id}, valuation date {run.valuation_date}\n")
    print(found[["change", "loss"]].reset_index().to_string(index=False, float_format=_money))
    print(f"Rejected policies: {run.policies_rejected:,}", file=sys.stderr)
    return 3 if run.policies_rejected else 0


def _money(amount: float) -> str:
    return f"{amount:z,.0f}"


if __name__ == "__main__":
    try:
        sys.exit(stress(Path(__file__).resolve().parent))
    except valuation.ValuationError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, valuation.InputError) else 1)
