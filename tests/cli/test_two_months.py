"""December, January, and December restated, in a store that the run file names."""

import io
import shutil
from datetime import date

import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import valuation
from tests.builders import REFERENCE
from valuation.cli import app

RESTATED = "Run restated, valuation date 2025-12-31"
LATER = "run january has a later valuation date, 2026-01-31"


def invoke(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


@pytest.fixture(scope="module")
def closed(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("months")
    run = shutil.copytree(REFERENCE / "lognormal", folder / "book") / "run.toml"
    run.write_text('store = "close.db"\n' + run.read_text())
    pd.read_csv(run.with_name("inforce.csv"))[:20].to_csv(folder / "january.csv", index=False)
    january = {"inforce": folder / "january.csv", "valuation_date": date(2026, 1, 31)}
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("VALUATION_STORE", raising=False)
        for run_id, changes in {"december": {}, "january": january, "restated": {}}.items():
            valuation.value(run, run_id=run_id, client=client, **changes)
    return folder


@pytest.fixture(autouse=True)
def folder(closed, tmp_path, monkeypatch):
    monkeypatch.chdir(copy := shutil.copytree(closed, tmp_path / "copy"))
    return copy


@pytest.mark.parametrize(
    "command", ["greeks", "greeks --buckets", "shocks", "export", "explain P0000001"]
)
def test_every_output_names_its_run_and_a_later_one(command):
    table = invoke(f"{command} --format table")
    assert table.stdout.startswith(RESTATED) and LATER in table.stderr
    assert max(map(len, table.stdout.splitlines())) <= 80
    for name in ("csv", "json"):
        printed = invoke(f"{command} --format {name}")
        assert RESTATED in printed.stderr and LATER in printed.stderr
        assert len(getattr(pd, f"read_{name}")(io.StringIO(printed.stdout)))
    invoke(f"{command} --output a.xlsx")
    facts = {row[0]: row[1] for row in openpyxl.load_workbook("a.xlsx")["run"].values}
    assert facts["run_id"] == "restated" and LATER in facts["note"]
    assert "later" not in invoke(f"{command} --run-id january").stderr


def test_a_frame_knows_its_run_and_still_goes_to_parquet():
    frame = valuation.greeks(run_id="january")
    assert frame.attrs == {"run_id": "january", "valuation_date": "2026-01-31", "notes": []}
    frame.to_parquet("a.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet("a.parquet"), frame)


def test_keep_spares_a_later_date():
    said = invoke("delete --keep 1 --store book/run.toml").stderr
    assert "also kept" in said and "Deleted december" in said
    assert list(valuation.runs()["run_id"]) == ["restated", "january"]
    assert len(valuation.delete_runs(keep=0, store="book/run.toml")) == 2


def test_the_run_files_store_is_found_from_its_own_folder_too(monkeypatch):
    monkeypatch.chdir("book")
    assert "the store that run.toml names" in invoke("runs").stderr


def test_nothing_is_deleted_on_a_guess():
    with pytest.raises(valuation.InputError, match=r"give --store book/run\.toml"):
        invoke("delete --keep 1")


def test_results_db_comes_first_with_a_note_and_two_stores_are_not_chosen_between(folder):
    shutil.copytree("book", "other")
    with pytest.raises(valuation.InputError, match=r"book/run\.toml or --store other/run\.toml"):
        invoke("runs")
    shutil.copy("book/close.db", "results.db")
    assert "this is results.db" in invoke("runs").stderr


def test_a_server_is_not_contacted_on_a_guess(folder):
    run = folder / "book/run.toml"
    run.write_text(run.read_text().replace("close.db", "postgresql://ann:SECRET@127.0.0.1/db"))
    with pytest.raises(valuation.InputError, match=r"give --store book/run\.toml$"):
        invoke("runs")


def test_run_says_how_to_read_its_store(runs_on_client):
    said = invoke("run book/run.toml --run-id restated").stderr
    assert "valuation greeks --store book/run.toml" in said


def test_flags_replace_the_inforce_and_the_date():
    said = invoke("check book/run.toml --inforce january.csv --valuation-date 2026-01-31").stderr
    assert "20 policies read at 2026-01-31" in said
    assert "book/run.toml is dated 2025-12-31" in said
    with pytest.raises(valuation.InputError, match="such as 2025-12-31"):
        invoke("check book/run.toml --valuation-date 01/02/2026")
    with pytest.raises(valuation.InputError, match=r"february\.csv"):
        invoke("check book/run.toml --inforce february.csv")


@pytest.mark.parametrize(
    "command", ["verify {} --sample 1 --paths 1024", "price {} --policy {}", "explain {1} {0}"]
)
def test_commands_on_a_run_file_say_how_it_was_read(command):
    done = invoke(command.format("book/run.toml", "P0000001") + " --valuation-date 2026-01-31")
    assert "Note: valued at 2026-01-31" in done.stderr
    assert done.stdout.startswith("Run file book/run.toml, valuation date 2026-01-31")


@pytest.mark.parametrize(
    "spoil",
    [
        lambda book: book["policy_id"],
        lambda book: book.to_numpy(),
        lambda book: book.to_dict("records"),
        lambda book: {"policy_id": ["a", "b"], "sex": ["M"]},
        lambda book: {"policy_id": ["a", 1]},
        lambda book: book[:0],
        lambda book: book.T,
        lambda book: pd.concat([book, book["sex"]], axis=1),
        lambda book: book.assign(sex=pd.Series("\ud800", book.index, dtype=object)),
        lambda book: 3,
    ],
)
def test_a_bad_table_is_bad_input(spoil):
    with pytest.raises(valuation.InputError):
        valuation.check("book/run.toml", inforce=spoil(pd.read_csv("january.csv")))


def test_an_index_may_repeat_a_column():
    book = pd.read_csv("january.csv").set_index("policy_id", drop=False)
    assert valuation.check("book/run.toml", inforce=book).policies_read == 20
