"""A scheduler and two workers over mutual TLS, with PostgreSQL and S3, all on loopback."""

import os
import socket
import ssl
import sys
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import dask.config
import pandas as pd
import psutil
import pytest

import valuation
from tests.builders import REFERENCE
from tests.deploy.files import EXTRA, compose_services, make_secrets
from tests.deploy.loopback import (
    Deployment,
    deployed_postgres,
    listening,
    plain_environment,
    valuation_command,
)
from tests.run.processes import PATIENCE, free_port
from tests.store.stores import execute, sql
from valuation.store.queries import RESULT_VIEWS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the containers run Linux")

BOOK = REFERENCE / "regular_premium"
RUN_FILE = BOOK / "run.toml"


@pytest.fixture(scope="module")
def secrets(tmp_path_factory):
    return make_secrets(tmp_path_factory.mktemp("secrets"))


@pytest.fixture(scope="module")
def s3_port():
    return free_port()


def s3_settings(port, user):
    """Made-up credentials and an explicit endpoint, so that nothing is looked for elsewhere."""
    return {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": user,
        "AWS_SECRET_ACCESS_KEY": "made-up",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, secrets, s3_port):
    deployment = Deployment(tmp_path_factory.mktemp("cluster"), secrets)
    with ExitStack() as stack:
        deployment.start(stack, s3_settings(s3_port, "worker"))
        yield deployment


@pytest.fixture(scope="module")
def database(secrets):
    with deployed_postgres(secrets) as address:
        yield address


@pytest.fixture(scope="module")
def december(cluster, database, tmp_path_factory):
    """The outcome of Compose's client valuing the book in five partitions."""
    run_file = tmp_path_factory.mktemp("book") / "run.toml"
    text = RUN_FILE.read_text().replace('"inforce.csv"', f'"{BOOK}/inforce.csv"')
    run_file.write_text(f"partition_size = 2\n{text}")
    store = compose_services()["client"]["environment"]["VALUATION_STORE"]
    environment = cluster.environment("client")
    environment["VALUATION_STORE"] = store.replace("postgres:5432", database)
    arguments = ["--scheduler", cluster.scheduler, "--run-id", "december"]
    return valuation_command("run", run_file, *arguments, environment=environment)


@pytest.fixture
def desk(december, database, secrets, monkeypatch):
    """The store's URL for someone who has only the desk's folder."""
    monkeypatch.setenv("PGSERVICEFILE", str(secrets / "desk/pg_service.conf"))
    authority = secrets / "desk/database-ca.pem"
    options = f"service=valuation&sslmode=verify-full&sslrootcert={authority}"
    return f"postgresql://{database}/valuation?{options}"


def assert_reference_values(store):
    expected = pd.read_csv(BOOK / "expected.csv").sort_values("policy_id")
    found = valuation.results("policy_results", store=store).sort_values("policy_id")
    assert list(found.policy_id) == list(expected.policy_id)
    assert list(found.guarantee_cost) == pytest.approx(list(expected.guarantee_cost), rel=1e-4)


def test_a_run_over_tls_writes_to_postgresql(december, desk, cluster, secrets):
    assert december.returncode == 0, december.stderr
    assert_reference_values(desk)
    everything = december.stdout + december.stderr + cluster.logs()
    everything += sql(desk, "SELECT * FROM stored_runs").to_csv()
    assert (secrets / "postgres/valuation.password").read_text().strip() not in everything


def test_a_desk_reads_every_view(desk):
    assert tuple(sql(desk, "SELECT current_user, status FROM runs").iloc[0]) == ("desk", "complete")
    for view in RESULT_VIEWS:
        assert set(sql(desk, f"SELECT run_id FROM {view}").run_id) <= {"december"}
    assert len(valuation.greeks(store=desk))


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE stored_policies SET guarantee_cost = 0",
        "DELETE FROM stored_runs",
        "INSERT INTO stored_rejections VALUES (1, 99, 'P', 'why')",
        "TRUNCATE stored_totals",
        "DROP VIEW policy_results",
        "CREATE TABLE notes (note text)",
        "CREATE SCHEMA mine",
    ],
)
def test_a_desk_cannot_write(desk, statement):
    with pytest.raises(Exception, match="InsufficientPrivilege"):
        execute(desk, statement)


def test_a_desk_is_told_that_it_cannot_delete_a_run(desk):
    with pytest.raises(valuation.RunError, match="refused access"):
        valuation.delete_runs("december", store=desk)
    assert_reference_values(desk)


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [("verify-full", "disable", "no encryption"), ("://", "://desk:wrong@", "authentication")],
)
def test_the_database_needs_tls_and_the_password(desk, right, wrong, cause):
    with pytest.raises(valuation.RunError, match=cause):
        valuation.runs(store=desk.replace(right, wrong))


def test_a_client_with_no_certificate_is_told_what_to_set(cluster, tmp_path):
    # With this timeout, a client that waited would outlast the test's patience.
    arguments = ["--scheduler", cluster.scheduler, "--timeout", 10 * PATIENCE]
    arguments += ["--store", tmp_path / "results.db"]
    done = valuation_command("run", RUN_FILE, *arguments, environment=plain_environment())
    assert done.returncode == 2
    assert done.stderr.startswith(f"Error: the scheduler {cluster.scheduler} needs a client cert")
    assert "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT" in done.stderr
    assert not list(tmp_path.iterdir())


