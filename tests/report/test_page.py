"""What the page says, against the policies' own rows."""

import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import valuation
from tests.report.runs import amount, crowded_run, parsed, shock_grid, skewed_losses, store_run
from tests.store.stores import execute
from valuation.report import canvas, charts
from valuation.report.tables import VALUES
from valuation.report.text import compact
from valuation.risk.measures import GREEKS

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def report(tmp_path):
    return lambda store: parsed(valuation.write_report(tmp_path / "report.html", store=store))


@pytest.fixture
def store(tmp_path):
    return tmp_path / "results.db"


def texts(node, *tags):
    return [each.text for each in node.all(*tags)]


def test_the_figures_are_sums_of_the_policies(store_url, report):
    shocks = shock_grid([-0.3, 0, 0.1])
    page = report(store_run(store_url, products=("a", "b"), shocks=shocks, benefit_base=1e5))
    policies = valuation.results(store=store_url)
    for name in (*VALUES[1:], *GREEKS):
        assert compact(policies[name].sum()) in texts(page.by_id(f"total-{name}"), "dd")
    for section, key in (("products", "product"), ("segments", "region")):
        rows = page.by_id(section).rows()
        for label, group in [*policies.groupby(key), ("Total", policies)]:
            expected = [len(group), *group[[*VALUES, *GREEKS]].sum()]
            assert_allclose(list(map(amount, rows[label])), expected, atol=0.5)
    near = policies.query("method == 'short'")
    assert amount(page.by_id("methods").rows()["Short"][0]) == len(near)
    bands = page.by_id("profiles").rows(1)
    assert list(bands)[-3:] == ["20 to 30", "30 and over", "Total"]
    assert amount(bands["Total"][2]) == pytest.approx(policies["hedge_target"].sum(), abs=0.5)

    rows = page.by_id("shocks").rows()
    assert [row[0] for row in rows.values()] == ["equity −30%", "no move", "equity +10%"]
    changes = valuation.shocks(store=store_url)["change"]
    assert_allclose([amount(row[2]) for row in rows.values()], changes, atol=0.5)
    assert f"“ shock_0 ”, raises the hedge target by {compact(changes[0])}" in page.text


def test_each_bucket_is_beside_its_own_figure(store, report):
    page = report(store_run(store))
    buckets = valuation.greeks((), buckets=True, store=store)
    delta, vega, rho = (texts(each, "text") for each in page.by_id("sensitivities").all("svg"))
    assert rho[:3] == ["1 year", "5 years", "10 years"]
    assert rho[3:] == list(buckets.query("greek == 'rho'")["value"].map(compact))
    for greek, shown in (("delta", delta), ("vega", vega)):
        expected = buckets[buckets["greek"] == greek].set_index("bucket")["value"].map(compact)
        assert dict(zip(shown[:2], shown[2:], strict=True)) == expected.to_dict()


def test_a_bare_run_of_one_policy(store, report):
    page = report(store_run(store, each=1, key_rates=()))
    assert "1 policy valued, none rejected" in page.text
    assert "This run has no key_rates" in page.by_id("sensitivities").text
    assert "No policy was simulated" in page.by_id("methods").text
    assert not any(map(page.by_id, ("movement", "shocks", "reserves", "rejected")))


def test_a_book_worth_nothing(store, report):
    nothing = {"account": 1e-300, "benefit_base": 1e-300, "losses": np.zeros((2, 1))}
    page = report(store_run(store, shocks=shock_grid([0, 0.1], [0, 0.01]), **nothing))
    assert not {"nan", "inf", "None", "−0"} & set(page.text.split())
    assert "0" in texts(page.by_id("total-hedge_target"), "dd")


def test_with_everything_rejected_there_are_causes_and_no_figures(store_url, report):
    rejected = [(str(k), f"a.csv row {k}, sex '{k}': fault {k % 30}") for k in range(3000)]
    page = report(store_run(store_url, products=(), rejected=rejected, shocks=shock_grid([0.1])))
    assert "No policy was valued" in page.text
    assert not page.by_id("total-hedge_target")
    counts = {cause: amount(row[0]) for cause, row in page.by_id("rejected").rows().items()}
    assert counts.pop("Total") == sum(counts.values()) == 3000
    assert (counts["sex: fault 0"], counts["10 other causes"]) == (100, 1000)


