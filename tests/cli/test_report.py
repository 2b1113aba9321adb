import pytest
from typer.testing import CliRunner

import valuation
from tests.api.desk import Desk
from tests.report.runs import amount, parsed, store_run
from valuation.cli import app


def invoke(*arguments):
    return CliRunner().invoke(app, ["report", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def two_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for run_id in ("may", "june"):
        store_run("results.db", run_id, each=2, rejected=[("x", "bad")])


@pytest.mark.usefixtures("two_runs")
def test_the_latest_run_unless_one_is_named(tmp_path):
    result = invoke()
    assert (result.exit_code, result.stdout) == (0, "")
    assert result.stderr == "Wrote report.html\nRun june, valuation date 2025-06-30\n"
    assert "Run june" in parsed(tmp_path / "report.html").text
    invoke("--run-id", "may", "--output", "out/may.html")
    assert "Run may" in parsed(tmp_path / "out/may.html").text


@pytest.mark.usefixtures("two_runs")
@pytest.mark.parametrize(
    ("wrong", "error", "message"),
    [
        (["--run-id", "april"], valuation.InputError, r"its runs are: june \(complete\), may"),
        (["--since", "april"], valuation.InputError, r"its runs are: june \(complete\), may"),
        (["--output", "results.db"], valuation.InputError, "end the name results.db in .html"),
        (["--output", "results.db/a.html"], valuation.RunError, "cannot write results.db/a.html"),
    ],
)
def test_a_mistake_writes_nothing(tmp_path, wrong, error, message):
    with pytest.raises(error, match=message):
        invoke(*wrong)
    assert [file.name for file in tmp_path.iterdir()] == ["results.db"]


def test_since_adds_the_waterfall(tmp_path, client):
    desk = Desk(tmp_path, client)
    settings, book = desk.inputs("savings_plan")
    desk.run(settings, book, "before")
    settings["market"]["zero_rates"] = 0.02
    book.loc[0, "sex"] = "?"
    desk.run(settings, book, "after")
    invoke("--since", "before", "--store", desk.store, "--output", tmp_path / "report.html")
    page = parsed(tmp_path / "report.html")
    section = page.by_id("movement")
    steps = valuation.attribute("before", store=desk.store)["hedge_target"]
    assert [amount(cell.text) for cell in section.all("td")] == pytest.approx(list(steps), abs=0.5)
    assert "Index moves" in next(section.all("svg")).text
    assert "rejected in one run only: 1" in section.text
    assert list(page.by_id("rejected").rows()) == ["sex: is not M, F, male or female", "Total"]


def test_the_demo_writes_its_report_but_not_over_another(tmp_path, client):
    given = {"policies": 5, "mix": "lower_bound", "store": tmp_path / "a.db", "client": client}
    run = valuation.demo(tmp_path / "demo", **given)
    assert run.run_id in parsed(tmp_path / "demo/report.html").text
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(valuation.InputError, match=r"holds report\.html"):
        valuation.demo(tmp_path, **given)
