"""Collect the estimates of a cycled run, in memory or straight into its file."""

import contextlib
from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError
from ..core.runs import Array
from ..core.status import Stop
from ..execution.files import PathLike
from ..forward.clock import TIME, series
from ..grids.layout import MEMBER, Layout, State
from ..results.opening import open_result
from ..results.run import FIGURES, SERIES, Run, RunFile
from .figures import WindowEstimate
from .problem import TimeProblem
from .settings import Carried

Page = dict[str, Array]
"""One cycle's rows of each series and figure, as plain arrays that a checkpoint can store."""


class Logbook(contextlib.ExitStack):
    """Rows wait in blocks of bounded size. Without a file, the blocks are joined at the end."""

    def __init__(self, whole: TimeProblem, members: int, truth: State | None, output: PathLike | None) -> None:
        super().__init__()
        self.whole, self.output, self.labels = whole, output, whole.schedule.labels
        self.new = [rows.size for rows in whole.schedule.members]
        self.waiting: dict[str, list[Array]] = {name: [] for name in SERIES}
        self.written = dict.fromkeys(SERIES, 0)
        self.parameters: dict[str, list[Array]] = {name: [] for name in SERIES}
        self.figures: dict[str, list[float]] = defaultdict(list)
        self.ranks = np.zeros(members + 1, int)
        self.truth = None if truth is None else self._flat_truth(truth)
        self.file = (
            None
            if output is None
            else self.enter_context(RunFile(output, self._series(np.empty((0, whole.size))), self.labels))
        )

    def _series(self, rows: Array) -> State:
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
        figures, names = page["figures"], list(FIGURES)
        figures[:, names.index("evaluations")] = self.whole.context.evaluations
        figures[:, names.index("spread")] = np.sqrt(
            np.einsum("ij,ij->i", page["spread"][:, :n], page["spread"][:, :n]) / n
        )
        if self.truth is not None:
            figures[:, names.index("rmse")] = np.sqrt(
                np.mean((page["analysis"][:, :n] - self.truth[done : done + len(new)]) ** 2, axis=1)
            )
            ranks = [
                (estimate.members[k][:, :n] < self.truth[k - 1]).sum(axis=0)
                for k, estimate in new
                if k > self.labels.size // 10
            ]
            page["ranks"] = np.bincount(np.ravel(ranks).astype(int), minlength=self.ranks.size)
        return page

    def enter(self, page: Page) -> None:
        """Add a cycle's rows."""
        for name, column in zip(FIGURES, page["figures"].T.tolist()):
            self.figures[name] += column
        if "ranks" in page:
            self.ranks += page["ranks"]
        for name in SERIES:
            self.waiting[name].append(page[name])
        if self.file is not None and len(self.waiting["analysis"]) * page["analysis"].size > 2**17:
            self._flush()

    def _flush(self) -> dict[str, Array]:
        """Take the waiting rows, and write them if there is a file."""
        blocks = {name: np.concatenate([np.empty((0, self.whole.size)), *rows]) for name, rows in self.waiting.items()}
        for name, rows in blocks.items():
            self.parameters[name].append(rows[:, self.whole.states.size :].copy())
            if self.file is not None:
                self.file.write(name, self.written[name], self._series(rows))
            self.written[name] += len(rows)
            self.waiting[name] = []
        return blocks

    def finish(self, carried: Carried, stop: Stop, settings: dict[str, Any]) -> Run:
        """The run so far. Times whose smoother estimates were not yet final have NaN for them."""
        whole, done, context = self.whole, carried.done, self.whole.context
        for name in ("smoothed", "smoothed_spread"):
            missing = done - self.written[name] - sum(len(rows) for rows in self.waiting[name])
            self.waiting[name].append(np.full((missing, whole.size), np.nan))
        blocks, times, n = self._flush(), {TIME: self.labels[:done]}, whole.states.size
        names = [name for name in FIGURES if name != "rmse" or self.truth is not None]
        counted = ("observations", "iterations", "evaluations")
        history = xr.Dataset(
            {
                name: (
                    TIME,
                    np.ceil(np.subtract(self.figures[name], 1e-9)).astype(int)
                    if name in counted
                    else np.array(self.figures[name]),
                    {"long_name": FIGURES[name]},
                )
                for name in names
            },
            times,
        )
        variables: dict[str, Any] = {}
        for name, suffix in (("analysis", ""), ("spread", "_spread")):
            variables |= whole.parameter_values(np.concatenate(self.parameters[name]), (TIME,), suffix)
        variables |= whole.parameter_values(carried.final[:, n:], (MEMBER,), "_members")
        settled = history.isel({TIME: slice(self.labels.size // 10, None)})
        means = [
            name for name in ("rmse", "spread", "inflation", "iterations") if name in history and settled.sizes[TIME]
        ]
        diagnostics: dict[str, Any] = {name: float(settled[name].mean()) for name in means}
        if self.truth is not None:
            diagnostics["ranks"] = self.ranks.tolist()
        run = Run(
            **{name: self._series(rows) for name, rows in blocks.items()},
            ensemble=whole.states.unpack(carried.final[:, :n].copy()),
            parameters=xr.Dataset(variables, times if variables else None),
            evaluations=int(np.ceil(context.evaluations - 1e-9)),
            failures=context.failures,
            status=stop.status,
            message=stop.message,
            history=history,
            diagnostics=diagnostics,
            settings=settings | {"elapsed": whole.schedule.times[done]},
        )
        if self.file is None or self.output is None:
            return run
        self.file.finish(run)
        self.close()
        return open_result(self.output, lazy=True)
