"""The whole trajectory from one window that grows in stages, each starting from the minimum of the last."""

import math
from typing import NamedTuple

import numpy as np

from ..background.norms import BackgroundCost
from ..core.quadratic import half_square
from ..core.runs import Array, Runs
from ..core.status import Halt
from ..forward.clock import series
from ..forward.trajectory import Leg
from ..grids.layout import State
from ..inversion.analyse import analyse
from ..inversion.parts import Analysis, AnalysisSettings, Policy, Request
from ..inversion.routes import SMALL
from ..problem.flat import Point
from ..results.diagnostics import fit_statistics, observation_table
from ..results.display import history_of
from ..results.result import Result
from .problem import FATAL, TimeProblem

EARLY_TOLERANCE = 0.5
"""In posterior standard deviations. An early stage only has to find the right valley."""


class Smoothed(NamedTuple):
    """Physical states at every time."""

    prediction: Array
    path: Array
    spread: Array
    members: Array
    """As (time, member, unknown)."""
    signal: float


def smooth_in_stages(
    whole: TimeProblem, members: int, ends: list[int], settings: AnalysisSettings, record: dict[str, object]
) -> Runs[Result]:
    """Analyse the windows that end at each of `ends`. `record` becomes the result's settings."""
    context, schedule, n = whole.context, whole.schedule, whole.states.size
    leg = Leg(0, observe=tuple(range(1, schedule.count + 1)), keep=tuple(range(schedule.count + 1)))
    yield from whole.draw_for_window(ends[0] / ends[-1])  # so that a bad generator costs no model run
    first = whole.propagate(whole.prior.mean[None], leg, (0, "background"), schedule.whole.values.size)
    first_outputs, first_path = yield from first

    # The runs that turn the minimum into a trajectory with a spread must fit in the budget too.
    budget = context.budget
    context.budget = budget and max(budget - members - 1, 1)
    analysis = yield from _stages(whole, members, ends, settings)
    context.budget, context.scope = budget, (len(context.history), "end")
    smoothed = yield from _trajectory(whole, analysis, members, leg._replace(errors=whole.errors is not None))

    order = np.argsort(schedule.rows(leg.observe))
    before, after = first_outputs[0, order], smoothed.prediction[order]
    cost = schedule.whole.errors.cost(schedule.whole.misfit(after)) + half_square(analysis.minimum.point.control)
    values = whole.parameter_values(smoothed.path[0, n:], ())
    values |= whole.parameter_values(smoothed.spread[0, n:], (), "_spread")
    notes = {"route": analysis.notes["route"], "degrees_of_freedom": smoothed.signal, **whole.notes()}
    notes["parameters"] = {name: value.tolist() for name, (_, value) in values.items()} or None
    return Result(
        analysis=_in_time(whole, smoothed.path),
        spread=_in_time(whole, smoothed.spread),
        ensemble=_in_time(whole, smoothed.members.swapaxes(0, 1)),
        background=_in_time(whole, first_path[:, 0]),
        cost=cost,
        evaluations=math.ceil(context.evaluations - 1e-9),
        failures=context.failures,
        status=analysis.stop.status,
        message=analysis.stop.message,
        history=history_of(context.history),
        observations=observation_table(schedule.layout, schedule.whole, before, after),
        diagnostics=notes | fit_statistics(schedule.whole, before, after, cost),
        settings=record,
    )


def _stages(whole: TimeProblem, members: int, ends: list[int], settings: AnalysisSettings) -> Runs[Analysis]:
    """The analysis of the last stage that got as far as a Jacobian."""
    found: Analysis | None = None
    for end in ends:
        leg = Leg(0, tuple(range(1, end + 1)))
        if whole.schedule.rows(leg.observe).size == 0:
            continue
        whole.context.scope = (end, "stage")
        guess = None if found is None else found.minimum.point.control
        if end > ends[0] and (yield from whole.draw_for_window(end / ends[-1])) and found is not None:
            guess = _in_new_controls(whole, found.minimum.point)
        window = whole.window(whole.prior, leg, members, settings.route)
        policy = Policy(least_tolerance=0.0 if end == ends[-1] else EARLY_TOLERANCE, few_controls=SMALL)
        known = None if found is None or found.request is None else found.request.survey
        try:
            analysis = yield from analyse(Request(window, settings, whole.context, policy, guess=guess, survey=known))
            if analysis.minimum.jacobian is None:
                raise Halt(analysis.stop.status, analysis.stop.message)
            found = analysis
        except Halt as halt:
            if found is None:
                raise
            found = found._replace(stop=halt.stop)
        if found.stop.status in FATAL:
            break
    assert found is not None
    return found


def _in_new_controls(whole: TimeProblem, point: Point) -> Array:
    """A stage's estimate, after fresh draws have changed the root of its first state."""
    offset = point.latent[: whole.size] - whole.prior.mean
    errors = point.control[whole.prior.root.rank :] if whole.errors else np.empty(0)
    return np.concatenate([BackgroundCost(whole.prior.root).controls(offset[None])[0], errors])


def _trajectory(whole: TimeProblem, analysis: Analysis, members: int, leg: Leg) -> Runs[Smoothed]:
    """Run the estimate through the window, and give it a spread at every time."""
    transform, centre, count = whole.prior.transform, analysis.minimum.point.latent, len(leg.keep)
    start = np.pad(centre, (0, count * whole.size - centre.size)) if leg.errors else centre
    outputs, states = yield from whole.propagate(start[None], leg, (0, "centre"), whole.schedule.whole.values.size)
    path, posterior = states[:, 0], analysis.posterior(members, whole.context.rng("posterior"))
    if not leg.errors:
        _, paths = yield from whole.propagate(centre + posterior.anomalies, Leg(0, (), leg.keep), (0, "members"))
        return Smoothed(outputs[0], path, paths.std(axis=1, ddof=1), paths, posterior.signal)

    reached = np.minimum(np.arange(count), len(posterior.spread) - 1)  # a run that was cut short has no later times
    latent = transform.to_latent(path, "The model's state")
    spread = np.array([transform.spread(x, posterior.spread[k]) for x, k in zip(latent, reached)])
    paths = transform.to_physical(latent[:, None] + posterior.anomalies[reached])
    return Smoothed(outputs[0], path, spread, paths, posterior.signal)


def _in_time(whole: TimeProblem, rows: Array) -> State:
    """States along time, or members of them, from the background's time on."""
    schedule, labels = whole.schedule, whole.schedule.labels
    if schedule.times[0] == schedule.times[1]:
        return series(whole.states, rows[..., 1:, :], labels)
    first = labels[0] - schedule.lead if labels.dtype.kind in "MmO" else schedule.times[0]
    return series(whole.states, rows, np.append(first, labels))