def test_long_lists_are_cut_but_still_add_up(store, report, tmp_path):
    page = report(crowded_run(store))
    assert (tmp_path / "report.html").stat().st_size < 400_000
    regions = {name: amount(row[0]) for name, row in page.by_id("segments").rows().items()}
    assert regions.pop("Total") == sum(regions.values()) == 1000
    assert list(regions)[19:] == ["295 others"]
    assert len(page.by_id("products").rows()) == 26
    assert len(page.by_id("shock_list").rows()) == 100
    change = valuation.shocks(store=store)["change"].to_numpy().reshape(20, 5)
    grid = page.by_id("shocks").rows(1)
    assert_allclose([list(map(amount, row)) for row in grid.values()], change / 1e6, atol=0.5)
    assert "13 of 1,013 policies (1.3%) were rejected" in page.text
    ids = [each.attributes["id"] for each in page.all() if "id" in each.attributes]
    assert len(ids) == len(set(ids))


def test_reserves(store, report):
    unhedged, hedged = losses = np.array(skewed_losses(200)) / 10
    section = report(store_run(store, losses=losses)).by_id("reserves")
    tails = section.rows()
    assert list(tails) == ["CTE70", "CTE95", "CTE99.5"]
    expected = [np.sort(unhedged)[-10:].mean(), unhedged.std() / 100, np.sort(hedged)[-10:].mean()]
    assert_allclose([amount(each) for each in tails["CTE95"][1:4]], expected, atol=0.5)
    assert "CTE of the loss, in currency units" in next(section.all("thead")).text
    assert f"{hedged.std() / unhedged.std():.1%} of the unhedged standard" in section.text
    assert "90% of delta, is rebalanced every 3 months, and costs 5 bp" in section.text


@pytest.mark.parametrize(("version", "power"), [("0.1.0", 1), ("0.2.0", 0.5)])
def test_standard_errors_add_in_squares_where_draws_are_apart(store_url, report, version, power):
    store_run(store_url, "may")
    store_run(store_url)
    execute(store_url, "UPDATE stored_profiles SET bucket = 'simulation' WHERE bucket = 'short'")
    simulate = "SET method = 'simulation', standard_error = 2 WHERE method = 'short'"
    execute(store_url, f"UPDATE stored_policies {simulate}")
    execute(store_url, f"UPDATE stored_runs SET package_version = '{version}'")
    rows = report(store_url).by_id("methods").rows()
    expected = 2 * amount(rows["Simulation"][0]) ** power
    assert amount(rows["Simulation"][-1]) == pytest.approx(expected, abs=0.5) and expected > 2
    assert rows["Long"][-1] == "–"


@pytest.mark.parametrize(
    ("steps", "labels"),
    [
        ([10, -25, 5, -10], ["10.0", "−25.0", "+5.00", "−10.0"]),
        ([6.31e9, -2e6, 3e6, 6.311e9], ["6.3100bn", "−2.00m", "+3.00m", "6.3110bn"]),
        ([0, 0, 0, 0], ["0"] * 4),
    ],
)
def test_a_waterfall_tells_its_levels_apart(steps, labels, tmp_path):
    with canvas.house_style():
        chart = charts.waterfall(pd.Series(steps, ["opening", "time", "rates", "closing"]))
    (tmp_path / "chart.html").write_text(chart, encoding="utf-8")
    assert texts(parsed(tmp_path / "chart.html"), "text")[-4:] == labels


def test_the_callers_matplotlib_settings_neither_matter_nor_change(store, tmp_path):
    plain = valuation.write_report(tmp_path / "plain.html", store=store_run(store))
    with matplotlib.rc_context({"text.usetex": True, "axes.grid": True, "font.size": 30}):
        styled = valuation.write_report(tmp_path / "styled.html", store=store)
        assert matplotlib.rcParams["font.size"] == 30
    assert styled.read_bytes() == plain.read_bytes()


def test_only_a_report_imports_matplotlib_and_never_pyplot():
    code = (
        "import sys, valuation; valuation.value; assert 'matplotlib' not in sys.modules;"
        "valuation.write_report; assert 'matplotlib.pyplot' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
