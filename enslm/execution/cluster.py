"""Model runs on dask workers, which may join, leave or die."""

import contextlib
import logging
import multiprocessing
import os
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import dask
import distributed
import numpy as np
from threadpoolctl import ThreadpoolController

from ..core.errors import InputError
from ..core.runs import Array
from ..forward.operator import FlatFunction, Ticket
from .attempts import Failure, Outcome, attempt, calls, failed, rows

WAIT = 600.0
"""Seconds without any worker, after which a run gives up. The checkpoint stays usable."""
TASK = 1.0
"""Seconds of work that cheap runs are grouped into, since a worker idles for some 20 ms between tasks."""
GUARD = 'Workers import the main script again, so put its work under `if __name__ == "__main__":`.'

_pools: list[ThreadpoolController] = []


def _hold(function: FlatFunction) -> FlatFunction:
    """Make the model a task's result: dask then sends it once, and restores it if its worker dies."""
    return function


def _work(pieces: list[tuple[Array, Ticket]], function: FlatFunction) -> tuple[list[Outcome], float]:
    if not _pools and multiprocessing.current_process().name != "MainProcess":
        _pools.append(ThreadpoolController())
        _pools[0].limit(limits=1)
    started = time.perf_counter()
    outcomes = [attempt(function, states, ticket) for states, ticket in pieces]
    for outcome in outcomes:  # an exception need not survive pickling, so only its text travels
        outcome.failures.update({member: f._replace(cause=None) for member, f in outcome.failures.items()})
    return outcomes, (time.perf_counter() - started) / len(pieces)


class _Task(NamedTuple):
    group: list[Array]
    worker: str | None
    alone: bool


class Cluster:
    """Keeps each worker slot busy with one task, so that a death puts few other runs in doubt."""

    def __init__(self, function: FlatFunction, client: distributed.Client) -> None:
        self.function, self.client = function, client
        self.held: Any = None
        self.finished = threading.Event()
        self.seconds = TASK
        """How long one call takes."""
        self.counted = -np.inf
        self.slots: Counter[str] = Counter()
        """The threads of each worker, by its address."""

    def _count_slots(self) -> int:
        if time.monotonic() - self.counted > 1 or not self.slots:
            self.slots, self.counted = Counter(self.client.nthreads()), time.monotonic()
        return self.slots.total()

    def _submit(self, states: Array, ticket: Ticket, groups: list[list[Array]], worker: str | None) -> list[Any]:
        """One task for each group of calls. Left to itself, dask queues them on the worker that holds the model."""
        if self.held is None or self.held.status in ("error", "cancelled"):
            try:
                self.held = self.client.submit(_hold, self.function, pure=False)
            except TypeError as error:
                raise InputError(
                    f"The model cannot be sent to workers ({error.__cause__ or error}). "
                    "Open files, locks and connections inside the model function, or use workers=None."
                ) from error
        tasks = [_Opaque((rows(states, part), ticket._replace(members=part)) for part in group) for group in groups]
        where: dict[str, Any] = {"workers": [worker], "allow_other_workers": True} if worker else {}
        futures: list[Any] = self.client.map(_work, tasks, [self.held] * len(tasks), pure=False, **where)
        for future in futures:
            future.add_done_callback(lambda _: self.finished.set())
        return futures

    def _fetch(self, futures: list[Any]) -> list[tuple[list[Outcome], float] | None]:
        """The results of finished tasks, in one request if all is well. None marks a worker's death."""
        with contextlib.suppress(distributed.KilledWorker, CancelledError):
            return self.client.gather(futures) if len(futures) > 1 else [f.result(timeout=WAIT) for f in futures]
        return [None] if len(futures) == 1 else [self._fetch([future])[0] for future in futures]

    def run(self, states: Array, ticket: Ticket) -> Iterator[Outcome]:
        """The outcomes of the ticket's members, as they finish."""
        waiting = deque(calls(self.function, states, ticket, max(self._count_slots(), 1)))
        suspects: deque[Array] = deque()
        running: dict[Any, _Task] = {}
        alive = time.monotonic()
        try:
            while waiting or suspects or running:
                slots = self._count_slots()
                alive = time.monotonic() if slots else alive
                if time.monotonic() - alive > WAIT:
                    raise TimeoutError(f"The cluster has had no workers for {WAIT:.0f} s. Start some, and run again.")
                free: list[tuple[str | None, int]]
                if slots and not getattr(self.client.cluster, "_adaptive", None):
                    free = list((self.slots - Counter(task.worker or "" for task in running.values())).items())
                else:  # a cluster that scales to its load needs to see the load
                    free = [(None, len(waiting))]
                share = -(-len(waiting) // max(slots, sum(room for _, room in free), 1))
                size = max(1, min(int(TASK / max(self.seconds, 1e-6)), share))
                for worker, room in free:
                    groups = [
                        [waiting.popleft() for _ in range(min(size, len(waiting)))] for _ in range(room) if waiting
                    ]
                    if groups:
                        futures = self._submit(states, ticket, groups, worker)
                        running.update(zip(futures, [_Task(group, worker, False) for group in groups]))
                if not running:  # a run that shared a dead worker is blamed only if it kills one alone
                    group = [suspects.popleft()]
                    running[self._submit(states, ticket, [group], None)[0]] = _Task(group, None, True)
                self.finished.wait(timeout=1)
                self.finished.clear()
                done = [future for future in running if future.done()]
                for future, result in zip(done, self._fetch(done)):
                    group, _, alone = running.pop(future)
                    if result is not None:
                        outcomes, self.seconds = result
                        yield from outcomes
                    elif alone:
                        yield failed(group[0], Failure("The worker process died during this run."))
                    else:
                        suspects.extend(group)
        finally:
            running.clear()  # dask drops the tasks whose futures are released


class _Opaque(list[Any]):
    """A list that dask passes on as it is, without searching it for tasks."""


@contextlib.contextmanager
def local_client(workers: int) -> Iterator[distributed.Client]:
    """A cluster of single-threaded processes on this machine, reachable from it alone."""
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise SystemExit(GUARD)
    # Some versions of dask restart a worker that cannot import the script for ever, so one plain process tries first.
    probe = multiprocessing.get_context("spawn").Process()
    probe.start()
    probe.join()
    if probe.exitcode:
        raise InputError(f"The workers could not start. {GUARD}")
    environment = dict(os.environ)
    settings = {
        "distributed.scheduler.allowed-failures": 0,
        # dask's own monitoring would take processor time from the model.
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "5s",
    }
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(settings))
        try:
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                env={"NUMBA_NUM_THREADS": "1"},
            )
        except RuntimeError as error:
            raise InputError(f"The workers could not start. {GUARD}") from error
        finally:  # starting a cluster sets thread limits in this process's environment
            for name in set(os.environ) - set(environment):
                del os.environ[name]
            os.environ.update(environment)
        stack.callback(_close, cluster)
        client = distributed.Client(cluster, set_as_default=False)
        stack.callback(_close, client)
        yield client


def _close(thing: Any) -> None:
    """Closing can hang after workers have crashed, and must not cost the user the result."""
    with contextlib.suppress(TimeoutError):
        thing.close(timeout=20)
