"""The commands as a shell sees them: stdout, stderr and the exit status."""

import csv
import io
import json
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from typer.testing import CliRunner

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
