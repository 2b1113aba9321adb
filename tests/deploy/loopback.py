"""The deployment without containers: its own commands and settings, as processes on loopback."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import sqlalchemy as sa

from tests.deploy.files import (
    DEPLOY,
    call,
    compose_services,
    kubernetes_objects,
    kubernetes_pods,
    tool,
)
from tests.run.processes import PATIENCE, free_port, own_postgres_server, wait_for
from tests.store.stores import sql

# What `dask scheduler` and `dask worker` call; `dask` itself would first load every plug-in.
_PROGRAMS = {"scheduler": "distributed.cli.dask_scheduler", "worker": "distributed.cli.dask_worker"}


def plain_environment():
    """This process's, without whatever would point a child at a developer's own servers."""
    own = ("AWS_", "DASK_", "FSSPEC_", "PG", "VALUATION_STORE")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(own)}
    return kept | {"no_proxy": "*"}


def valuation_command(*arguments, environment):
    command = [sys.executable, "-m", "valuation", *map(str, arguments)]
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=PATIENCE
    )


@contextmanager
def background(command, environment, log):
    with log.open("w") as output:
        process = subprocess.Popen(
            command, env=environment, stdout=output, stderr=output, start_new_session=True
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def listening(process):
    """The addresses on which a process and all its descendants listen."""
    sockets = []
    for member in (process, *process.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            sockets += member.net_connections("inet")
    return {each.laddr for each in sockets if each.status == psutil.CONN_LISTEN}


class Deployment:
    """Turns the containers' paths and addresses into this machine's."""

    def __init__(self, folder, secrets):
        self.folder, self.secrets = folder, secrets
        self.port, self.http_port = free_port(), free_port()
        self.scheduler = f"tls://127.0.0.1:{self.port}"
        self.processes = []
        for role in ("scheduler", "worker", "client"):
            settings = self._here((DEPLOY / "dask.yaml").read_text(), role)
            (folder / f"{role}.yaml").write_text(f"{settings}temporary-directory: {folder}\n")

    def _here(self, text, role):
        for there, here in {
            "/secrets": self.secrets / role,
            "/etc/valuation-dask.yaml": self.folder / f"{role}.yaml",
            "valuation-scheduler:": "127.0.0.1:",
            "scheduler:8786": "127.0.0.1:8786",
        }.items():
            text = text.replace(there, str(here))
        ports = {"8786": self.port, "8787": self.http_port}
        return text[:-4] + str(ports[text[-4:]]) if text[-4:] in ports else text

    def environment(self, role, given=None):
        given = given or compose_services()[role]["environment"]
        return plain_environment() | {
            name: self._here(value, role)
            for name, value in given.items()
            if name != "VALUATION_STORE"
        }

    def _start(self, stack, words, given, more):
        _, role, *arguments = words
        arguments = [self._here(each, role) for each in arguments]
        arguments += ["--host", "127.0.0.1"]  # without it, Dask listens on every interface
        command = [sys.executable, "-m", _PROGRAMS[role], *arguments]
        log = self.folder / f"{len(self.processes)}.log"
        environment = self.environment(role, given) | more
        self.processes.append(stack.enter_context(background(command, environment, log)))

    def start(self, stack, more):
        """Compose's scheduler and worker, and Kubernetes' worker; `more` is the workers' own."""
        services = compose_services()
        self._start(stack, shlex.split(services["scheduler"]["command"]), None, {})
        self._start(stack, shlex.split(services["worker"]["command"]), None, more)
        (container,) = kubernetes_pods()["worker"]["containers"]
        own = {each["name"]: each["value"] for each in container["env"]}
        self._start(stack, container["args"], kubernetes_objects()["ConfigMap"]["data"] | own, more)
        wait_for(lambda: self._workers_joined() == 2)

    def _workers_joined(self):
        assert all(each.poll() is None for each in self.processes), self.logs()
        return self.logs().count("Registered to:")

    def logs(self):
        return "".join(log.read_text() for log in self.folder.glob("*.log"))


@contextmanager
def deployed_postgres(secrets):
    """The address of a server with the roles, the access rules and the TLS that Compose gives."""
    psql = tool("psql", "install PostgreSQL")
    with own_postgres_server() as server:
        environment = plain_environment() | {"SECRETS": str(secrets / "postgres")}
        call(psql, "-X", server.url, "-f", DEPLOY / "postgres/roles.sql", env=environment)
        data = Path(sql(server.url, "SHOW data_directory").iloc[0, 0])
        identity = Path(shutil.copy(secrets / "postgres/identity.pem", data))
        identity.chmod(0o600)
        shutil.chown(identity, data.owner())
        paths = {
            "/tmp/identity.pem": identity,
            "/etc/pg_hba.conf": shutil.copy(DEPLOY / "postgres/pg_hba.conf", data),
        }
        with (data / "postgresql.conf").open("a") as settings:
            for option in compose_services()["postgres"]["command"][1:]:
                name, value = option.removeprefix("--").split("=")
                print(f"{name} = '{paths.get(value, value)}'", file=settings)
        server.crash()
        server.start()
        yield f"127.0.0.1:{sa.make_url(server.url).port}"
