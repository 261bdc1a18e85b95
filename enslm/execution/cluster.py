"""Model runs on dask workers, which may join, leave or die."""

import contextlib
import logging
import math
import multiprocessing
import os
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dask
import distributed
import numpy as np
from threadpoolctl import ThreadpoolController

from ..core.errors import InputError, warn
from ..core.runs import Array
from ..forward.operator import FlatFunction, Ticket
from .attempts import Executor, Failure, Outcome, Serial, attempt, calls, failed, rows

WAIT = 600.0
"""Seconds without any worker, after which a run gives up. The checkpoint stays usable."""
TASK_SECONDS = 1.0
"""Seconds of work that cheap runs are grouped into, since a worker idles for some 20 ms between tasks."""
POLL_SECONDS = 1.0
"""How often the workers are counted again."""
CLOSE_SECONDS = 20
"""How long closing may take before it is abandoned."""
GUARD = 'Workers import the main script again, so put its work under `if __name__ == "__main__":`.'

_pools: list[ThreadpoolController] = []


def _hold(function: FlatFunction) -> FlatFunction:
    """Make the model a task's result: dask then sends it once, and restores it if its worker dies."""
    return function


class _Report(NamedTuple):
    """What a task returns."""

    outcomes: list[Outcome]
    seconds: float
    """How long one call took."""


def _work(pieces: list[tuple[Array, Ticket]], function: FlatFunction) -> _Report:
    if not _pools and multiprocessing.current_process().name != "MainProcess":
        _pools.append(ThreadpoolController())
        _pools[0].limit(limits=1)
    started = time.perf_counter()
    outcomes = [attempt(function, states, ticket) for states, ticket in pieces]
    for outcome in outcomes:  # an exception need not survive pickling, so only its text travels
        outcome.failures.update({member: f._replace(cause=None) for member, f in outcome.failures.items()})
    return _Report(outcomes, (time.perf_counter() - started) / len(pieces))


class _Task(NamedTuple):
    """A dask task that has been submitted."""

    group: list[Array]
    """The members of each of its calls."""
    worker: str | None
    alone: bool
    """Nothing else is running, so it is to blame if its worker dies."""


@dataclass
class _Queue:
    """Where each call of one batch stands. A call is the array of its members."""

    states: Array
    ticket: Ticket
    waiting: deque[Array]
    suspects: deque[Array] = field(default_factory=deque)
    """Calls that were on a worker when it died."""
    running: dict[distributed.Future, _Task] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.waiting or self.suspects or self.running)

    def take(self, tasks: int, size: int) -> list[list[Array]]:
        """The waiting calls of at most so many tasks, with at most `size` in each."""
        groups: list[list[Array]] = []
        while self.waiting and len(groups) < tasks:
            groups.append([self.waiting.popleft() for _ in range(min(size, len(self.waiting)))])
        return groups


