"""Collect the estimates of a cycled run, in memory or straight into its file."""

import contextlib
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from ..core.errors import InputError
from ..core.runs import Array, Record
from ..core.status import Stop
from ..execution.files import PathLike
from ..forward.clock import TIME, series
from ..grids.layout import MEMBER, Layout, State
from ..results.display import whole_runs
from ..results.opening import open_result
from ..results.run import FIGURES, SERIES, Run, RunFile
from .figures import WindowEstimate
from .problem import TimeProblem
from .settings import Carried

Page = dict[str, Array]
"""One cycle's rows of each series and figure, as plain arrays that a checkpoint can store."""

BLOCK = 2**17
"""The numbers of a series, 1 MB, that wait before they are written: each write opens the file anew."""
COLUMN = {name: k for k, name in enumerate(FIGURES)}
"""Where each figure stands in a page's rows."""
COUNTS = ("observations", "iterations", "evaluations")
"""The figures that are whole numbers."""
AVERAGED = ("rmse", "spread", "inflation", "iterations")
"""The figures whose means are a run's diagnostics."""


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
        self.new = [rows.size for rows in whole.schedule.members]
        """The number of observations at each time."""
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
        figures, spread = page["figures"], page["spread"][:, :n]
        figures[:, COLUMN["evaluations"]] = self.whole.context.evaluations
        figures[:, COLUMN["spread"]] = np.sqrt(np.einsum("ij,ij->i", spread, spread) / n)
        if self.truth is not None:
            errors = page["analysis"][:, :n] - self.truth[done : done + len(new)]
            figures[:, COLUMN["rmse"]] = np.sqrt((errors**2).sum(axis=1) / n)
            page["ranks"] = np.zeros(self.ranks.size, int)
            for k, estimate in new:
                if k > self.spin_up:
                    below = estimate.members[k][:, :n] < self.truth[k - 1]
                    page["ranks"] += np.bincount(below.sum(axis=0), minlength=self.ranks.size)
        return page

    def enter(self, page: Page) -> None:
        """Add a cycle's rows."""
        for name, column in zip(FIGURES, page["figures"].T.tolist()):
            self.figures[name] += column
        if "ranks" in page:
            self.ranks += page["ranks"]
        for name, rows in self.series.items():
            rows.waiting.append(page[name])
        if self.file is not None and len(self.series["analysis"].waiting) * page["analysis"].size > BLOCK:
            self._flush()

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
        return xr.Dataset(variables, {TIME: times})

    def _diagnostics(self, history: xr.Dataset) -> Record:
        settled = history.isel({TIME: slice(self.spin_up, None)})
        names = [name for name in AVERAGED if name in history] if settled.sizes[TIME] else []
        diagnostics: Record = {name: float(settled[name].mean()) for name in names}
        if self.truth is not None:
            diagnostics["ranks"] = self.ranks.tolist()
        return diagnostics | self.whole.notes()

    def _parameters(self, members: Array, times: Array) -> xr.Dataset:
        """The estimated parameters in time, with their spread, and their values in the last `members`."""
        variables: Record = {}
        for name, suffix in (("analysis", ""), ("spread", "_spread")):
            variables |= self.whole.parameter_values(np.concatenate(self.series[name].parameters), (TIME,), suffix)
        variables |= self.whole.parameter_values(members, (MEMBER,), "_members")
        return xr.Dataset(variables, {TIME: times} if variables else None)

    def finish(self, carried: Carried, stop: Stop, settings: Record) -> Run:
        """The run so far. Times whose smoother estimates were not yet final have NaN for them."""
        whole, done, context = self.whole, carried.done, self.whole.context
        for rows in (self.series["smoothed"], self.series["smoothed_spread"]):
            rows.waiting.append(np.full((done - len(rows), whole.size), np.nan))
        blocks, times, n = self._flush(), self.labels[:done], whole.states.size
        history = self._history(times)
        run = Run(
            **{name: self._labelled(rows) for name, rows in blocks.items()},
            ensemble=whole.states.unpack(carried.final[:, :n].copy()),
            parameters=self._parameters(carried.final[:, n:], times),
            evaluations=int(whole_runs(context.evaluations)),
            failures=context.failures,
            status=stop.status,
            message=stop.message,
            history=history,
            diagnostics=self._diagnostics(history),
            settings=settings | {"elapsed": whole.schedule.times[done]},
        )
        if self.file is None or self.output is None:
            return run
        self.file.finish(run)
        self.close()
        return open_result(self.output, lazy=True)
