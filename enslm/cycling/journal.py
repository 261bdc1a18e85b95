"""A cycled run's checkpoint, which later observations can continue.

A finished cycle is stored as its page and the state that it hands on. But the last cycle may be short and hands
nothing on, and the one before it hands on for that window. So these two stay provisional: only their model runs are
stored. The next call goes through them again, as the cycles that they have then become, with those runs.
"""

import contextlib
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ..core.errors import InputError
from ..core.runs import Record
from ..execution.checkpoint import AnotherRun, sketch, stored_entry
from ..execution.driver import Driver, Workers, driving
from ..execution.files import PathLike
from .cycler import Cycler
from .fingerprint import COUNT, IN_TIME, fingerprint_of, first_times
from .logbook import Logbook, Page
from .settings import Carried

PROVISIONAL = 2
HORIZON = "number of times at first"
CALLS = "calls:"
FROM_THE_RUN = "start a new run from the last one: cycle(model, run, new_observations), with another checkpoint."


class Journal:
    """Enters each cycle in the logbook, and in the checkpoint if there is one."""

    def __init__(self, cycler: Cycler, logbook: Logbook, driver: Driver) -> None:
        self.cycler, self.logbook, self.driver = cycler, logbook, driver
        self.store, self.context = driver.checkpoint, driver.context
        self.final = max(cycler.settings.ends[:-PROVISIONAL], default=0)
        """The last time whose cycle no later observation can change."""
        self.reached = 0
        """The last time that any call has got to."""

    def restored(self, first: Carried) -> Carried:
        """Enter the stored pages, and give the state after them."""
        if self.store is None:
            return first
        for page in self.store.snapshots("page"):
            self.logbook.enter(page)
        for arrays in self.store.snapshots("reached"):
            self.reached = int(arrays["time"])
        for arrays in self.store.snapshots("carried"):
            self.context.evaluations, self.context.failures = float(arrays["evaluations"]), int(arrays["failures"])
            calls = {name.removeprefix(CALLS): int(n) for name, n in arrays.items() if name.startswith(CALLS)}
            self.context.derivative_calls = Counter(calls)
            first = Carried.of(arrays)
        return first

    def begin(self, carried: Carried) -> None:
        """Before the model runs of the cycle that follows `carried`."""
        if self.store is not None:
            self.store.provisional = carried.done >= self.final

    def end(self, page: Page, carried: Carried) -> bool:
        """Enter a finished cycle. False if an earlier call had finished it already."""
        self.logbook.enter(page)
        news, context = carried.done > self.reached, self.context
        if self.store is not None and not self.store.provisional:
            counts = {"evaluations": context.evaluations, "failures": context.failures}
            counts |= {CALLS + name: count for name, count in context.derivative_calls.items()}
            self.store.advance(carried.done, page, carried.arrays() | {k: np.array(n) for k, n in counts.items()})
        elif self.store is not None and news:
            self.store.keep("reached", {"time": np.array(carried.done)})
        if self.store is not None:
            self.store.provisional = False
        return news


@contextlib.contextmanager
def journalled(
    cycler: Cycler, logbook: Logbook, settings: Record, path: PathLike | None, workers: Workers
) -> Iterator[Journal]:
    """The journal, with its driver. A checkpoint must agree with the settings, and with the times that it has had."""
    whole, schedule, truth = cycler.whole, cycler.whole.schedule, logbook.truth
    extensible = whole.context.checkpoint_format > 1
    known = min(stored_entry(path, COUNT) or schedule.count, schedule.count)
    schedule.horizon = stored_entry(path, HORIZON) or schedule.count

    def fingerprint() -> Record:
        fixed = {"kind of run": "cycle", **settings, **fingerprint_of(whole)}
        if not extensible:
            return fixed | {"truth": None if truth is None else sketch(truth)}
        return fixed | first_times(whole, truth, known) | {HORIZON: schedule.horizon}

    with contextlib.ExitStack() as stack:
        try:
            driver = stack.enter_context(driving(whole.function, whole.context, workers, False, path, fingerprint))
        except AnotherRun as error:
            if error.entry not in IN_TIME:
                raise InputError(str(error)) from None
            remedy = (
                "To add later times, pass all the earlier ones unchanged too. Or"
                if extensible
                else "To add later times,"
            )
            raise InputError(f"{error} {remedy} {FROM_THE_RUN}") from None
        if driver.checkpoint is not None and known < schedule.count:
            driver.checkpoint.amend(first_times(whole, truth, schedule.count))
        yield Journal(cycler, logbook, driver)
