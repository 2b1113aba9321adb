"""The commands as a shell sees them: stdout, stderr and the exit status."""

import csv
import io
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import valuation
from tests.builders import REFERENCE
from valuation.cli import app

ODD_ID, ODD_REGION = "=1+1", "[bold]<b>\x1b[2J"


def shell(*arguments, folder):
    command = [sys.executable, "-m", "valuation", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The reference book, with one bad policy and some awkward text."""
    folder = shutil.copytree(REFERENCE / "lognormal", tmp_path_factory.mktemp("cli") / "book")
    inforce = pd.read_csv(folder / "inforce.csv")
    inforce.loc[0, ["policy_id", "region"]] = ODD_ID, ODD_REGION
    inforce.loc[1, "bond_fund"] = -5
    inforce.to_csv(folder / "inforce.csv", index=False)
    run_file = folder / "run.toml"
    run_file.write_text(f'fund_mix = "drifts"\n{run_file.read_text("utf-8")}', "utf-8")
    return folder


@pytest.fixture(scope="module")
def finished(folder):
    return shell("run", "run.toml", "--store", "results.db", "--run-id", "june", folder=folder)


@pytest.fixture
def in_folder(finished, folder, monkeypatch):
    monkeypatch.chdir(folder)


def test_run_prints_totals_and_only_its_own_messages(finished):
    assert finished.returncode == 3
    assert re.search(r"\ntotal +31 ", finished.stdout)
    own = (
        r"Run june: 32 policies.*\n(value: \d/1 partitions\n)+Run june is complete: 31 .*\nFor .*\n"
    )
    assert re.fullmatch(own, finished.stderr)


def test_bad_input_exits_with_2_and_stores_nothing(folder, tmp_path):
    broken = shutil.copytree(folder, tmp_path / "book", ignore=shutil.ignore_patterns("*.db"))
    pd.read_csv(folder / "inforce.csv").drop(columns="sex").to_csv(broken / "inforce.csv")
    result = shell("run", "run.toml", folder=broken)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.startswith("Error: ")
    assert "sex" in result.stderr
    assert "Traceback" not in result.stderr
    assert not (broken / "results.db").exists()


def test_help_imports_nothing_heavy():
    code = "import sys, valuation.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "pandas", "pyarrow", "sqlalchemy", "dask", "pydantic"} & set(loaded)


@pytest.mark.usefixtures("in_folder")
def test_check_names_the_rejected_policy():
    result = invoke("check", "run.toml", "--format", "csv")
    assert result.exit_code == 3
    assert pd.read_csv(io.StringIO(result.stdout))["policies"].sum() == 31
    assert re.search(r"Rejected P0000001: .*bond_fund", result.stderr)


def test_a_starter_passes_check(tmp_path):
    assert invoke("init", tmp_path).exit_code == 0
    assert invoke("check", tmp_path / "run.toml", "--store", tmp_path / "new.db").exit_code == 0


@pytest.mark.usefixtures("in_folder")
def test_results_come_as_a_table_csv_or_json():
    asked = ("greeks", "--by", "product,region", "--where", "product=gmmb")
    rows = json.loads(invoke(*asked, "--format", "json").stdout)
    text = io.StringIO(invoke(*asked, "--format", "csv").stdout)
    assert [float(row["delta"]) for row in csv.DictReader(text)] == [row["delta"] for row in rows]
    assert ODD_REGION in [row["region"] for row in rows]
    assert "[bold]<b>\ufffd[2J" in invoke(*asked).stdout
    (run,) = json.loads(invoke("runs", "--format", "json").stdout)
    assert (run["run_id"], run["status"], run["valuation_date"]) == (
        "june",
        "complete",
        "2025-12-31",
    )
    assert "crisis" in invoke("shocks", "--by", "region").stdout


@pytest.mark.usefixtures("in_folder")
def test_files_go_to_output(tmp_path):
    for command, rows in (("export", 31), ("greeks", 4), ("shocks", 3), ("runs", 1)):
        result = invoke(command, "--output", tmp_path / "out.xlsx")
        assert (result.exit_code, result.stdout) == (0, "")
        assert len(pd.read_excel(tmp_path / "out.xlsx")) == rows
    assert f'"\'{ODD_ID}"' in invoke("export").stdout


@pytest.mark.usefixtures("in_folder")
def test_delete(tmp_path):
    store = shutil.copy("results.db", tmp_path)
    assert "Deleted june" in invoke("delete", "june", "--store", store).stderr
    assert json.loads(invoke("runs", "--store", store, "--format", "json").stdout) == []


@pytest.mark.parametrize("scheme", ["postgresql://", "postgresql//"])
@pytest.mark.parametrize("command", [["runs"], []])
def test_a_usage_error_hides_a_password(command, scheme):
    result = invoke(*command, f"{scheme}ann:SE@CR/ET@127.0.0.1:5432/db")
    assert result.exit_code == 2
    assert "ann:***@127.0.0.1" in result.stderr and "CR/ET" not in result.stderr


@pytest.mark.parametrize(
    "command", [["greeks", "--format", "csv"], ["export", "--format", "csv"], ["report"]]
)
def test_the_store_is_never_written_over(in_folder, command):
    with pytest.raises(valuation.InputError, match=r"SQLite database|\.html"):
        invoke(*command, "--output", "results.db")
    assert "june" in invoke("runs").stdout


def test_a_format_must_agree_with_a_known_suffix(in_folder):
    with pytest.raises(valuation.InputError, match="contradicts"):
        invoke("greeks", "--format", "json", "--output", "greeks.csv")
    assert invoke("greeks", "--format", "json", "--output", "greeks.txt").exit_code == 0


def test_export_prints_a_table_and_knows_the_runs_view(in_folder):
    assert re.search(
        r"\njune +complete ", invoke("export", "--view", "runs", "--format", "table").stdout
    )


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("output_format", ["table", "csv"])
def test_a_full_disk_under_stdout_is_a_message(in_folder, output_format):
    command = [sys.executable, "-m", "valuation", "greeks", "--format", output_format]
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert done.stderr == "Error: cannot write the output: No space left on device\n"


def test_scenarios_go_where_the_run_file_says_and_replace_nothing_unasked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = shutil.copytree(REFERENCE / "lognormal", tmp_path / "book") / "run.toml"
    run.write_text('scenarios = "paths.csv"\n' + run.read_text())
    command, paths = ["scenarios", run, "--months", 3, "--paths"], run.with_name("paths.csv")
    invoke(*command, 2)
    with pytest.raises(valuation.InputError, match="name it with --output"):
        invoke(*command, 5)
    assert len(pd.read_csv(paths)) == 6
    invoke(*command, 5, "--output", paths)
    assert len(pd.read_csv(paths)) == 15


def test_python_on_stdin_starts_workers_and_takes_a_number_as_a_run_id(tmp_path):
    script = f"""
import valuation
valuation.value({str(REFERENCE / "regular_premium/run.toml")!r}, workers=1, run_id=20251231)
print(valuation.results(run_id=20251231).run_id[0], __file__)
"""
    done = subprocess.run(
        [sys.executable, "-"], input=script, cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "20251231 <stdin>\n", done.stderr


def test_a_refused_resume_names_a_changed_inforce_once(folder, finished, tmp_path, client):
    run = shutil.copytree(folder, tmp_path / "moved") / "run.toml"
    pd.read_csv(folder / "inforce.csv")[1:].to_csv(run.with_name("inforce.csv"), index=False)
    with pytest.raises(valuation.InputError, match=r"since then inforce\.csv changed\. "):
        valuation.value(run, store=run.with_name("results.db"), run_id="june", client=client)
