"""schemas/ says what the code does. Meaning is compared, as libraries change their wording."""

import json
import runpy
import sqlite3
import tomllib
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy as sa
from jsonschema import Draft202012Validator

import valuation
from tests.builders import REFERENCE
from tests.store.stores import postgres_store
from valuation.inputs import file_columns, run_file_schema
from valuation.samples import write_book
from valuation.store.database import Store
from valuation.store.location import Location
from valuation.store.queries import RESULT_VIEWS
from valuation.store.schema import REVISION

SCHEMAS = Path(__file__).parents[1] / "schemas"
STALE = "out of date: run python schemas/generate.py"


@pytest.fixture(scope="module", params=["committed", "regenerated"])
def folder(request, tmp_path_factory):
    """What is committed; and, to test the command itself, what it writes now."""
    if request.param == "committed":
        return SCHEMAS
    fresh = tmp_path_factory.mktemp("schemas")
    runpy.run_path(str(SCHEMAS / "generate.py"))["generate"](fresh)
    return fresh


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def meaning(node, definitions):
    """A JSON Schema without titles or references, and with one spelling of each rule."""
    if not isinstance(node, dict):
        return node
    rules = {}
    for key, value in node.items():
        if key == "$ref":
            rules = meaning(definitions[value.rpartition("/")[2]], definitions) | rules
        elif key == "allOf" and len(value) == 1:
            rules = meaning(value[0], definitions) | rules
        elif key in ("anyOf", "oneOf"):
            rules["anyOf"] = [meaning(each, definitions) for each in value]
        elif key == "properties":
            rules[key] = {name: meaning(each, definitions) for name, each in value.items()}
        elif key in ("items", "additionalProperties"):
            rules |= {} if value in (True, {}) else {key: meaning(value, definitions)}
        elif key in ("enum", "required"):
            rules[key] = set(value)
        elif key == "const":
            rules["enum"] = {value}
        elif key not in ("title", "$defs", "discriminator"):
            rules[key] = value
    return {key: value for key, value in rules.items() if key != "type" or "enum" not in rules}


def structure(url):
    """Tables and views as the database itself describes them."""
    engine = sa.create_engine(Location.choose(url).url, poolclass=sa.NullPool)
    with engine.connect() as connection:
        found = sa.inspect(connection)
        tables = {
            name: (
                [(c["name"], str(c["type"]), c["nullable"]) for c in found.get_columns(name)],
                found.get_pk_constraint(name)["constrained_columns"],
                [(i["name"], i["column_names"], i["unique"]) for i in found.get_indexes(name)],
                [each["column_names"] for each in found.get_unique_constraints(name)],
            )
            for name in found.get_table_names()
        }
        views = {name: found.get_view_definition(name).split() for name in found.get_view_names()}
    return tables, views


def assert_same_store(from_ddl, empty):
    Store.open(Location.choose(empty), create=True)
    tables, views = structure(from_ddl)
    assert (tables, views) == structure(empty), STALE
    assert set(views) >= {"runs", *RESULT_VIEWS}
    assert valuation.runs(store=from_ddl).empty


def test_the_columns_are_current(folder):
    assert read_json(folder / "columns.json") == file_columns(), STALE


def test_the_run_file_schema_is_current(folder):
    written = read_json(folder / "run-file.schema.json")
    now = json.loads(json.dumps(run_file_schema()))
    assert meaning(written, written["$defs"]) == meaning(now, now["$defs"]), STALE


def test_the_sqlite_ddl_gives_the_store_that_a_run_creates(folder, tmp_path):
    with closing(sqlite3.connect(tmp_path / "ddl.db")) as connection:
        connection.executescript((folder / "store.sqlite.sql").read_text())
    assert_same_store(tmp_path / "ddl.db", tmp_path / "run.db")


def test_the_postgresql_ddl_gives_the_store_that_a_run_creates(folder):
    ddl = (folder / "store.postgresql.sql").read_text()
    assert f"'{REVISION}'" in ddl, STALE
    with postgres_store() as from_ddl, postgres_store() as empty:
        engine = sa.create_engine(Location.choose(from_ddl).url, poolclass=sa.NullPool)
        with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            connection.exec_driver_sql(ddl)
        assert_same_store(from_ddl, empty)


def problems(text):
    schema = read_json(SCHEMAS / "run-file.schema.json")
    content = json.loads(json.dumps(tomllib.loads(text), default=str))
    return [error.json_path for error in Draft202012Validator(schema).iter_errors(content)]


def test_the_run_file_schema_is_a_valid_schema():
    Draft202012Validator.check_schema(read_json(SCHEMAS / "run-file.schema.json"))


@pytest.mark.parametrize("path", sorted(REFERENCE.glob("*/run.toml")), ids=lambda p: p.parent.name)
def test_reference_run_files_fit_the_schema(path):
    assert problems(path.read_text()) == []


def test_sample_run_files_fit_the_schema(tmp_path):
    for path in (valuation.init(tmp_path / "starter"), write_book(tmp_path / "demo", 50)):
        assert problems(path.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    ("right", "wrong", "where"),
    [
        ("roll_up", "rollup", "$.products.gmmb"),
        ("base_fee = 0.01", "base_fee = 1.0", "$.products.gmmb.base_fee"),
        ('"three_factor"', '"four_factor"', "$.models.correlated"),
        ("reversion = 0.15", 'reversion = "fast"', "$.models.correlated"),
        ("valuation_date = 2025-12-31", "", "$"),
    ],
)
def test_the_schema_finds_mistakes(right, wrong, where):
    text = (REFERENCE / "three_factor/run.toml").read_text()
    assert problems(text.replace(right, wrong, 1)) == [where]
