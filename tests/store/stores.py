"""Empty stores for tests, and plain SQL on them."""

import os
import uuid
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest
import sqlalchemy as sa

from valuation.store.location import Location

RELEASED = Path(__file__).with_name("released")


@contextmanager
def postgres_store():
    """The URL of a new schema in the test database, which is dropped afterwards."""
    url = os.environ.get("VALUATION_TEST_POSTGRES")
    if not url:
        pytest.skip("set VALUATION_TEST_POSTGRES to a PostgreSQL URL")
    name = f"test_{uuid.uuid4().hex}"
    execute(url, f"CREATE SCHEMA {name}")
    try:
        within = sa.make_url(url).update_query_dict({"options": f"-csearch_path={name}"})
        yield within.render_as_string(hide_password=False)
    finally:
        execute(url, f"DROP SCHEMA {name} CASCADE")


def _engine(url):
    return sa.create_engine(Location.choose(url).url, poolclass=sa.NullPool)


def execute(url, statement):
    with _engine(url).begin() as connection:
        connection.execute(sa.text(statement))


def sql(url, query):
    with _engine(url).connect() as connection:
        return pd.read_sql(sa.text(query), connection)


def load_released(url):
    """Make an empty store into the one that release 5e88ca8 wrote: see released/write.py."""
    location = Location.choose(url)
    dump = (RELEASED / f"{location.url.get_backend_name()}.sql").read_text(encoding="utf-8")
    with _engine(url).begin() as connection:
        cursor = connection.connection.cursor()
        (cursor.executescript if location.file else cursor.execute)(dump)
