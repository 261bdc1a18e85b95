"""Collect the estimates of a cycled run, in memory or straight into its file."""

import contextlib
import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from ..core.errors import InputError, warn
from ..core.runs import Array, Record
from ..core.status import Status, Stop
from ..execution.files import PathLike
from ..forward.clock import TIME, series
from ..grids.layout import MEMBER, Layout, State
from ..results.display import whole_runs
from ..results.fates import counts_of, fates_table, with_account
from ..results.opening import open_result
from ..results.run import AVERAGED, FIGURES, SERIES, Run, RunFile
from .figures import WindowEstimate
from .problem import TimeProblem
from .restart import handover
from .settings import Carried

Page = dict[str, Array]
"""One cycle's rows of each series and figure, as plain arrays that a checkpoint can store."""

BLOCK = 2**17
"""The numbers of a series, 1 MB, that wait before they are written: each write opens the file anew."""
COLUMN = {name: k for k, name in enumerate(FIGURES)}
"""Where each figure stands in a page's rows."""
COUNTS = ("observations", "iterations", "evaluations")
"""The figures that are whole numbers."""
UNRECORDED = "not recorded"
"""The status of a window from a checkpoint of format 1."""


@dataclass
class _Series:
    """The rows of one series, which hold a state and then the parameters."""

    waiting: list[Array] = field(default_factory=list)
    """An array for each cycle since rows were last taken."""
    taken: int = 0
    parameters: list[Array] = field(default_factory=list)
    """Of the rows taken. They are few, and stay in memory."""

    def __len__(self) -> int:
        return self.taken + sum(len(rows) for rows in self.waiting)

    def take(self, cells: int, width: int) -> Array:
        """The waiting rows as one block. Each has `width` entries, of which the state has `cells`."""
        block = np.concatenate([np.empty((0, width)), *self.waiting])
        self.parameters.append(block[:, cells:].copy())
        self.waiting, self.taken = [], self.taken + len(block)
        return block


