import pickle
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import pandas as pd
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

import valuation
from tests.store.filled import AWKWARD_IDS, PARTS, RUN, commit, fill
from tests.store.stores import execute, sql
from valuation.errors import InputError, RunError
from valuation.store import schema
from valuation.store.database import Store
from valuation.store.location import Location
from valuation.store.partitions import VALUE_STAGE, finished_partitions
from valuation.store.queries import RESULT_VIEWS, find_run
from valuation.store.runs import begin_run, complete_run, fail_run


@pytest.fixture
def store(store_url):
    return Store.open(Location.choose(store_url), create=True)


def test_the_migrations_build_the_schema(store, store_url):
    context = partial(MigrationContext.configure, opts={"version_table": schema.VERSION_TABLE})
    changes = store.read(lambda connection: compare_metadata(context(connection), schema.metadata))
    assert changes == []
    assert sql(store_url, "SELECT * FROM valuation_version").iloc[0, 0] == schema.REVISION


def test_many_can_create_one_store_at_once(store_url):
    location = Location.choose(store_url)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: Store.open(location, create=True), range(3)))
    assert len(sql(store_url, "SELECT * FROM valuation_version")) == 1


def test_text_and_numbers_come_back_exactly(store, store_url):
    fill(store)
    stored = sql(store_url, "SELECT * FROM policy_results ORDER BY inforce_row")
    priced = pd.concat(each.policies.to_pandas() for part in PARTS for each in part.products)
    assert list(stored["policy_id"][:8]) == AWKWARD_IDS
    for name in ("policy_id", "method", *schema.AMOUNTS):
        assert list(stored[name]) == list(priced[name]), name
    nulls = sql(store_url, "SELECT method FROM policy_results WHERE upper_bound IS NULL")
    assert list(nulls["method"]) == ["long"] * sum(priced["method"] == "long")
    assert sql(store_url, "SELECT reason FROM rejected_policies").iloc[0, 0] == "no id\ufffd"


def test_the_views_agree_with_each_other(store, store_url):
    fill(store)
    east = "WHERE segments ->> 'region' = 'east'"
    if sqlite3.sqlite_version_info < (3, 38):
        east = ""
    totals = [
        sql(store_url, query).iloc[0, 0]
        for query in (
            f"SELECT SUM(delta) FROM policy_results {east}",
            f"SELECT SUM(delta) FROM segment_totals {east}",
            f"SELECT SUM(value) FROM (SELECT * FROM segment_greeks {east}) g WHERE greek = 'delta'",
        )
    ]
    assert totals == pytest.approx([totals[0]] * 3)
    assert len(sql(store_url, "SELECT * FROM greek_totals")) == 2 * (2 + 3 + 2)
    assert len(sql(store_url, "SELECT * FROM shock_results")) == 2 * 4
    run = find_run(store)
    assert (run.policies_read, run.policies_valued, run.policies_rejected) == (209, 208, 1)
    assert (run.timings["total"], run.timings["value_price"]) == (1, 4)


def test_an_unfinished_run_shows_only_in_runs(store, store_url):
    run = begin_run(store, RUN)
    commit(store, run, 1)
    for status in ("running", "failed"):
        assert list(sql(store_url, "SELECT status FROM runs")["status"]) == [status]
        assert all(sql(store_url, f"SELECT * FROM {view}").empty for view in RESULT_VIEWS)
        fail_run(store, run, "stopped")
    with pytest.raises(RunError, match="209 policies were read, but 50 valued and 1 rejected"):
        complete_run(store, run, {})
    with pytest.raises(InputError, match=r"resume it with valuation run RUN\.toml --run-id june"):
        find_run(store, "june")


def test_twins_commit_a_partition_once(store, store_url):
    run = begin_run(store, RUN)
    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(lambda number: commit(store, run, number), [0, 0, 1, 1])) == 2
    complete_run(store, run, {})
    assert not commit(store, run, 0)
    complete_run(store, run, {})
    fail_run(store, run, "a twin client failed later")
    assert sql(store_url, "SELECT SUM(policies) FROM segment_totals").iloc[0, 0] == 208
    assert len(sql(store_url, "SELECT * FROM policy_results")) == 208


def test_a_failed_write_leaves_neither_rows_nor_mark(store, store_url):
    run = begin_run(store, RUN)
    execute(store_url, "ALTER TABLE stored_profiles RENAME COLUMN rho TO gone")
    with pytest.raises(RunError, match="rho"):
        commit(store, run, 0)
    assert finished_partitions(store, run, VALUE_STAGE) == set()
    assert sql(store_url, "SELECT * FROM stored_policies").empty


