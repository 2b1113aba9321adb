"""Clusters whose workers are paused, frozen, or not started until there is work."""

import os
import signal
import sys
import time
from functools import partial

import pytest
from distributed import Client, LocalCluster, get_worker
from distributed.core import Status

from tests.run.processes import Processes, wait_for
from valuation.errors import RunError
from valuation.run.cluster import driver, roster
from valuation.run.cluster.driver import Cluster

LOOPBACK = {
    "processes": False,
    "threads_per_worker": 1,
    "memory_limit": 0,
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


@pytest.fixture
def two_workers():
    with LocalCluster(n_workers=2, **LOOPBACK) as cluster, Client(cluster) as client:
        yield client


def set_status(dask_worker, status=Status.paused):
    dask_worker.loop.add_callback(setattr, dask_worker, "status", status)


def pause_some(names, item):
    """As Dask does to a worker that is short of memory."""
    if get_worker().name in names:
        set_status(get_worker())
    time.sleep(0.05)
    return item


def test_workers_that_are_paused_from_the_start(two_workers):
    two_workers.run(set_status)
    wait_for(lambda: not two_workers.cluster.scheduler.running)
    with pytest.raises(RunError, match="every worker has been paused for 1 s"):
        Cluster(two_workers, 1).ready()


def test_workers_that_all_pause_midway(two_workers):
    with pytest.raises(RunError, match="every worker has been paused for 1 s"):
        Cluster(two_workers, 1).map(partial(pause_some, {0, 1}), range(20))


def test_the_tasks_of_a_paused_worker_go_to_another(two_workers):
    assert Cluster(two_workers, 20).map(partial(pause_some, {0}), range(8)) == list(range(8))


def test_a_paused_worker_may_finish_a_long_task_and_resume(two_workers):
    def swell(item):
        set_status(get_worker())
        time.sleep(3)
        set_status(get_worker(), Status.running)
        return item

    assert Cluster(two_workers, 1.5).map(swell, range(2)) == [0, 1]


def test_an_adaptive_cluster_with_no_workers():
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=2)
        on = Cluster(client, 20)
        assert on.map(abs, [-1, -2]) == [1, 2]
        wait_for(lambda: not cluster.scheduler.workers)  # so nothing of ours holds a worker
        assert dict(on.completed(abs, [-3])) == {0: 3}


def freeze_some(processes, item):
    if os.getpid() in processes:
        os.kill(os.getpid(), signal.SIGSTOP)
    return item


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals")
def test_frozen_workers(monkeypatch):
    monkeypatch.setattr(roster, "_SILENT_SECONDS", 2)
    with Processes() as processes:
        scheduler = processes.scheduler()
        first, second = (processes.worker(scheduler).pid for _ in range(2))
        with driver.open_cluster(
            client=None, scheduler=scheduler.address, workers=None, timeout=2
        ) as on:
            assert on.map(partial(freeze_some, {first}), range(4)) == list(range(4))
            with pytest.raises(RunError, match="every worker has been silent for 2 s"):
                list(on.completed(partial(freeze_some, {second}), range(4)))
