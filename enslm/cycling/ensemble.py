"""The default cycle, in which the members carry the covariance and each is run as seldom as possible.

The members are kept at every time in the window. A cycle runs them on through its new interval only, which gives the
first regression (the single-iteration smoother of Grudzien and Bocquet 2022). Where the model is nearly linear across
them, one update at all those times ends the cycle. Elsewhere the loop runs them again from the window's start.
"""

import bisect
import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from ..core.failures import redraw, require_majority
from ..core.loop import minimise
from ..core.quadratic import half_square
from ..core.runs import Array, Runs, succeeded
from ..core.shortcuts import every, largest
from ..core.status import Halt, Status
from ..forward.trajectory import Leg
from ..inversion.parts import AnalysisSettings
from ..linearise.statistical import likely_limit
from ..localisation.kernels import Tiles
from ..localisation.taper import NO_LOCALISATION, Localisation
from ..observations.data import Data
from . import curvature
from .figures import Figures, Seen, WindowEstimate, half_width
from .inflation import shares_of_inflation
from .iteration import MembersEstimator, Pass
from .problem import FATAL, TimeProblem
from .screening import Expected, Screened, screened
from .settings import Carried, CycleSettings
from .transforms import MOST_INFLATION, Analysed, Linear, Local, along_slopes, analysed, updated
from .windows import WindowAnalyser

TOLERANCE = 0.25
"""In posterior standard deviations. The members' sampling error dwarfs it."""
EXPLODED = 1e30
"""In observation errors. Squares of squares of more would overflow."""
FEW_UNKNOWNS = 5
"""Up to this many, the slopes at the minimum give a tenth less error than those across the members. Found by trial."""


class Forecast(NamedTuple):
    """The members before a cycle's analysis."""

    times: tuple[int, ...]
    """From the window's start."""
    path: Array
    """Transformed members as (time, member, cell)."""
    new: tuple[int, ...]
    """The times whose observations are new."""
    outputs: Array
    verdict: Screened
    localisation: Localisation
    """Of the members at the last time."""

    def first_pass(self) -> Pass:
        """As the loop's first iterate."""
        return Pass(np.zeros(len(self.outputs)), None, self.verdict.data.misfit(self.outputs), self.path)


