"""Model points through a whole run: what is stored, however the work is cut or interrupted."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import valuation
from valuation.cli import app
from valuation.run import reserve, reserve_plan
from valuation.samples import write_book

ERRORS = ["unhedged_sampling_error", "hedged_sampling_error"]

pytestmark = pytest.mark.usefixtures("runs_on_client")


@pytest.fixture
def job(tmp_path, monkeypatch):
    """400 policies of four products, with under two years left, and 20 paths."""
    monkeypatch.chdir(tmp_path)
    run_file = write_book(tmp_path, 400, mix="plain", shocks=False)
    inforce = pd.read_parquet("inforce.parquet")
    days = pd.to_timedelta(np.random.default_rng(0).integers(60, 700, 400), "D")
    inforce["maturity_date"] = (pd.Timestamp("2025-12-31") + days).date
    inforce.loc[7, "benefit_base"] = -1.0
    inforce.to_parquet("inforce.parquet")
    valuation.scenarios(run_file, paths=20, output="paths.parquet")
    keys = 'scenarios = "paths.parquet"\nreserve.model_points = 120\n'
    run_file.write_text(keys + run_file.read_text("utf-8"), "utf-8")
    return tomllib.loads(run_file.read_text("utf-8"))


def stored(job, store=None, **given):
    run = valuation.value(job, store=store, **given)
    points = valuation.results("model_points", store=store, run_id=run.run_id)
    return run.reserves, points.set_index("policy_id")["weight"].sort_index()


def test_they_reproduce_the_books_values_and_come_near_its_tails(job):
    tails, weights = stored(job)
    policies = valuation.results().set_index("policy_id")
    assert len(weights) == 120
    for name in ("guarantee_cost", "fee_value", "delta"):
        assert weights @ policies[name][weights.index] == pytest.approx(policies[name].sum())
    whole, none = stored(job | {"reserve": {}})
    assert none.empty and whole[ERRORS].isna().all(axis=None)
    for name in ("unhedged", "hedged"):
        gaps = (tails[name] - whole[name]).abs() / tails[f"{name}_sampling_error"]
        assert gaps.between(1e-3, 3.5).all()

    every, weights = stored(job | {"reserve": {"model_points": 399}})
    assert (weights == 1).all() and (every[ERRORS] == 0).all(axis=None)
    pd.testing.assert_frame_equal(every.drop(columns=ERRORS), whole.drop(columns=ERRORS))


def test_only_the_seed_changes_the_choice(job, store_url, monkeypatch):
    tails, weights = stored(job, "plain.db")
    _, others = stored(job | {"reserve": {"model_points": 120, "seed": 1}}, "plain.db")
    assert set(others.index) != set(weights.index)

    monkeypatch.setattr(reserve_plan, "_LEAST_SHARE", 50)
    monkeypatch.setattr(reserve_plan, "_BLOCK_SCENARIOS", 8)
    commit, failing = reserve.commit_ledger, {4}

    def commit_or_fail(store, run, mark, part):
        if mark.partition_number in failing:
            raise valuation.RunError("the power went")
        commit(store, run, mark, part)

    monkeypatch.setattr(reserve, "commit_ledger", commit_or_fail)
    job["partition_size"] = 90
    given = {"inforce": pd.read_parquet("inforce.parquet")[::-1], "run_id": "cut"}
    with pytest.raises(valuation.RunError, match="the power went"):
        stored(job, store_url, **given)
    failing.clear()
    for _ in ("resumed", "already complete"):
        found = stored(job, store_url, **given)
        pd.testing.assert_frame_equal(found[0], tails, rtol=1e-6)
        pd.testing.assert_series_equal(found[1], weights, rtol=1e-6)


def test_the_tails_are_shown_beside_the_target_and_the_volatilities(job):
    shown = " ".join(CliRunner().invoke(app, ["run", "run.toml"]).stdout.split())
    target = valuation.greeks()["hedge_target"].sum()
    assert f"CTE98 {target:,.0f}" in shown
    assert "hedged_sampling_error" in shown and "priced at implied volatility" in shown
    paths = pd.read_parquet("paths.parquet")
    for each in valuation.results("path_volatilities").itertuples():
        assert f"{each.realised:.4f} {each.implied:.4f}" in shown
        deviation = np.log(paths[each.index_name]).std() * 12**0.5
        assert each.realised == pytest.approx(deviation, abs=5e-4)
    page = Path(valuation.write_report("report.html")).read_text("utf-8")
    assert "120 model points stand for the book" in page and "Realised" in page
