"""A store shares its database with other programs that use Alembic."""

import sqlite3
import uuid

import pytest
import sqlalchemy as sa

import valuation
from tests.store.filled import fill
from tests.store.stores import execute, load_released, sql
from valuation.errors import InputError, RunError
from valuation.store import schema
from valuation.store.database import Store
from valuation.store.location import Location
from valuation.store.queries import RESULT_VIEWS

THEIR_TABLE = """CREATE TABLE alembic_version (version_num VARCHAR(32) NOT NULL,
    CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num))"""


def open_for_a_run(url):
    return Store.open(Location.choose(url), create=True)


def revisions(url, table):
    return list(sql(url, f"SELECT * FROM {table}")["version_num"])


@pytest.mark.parametrize("theirs", [[], ["0001"], ["ae1027a6acf"]], ids=str)
def test_another_programs_table_is_neither_believed_nor_touched(store_url, theirs):
    execute(store_url, THEIR_TABLE)
    for revision in theirs:
        execute(store_url, f"INSERT INTO alembic_version VALUES ('{revision}')")
    with pytest.raises(InputError, match="holds no runs"):
        valuation.runs(store=store_url)
    fill(open_for_a_run(store_url))
    assert len(valuation.results(store=store_url))
    assert revisions(store_url, "alembic_version") == theirs


def test_a_released_store_gives_up_the_shared_name(store_url):
    load_released(store_url)
    open_for_a_run(store_url)
    assert revisions(store_url, schema.VERSION_TABLE) == [schema.REVISION]
    execute(store_url, THEIR_TABLE)
    assert len(valuation.runs(store=store_url)) == 3


@pytest.mark.parametrize(
    "change",
    [
        "INSERT INTO alembic_version VALUES ('abc')",
        "UPDATE alembic_version SET version_num = 'abc'",
    ],
)
def test_a_released_store_whose_table_another_program_has_used(store_url, change):
    load_released(store_url)
    execute(store_url, change)
    assert len(valuation.runs(store=store_url)) == 3
    open_for_a_run(store_url)
    assert revisions(store_url, schema.VERSION_TABLE) == [schema.REVISION]
    assert revisions(store_url, "alembic_version") == ["abc"]


@pytest.mark.parametrize("store_url", ["postgresql"], indirect=True)
def test_a_role_that_does_not_own_a_released_store_keeps_its_access(store_url):
    load_released(store_url)
    role, url = f"desk_{uuid.uuid4().hex}", sa.make_url(store_url)
    within = sql(store_url, "SELECT current_schema()").iloc[0, 0]
    as_role = url.update_query_dict({"options": f"{url.query['options']} -crole={role}"})
    desk = as_role.render_as_string(hide_password=False)
    execute(
        store_url,
        f"CREATE ROLE {role}; GRANT USAGE ON SCHEMA {within} TO {role}; "
        f"GRANT SELECT ON ALL TABLES IN SCHEMA {within} TO {role}",
    )
    try:
        assert len(valuation.runs(store=desk)) == 3
        assert len(valuation.shocks(store=desk, run_id="models")) == 2
        with pytest.raises(InputError, match="earlier release, without the view cash_flows"):
            valuation.results("cash_flows", store=desk)
        with pytest.raises(RunError, match="its owner must open it once"):
            open_for_a_run(desk)
        execute(store_url, "CREATE VIEW theirs AS SELECT policy_id FROM policy_results")
        open_for_a_run(store_url)
        assert len(valuation.runs(store=desk)) == 3
        assert len(sql(store_url, "SELECT * FROM theirs")) == 14
        for view in RESULT_VIEWS:
            valuation.results(view, store=desk, run_id="models")
    finally:
        execute(store_url, f"DROP OWNED BY {role}; DROP ROLE {role}")


def test_a_released_file_that_cannot_be_written_is_read_as_it_is(tmp_path, monkeypatch):
    file = tmp_path / "results.db"
    load_released(f"sqlite:///{file}")
    monkeypatch.setattr(
        "valuation.store.database._connect",
        lambda _: sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True, isolation_level=None),
    )
    assert list(valuation.shocks(store=file, run_id="models")["scenario"]) == ["crash", "rates_up"]
    valuation.write_workbook(tmp_path / "close.xlsx", store=file, run_id="models")
    assert revisions(f"sqlite:///{file}", "alembic_version") == ["0001"]
