"""A Dask cluster that never leaves its user waiting without a reason."""

import asyncio
import logging
import os
import queue
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from concurrent.futures import Future as Starting
from contextlib import ExitStack, contextmanager
from importlib import metadata
from itertools import takewhile
from typing import Any, TypeVar

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, LocalCluster, fire_and_forget

from valuation.errors import InputError, RunError, ValuationError
from valuation.numerics.exchange import exchange
from valuation.run.cluster.connection import connect
from valuation.run.cluster.processes import (
    missing_script_hidden,
    start_fork_server,
    worker_environment,
)
from valuation.run.cluster.remote import (
    CODE_DIGEST,
    PACKAGE,
    Parcel,
    attempt,
    package_version,
    wrong_version,
)
from valuation.run.cluster.roster import Roster

Item = TypeVar("Item")
Result = TypeVar("Result")

_POLL_SECONDS = 0.5
_STOP_SECONDS = 1.0
_LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "500ms",
}


class Cluster:
    """Runs functions on workers. Local ones start in the background, until first needed."""

    def __init__(
        self,
        client: "Client | Starting[Client]",
        timeout: float,
        stop: Callable[[], None] = lambda: None,
    ) -> None:
        self.stop = stop  # ends early whatever `open_cluster` started
        self._client = client
        self._timeout = timeout
        self._roster = Roster()

    def _connected(self) -> Client:
        return self._client.result() if isinstance(self._client, Starting) else self._client

    def _starting(self) -> bool:
        return isinstance(self._client, Starting) and not self._client.done()

    def ready(self) -> int:
        """Wait for a worker, check the workers' package versions, and count their threads."""
        client, started, demand = self._connected(), time.monotonic(), None
        try:
            while not self._call_roll(client).working:
                with self._scheduler_answers(client):  # an adaptive cluster grows only for a task
                    demand = demand or client.submit(int, pure=False)
                self._check_patience(started)
                time.sleep(_POLL_SECONDS / 5)
        finally:
            if demand:
                demand.release()
        if not isinstance(self._client, Starting):
            self._check_versions(client)
        return sum(self._roster.working.values())

    def _check_versions(self, client: Client) -> None:
        """An early warning only: each task checks again, so a silent worker can be passed over."""
        with self._scheduler_answers(client):
            try:
                versions = client.run(
                    metadata.version,
                    PACKAGE,
                    on_error="return",
                    callback_timeout=self._timeout,
                )
            except TimeoutError:
                return
        for worker, found in versions.items():
            # A worker that has just died answers with a connection error.
            if found != package_version() and not isinstance(found, OSError):
                raise wrong_version(worker, found, package_version())

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Like the built-in, on the workers; but here, for as long as they are starting."""
        here = [function(item) for item in takewhile(lambda _: self._starting(), items)]
        if len(here) == len(items):
            return here
        self.ready()
        there = dict(self.completed(function, items[len(here) :]))
        return here + [there[number] for number in range(len(there))]

    def completed(
        self, function: Callable[[Item], Result], items: Iterable[Item]
    ) -> Generator[tuple[int, Result], None, None]:
        """Each item's place and result, as they come. The first failure cancels the rest."""
        parcels = [Parcel.of(item) for item in items]
        if not parcels:
            return
        client, packed = self._connected(), Parcel.of(function)
        waiting: dict[Future, int] = {}
        done: queue.SimpleQueue[Future] = queue.SimpleQueue()

        def submit(places: Sequence[int], **options: Any) -> None:
            futures = self._submit(client, packed, [parcels[at] for at in places], **options)
            waiting.update(zip(futures, places, strict=True))
            for future in futures:
                future.add_done_callback(done.put)

        def move_stranded() -> None:
            """Dask leaves a task with a worker that has stalled. To run it twice is harmless."""
            if stranded := self._stranded(client, waiting):
                places = [waiting.pop(future) for future in stranded]
                submit(places, workers=list(self._roster.working), allow_other_workers=True)
                for future in stranded:
                    future.release()

        try:
            submit(range(len(parcels)))
            last_at_work = time.monotonic()
            while waiting:
                try:
                    future = done.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    if self._call_roll(client).working:
                        last_at_work = time.monotonic()
                    self._check_patience(last_at_work)
                    move_stranded()
                    continue
                if future in waiting:
                    yield waiting[future], self._result(future)
                    del waiting[future]
                    future.release()
                    last_at_work = time.monotonic()
        finally:
            for future in waiting:
                future.release()

    def start(self, function: Callable[[Item], object], item: Item) -> None:
        """Have a worker do something whose outcome does not matter."""
        fire_and_forget(self._submit(self._connected(), Parcel.of(function), [Parcel.of(item)]))

    def _submit(
        self, client: Client, function: Parcel, items: list[Parcel], **options: Any
    ) -> list[Future]:
        batch = uuid.uuid4().hex
        keys = [f"valuation-{batch}-{number}" for number in range(len(items))]
        options |= {"function": function, "version": package_version(), "code": CODE_DIGEST}
        with self._scheduler_answers(client), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.map(attempt, items, key=keys, **options)

    def _stranded(self, client: Client, futures: Iterable[Future]) -> list[Future]:
        """Those that a stalled worker holds, if there is another to take them."""
        if not (self._roster.stalled and self._roster.working):
            return []
        held = self._ask(client, "processing")
        keys = {key for worker in self._roster.stalled for key in held.get(worker, ())}
        return [future for future in futures if future.key in keys]

    def _result(self, future: Future) -> Any:
        while True:
            try:
                result = future.result(timeout=self._timeout)
                break
            except TimeoutError:  # the result died with its worker, and is being made again
                self.ready()
            except KilledWorker:
                raise RunError(
                    "workers keep dying, most often for want of memory: "
                    "give them more, use fewer, or start a new run with a lower partition_size"
                ) from None
            except (CancelledError, OSError):
                raise _scheduler_lost() from None
            except Exception as error:
                raise RunError(
                    f"the cluster could not run a task ({error}): check that the scheduler and "
                    f"the workers have valuation {package_version()} and the client's Dask"
                ) from None
        if isinstance(result, ValuationError):
            raise result
        return result

    def _call_roll(self, client: Client) -> Roster:
        self._roster.update(self._ask(client, "identity")["workers"])
        return self._roster

    def _ask(self, client: Client, question: str) -> Any:
        """The client's own methods for these would wait for ever, or list only a few workers."""
        with self._scheduler_answers(client):
            return client.sync(getattr(client.scheduler, question), callback_timeout=self._timeout)

    def _check_patience(self, since: float) -> None:
        if time.monotonic() - since <= self._timeout:
            return
        if stalled := self._roster.stalled:
            raise RunError(
                f"every worker has been {' or '.join(sorted(set(stalled.values())))} for "
                f"{self._timeout:g} s, most often for want of memory: restart them with more, "
                "or raise --timeout"
            )
        raise RunError(
            f"the scheduler has had no workers for {self._timeout:g} s: "
            "start some with `dask worker`, or raise --timeout"
        )

    @contextmanager
    def _scheduler_answers(self, client: Client) -> Iterator[None]:
        if client.status != "running":
            raise _scheduler_lost()
        try:
            yield
        except Exception as error:  # Dask raises many kinds, bare Exception among them
            raise _scheduler_lost() from error


