import re
import runpy
import shlex

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import valuation
from valuation.cli import app


def test_month_end_runs_as_its_readme_says(enter):
    folder = enter("month_end")
    for line in re.findall(r"^valuation (.*)", (folder / "README.md").read_text(), re.M):
        result = CliRunner().invoke(app, shlex.split(line))
        assert result.exit_code == 0, (line, result.exception)
    policies = pd.read_parquet("policies.parquet")
    assert len(policies) == len(pd.read_csv("inforce.csv"))
    sheets = pd.read_excel("close.xlsx", None)
    for sheet, column in {
        "values": "hedge_target",
        "cash_flows": "fee_value",
        "market_risk_benefit": "market_risk_benefit",
    }.items():
        *rows, total = sheets[sheet][column]
        assert sum(rows) == pytest.approx(total) == policies[column].sum()
    assert sheets["shocks"]["scenario"].nunique() == 8
    assert (folder / "close.html").stat().st_size
    book = pd.read_csv("inforce.csv").query("maturity_date > '2026-01-31'")
    valuation.value("run.toml", inforce=book, valuation_date="2026-01-31", shares_from="2025-12")
    rolled = pd.read_excel(valuation.write_workbook("close.xlsx"), "roll_forward", index_col="step")
    lines = rolled["market_risk_benefit"]
    assert lines["opening"] == pytest.approx(policies["market_risk_benefit"].sum())
    assert lines["attributed_fees"] > 0 and abs(lines["residual"]) < 0.01


def test_the_desk_runs_two_days_over_the_same_files(enter, capsys):
    folder = enter("hedging_desk")
    daily = runpy.run_path("daily.py")["daily"]
    assert daily(folder) == 0
    grid = valuation.shocks().set_index("scenario")["change"]
    run_file, book = folder / "run.toml", pd.read_csv("inforce.csv")
    run_file.write_text(run_file.read_text().replace("2025-12-31", "2026-01-02"))
    book[["equity_fund", "growth_fund", "balanced_fund"]] *= [0.95, 0.95, 0.97]
    book.to_csv("inforce.csv", index=False)
    assert daily(folder) == 0
    first, second = sorted((folder / "output").iterdir())
    files = {"buckets.xlsx", "grid.csv", "grid_deltas.csv", "policies.parquet", "report.html"}
    assert {each.name for each in first.iterdir()} == files
    written = pd.read_csv(first / "grid.csv").groupby("scenario", sort=False)["change"].sum()
    assert len(grid) == 100
    pd.testing.assert_series_equal(written, grid)
    printed = capsys.readouterr().out
    assert re.search(r"\ntotal +-?\d+,\d{3}\b", printed) and "e+0" not in printed
    assert max(map(len, printed.splitlines())) <= 80
    assert set(pd.read_excel(second / "buckets.xlsx")["greek"]) == {"delta", "vega", "rho"}
    steps = pd.read_csv(second / "attribution.csv").set_index("step")["hedge_target"]
    assert abs(steps["residual"]) < 0.01
    assert steps["index_moves"] == pytest.approx(grid["equity-5_bonds+0"], rel=0.01)
    assert first.name in (second / "report.html").read_text()


def test_the_solvency_stresses_follow_the_curve_and_count_only_losses(enter, capsys):
    folder = enter("solvency")
    committed = pd.read_csv("shocks.csv", index_col="scenario")
    assert runpy.run_path("stresses.py")["stress"](folder) == 0
    pd.testing.assert_frame_equal(pd.read_csv("shocks.csv", index_col="scenario"), committed)
    annual = np.expm1(0.028)
    moved = np.expm1(0.028 + committed.loc[["rates_up", "rates_down"], "rate_10Y"])
    assert list(moved) == pytest.approx([1.42 * annual, 0.69 * annual], abs=1e-6)
    found = valuation.shocks().set_index("scenario")
    assert (found["increase"] >= found["change"].clip(0) - 1e-6).all()
    assert found.loc["mass_lapse", "change"] < 0 < found.loc["mass_lapse", "increase"]
    assert f"{found.loc['longevity', 'increase']:,.0f}" in capsys.readouterr().out
