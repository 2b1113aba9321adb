"""A mistyped URL is neither shown nor taken for a path. Nothing here connects."""

import pytest

from tests.inputs.cases import run_file
from valuation.errors import InputError
from valuation.inputs import load_run_file
from valuation.store.location import Location


@pytest.mark.parametrize(
    "text",
    [
        "postgresql//postgres:SECRET@127.0.0.1:5432/db",
        "postgresql:/postgres:SECRET@127.0.0.1/db",
        "postgresql:///postgres:SECRET@127.0.0.1/db",
        "postgresql/postgres@127.0.0.1/db",
        "Postgres//127.0.0.1/db",
        "postgres:SECRET@127.0.0.1/db",
        "ann:SE/CRET@127.0.0.1/db",
        "ann@127.0.0.1:5432/db",
        "sqlite///results.db",
        "sqlite://ann:SECRET@127.0.0.1/db",
        "postgresql://ann:a@127.0.0.1/SECRET@127.0.0.1/db",
        "postgresql://ann:a/b@127.0.0.1?SECRET=c@127.0.0.1/db",
    ],
)
def test_a_slip_is_refused_without_being_repeated(text):
    for given in (text, None), (None, load_run_file(run_file(store=text)).store):
        with pytest.raises(InputError) as refusal:
            Location.choose(*given)
        assert "CRET" not in str(refusal.value)


@pytest.mark.parametrize("path", ["job@2/a.db", "sqlite/a.db", "C:/ann@corp/a.db", "12:30/a.db"])
def test_an_odd_path_is_still_a_path(path):
    assert Location.choose(path).file.name == "a.db"


def test_a_user_may_hold_an_at_and_a_password_an_escaped_one():
    url = Location.choose("postgresql://ann@corp:a%40b/c@127.0.0.1/db").url
    assert (url.username, url.password, url.host) == ("ann@corp", "a@b/c", "127.0.0.1")


def test_a_folder_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="is a folder: name a file"):
        Location.choose(tmp_path)
