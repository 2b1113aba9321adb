"""The reserve stage of a run: what is stored, however the work is cut or interrupted."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa
from typer.testing import CliRunner

import valuation
from tests.builders import REFERENCE
from valuation.cli import app
from valuation.pricers.lognormal.model import Lognormal
from valuation.run import reserve, reserve_plan
from valuation.store import schema
from valuation.store.database import Store
from valuation.store.location import Location

PIPELINE = Path(__file__).parents[2] / "pipelines" / "reserve"
LOSSES = ["unhedged_loss", "hedged_loss", "unhedged_greatest_loss", "hedged_greatest_loss"]

pytestmark = pytest.mark.usefixtures("runs_on_client")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    left_by_users = shutil.ignore_patterns("*.db", "*.parquet")
    monkeypatch.chdir(shutil.copytree(PIPELINE, tmp_path / "job", ignore=left_by_users))
    return Path.cwd()


@pytest.fixture
def job(folder):
    """The pipeline's run file, with half a year left on every policy, and 9 paths."""
    inforce = pd.read_csv("inforce.csv").groupby("product").head(2)
    inforce.assign(maturity_date="2026-06-17").to_csv("inforce.csv", index=False)
    valuation.scenarios("run.toml", paths=9, output="scenarios.parquet")
    return tomllib.loads((folder / "run.toml").read_text())


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(reserve_plan, "_LEAST_SHARE", 3)
    monkeypatch.setattr(reserve_plan, "_BLOCK_SCENARIOS", 5)


def losses(job, store=None, **given):
    run = valuation.value(job, store=store, **given)
    return valuation.results("scenario_results", store=store, run_id=run.run_id)[LOSSES]


def assert_same(found, expected):
    """The lower bound's tables cover each block's own range, so hedges differ a little."""
    pd.testing.assert_frame_equal(found, expected, rtol=0, atol=5)
    np.testing.assert_allclose(found["unhedged_loss"], expected["unhedged_loss"], rtol=1e-9)


def rows_in(store_url, table):
    count = sa.select(sa.func.count()).select_from(table)
    return Store.open(Location.choose(store_url)).read(lambda connection: connection.scalar(count))


def test_the_pipeline_runs_as_its_readme_says(folder):
    for line in re.findall(r"^valuation (.*)", (folder / "README.md").read_text(), re.M):
        result = CliRunner().invoke(app, shlex.split(line))
        assert result.exit_code == 0, (line, result.exception)
    tails, found = pd.read_excel("reserves.xlsx"), pd.read_csv("losses.csv")
    assert list(tails["level"]) == [0.7, 0.9, 0.98]
    assert list(found["scenario"]) == list(range(1, 1001))
    for name in ("unhedged", "hedged"):
        assert tails[name][0] == pytest.approx(found[f"{name}_loss"].nlargest(300).mean())
        greatest = found[f"{name}_greatest_loss"].nlargest(20).mean()
        assert tails[f"{name}_greatest"][2] == pytest.approx(greatest)
    assert tails["hedged"][2] < tails["unhedged"][2]
    assert "CTE98" in Path("reserve.html").read_text(encoding="utf-8")
    assert Path("hedge.png").read_bytes().startswith(b"\x89PNG")


def test_monthly_hedging_of_the_reference_book(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(REFERENCE / "lognormal", tmp_path / "book"))
    valuation.scenarios("run.toml", kind="risk-neutral", paths=2000, output="paths.parquet")
    found = losses(tomllib.loads(Path("run.toml").read_text()) | {"scenarios": "paths.parquet"})
    expected = pd.read_csv("expected.csv")
    target = (expected["guarantee_cost"] - expected["fee_value"]).sum()
    for name in ("unhedged_loss", "hedged_loss"):
        assert found[name].mean() == pytest.approx(target, abs=3 * found[name].sem())
    assert found["hedged_loss"].std() < 0.15 * found["unhedged_loss"].std()


