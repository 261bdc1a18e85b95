"""Model runs on dask workers, which may join, leave or die."""

import contextlib
import logging
import multiprocessing
import os
import threading
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

import dask
import distributed
import numpy as np
from threadpoolctl import ThreadpoolController

from ..core.errors import InputError
from ..core.runs import Array
from ..problem.forward import FlatFunction, Ticket
from .attempts import Failure, Outcome, attempt, calls, failed, rows

WAIT = 600.0
"""Seconds without any worker, after which a run gives up. The checkpoint stays usable."""
TASK = 0.1
"""Seconds of work that cheap runs are grouped into, since a task costs milliseconds."""
GUARD = 'Workers import the main script again, so put its work under `if __name__ == "__main__":`.'

_pools: list[ThreadpoolController] = []


def _hold(function: FlatFunction) -> FlatFunction:
    """Make the model a task's result: dask then sends it once, and restores it if its worker dies."""
    return function


def _work(function: FlatFunction, pieces: list[tuple[Array, Ticket]]) -> tuple[list[Outcome], float]:
    if not _pools and multiprocessing.current_process().name != "MainProcess":
        _pools.append(ThreadpoolController())
        _pools[0].limit(limits=1)
    started = time.perf_counter()
    outcomes = [attempt(function, states, ticket) for states, ticket in pieces]
    for outcome in outcomes:  # an exception need not survive pickling, so only its text travels
        outcome.failures.update({member: f._replace(cause=None) for member, f in outcome.failures.items()})
    return outcomes, (time.perf_counter() - started) / len(pieces)


class Cluster:
    """Keeps each worker slot busy with one task, so that a death puts few other runs in doubt."""

    def __init__(self, function: FlatFunction, client: distributed.Client) -> None:
        self.function, self.client = function, client
        self.held: Any = None
        self.finished = threading.Event()
        self.seconds = TASK
        """How long one call takes."""
        self.counted, self.slots = -np.inf, 0

    def _count_slots(self) -> int:
        if time.monotonic() - self.counted > 1 or not self.slots:
            self.slots, self.counted = sum(self.client.nthreads().values()), time.monotonic()
        return self.slots

    def _submit(self, states: Array, ticket: Ticket, group: list[Array]) -> Any:
        if self.held is None or self.held.status in ("error", "cancelled"):
            try:
                self.held = self.client.submit(_hold, self.function, pure=False)
            except TypeError as error:
                raise InputError(
                    f"The model cannot be sent to workers ({error.__cause__ or error}). "
                    "Open files, locks and connections inside the model function, or use workers=None."
                ) from error
        pieces = [(rows(states, members), ticket._replace(members=members)) for members in group]
        future = self.client.submit(_work, self.held, _Opaque(pieces), pure=False)
        future.add_done_callback(lambda _: self.finished.set())
        return future

    def run(self, states: Array, ticket: Ticket) -> Iterator[Outcome]:
        """The outcomes of the ticket's members, as they finish."""
        waiting = deque(calls(self.function, states, ticket, max(self._count_slots(), 1)))
        suspects: deque[Array] = deque()
        running: dict[Any, tuple[list[Array], bool]] = {}
        alive = time.monotonic()
        try:
            while waiting or suspects or running:
                slots = self._count_slots()
                alive = time.monotonic() if slots else alive
                if time.monotonic() - alive > WAIT:
                    raise TimeoutError(f"The cluster has had no workers for {WAIT:.0f} s. Start some, and run again.")
                # A cluster that scales to its load needs to see the load.
                room = slots if slots and not getattr(self.client.cluster, "_adaptive", None) else len(states)
                share = -(-len(waiting) // max(room - len(running), 1))
                while waiting and len(running) < room:
                    size = max(1, min(int(TASK / max(self.seconds, 1e-6)), share, len(waiting)))
                    group = [waiting.popleft() for _ in range(size)]
                    running[self._submit(states, ticket, group)] = group, False
                if not running:  # a run that shared a dead worker is blamed only if it kills one alone
                    group = [suspects.popleft()]
                    running[self._submit(states, ticket, group)] = group, True
                self.finished.wait(timeout=1)
                self.finished.clear()
                for future in [future for future in running if future.done()]:
                    group, alone = running.pop(future)
                    try:
                        outcomes, self.seconds = future.result(timeout=WAIT)
                    except (distributed.KilledWorker, CancelledError):
                        if alone:
                            yield failed(group[0], Failure("The worker process died during this run."))
                        else:
                            suspects.extend(group)
                    else:
                        yield from outcomes
        finally:
            running.clear()  # dask drops the tasks whose futures are released


class _Opaque(list[Any]):
    """A list that dask passes on as it is, without searching it for tasks."""


@contextlib.contextmanager
def local_client(workers: int) -> Iterator[distributed.Client]:
    """A cluster of single-threaded processes on this machine, reachable from it alone."""
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise SystemExit(GUARD)
    environment = dict(os.environ)
    settings = {"distributed.scheduler.allowed-failures": 0, "distributed.worker.profile.enabled": False}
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