class Logbook(contextlib.ExitStack):
    """Rows wait in blocks of bounded size. Without a file, the blocks are joined at the end."""

    def __init__(self, whole: TimeProblem, members: int, truth: State | None, output: PathLike | None) -> None:
        super().__init__()
        self.whole, self.output, self.labels = whole, output, whole.schedule.labels
        self.seen = np.full((3, whole.schedule.whole.values.size), np.nan)
        """Each flat observation's background, analysis and weight."""
        self.statuses: list[str] = []
        self.windows: Counter[Status] = Counter()
        """How the cycles that had observations ended."""
        self.spin_up = self.labels.size // 10
        """The first times, which still remember the background and are left out of the diagnostics."""
        self.truth = None if truth is None else self._flat_truth(truth)
        self.series = {name: _Series() for name in SERIES}
        self.figures: dict[str, list[float]] = {name: [] for name in FIGURES}
        self.ranks = np.zeros(members + 1, int)
        """How often each number of members lay below the truth."""
        self.file: RunFile | None = None
        if output is not None:
            self.file = self.enter_context(RunFile(output, self._labelled(np.empty((0, whole.size))), self.labels))

    def _labelled(self, rows: Array) -> State:
        return series(self.whole.states, rows, self.labels[: len(rows)])

    def _flat_truth(self, truth: State) -> Array:
        if isinstance(truth, xr.DataArray | xr.Dataset) and TIME in truth.dims:
            times = Layout(xr.DataArray(np.zeros(self.labels.size), {TIME: self.labels}), "The observations")
            order = times.pack(truth[TIME].copy(data=np.arange(truth.sizes[TIME])), "The truth").astype(int)
            truth = truth.isel({TIME: order}).rename({TIME: MEMBER})
        elif np.shape(truth)[:1] != self.labels.shape:
            raise InputError("truth needs a state for each observation time, along a first axis or a `time` dimension.")
        return self.whole.states.pack(truth, "The truth", self.labels.size)

    def page(self, done: int, estimates: list[WindowEstimate], settled: range) -> Page:
        """The rows that a cycle adds."""
        n, last, new = self.whole.states.size, estimates[-1], list(enumerate(estimates, done + 1))
        page = {
            "analysis": np.array([estimate.means[k] for k, estimate in new]),
            "spread": np.array([estimate.spreads[k] for k, estimate in new]),
            "smoothed": np.array([last.means[k] for k in settled]).reshape(-1, self.whole.size),
            "smoothed_spread": np.array([last.spreads[k] for k in settled]).reshape(-1, self.whole.size),
            "figures": np.array([[getattr(estimate.figures, name, 0.0) for name in FIGURES] for estimate in estimates]),
        }
        page["status"] = np.array([estimate.figures.status.value for estimate in estimates])
        for seen in (estimate.seen for estimate in estimates if estimate.seen is not None):
            self.seen[:, seen.rows] = seen.background, seen.analysis, seen.weight
        page["seen"] = self.seen[:, self._rows(done, len(new))]  # by time, since later ones may shift the flat places
        figures, spread = page["figures"], page["spread"][:, :n]
        figures[:, COLUMN["evaluations"]] = self.whole.context.evaluations
        figures[:, COLUMN["spread"]] = np.sqrt(np.einsum("ij,ij->i", spread, spread) / n)
        if self.truth is not None:
            errors = page["analysis"][:, :n] - self.truth[done : done + len(new)]
            figures[:, COLUMN["rmse"]] = np.sqrt((errors**2).sum(axis=1) / n)
            below = ((estimate.members[k][:, :n] < self.truth[k - 1]).sum(axis=0) for k, estimate in new)
            page["ranks"] = np.array([np.bincount(counts, minlength=self.ranks.size) for counts in below])
        return page

    def _rows(self, done: int, times: int) -> Array:
        return self.whole.schedule.rows(tuple(range(done + 1, done + times + 1)))

    def enter(self, page: Page) -> None:
        """Add a cycle's rows. A page of format 1 lacks the last figures, the status and the observations."""
        done, times = len(self.statuses), len(page["figures"])
        columns = dict(zip(FIGURES, page["figures"].T.tolist()))
        for name, values in self.figures.items():
            values += columns.get(name, [math.nan] * times)
        self.statuses += page["status"].tolist() if "status" in page else [UNRECORDED] * times
        if "seen" in page and page["seen"].size:
            self.seen[:, self._rows(done, times)] = page["seen"]
            ends = [Status(word) for word in self.statuses[done:]]
            self.windows[next((end for end in ends if not end.success), Status.COMPLETED)] += 1
        if "ranks" in page:  # format 1 has left out the spin-up, and added up the other times
            ranks = page["ranks"]
            self.ranks += ranks if ranks.ndim == 1 else ranks[max(self.spin_up - done, 0) :].sum(axis=0)
        for name, rows in self.series.items():
            rows.waiting.append(page[name])
        if self.file is not None and len(self.series["analysis"].waiting) * page["analysis"].size > BLOCK:
            self._flush()

    def latest(self, page: Page) -> Record:
        """What a callback is told of the cycle whose page was entered last."""
        record: Record = {
            name: values[-1] for name, values in self.figures.items() if name != "rmse" or self.truth is not None
        }
        record |= {name: int(whole_runs(record[name])) for name in COUNTS}
        analysis = self.whole.states.unpack(page["analysis"][-1, : self.whole.states.size].copy())
        return record | {"time": self.labels[len(self.statuses) - 1], "status": self.statuses[-1], "analysis": analysis}

    def _flush(self) -> dict[str, Array]:
        """Take the waiting rows, and write them if there is a file."""
        blocks = {}
        for name, rows in self.series.items():
            start = rows.taken
            blocks[name] = rows.take(self.whole.states.size, self.whole.size)
            if self.file is not None:
                self.file.write(name, start, self._labelled(blocks[name]))
        return blocks

    def _history(self, times: Array) -> xr.Dataset:
        variables = {
            name: (TIME, whole_runs(values) if name in COUNTS else np.array(values), {"long_name": FIGURES[name]})
            for name, values in self.figures.items()
            if name != "rmse" or self.truth is not None
        }
        variables["status"] = TIME, np.array(self.statuses, object), {"long_name": "how the analysis ended"}
        return xr.Dataset(variables, {TIME: times})

    def _judged(self, stop: Stop, counts: Record) -> Stop:
        """The end of the run, with what became of the observations and of any window that did not converge."""
        failed = Counter({status: count for status, count in self.windows.items() if not status.success})
        message = with_account(stop.message, counts)
        if not failed:
            return stop._replace(message=message)
        worst = failed.most_common(1)[0][0]
        remedy = (
            "Raise max_iterations or members"
            if worst is Status.MAX_ITERATIONS
            else "Try a shorter window or more members"
        )
        note = (
            f"{failed.total():,} of the {self.windows.total():,} windows did not converge, most often with the status "
            f"{worst.value}: see history.status. {remedy}."
        )
        warn(note)
        unfinished = stop.status.success and 2 * failed.total() > self.windows.total()
        return Stop(worst if unfinished else stop.status, f"{message} {note}")

    def _diagnostics(self, history: xr.Dataset) -> Record:
        settled = history.isel({TIME: slice(self.spin_up, None)})
        names = [name for name in AVERAGED if name in history] if settled.sizes[TIME] else []
        diagnostics: Record = {name: float(settled[name].mean()) for name in names}
        if self.truth is not None:
            diagnostics["ranks"] = self.ranks.tolist()
        return diagnostics | dict(self.whole.context.derivative_calls) | self.whole.notes()

    def _parameters(self, members: Array, times: Array) -> xr.Dataset:
        """The estimated parameters in time, with their spread, and their values in the last `members`."""
        variables: Record = {}
        for name, suffix in (("analysis", ""), ("spread", "_spread")):
            variables |= self.whole.parameter_values(np.concatenate(self.series[name].parameters), (TIME,), suffix)
        variables |= self.whole.parameter_values(members, (MEMBER,), "_members")
        return xr.Dataset(variables, {TIME: times} if variables else None)

    def finish(self, carried: Carried, stop: Stop | None, settings: Record, notes: Record) -> Run:
        """The run so far, complete unless there is a `stop`. Smoother estimates that were not yet final are NaN."""
        whole, done, context = self.whole, carried.done, self.whole.context
        for rows in (self.series["smoothed"], self.series["smoothed_spread"]):
            rows.waiting.append(np.full((done - len(rows), whole.size), np.nan))
        blocks, times, n = self._flush(), self.labels[:done], whole.states.size
        history, observations = self._history(times), fates_table(whole.schedule, self.seen, done)
        counts = counts_of(observations)
        taken = counts["observations_used"] + counts["observations_outlier"]
        stop = stop or Stop(Status.COMPLETED, f"Assimilated {taken} observations at {done} times.")
        stop = self._judged(stop, counts)
        counts["unconverged_windows"] = sum(count for status, count in self.windows.items() if not status.success)
        run = Run(
            **{name: self._labelled(rows) for name, rows in blocks.items()},
            ensemble=whole.states.unpack(carried.final[:, :n].copy()),
            parameters=self._parameters(carried.final[:, n:], times),
            evaluations=int(whole_runs(context.evaluations)),
            failures=context.failures,
            status=stop.status,
            message=stop.message,
            history=history,
            observations=observations,
            diagnostics=self._diagnostics(history) | counts | notes,
            settings=settings | handover(whole, carried),
        )
        if self.file is None or self.output is None:
            return run
        self.file.finish(run)
        self.close()
        return open_result(self.output, lazy=True)
