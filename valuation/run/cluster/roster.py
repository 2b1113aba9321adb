"""Which of a scheduler's workers are at work. Dask also counts those that will do nothing."""

import time
from collections.abc import Mapping
from typing import Any

# Heartbeats come twice a second in a small cluster, and every 6 s among a thousand workers.
_SILENT_SECONDS = 10.0


class Roster:
    def __init__(self) -> None:
        self.working: dict[str, int] = {}  # threads, by address
        self.stalled: dict[str, str] = {}  # why, by address
        # A worker's last heartbeat by the scheduler's clock, and when we first saw it by ours.
        self._heard: dict[str, tuple[float, float]] = {}

    def update(self, workers: Mapping[str, Mapping[str, Any]]) -> None:
        """`workers` is as the scheduler's `identity` gives it."""
        now, before = time.monotonic(), self._heard
        self.working, self.stalled, self._heard = {}, {}, {}
        for address, worker in workers.items():
            beat, since = before.get(address, (None, now))
            since = since if beat == worker["last_seen"] else now
            self._heard[address] = worker["last_seen"], since
            # A worker that is paused still finishes what it has begun, which may free its memory.
            busy = worker["metrics"].get("task_counts", {}).get("executing")
            if now - since > _SILENT_SECONDS:
                self.stalled[address] = "silent"
            elif worker["status"] == "running" or busy:
                self.working[address] = worker["nthreads"]
            elif worker["status"] == "paused":
                self.stalled[address] = "paused"
