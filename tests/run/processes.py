"""Real schedulers, workers, clients and database servers on loopback, for tests to break."""

import asyncio
import logging
import multiprocessing
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from distributed import Scheduler, Worker

_PRELOADED = [
    *(
        "valuation.run.cluster.preload",
        "valuation.api.valuing",
        "valuation.cli.output",
        "tests.run.gated",
    ),
    *("alembic.command", "psycopg", "sqlalchemy.dialects.postgresql.psycopg"),
]
PATIENCE = 90  # seconds; reached only when a test fails


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Processes:
    """Forked from a server, which spares each the imports."""

    def __init__(self):
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload(_PRELOADED)
        self._started = []

    def start(self, function, *arguments):
        process = self._context.Process(target=_in_own_group, args=(function, *arguments))
        process.start()
        self._started.append(process)
        return process

    def _serve(self, function, *arguments):
        receiver, sender = self._context.Pipe(duplex=False)
        process = self.start(function, sender, *arguments)
        assert receiver.poll(PATIENCE)
        process.address = receiver.recv()
        return process

    def scheduler(self):
        return self._serve(_scheduler)

    def worker(self, scheduler, first_on_path=None):
        return self._serve(_worker, scheduler.address, first_on_path)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._started:
            if process.is_alive():
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.kill()
            process.join()


def _in_own_group(function, *arguments):
    os.setsid()
    function(*arguments)


def _run_server(sender, make):
    async def serve():
        async with make() as server:
            sender.send(server.address)
            await server.finished()

    logging.disable()
    asyncio.run(serve())


def _scheduler(sender):
    _run_server(
        sender, lambda: Scheduler(host="127.0.0.1", port=0, dashboard_address="127.0.0.1:0")
    )


def _worker(sender, address, first_on_path):
    if first_on_path:
        sys.path.insert(0, str(first_on_path))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    _run_server(sender, lambda: Worker(address, nthreads=1, **options))


@contextmanager
def pgbouncer(server):
    """The URL of a pooler in transaction mode, whose clients all share one server connection."""
    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")
    if not program:
        pytest.skip("needs pgbouncer")
    port, settings = free_port(), server.folder / "pgbouncer.ini"
    settings.write_text(
        f"[databases]\npostgres = host=127.0.0.1 port={server.port} user=tester\n[pgbouncer]\n"
        f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"
        "pool_mode = transaction\ndefault_pool_size = 1\n"
    )

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([program, "-q", settings], user=server.user) as pooler:
        try:
            wait_for(listening)
            yield f"postgresql://tester@127.0.0.1:{port}/postgres"
        finally:
            pooler.kill()


class PostgresServer:
    def __init__(self, programs, folder, user):
        self._programs, self.folder, self.user = programs, folder, user
        self.port = free_port()
        self.url = f"postgresql://tester:hunter2@127.0.0.1:{self.port}/postgres"
        self._run("initdb", "--username=tester", "--auth=trust", "--no-sync", "--encoding=UTF8")

    def _run(self, program, *arguments):
        command = [self._programs / program, "-D", self.folder / "data", *arguments]
        subprocess.run(
            command, check=True, stdout=subprocess.DEVNULL, cwd=self.folder, user=self.user
        )

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k '' -c fsync=off"
        self._run("pg_ctl", "start", "-o", options, "-l", self.folder / "log")

    def crash(self):
        self._run("pg_ctl", "stop", "-m", "immediate")


@contextmanager
def own_postgres_server():
    installed = [shutil.which("initdb"), *Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    initdb = next(filter(None, installed), None)
    if not initdb or not os.environ.get("VALUATION_TEST_POSTGRES"):
        pytest.skip("needs PostgreSQL's initdb, and VALUATION_TEST_POSTGRES to be set")
    user = "nobody" if os.geteuid() == 0 else None  # the server will not run as root
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        server = PostgresServer(Path(initdb).resolve().parent, Path(folder), user)
        server.start()
        try:
            yield server
        finally:
            with suppress(subprocess.CalledProcessError):
                server.crash()