class EnsembleAnalyser:
    """Analyses the members that the cycles carry."""

    def __init__(self, whole: TimeProblem, settings: CycleSettings) -> None:
        self.whole, self.settings, self.context, options = whole, settings, whole.context, settings.options
        self.at_the_start = WindowAnalyser(whole, settings)
        self.tracker, self._local = self.at_the_start.tracker, functools.lru_cache(maxsize=2)(_local)
        if self.tracker is not None:
            self.tracker.ends = settings.ends
        self.options = None
        """The loop's, if the members are the whole covariance and their own probes."""
        if isinstance(options, AnalysisSettings) and not (settings.static or options.route or options.difference_step):
            self.options = options
        # A random model would give each pass other noise, so its members are analysed as they come.
        self.may_iterate = bool(self.options and settings.window and not (whole.linear or whole.function.model.seeded))

    def __call__(self, carried: Carried, start: int, end: int) -> Runs[tuple[list[WindowEstimate], Array]]:
        """An estimate for each new time, and the transformed members at every time from `start` to `end`."""
        memory, new, first = carried.memory, tuple(range(carried.done + 1, end + 1)), min(start, carried.done)
        data, times = self.whole.schedule.data(new), tuple(range(start, end + 1))
        path = np.array([carried.members[k] for k in range(first, carried.done + 1)])
        path, outputs = yield from self._forecast(path, Leg(carried.done, new, new), data, memory)
        path = path[start - first :]
        if data.values.size == 0:
            return [self._estimate(times, path, Figures())] * len(new), path

        if not largest((outputs - outputs[0]) / data.std) < EXPLODED:
            raise Halt(Status.DIVERGED, "The members' predictions are too far apart to analyse.")
        expected = Expected(new, outputs.mean(axis=0), outputs.var(axis=0, ddof=1), len(outputs), carried.inflation)
        verdict = screened(self.whole.schedule, expected, self.settings.gross_error, memory)
        seen = float(np.sum(expected.variance / verdict.data.std**2))
        memory["seen"] = np.array(seen / data.values.size)
        localisation = yield from self._localisation(memory, path[-1], Leg(end, new), outputs)
        forecast = Forecast(times, path, new, outputs, verdict, localisation)
        localised, few = localisation.kernel is not None, self.whole.size <= FEW_UNKNOWNS
        curved = curvature.is_curved(memory, localised, bisect.bisect_left(self.settings.ends, end))
        if self.options is None or (localised and data.blocks) or (curved and (localised or few)):
            last, after = yield from self._from_the_start(forecast, carried)
            if self.options and not data.blocks and start == carried.done and not last.figures.status.success:
                status, (last, after) = last.figures.status, self._linearly(forecast)
                last = last._replace(figures=last.figures._replace(status=status))
        elif curved:
            last, after = yield from self._iterated(forecast, memory)
        else:
            last, after = self._linearly(forecast)

        figures = last.figures
        memory["shares"] = shares_of_inflation(path[-1], after[-1], seen, figures.signal, math.log(figures.inflation))
        shared = [last._replace(seen=None)] * (len(new) - 1)
        estimates = shared if self.settings.pooled_times else self._filtered(forecast)
        return [_inflated(estimate, carried.inflation) for estimate in (*estimates, last)], after

    def _forecast(self, path: Array, leg: Leg, data: Data, memory: dict[str, Array]) -> Runs[tuple[Array, Array]]:
        """The path with the new times added, and the members' predictions. Their mean's run measures the curvature."""
        members, width = path[-1], data.values.size
        size, measure = len(members), self.may_iterate and width > 0
        rows = np.vstack([members, members.mean(axis=0)]) if measure else members
        outputs = yield self.whole.batch(rows, leg, (0, "forecast"), width, retries=2)
        outputs, centre = outputs[:size], outputs[size:, :width]
        if not every(alive := succeeded(outputs)):
            require_majority(self.context, alive)
            redraw([*path, outputs], alive, self.context.rng("redraw"))
        predictions = outputs[:, :width]
        if measure and succeeded(centre)[0]:
            curvature.measure(memory, predictions, centre[0])
        return np.concatenate([path, self._latent(outputs[:, width:])]), predictions

    def _latent(self, states: Array) -> Array:
        """Each member's row of physical states, as transformed ones by time."""
        by_time = states.reshape(len(states), -1, self.whole.size).swapaxes(0, 1)
        return self.whole.prior.transform.to_latent(by_time, "The model's state")

    def _run_again(self, leg: Leg, data: Data, members: Array, j: int) -> Runs[tuple[Array, Array] | None]:
        width = data.values.size
        outputs = yield self.whole.batch(members, leg, (j, "members"), width, retries=2)
        if not every(succeeded(outputs)):
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            return data.misfit(outputs[:, :width]), self._latent(outputs[:, width:])

    def _localisation(self, memory: dict[str, Array], members: Array, leg: Leg, outputs: Array) -> Runs[Localisation]:
        if self.tracker is None:
            return NO_LOCALISATION
        return (yield from self.tracker.place(memory, members, leg, 1.0, outputs))

    def _freedom(self, forecast: Forecast) -> float:
        """The nu of the finite-size term, which allows for the sampling error that a taper would remove."""
        adaptive = self.settings.inflation is None and forecast.localisation.kernel is None
        return self.settings.members - 1 if adaptive else math.inf

    def _solved(self, forecast: Forecast, linear: Linear) -> Analysed:
        return analysed(linear, forecast.verdict.data, self._local(forecast.localisation), self._freedom(forecast))

    def _linearly(self, forecast: Forecast) -> tuple[WindowEstimate, Array]:
        """By one transform of the members at every time."""
        solution = self._solved(forecast, forecast.first_pass().linear())
        after = updated(forecast.path, solution, self._local(forecast.localisation))
        return self._described(forecast, solution, forecast.times, after), after

    def _iterated(self, whole: Forecast, memory: dict[str, Array]) -> Runs[tuple[WindowEstimate, Array]]:
        """By the loop, with the members as its probes. The window starts no earlier than the last `_anchored` time."""
        cut = max(int(memory.get("anchor", 0)) - whole.times[0], 0)
        forecast = whole._replace(times=whole.times[cut:], path=whole.path[cut:])
        assert self.options is not None
        data = forecast.verdict.data
        tolerance = TOLERANCE if self.options.tolerance is None else self.options.tolerance
        run = functools.partial(self._run_again, Leg(forecast.times[0], forecast.new, forecast.times), data)
        estimator = MembersEstimator(forecast.first_pass(), data, self._freedom(forecast), tolerance, run)
        _, stop = yield from minimise(estimator, estimator.latest.weights, self.options, self.context)
        if stop.status in FATAL:
            raise Halt(stop.status, stop.message)
        solution, after = estimator.solution, estimator.final_path()
        if stop.status is Status.STALLED or 2 * data.errors.cost(solution.misfit) > likely_limit(data.values.size):
            solution, memory["anchor"] = self._anchored(forecast), np.array(forecast.times[-1])
            earlier, later = np.split(forecast.path, [-len(forecast.new)])
            after = np.concatenate([earlier, updated(later, solution, None)])
        after = np.concatenate([whole.path[:cut], after])
        estimate = self._described(forecast, solution, whole.times, after)
        figures = estimate.figures._replace(status=stop.status, iterations=len(self.context.history))
        return estimate._replace(figures=figures), after

    def _anchored(self, forecast: Forecast) -> Analysed:
        """Where the loop finds no fit: one linear update, with the spread that the innovations ask for."""
        linear, data = forecast.first_pass().linear(), forecast.verdict.data
        unexplained = 2 * data.errors.cost(linear.misfit) - linear.misfit.size
        excess = unexplained / max(2 * half_square(linear.slopes), 1e-300)
        inflation = min(math.sqrt(max(excess, 1.0)), MOST_INFLATION) if self.settings.inflation is None else 1.0
        return analysed(linear, data, None, math.inf, inflation)

    def _from_the_start(self, forecast: Forecast, carried: Carried) -> Runs[tuple[WindowEstimate, Array]]:
        """By an analysis of the window's first state, on any route or by a baseline."""
        leg, members = Leg(forecast.times[0], forecast.new, forecast.times), forecast.path[0]
        localisation = forecast.localisation
        if localisation.kernel is not None and len(forecast.times) > 1:
            lagged = leg._replace(keep=())
            localisation = yield from self._localisation(carried.memory, members, lagged, forecast.outputs)
        window = self.at_the_start.problem(members, leg, localisation, 1.0)
        inflated = dataclasses.replace(carried, inflation=1.0)
        estimate = yield from self.at_the_start.analysed(window, leg, None, inflated, forecast.verdict)
        states = np.array([estimate.members[k] for k in forecast.times])
        return estimate, self.whole.prior.transform.to_latent(states, "The model's state")

    def _filtered(self, forecast: Forecast) -> list[WindowEstimate]:
        """At each new time but the last, the linear analysis of the observations up to then."""
        estimates, verdict, count = [], forecast.verdict, 0
        for k in forecast.new[:-1]:
            count += self.whole.schedule.members[k].size
            so_far = np.arange(verdict.kept.size) < count
            solution = self._solved(forecast, forecast.first_pass().linear().weighted(so_far))
            members = updated(forecast.path[k - forecast.times[0]][None], solution, self._local(forecast.localisation))
            early = forecast._replace(verdict=verdict._replace(kept=verdict.kept & so_far))
            estimates.append(self._described(early, solution, (k,), members)._replace(seen=None))
        return estimates

    def _described(self, forecast: Forecast, solution: Analysed, times: tuple[int, ...], path: Array) -> WindowEstimate:
        """The estimate of some analysed members, with its figures and what it made of each observation."""
        (data, kept, surprise), kernel, linear = forecast.verdict, forecast.localisation.kernel, solution.linear
        before, figures = forecast.outputs.mean(axis=0), Figures()
        if kept.any():
            increment = along_slopes(solution.weights, linear.slopes)
            length = max(-float((linear.misfit + increment) @ increment), 0.0)  # which is p |w|^2
            figures = Figures.of_fit(data.misfit(before)[kept], solution.misfit[kept], length, 1)._replace(
                signal=solution.signal,
                inflation=1 / math.sqrt(solution.precision),
                localization=half_width(kernel),
                freedom=self._freedom(forecast),
                status=Status.CONVERGED,
                surprise=surprise,
            )
        shares, rows = data.errors.weights(solution.misfit), self.whole.schedule.rows(forecast.new)
        after = data.values + data.colour(solution.misfit)
        seen = Seen(rows, before, after, kept * (1.0 if shares is None else shares**2))
        return self._estimate(times, path, figures)._replace(seen=seen)

    def _estimate(self, times: tuple[int, ...], path: Array, figures: Figures) -> WindowEstimate:
        return WindowEstimate.of_members(times, self.whole.prior.transform.to_physical(path), figures)


def _inflated(estimate: WindowEstimate, factor: float) -> WindowEstimate:
    """With the inflation that the members had been given before the cycle."""
    return estimate._replace(figures=estimate.figures._replace(inflation=factor * estimate.figures.inflation))


def _local(localisation: Localisation) -> Local | None:
    kernel, positions = localisation.kernel, localisation.positions
    if kernel is None or positions is None:
        return None
    return Local(Tiles(kernel, positions, positions), Tiles(kernel, kernel.points, positions))
