"""Each fault ends in a finished or a resumable run, with the results of a clean one."""

import os
import shutil
import signal
import socket
import sys
from itertools import count

import fsspec
import pandas as pd
import psutil
import pytest

import valuation
from tests.run.gated import HELD, GatedRun
from tests.run.processes import Processes, own_postgres_server, pgbouncer, wait_for
from tests.store.stores import execute, sql
from valuation.samples import write_book
from valuation.store.queries import RESULT_VIEWS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and limits")

POLICIES, PARTITIONS = 200, 8


@pytest.fixture(scope="module")
def run_file(tmp_path_factory):
    path = write_book(tmp_path_factory.mktemp("book"), POLICIES, mix="plain")
    path.write_text(f"partition_size = {POLICIES // PARTITIONS}\n{path.read_text()}")
    return path


@pytest.fixture(scope="module")
def shared_scheduler():
    with Processes() as processes:
        scheduler = processes.scheduler()
        for _ in range(2):
            processes.worker(scheduler)
        yield scheduler


@pytest.fixture(scope="module")
def clean(run_file, shared_scheduler, tmp_path_factory):
    """The results of the same book in one partition, with no fault."""
    folder = tmp_path_factory.mktemp("clean")
    whole = run_file.with_name("whole.toml")
    whole.write_text(run_file.read_text().partition("\n")[2])
    arguments = [whole, "--store", folder / "clean.db", "--scheduler", shared_scheduler.address]
    with Processes() as processes:
        assert GatedRun(processes, folder / "run", arguments).exit_status() == 0
    return {view: valuation.results(view, store=folder / "clean.db") for view in RESULT_VIEWS}


@pytest.fixture
def processes():
    with Processes() as started:
        yield started


@pytest.fixture
def start(processes, run_file, shared_scheduler, tmp_path):
    numbers = count()

    def start(store, *, on=shared_scheduler, run_id="june", hold=False, timeout=30, file=run_file):
        where = ["--workers", 2] if on == "local" else ["--scheduler", getattr(on, "address", on)]
        arguments = [file, "--store", store, "--run-id", run_id, "--timeout", timeout, *where]
        return GatedRun(processes, tmp_path / f"run{next(numbers)}", arguments, hold=hold)

    return start


@pytest.fixture
def assert_clean(clean):
    def check(store, run_id="june"):
        assert len(clean["policy_results"]) == POLICIES
        for view, expected in clean.items():
            found = valuation.results(view, store=store, run_id=run_id)
            labels = [name for name in expected if expected[name].dtype != float][1:]
            found, expected = (
                each.drop(columns="run_id").sort_values(labels, ignore_index=True)
                for each in (found, expected)
            )
            pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-6)

    return check


@pytest.fixture
def assert_resumes(start, assert_clean):
    def check(store, status):
        assert list(valuation.runs(store=store)["status"]) == [status]
        assert all(sql(store, f"SELECT * FROM {view}").empty for view in RESULT_VIEWS)
        stored = set(sql(store, "SELECT partition_number FROM stored_partitions").iloc[:, 0])
        resumed = start(store)
        assert resumed.exit_status() == 0, resumed.stderr
        assert resumed.written == sorted(set(range(PARTITIONS)) - stored)
        assert_clean(store)

    return check


def running(family):
    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [each for each in family if alive(each)]


