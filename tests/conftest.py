from contextlib import nullcontext

import pytest
from distributed import Client
from hypothesis import settings

from valuation.run.cluster.driver import Cluster

settings.register_profile("quick", max_examples=20, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="module")
def client():
    """A Dask cluster within this process, which shares its compiled kernels."""
    options = {"processes": False, "n_workers": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(threads_per_worker=2, host="127.0.0.1", protocol="tcp", **options) as started:
        yield started


@pytest.fixture
def runs_on_client(monkeypatch, client):
    """A run that would start local workers uses `client` instead."""
    shared = nullcontext(Cluster(client, 20))
    monkeypatch.setattr("valuation.api.valuing.open_cluster", lambda **_: shared)
    monkeypatch.setattr("valuation.cli.valuing.start_fork_server", lambda: None)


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