def test_the_scheduler_itself_refuses_a_client_with_no_certificate(cluster, secrets):
    def greeting(identity):
        context = ssl.create_default_context(cafile=secrets / "client/ca.pem")
        if identity:
            context.load_cert_chain(identity)
        plain = socket.create_connection(("127.0.0.1", cluster.port), timeout=PATIENCE)
        with context.wrap_socket(plain, server_hostname="scheduler") as connection:
            return connection.recv(1)

    assert greeting(secrets / "client/identity.pem")
    with pytest.raises(ssl.SSLError, match="CERTIFICATE_REQUIRED"):
        greeting(None)


@pytest.fixture(scope="module")
def other_secrets(tmp_path_factory):
    return make_secrets(tmp_path_factory.mktemp("other"))


@pytest.mark.parametrize(
    ("scheme", "authority", "certificate", "message"),
    [
        ("tls", "{ours}/client/ca.pem", "{other}/client/identity.pem", "refused this client"),
        ("tls", "{ours}/client/ca.pem", "{ours}/postgres/identity.pem", "refused this client"),
        ("tls", "{other}/client/ca.pem", "{ours}/client/identity.pem", "does not trust"),
        ("tls", "{ours}/client/ca.pem", "{ours}/lost.pem", "cannot read the TLS file .*lost.pem"),
        ("tls", "{ours}/client/ca.pem", "{ours}/client/ca.pem", "key must be in the same file"),
        ("tcp", "{ours}/client/ca.pem", "{ours}/client/identity.pem", "starts with tls://"),
    ],
)
def test_a_client_that_is_set_up_wrongly_learns_why(
    cluster, secrets, other_secrets, tmp_path, scheme, authority, certificate, message
):
    folders = {"ours": secrets, "other": other_secrets}
    settings = {
        "distributed.comm.tls.ca-file": authority.format(**folders),
        "distributed.comm.tls.client.cert": certificate.format(**folders),
    }
    address = f"{scheme}://127.0.0.1:{cluster.port}"
    with dask.config.set(settings), pytest.raises(valuation.ValuationError, match=message):
        valuation.value(RUN_FILE, scheduler=address, store=tmp_path / "results.db")
    assert not list(tmp_path.iterdir())


def test_http_serves_only_the_health_check(cluster):
    def status(path):
        with closing(HTTPConnection("127.0.0.1", cluster.http_port, timeout=PATIENCE)) as server:
            server.request("GET", path)
            return server.getresponse().status

    assert status("/health") == 200
    assert {status(path) for path in ("/json/identity.json", "/info/main/workers.html")} == {404}


def test_a_local_run_listens_only_on_loopback(tmp_path):
    before, during = listening(psutil.Process()), set()

    def look(*_):
        during.update(listening(psutil.Process()) - before)

    valuation.value(RUN_FILE, store=tmp_path / "results.db", workers=2, progress=look)
    assert len(during) >= 3  # at least the scheduler and each worker
    assert {address.ip for address in during} == {"127.0.0.1"}


@pytest.fixture
def s3(s3_port, monkeypatch):
    """A file system on a new server, and the list of who fetches what from it."""
    flask, s3fs, moto = (
        pytest.importorskip(name, reason=EXTRA) for name in ("flask", "s3fs", "moto.server")
    )
    environment = plain_environment() | s3_settings(s3_port, "client")
    for name in os.environ.keys() - environment.keys():
        monkeypatch.delenv(name)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    fetched = []

    def record(*_):
        user = flask.request.headers["Authorization"].split("Credential=")[1].split("/")[0]
        if flask.request.method == "GET":
            fetched.append((user, flask.request.path))

    server = moto.ThreadedMotoServer("127.0.0.1", s3_port, verbose=False)
    server.start()
    try:
        with flask.request_started.connected_to(record):
            yield s3fs.S3FileSystem(skip_instance_cache=True), fetched
    finally:
        server.stop()
        s3fs.S3FileSystem.clear_instance_cache()


def test_workers_read_the_inforce_from_s3(s3, cluster, secrets, tmp_path):
    files, fetched = s3
    book = pd.read_csv(BOOK / "inforce.csv")
    files.mkdir("books")
    files.pipe("books/run.toml", RUN_FILE.read_bytes().replace(b"inforce.csv", b"inforce/*"))
    files.pipe("books/inforce/a.parquet", book[:1].to_parquet())
    store = tmp_path / "results.db"
    assert valuation.check("s3://books/run.toml", store=store).policies_read == 1

    # Files that change or arrive after the session has listed the folder are read as they are now.
    files.pipe("books/inforce/a.parquet", book[:4].to_parquet())
    files.pipe("books/inforce/b.parquet", book[4:].to_parquet())
    settings = {
        "distributed.comm.tls.ca-file": str(secrets / "client/ca.pem"),
        "distributed.comm.tls.client.cert": str(secrets / "client/identity.pem"),
    }
    with dask.config.set(settings):
        valuation.value("s3://books/run.toml", scheduler=cluster.scheduler, store=store)
    assert_reference_values(store)
    by_workers = {path for user, path in fetched if user == "worker"}
    assert by_workers == {"/books/inforce/a.parquet", "/books/inforce/b.parquet"}


def test_s3_without_its_extra_says_what_to_install(monkeypatch):
    def missing(_):
        raise ImportError

    monkeypatch.setattr("fsspec.url_to_fs", missing)
    with pytest.raises(valuation.InputError, match=r"s3://books/run\.toml: .*pip install s3fs"):
        valuation.check("s3://books/run.toml")