def test_a_worker_killed_mid_partition(start, store_url, assert_clean):
    run = start(store_url, on="local", hold=True)
    worker = run.held_worker()
    family = [psutil.Process(run.process.pid), *psutil.Process(run.process.pid).children(True)]
    listening = [c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN"]
    assert set(listening) == {"127.0.0.1"}
    os.kill(worker, signal.SIGKILL)
    run.release()
    assert run.exit_status() == 0, run.stderr
    assert run.written.count(HELD) == 2
    assert_clean(store_url)


def test_a_killed_client_leaves_no_workers_and_resumes(start, store_url, assert_resumes):
    run = start(store_url, on="local", hold=True)
    run.held_worker()
    family = psutil.Process(run.process.pid).children(recursive=True)
    run.process.kill()
    wait_for(lambda: not running(family))
    assert_resumes(store_url, "running")


def test_ctrl_c(start, store_url, assert_resumes):
    run = start(store_url, on="local", hold=True)
    run.held_worker()
    family = psutil.Process(run.process.pid).children(recursive=True)
    os.killpg(run.process.pid, signal.SIGINT)
    assert run.exit_status() == 1
    assert run.stderr.endswith("with --run-id june\nError: interrupted\n")
    wait_for(lambda: not running(family))
    assert_resumes(store_url, "failed")


def test_a_killed_scheduler(start, processes, store_url, assert_resumes):
    scheduler = processes.scheduler()
    worker = processes.worker(scheduler)
    run = start(store_url, on=scheduler, hold=True, timeout=3)
    run.held_worker()
    scheduler.kill()
    run.release()
    assert run.exit_status() == 1
    assert "lost the connection to the scheduler" in run.stderr
    assert "--run-id june" in run.stderr
    worker.kill()
    worker.join()
    assert_resumes(store_url, "failed")


def test_losing_every_worker(start, processes, store_url, assert_resumes):
    scheduler = processes.scheduler()
    processes.worker(scheduler)
    run = start(store_url, on=scheduler, hold=True, timeout=2)
    os.kill(run.held_worker(), signal.SIGKILL)
    assert run.exit_status() == 1
    assert "no workers for 2 s: start some" in run.stderr
    assert_resumes(store_url, "failed")


def test_workers_that_keep_dying(start, tmp_path, assert_resumes):
    run = start(tmp_path / "results.db", on="local", hold=True)
    run.held_worker()

    def kill_whoever_is_held():
        for mark in run.folder.glob("held-*"):
            os.kill(int(mark.name.removeprefix("held-")), signal.SIGKILL)
            mark.unlink()
        return not run.process.is_alive()

    wait_for(kill_whoever_is_held)
    assert run.exit_status() == 1
    assert "workers keep dying" in run.stderr
    assert_resumes(tmp_path / "results.db", "failed")


def test_a_database_that_restarts_or_stays_down(start, assert_clean, assert_resumes):
    with own_postgres_server() as server:
        run = start(server.url, hold=True)
        run.held_worker()
        server.crash()
        run.release()
        server.start()
        assert run.exit_status() == 0, run.stderr
        assert_clean(server.url)
        valuation.delete_runs("june", store=server.url)

        run = start(server.url, hold=True, timeout=2)
        run.held_worker()
        server.crash()
        run.release()
        assert run.exit_status() == 1
        assert "cannot reach the store postgresql+psycopg://tester:***@" in run.stderr
        server.start()
        assert_resumes(server.url, "running")


def test_runs_through_a_pooler_in_transaction_mode(start, tmp_path):
    # The driver would prepare a statement on its sixth use, and there is one for each product.
    many_products = write_book(tmp_path / "book", POLICIES, mix="textbook")
    with own_postgres_server() as server, pgbouncer(server) as url:
        for run_id in ("may", "june"):
            run = start(url, run_id=run_id, file=many_products)
            assert run.exit_status() in (0, 3), run.stderr  # the put rejects empty accounts
            assert valuation.results(store=url, run_id=run_id)["product"].nunique() > 6
        assert valuation.delete_runs(keep=1, store=url) == ["may"]
        assert sql(url, "SELECT * FROM pg_prepared_statements").empty


def test_two_runs_into_one_new_store(start, store_url, assert_clean):
    runs = {run_id: start(store_url, run_id=run_id) for run_id in ("may", "june")}
    for run_id, run in runs.items():
        assert run.exit_status() == 0, run.stderr
        assert_clean(store_url, run_id)


def test_the_same_run_twice_at_once_and_so_the_same_task_twice(start, store_url, assert_clean):
    first = start(store_url, hold=True)
    first.held_worker()
    second = start(store_url)
    if not store_url.startswith("sqlite"):  # until the twin task waits for the held one's mark
        wait_for(lambda: len(sql(store_url, "SELECT * FROM pg_locks WHERE NOT granted")))
    first.release()
    assert (first.exit_status(), second.exit_status()) == (0, 0), first.stderr + second.stderr
    assert sorted(first.written + second.written) == list(range(PARTITIONS))
    assert_clean(store_url)


def test_only_the_same_inputs_resume(start, processes, run_file, tmp_path, assert_clean):
    store, scheduler = tmp_path / "results.db", processes.scheduler()
    worker = processes.worker(scheduler)
    run = start(store, on=scheduler, hold=True)
    run.held_worker()
    run.process.kill()
    worker.kill()
    moved = shutil.copytree(run_file.parent, tmp_path / "moved") / "run.toml"
    book = pd.read_parquet(moved.with_name("inforce.parquet"))
    book.loc[POLICIES - 1, "benefit_base"] += 1
    changes = {
        "inforce.parquet": book.to_parquet(),
        "shocks.csv": b"scenario,large_cap\nfall,-0.1\n",
        "run.toml": moved.read_bytes().replace(b"base_fee = 0.01", b"base_fee = 0.02"),
    }
    for name, content in changes.items():
        moved.with_name(name).write_bytes(content)
        refused = start(store, file=moved)
        assert refused.exit_status() == 2
        assert f"{name} changed" in refused.stderr
        shutil.copy(run_file.with_name(name), moved.parent)
    # Neither the folder, nor a comment, nor the partition size is an input.
    moved.write_text("partition_size = 70  # larger\n" + moved.read_text().partition("\n")[2])
    assert start(store, file=moved).exit_status() == 0
    assert_clean(store)


def test_a_full_disk_under_sqlite(start, processes, tmp_path, assert_resumes):
    store, scheduler = tmp_path / "results.db", processes.scheduler()
    worker = psutil.Process(processes.worker(scheduler).pid)
    worker.rlimit(psutil.RLIMIT_FSIZE, (400_000, 400_000))
    run = start(store, on=scheduler)
    assert run.exit_status() == 1
    assert "is full or failing" in run.stderr
    assert "free some space" in run.stderr
    worker.kill()
    wait_for(lambda: not running([worker]))
    assert_resumes(store, "failed")


@pytest.mark.parametrize("store_url", ["postgresql"], indirect=True)
def test_a_full_disk_under_postgresql(start, store_url, assert_clean):
    assert start(store_url, run_id="may").exit_status() == 0
    execute(
        store_url,
        "CREATE FUNCTION no_space() RETURNS trigger LANGUAGE plpgsql "
        "AS 'BEGIN RAISE disk_full; END'; CREATE TRIGGER no_space BEFORE INSERT ON stored_policies "
        "FOR EACH ROW WHEN (NEW.inforce_row > 120) EXECUTE FUNCTION no_space()",
    )
    run = start(store_url)
    assert run.exit_status() == 1
    assert "free some space" in run.stderr
    execute(store_url, "DROP TRIGGER no_space ON stored_policies")
    assert start(store_url).exit_status() == 0
    assert_clean(store_url)


def test_an_unreachable_database_or_scheduler(start, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        database = start(f"postgresql://ann:hunter2@{address}/results")
        scheduler = start(tmp_path / "results.db", on=f"tcp://{address}", timeout=1)
        assert (database.exit_status(), scheduler.exit_status()) == (1, 1)
    assert "check that the server is running" in database.stderr
    assert f"cannot reach the scheduler tcp://{address}" in scheduler.stderr


def test_no_workers_and_then_a_worker_of_another_version(start, processes, tmp_path):
    store, scheduler = tmp_path / "results.db", processes.scheduler()
    run = start(store, on=scheduler, timeout=1)
    assert run.exit_status() == 1
    assert "start some with `dask worker`" in run.stderr
    processes.worker(scheduler, first_on_path=other_version(tmp_path))
    run = start(store, on=scheduler)
    assert run.exit_status() == 1
    assert "has valuation 99.0, but this client has" in run.stderr
    assert not store.exists()


def test_a_worker_of_another_version_that_joins_late(start, processes, tmp_path, assert_resumes):
    store, scheduler = tmp_path / "results.db", processes.scheduler()
    processes.worker(scheduler)
    run = start(store, on=scheduler, hold=True)
    os.kill(run.held_worker(), signal.SIGKILL)
    processes.worker(scheduler, first_on_path=other_version(tmp_path))
    assert run.exit_status() == 1
    assert "install the same version on every worker" in run.stderr
    assert_resumes(store, "failed")


def other_version(folder):
    (folder / "site/valuation-99.0.dist-info").mkdir(parents=True)
    (folder / "site/valuation-99.0.dist-info/METADATA").write_text("Name: valuation\nVersion: 99.0")
    return folder / "site"


def test_a_file_that_workers_cannot_see(run_file, shared_scheduler, tmp_path):
    # A file in this process's memory stands for one on the client's own disk.
    memory = fsspec.filesystem("memory")
    memory.put(str(run_file.parent), "/private", recursive=True)
    try:
        with pytest.raises(valuation.InputError, match=r"a worker cannot see .* shared mount"):
            valuation.value(
                "memory:///private/run.toml",
                store=tmp_path / "results.db",
                scheduler=shared_scheduler.address,
            )
    finally:
        memory.rm("/private", recursive=True)
    assert not (tmp_path / "results.db").exists()
