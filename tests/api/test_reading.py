import json

import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import valuation
from tests.store.filled import AWKWARD_IDS, fill
from valuation.outputs import workbook
from valuation.store import queries
from valuation.store.database import Store
from valuation.store.location import Location


@pytest.fixture
def store(store_url):
    fill(Store.open(Location.choose(store_url), create=True))
    return store_url


only_sqlite = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)


def test_greeks_are_sums_of_the_policies(store):
    policies = valuation.results(store=store)
    found = valuation.greeks("product,region", where={"channel": "bank"}, store=store)
    expected = policies.query("channel == 'bank'").groupby(["product", "region"])
    assert list(zip(found["product"], found["region"], strict=True)) == list(expected.groups)
    assert list(found["policies"]) == list(expected.size())
    assert_allclose(found[["gamma", "theta"]], expected[["gamma", "theta"]].sum())
    (rho,) = valuation.greeks((), where={"region": ["east", 'sü"d']}, store=store)["rho"]
    assert rho == pytest.approx(policies.query("region != 'west'")["rho"].sum())


def test_buckets_are_in_order_and_add_up_by_segment(store):
    buckets = valuation.greeks("region", buckets=True, store=store)
    totals = valuation.greeks("region", store=store).set_index("region")
    assert list(buckets["bucket"][:7]) == ["bonds", "equity", "1", "5", "10", "bonds", "equity"]
    sums = buckets.pivot_table("value", "region", "greek", "sum")
    assert_allclose(sums, totals[["delta", "rho", "vega"]], rtol=1e-3)


def test_the_grid_keeps_the_files_order_and_shows_each_change(store):
    grid = valuation.shocks("region,product", store=store)
    assert list(grid["scenario"].unique()) == ["fall", "rates", "rise", "crisis"]
    both = grid.merge(valuation.greeks("product,region", store=store), on=["product", "region"])
    assert_allclose(both["change"], both["hedge_target_x"] - both["hedge_target_y"])
    whole = valuation.shocks(store=store).set_index("scenario")
    assert whole.loc["fall", "change"] > 0 > whole.loc["rise", "change"]


@only_sqlite
@pytest.mark.parametrize(
    ("ask", "listed"),
    [
        ({"by": "regoin"}, "it has: product, region, channel"),
        ({"where": {"x'); --": "1"}}, "it has: product, region, channel"),
        ({"where": {"region": "East"}}, 'it has: east, sü"d, west'),
        ({"run_id": "may"}, r"its runs are: june \(complete\)"),
    ],
)
def test_what_is_unknown_gets_a_list_of_what_exists(store, ask, listed):
    with pytest.raises(valuation.InputError, match=listed):
        valuation.greeks(store=store, **ask)


def test_every_view_exports_whole_to_parquet(store, tmp_path, monkeypatch):
    expected = {view: valuation.results(view, store=store) for view in queries.RESULT_VIEWS}
    monkeypatch.setattr(queries, "_PAGE_ROWS", 50)
    for view, frame in expected.items():
        assert valuation.export(tmp_path / "out.parquet", view, store=store) == len(frame)
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), frame)
    assert list(expected["policy_results"]["inforce_row"]) == list(range(208))


@only_sqlite
def test_ids_stay_text_in_every_format(store, tmp_path, monkeypatch):
    monkeypatch.setattr(queries, "_PAGE_ROWS", 50)
    monkeypatch.setattr(workbook, "_SHEET_ROWS", 101)
    for suffix in ("csv", "json", "xlsx"):
        assert valuation.export(tmp_path / f"out.{suffix}", store=store) == 208
    rows = json.loads((tmp_path / "out.json").read_text())
    assert [row["policy_id"] for row in rows[:8]] == AWKWARD_IDS
    text = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    assert list(text["policy_id"][:8]) == ["'=1+1", *AWKWARD_IDS[1:]]
    assert list(map(float, text["delta"])) == [row["delta"] for row in rows]
    sheets = openpyxl.load_workbook(tmp_path / "out.xlsx").worksheets[:-1]
    assert [sheet.max_row for sheet in sheets] == [101, 101, 9]
    assert [(cell.value, cell.data_type) for cell in sheets[0]["B"][1:4]] == [
        (each, "s") for each in AWKWARD_IDS[:3]
    ]


@only_sqlite
def test_a_failed_export_leaves_the_earlier_file(store, tmp_path):
    output = tmp_path / "out" / "results.csv"
    valuation.export(output, store=store)
    before = output.read_bytes()
    with pytest.raises(valuation.InputError, match="the views are: runs, policy_results"):
        valuation.export(output, "policies", store=store)
    with pytest.raises(valuation.InputError, match=r"\.parquet, \.csv"):
        valuation.export(output.with_suffix(".xls"), store=store)
    assert [file.read_bytes() for file in output.parent.iterdir()] == [before]