def test_each_stage_has_its_own_marks(store):
    run = begin_run(store, RUN)
    assert commit(store, run, 0)
    assert commit(store, run, 1, stage="later")
    assert finished_partitions(store, run, VALUE_STAGE) == {0}
    assert find_run(store, "june", complete=False).policies_valued == 158


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fingerprint": "x", "input_hashes": {"book.csv": "2"}}, "book.csv changed"),
        ({"package_version": "2"}, "valuation changed from 1 to 2"),
    ],
)
def test_a_run_is_taken_up_only_unchanged(store, change, message):
    assert begin_run(store, RUN) == begin_run(store, RUN)
    with pytest.raises(InputError, match=message):
        begin_run(store, replace(RUN, **change))


def test_deleting_runs_leaves_the_others_and_stops_late_tasks(store, store_url):
    old = [fill(store, run_id) for run_id in ("april", "may", "june")]
    unfinished = begin_run(store, replace(RUN, run_id="july"))
    with pytest.raises(InputError, match=r"no run mai .* july \(running\), june \(complete\)"):
        valuation.delete_runs("april", "mai", store=store_url)
    assert valuation.delete_runs(keep=1, store=store_url) == ["may", "april"]
    assert valuation.delete_runs("july", store=store_url) == ["july"]
    begin_run(store, replace(RUN, run_id="july"))
    with pytest.raises(RunError, match="deleted"):
        commit(store, unfinished, 0)
    for table in schema.metadata.tables.keys() - {"stored_runs"}:
        assert set(sql(store_url, f"SELECT run_key FROM {table}")["run_key"]) <= {old[2].key}
    assert len(valuation.results(store=store_url)) == 208


@pytest.mark.parametrize("create", [True, False])
def test_a_store_from_a_newer_release_is_refused_untouched(store, store_url, create):
    execute(store_url, "UPDATE valuation_version SET version_num = '9999'")
    file = store.location.file
    before = file and file.read_bytes()
    with pytest.raises(InputError, match="newer release"):
        Store.open(store.location, create=create)
    assert before == (file and file.read_bytes())
    assert sql(store_url, "SELECT * FROM valuation_version").iloc[0, 0] == "9999"


def test_reading_creates_nothing_and_other_files_are_left_alone(tmp_path):
    with pytest.raises(InputError, match="there is no store"):
        valuation.runs(store=tmp_path / "none.db")
    assert not list(tmp_path.iterdir())
    (tmp_path / "book.csv").write_text("policy_id\n" * 100)
    with pytest.raises(InputError, match="not a store"):
        Store.open(Location.choose(tmp_path / "book.csv"), create=True)
    assert (tmp_path / "book.csv").read_text() == "policy_id\n" * 100


def test_the_store_is_the_flag_then_the_variable_then_the_run_files(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert Location.choose(None).file == tmp_path / "results.db"
    assert Location.choose(None, "sqlite:///file.db").file.name == "file.db"
    monkeypatch.setenv("VALUATION_STORE", "variable.db")
    assert Location.choose(None, "sqlite:///file.db").file.name == "variable.db"
    assert Location.choose("flag 100%?.db", "sqlite:///file.db").file.name == "flag 100%?.db"
    assert Store.open(Location.choose("flag 100%?.db"), create=True).location.file.stat().st_size


@pytest.mark.parametrize(
    "url",
    [
        "sqlite://",
        "host=b password=hunter2",
        "postgresql:a:hunter2@b/c",
        "mysql://a:hunter2@b/c",
        "postgresql://a:hunter2@b:x",
    ],
)
def test_a_store_that_cannot_work_is_refused(url):
    with pytest.raises(InputError, match="use sqlite:///") as refusal:
        Location.choose(url)
    assert "hunter2" not in str(refusal.value)


def test_no_password_is_shown_or_stored(store, store_url):
    location = pickle.loads(
        pickle.dumps(Location.choose("postgres://a:hunter2@b/c?password=hunter2"))
    )
    assert location.url.password == "hunter2"
    assert "hunter2" not in f"{location} {location!r}"
    fail_run(store, begin_run(store, RUN), "cannot read ftp://ann:hunter2@files/book.csv")
    assert valuation.runs(store=store_url)["error"][0].endswith("ftp://ann:***@files/book.csv")