class Cluster:
    """Keeps each worker slot busy with one task, so that a death puts few other runs in doubt."""

    def __init__(self, function: FlatFunction, client: distributed.Client) -> None:
        self.function, self.client = function, client
        self.held: distributed.Future | None = None
        """The model, on the cluster."""
        self.finished = threading.Event()
        self.seconds = TASK_SECONDS
        """How long one call takes."""
        self.counted = -np.inf
        self.slots: Counter[str] = Counter()
        """The threads of each worker, by its address."""

    def _count_slots(self) -> int:
        if time.monotonic() - self.counted > POLL_SECONDS or not self.slots:
            self.slots, self.counted = Counter(self.client.nthreads()), time.monotonic()
        return self.slots.total()

    def _submit(self, queue: _Queue, groups: list[list[Array]], worker: str | None, alone: bool = False) -> None:
        """One task for each group of calls. Left to itself, dask queues them on the worker that holds the model."""
        if self.held is None or self.held.status in ("error", "cancelled"):
            try:
                self.held = self.client.submit(_hold, self.function, pure=False)
            except TypeError as error:
                raise InputError(
                    f"The model cannot be sent to workers ({error.__cause__ or error}). "
                    "Open files, locks and connections inside the model function, or use workers=None."
                ) from error
        states, ticket = queue.states, queue.ticket
        tasks = [_Opaque((rows(states, part), ticket._replace(members=part)) for part in group) for group in groups]
        where: dict[str, Any] = {"workers": [worker], "allow_other_workers": True} if worker else {}
        futures = self.client.map(_work, tasks, [self.held] * len(tasks), pure=False, **where)
        for future, group in zip(futures, groups):
            queue.running[future] = _Task(group, worker, alone)
            future.add_done_callback(lambda _: self.finished.set())

    def _fill(self, queue: _Queue, slots: int) -> None:
        """Give each free slot a task. Once all else is done, run a suspect alone."""
        free: Mapping[str, int] | Mapping[None, int]
        if slots and not getattr(self.client.cluster, "_adaptive", None):
            free = self.slots - Counter(task.worker or "" for task in queue.running.values())
        else:  # a cluster that scales to its load needs to see the load
            free = {None: len(queue.waiting)}
        fair_share = math.ceil(len(queue.waiting) / max(slots, sum(free.values()), 1))
        calls_in_time = int(TASK_SECONDS / max(self.seconds, 1e-6))
        size = max(1, min(calls_in_time, fair_share))
        for worker, room in free.items():
            if groups := queue.take(room, size):
                self._submit(queue, groups, worker)
        if not queue.running:
            self._submit(queue, [[queue.suspects.popleft()]], None, alone=True)

    def _fetch(self, futures: list[distributed.Future]) -> list[_Report | None]:
        """The results of finished tasks, in one request if all is well. None marks a worker's death."""
        with contextlib.suppress(distributed.KilledWorker, CancelledError):
            return self.client.gather(futures) if len(futures) > 1 else [f.result(timeout=WAIT) for f in futures]
        return [None] if len(futures) == 1 else [self._fetch([future])[0] for future in futures]

    def _collect(self, queue: _Queue) -> Iterator[Outcome]:
        """The outcomes of finished tasks. A run that shared a dead worker is blamed only if it kills one alone."""
        done = [future for future in queue.running if future.done()]
        for future, report in zip(done, self._fetch(done)):
            task = queue.running.pop(future)
            if report is not None:
                self.seconds = report.seconds
                yield from report.outcomes
            elif task.alone:
                yield failed(task.group[0], Failure("The worker process died during this run."))
            else:
                queue.suspects.extend(task.group)

    def run(self, states: Array, ticket: Ticket) -> Iterator[Outcome]:
        """The outcomes of the ticket's members, as they finish."""
        queue = _Queue(states, ticket, deque(calls(self.function, states, ticket, max(self._count_slots(), 1))))
        last_staffed = time.monotonic()
        try:
            while queue:
                slots = self._count_slots()
                if slots:
                    last_staffed = time.monotonic()
                elif time.monotonic() - last_staffed > WAIT:
                    raise TimeoutError(f"The cluster has had no workers for {WAIT:.0f} s. Start some, and run again.")
                self._fill(queue, slots)
                self.finished.wait(timeout=POLL_SECONDS)
                self.finished.clear()
                yield from self._collect(queue)
        finally:
            queue.running.clear()  # dask drops the tasks whose futures are released


def where_possible(client: distributed.Client, generator: FlatFunction) -> Executor:
    """What runs a Sampler's draws: the workers, unless it cannot travel to them."""
    try:
        distributed.protocol.pickle.dumps(generator)
    except Exception as error:
        warn(f"The Sampler's draw cannot be sent to the workers ({error}), so it runs in this process.")
        return Serial(generator)
    return Cluster(generator, client)


class _Opaque(list[tuple[Array, Ticket]]):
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


def _close(thing: distributed.Client | distributed.LocalCluster) -> None:
    """Closing can hang after workers have crashed, and must not cost the user the result."""
    with contextlib.suppress(TimeoutError):
        thing.close(timeout=CLOSE_SECONDS)
