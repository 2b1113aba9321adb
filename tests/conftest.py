import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=20, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(params=["sqlite", "postgresql"])
def store_url(request, tmp_path):
    """An empty store of each kind."""
    if request.param == "sqlite":
        yield f"sqlite:///{tmp_path}/results.db"
        return
    from tests.store.stores import postgres_store

    with postgres_store() as url:
        yield url


@pytest.fixture(autouse=True)
def _no_default_store(monkeypatch):
    """A developer's own store is never written to."""
    monkeypatch.delenv("VALUATION_STORE", raising=False)