def test_a_run_cut_small_and_resumed_stores_the_same(job, store_url, request, monkeypatch):
    whole = losses(job, "whole.db")
    request.getfixturevalue("small_pieces")
    commit, committed, failing = reserve.commit_ledger, [], {4}

    def commit_twice(store, run, mark, part):
        if mark.partition_number in failing:
            raise valuation.RunError("the power went")
        committed.extend(
            [mark.partition_number] * sum(commit(store, run, mark, part) for _ in "12")
        )

    monkeypatch.setattr(reserve, "commit_ledger", commit_twice)
    job["partition_size"] = 5
    with pytest.raises(valuation.RunError, match="the power went"):
        valuation.value(job, store=store_url, run_id="cut")
    assert list(valuation.runs(store=store_url)["status"]) == ["failed"]
    assert rows_in(store_url, sa.table("policy_results")) == 0

    failing.clear()
    job["products"] = dict(reversed(job["products"].items()))
    assert_same(losses(job, store_url, run_id="cut"), whole)
    assert sorted(committed) == list(range(len(committed)))
    assert len(committed) >= 6
    assert rows_in(store_url, schema.ledgers) == 0
    assert_same(losses(job, store_url, run_id="cut"), whole)


def test_changed_scenarios_cannot_resume_a_run(job):
    valuation.value(job, run_id="once")
    valuation.scenarios(job, paths=9, seed=5, output="scenarios.parquet")
    with pytest.raises(valuation.InputError, match=r"scenarios\.parquet changed"):
        valuation.value(job, run_id="once")


def test_a_policy_that_the_pricer_rejects_stays_out(job, small_pieces, monkeypatch):
    inforce, price = pd.read_csv("inforce.csv"), Lognormal.price
    doomed = inforce[inforce["product"] == "gmmb"].iloc[0]
    expected = losses(job, inforce=inforce.drop(doomed.name))

    def failing(self, policies, *others):
        if doomed["benefit_base"] in policies.benefit_base:
            raise ZeroDivisionError("this policy's own numbers")
        return price(self, policies, *others)

    monkeypatch.setattr(Lognormal, "price", failing)
    assert_same(losses(job), expected)
    assert list(valuation.results("rejected_policies")["policy_id"]) == [doomed["policy_id"]]


def test_scenarios_keep_their_names_in_any_order(job):
    paths = pd.read_parquet("scenarios.parquet")
    paths.assign(scenario=paths["scenario"] * 10)[::-1].to_parquet("scenarios.parquet")
    valuation.value(job)
    assert list(valuation.results("scenario_results")["scenario"]) == list(range(10, 100, 10))
    paths.assign(scenario="s" + paths["scenario"].astype(str)).to_parquet("scenarios.parquet")
    valuation.value(job)
    assert valuation.results("scenario_results").set_index("scenario")["name"][9] == "s9"


def test_the_academys_layout_gives_the_same_losses(job):
    paths = pd.read_parquet("scenarios.parquet").assign(short_rate=2 * np.log1p(0.03))
    paths.to_parquet("scenarios.parquet")
    files = {name: f"{name}.csv" for name in ("equity", "bonds", "short_rate")}
    for name in ("equity", "bonds"):
        factors = paths[name].to_numpy().reshape(9, -1)
        np.savetxt(files[name], np.column_stack([np.ones(9), factors]), delimiter=",")
    np.savetxt(files["short_rate"], np.full((9, 7), 0.06), delimiter=",")
    pd.testing.assert_frame_equal(losses(job | {"scenarios": files}), losses(job))


@pytest.mark.parametrize("command", [valuation.check, valuation.value])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda paths: paths[paths["month"] < 6], "shorter than the book.*needs 6"),
        (lambda paths: paths.drop(index=2), "scenario '1' has a gap, with no month 3"),
        (lambda paths: paths.drop(columns="bonds"), "bonds"),
        (lambda paths: paths.assign(equity=paths["equity"] * (paths.index != 7)), "not positive"),
    ],
)
def test_bad_paths_are_refused_before_anything_is_stored(job, command, spoil, message):
    spoil(pd.read_parquet("scenarios.parquet")).to_parquet("scenarios.parquet", index=False)
    with pytest.raises(valuation.InputError, match=message):
        command(job)
    assert not Path("results.db").exists()


def test_check_says_what_is_hedged_and_how(job):
    inforce = pd.read_csv("inforce.csv")
    del job["products"]["savings_plan"]["model"]
    job["reserve"]["model_points"] = 5
    notes = "\n".join(valuation.check(job, inforce=inforce.assign(death_benefit_base=1e6)).notes)
    assert "with a delta hedge: gmdb_ratchet (2), gmmb (2), gmwb (2)" in notes
    assert "premiums or more than two state variables: savings_plan (2)" in notes
    assert "5 model points are projected in place of 8 policies" in notes