def _scheduler_lost() -> RunError:
    return RunError("lost the connection to the scheduler: start it and its workers again")


@contextmanager
def open_cluster(
    *, client: Client | None, scheduler: str | None, workers: int | None, timeout: float
) -> Iterator[Cluster]:
    """The caller's client, which is left open; or a scheduler; or else workers on this machine."""
    if sum(each is not None for each in (client, scheduler, workers)) > 1:
        raise InputError("give only one of workers, scheduler and client")
    if workers is not None and workers < 1:
        raise InputError("workers must be at least 1")
    if client is not None:
        yield Cluster(client, timeout)
        return
    with ExitStack() as stack:
        stack.enter_context(_quiet_dask())
        if scheduler is not None:
            yield Cluster(stack.enter_context(connect(scheduler, timeout)), timeout, stack.close)
            return
        stack.enter_context(missing_script_hidden())  # to the end, as workers are restarted
        if not (forked := start_fork_server()):
            stack.enter_context(worker_environment())
        method = {"distributed.worker.multiprocessing-method": "forkserver" if forked else "spawn"}
        stack.enter_context(dask.config.set(_LOCAL_SETTINGS | method))
        # Leaving waits for the start to end before it stops what was started.
        with ThreadPoolExecutor(1) as background:
            starting = background.submit(_start_local, workers or CPU_COUNT, stack)
            yield Cluster(starting, timeout, stack.close)


def _start_local(workers: int, stack: ExitStack) -> Client:
    # The fork server's is as old as the session's first run.
    environment = os.environ | stack.enter_context(exchange())
    try:
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            # Even with no dashboard the scheduler serves HTTP, by default on every interface.
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,  # a worker paused for its memory would never resume
            silence_logs=logging.CRITICAL,
            env=environment,
        )
    except Exception as error:
        advice = (
            "Dask's settings here require TLS: give --scheduler, or run without those settings"
            if dask.config.get("distributed.comm.require-encryption")
            else 'In a script, call valuation under `if __name__ == "__main__":`'
        )
        raise RunError(f"could not start local workers ({error}). {advice}") from None
    stack.callback(_stop_local, cluster)
    return stack.enter_context(Client(cluster, set_as_default=False))


def _stop_local(cluster: LocalCluster) -> None:
    """Workers hold nothing of value, and by default would be given seconds to finish a task."""

    async def stop_workers() -> None:
        closing = (nanny.close(timeout=_STOP_SECONDS) for nanny in cluster.workers.values())
        await asyncio.gather(*closing, return_exceptions=True)

    cluster.sync(stop_workers)
    cluster.close()


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Whatever Dask would log of a fault, the run reports in its own words."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado", "asyncio")]
    loggers += [logging.getLogger("distributed.client"), logging.getLogger("tornado.application")]
    levels = [each.level for each in loggers]
    for each in loggers:
        each.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for each, level in zip(loggers, levels, strict=True):
            each.setLevel(level)
