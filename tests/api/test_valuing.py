import tomllib

import pandas as pd
import pyarrow as pa
import pytest

import valuation
from tests.builders import REFERENCE
from tests.risk import books
from tests.run.gated import load_with_put
from valuation.inputs import setup_from_json
from valuation.store.database import Store
from valuation.store.location import Location
from valuation.store.queries import find_run, stored_setup

FOLDER = REFERENCE / "lognormal"
RUN_FILE = FOLDER / "run.toml"


@pytest.fixture
def quick_pricer(monkeypatch):
    monkeypatch.setattr("valuation.api.valuing.load_run_file", load_with_put)


@pytest.fixture
def settings(monkeypatch):
    monkeypatch.chdir(FOLDER)
    return tomllib.loads(RUN_FILE.read_text())


@pytest.fixture
def inforce():
    return pd.read_csv(FOLDER / "inforce.csv")


def test_every_public_name_resolves():
    assert all(callable(getattr(valuation, name)) for name in valuation.__all__)


def test_results_do_not_depend_on_the_partitions(client, settings, tmp_path):
    store, reports = tmp_path / "results.db", []
    whole = valuation.value(settings | {"key_rates": [2, 10]}, store=store, client=client)
    parts = valuation.value(
        settings | {"key_rates": [2, 10], "partition_size": 7},
        store=store,
        client=client,
        progress=lambda *report: reports.append(report),
    )
    assert reports == [("value", done, 5) for done in range(6)]
    assert client.status == "running"
    for read in (
        valuation.greeks,
        valuation.shocks,
        lambda **at: valuation.greeks(buckets=True, **at),
    ):
        found, expected = (read(store=store, run_id=each.run_id) for each in (parts, whole))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-7, atol=1e-6)


@pytest.mark.usefixtures("quick_pricer")
@pytest.mark.parametrize("convert", [lambda frame: frame, pa.Table.from_pandas])
def test_bad_policies_are_rejected_and_the_rest_valued(client, inforce, store_url, convert):
    inforce.loc[3, "equity_fund"] = -1
    inforce.loc[4, "product"] = "unheard of"
    inforce.loc[5, "birth_date"] = f"{2025 - int(books.RAISES)}-12-31"
    run = valuation.value(RUN_FILE, inforce=convert(inforce), store=store_url, client=client)
    assert (run.policies_read, run.policies_valued, run.policies_rejected) == (32, 29, 3)
    rejected = valuation.results("rejected_policies", store=store_url)
    assert list(rejected["policy_id"]) == list(inforce["policy_id"][3:6])
    assert rejected["reason"][2] == "pricing failed: ZeroDivisionError: too old"
    assert run.totals["delta"].sum() == pytest.approx(
        valuation.results(store=store_url)["delta"].sum()
    )


def test_a_book_with_nothing_to_value_still_completes(client, inforce, store_url, tmp_path):
    run = valuation.value(
        RUN_FILE, inforce=inforce.assign(product="none"), store=store_url, client=client
    )
    assert (run.policies_valued, run.policies_rejected, len(run.totals)) == (0, 32, 0)
    assert valuation.shocks(store=store_url).empty
    assert valuation.greeks((), buckets=True, store=store_url).empty
    assert valuation.export(tmp_path / "none.xlsx", store=store_url) == 0


@pytest.mark.usefixtures("quick_pricer")
def test_a_run_records_where_its_numbers_came_from(client, settings, tmp_path):
    settings["store"] = "postgresql://ann:hunter2@127.0.0.1/overridden"
    store = tmp_path / "results.db"
    first = valuation.value(settings, store=store, client=client, run_id="june")
    again = valuation.value(settings, store=store, client=client, run_id="june")
    pd.testing.assert_frame_equal(first.totals, again.totals)
    opened = Store.open(Location.choose(store))
    run = find_run(opened)
    assert set(run.input_hashes) == {"inforce.csv", "mortality.csv", "shocks.csv"}
    assert {"plan", "value", "total", "value_read", "value_price", "value_write"} == set(
        run.timings
    )
    assert setup_from_json(stored_setup(opened, run)).products.keys() == settings["products"].keys()
    assert b"hunter2" not in store.read_bytes()


@pytest.mark.usefixtures("quick_pricer")
def test_a_small_book_is_spread_over_the_workers(client, tmp_path):
    store = tmp_path / "results.db"
    for policies in (5000, 50):
        run = valuation.demo(tmp_path, policies=policies, mix="plain", store=store, client=client)
        assert run.policies_valued == policies
    assert list(valuation.runs(store=store)["partitions"]) == [1, 2]


def test_the_demo_never_writes_over_other_files(tmp_path):
    run_file = valuation.init(tmp_path)
    before = run_file.read_text()
    with pytest.raises(valuation.InputError, match="choose a new folder"):
        valuation.demo(tmp_path)
    assert run_file.read_text() == before


def test_check_counts_policies_and_writes_nothing(inforce, tmp_path):
    inforce.loc[0, "benefit_base"] = None
    found = valuation.check(RUN_FILE, inforce=inforce, store=tmp_path / "results.db")
    counts = found.methods.groupby("product")["policies"].sum()
    assert counts.to_dict() == inforce["product"][1:].value_counts().to_dict()
    assert (found.policies_read, found.policies_rejected, found.shocks) == (32, 1, 3)
    assert "benefit_base" in found.rejected["reason"][0]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("wrong", [{"workers": 2}, {"run_id": " "}, {"run_id": "a\nb"}])
def test_bad_usage_stores_nothing(client, tmp_path, wrong):
    with pytest.raises(valuation.InputError):
        valuation.value(RUN_FILE, store=tmp_path / "results.db", client=client, **wrong)
    assert not list(tmp_path.iterdir())