@pytest.mark.parametrize("command", [valuation.check, valuation.value])
@pytest.mark.parametrize("model", ["three_factor", "levy"])
def test_models_with_factors_of_their_own_are_refused(job, command, model):
    run_file = shutil.copytree(REFERENCE / model, Path("other")) / "run.toml"
    run_file.write_text('scenarios = "../scenarios.parquet"\n' + run_file.read_text())
    with pytest.raises(valuation.InputError, match=f"refused for the policies of .*{model}"):
        command(run_file, store="results.db")
    assert not Path("results.db").exists()


def test_a_backtest_is_that_policys_part_of_the_run(job):
    policy = pd.read_csv("inforce.csv").query("product == 'gmmb'").head(1)
    stored = losses(job, inforce=policy).iloc[3]
    months = valuation.backtest(job, policy["policy_id"].item(), scenario=4)
    discount = np.exp(-0.042 * months["month"] / 12)
    outgo = months["claims"] - months["fees"]
    assert outgo @ discount == pytest.approx(stored["unhedged_loss"])
    hedged = outgo - months["hedge_gain"] + months["trading_cost"]
    assert hedged @ discount == pytest.approx(stored["hedged_loss"], abs=2)
    assert months["hedge_target"][0] == pytest.approx(valuation.greeks()["hedge_target"][0], abs=5)
    summary = months.attrs["summary"]
    assert summary["hedge_error"] == pytest.approx(summary["hedge_target"] - hedged @ discount)
    assert summary["unhedged_error"] == pytest.approx(summary["hedge_target"] - outgo @ discount)


def test_after_a_one_off_crash_the_path_goes_on(job):
    policy = pd.read_csv("inforce.csv").query("product == 'gmmb'")["policy_id"].iloc[0]
    calm = valuation.backtest(job, policy, seed=1)["account_value"]
    crash = {"seed": 1, "crash_month": 2, "crash_fall": 0.3, "crash_once": True}
    ratio = valuation.backtest(job, policy, **crash)["account_value"] / calm
    assert ratio[1] == 1 and ratio[2] < 0.9
    assert ratio[5] == pytest.approx(ratio[2], rel=1e-3)


def test_backtest_prints_a_summary_and_keeps_the_months_for_programs(job):
    command = ["backtest", "run.toml", "--policy", "R001", "--seed", "1"]
    error = valuation.backtest(job, "R001", seed=1).attrs["summary"]["hedge_error"]
    summary = CliRunner().invoke(app, command).stdout
    (shown,) = [line for line in summary.splitlines() if line.startswith("hedge error")]
    assert float(shown.split()[-1].replace(",", "")) == pytest.approx(error, abs=0.5)
    assert "self_financing" not in summary
    assert "self_financing" in CliRunner().invoke(app, [*command, "--monthly"]).stdout
    assert len(CliRunner().invoke(app, [*command, "--format", "csv"]).stdout.splitlines()) == 8


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("scenarios --kind neutral --output a.csv", "risk-neutral"),
        ("scenarios --kind risk-neutral --output a.csv", "need a run file"),
        ("scenarios --paths 0 --output a.csv", "paths must be from 1"),
        ("scenarios run.toml --equity equty --output a.csv", "equity"),
        ("scenarios --output paths.txt", "cannot write the format"),
        ("backtest run.toml --policy R999", "has no policy"),
        ("backtest run.toml --policy R001 --scenario 10", "no scenario 10"),
        ("backtest run.toml --policy R001 --scenario 1 --seed 1", "not both"),
        ("backtest run.toml --policy R001 --crash-once", "needs its month"),
        ("backtest run.toml --policy R001 --crash-month 7", "from 1 to 6"),
        ("backtest run.toml --policy R001 --crash-month 2 --crash-fall 15", "between 0 and 1"),
        ("backtest run.toml --policy R001 --seed 1 --plot hedge.doc", "cannot draw"),
    ],
)
def test_bad_usage_is_explained(job, command, message):
    error = CliRunner().invoke(app, command.split()).exception
    assert isinstance(error, valuation.InputError)
    assert message in str(error)
