"""The whole trajectory from one window that grows in stages, each starting from the minimum of the last.

Under the weak constraint a large state is swept instead, which takes in one time after another.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..background.norms import BackgroundCost
from ..core.errors import warn
from ..core.quadratic import half_square
from ..core.runs import Array, Context, Runs
from ..core.status import Halt, Status, Stop
from ..forward.clock import series
from ..forward.trajectory import Leg
from ..grids.layout import State
from ..inversion.analyse import analyse
from ..inversion.appeal import appealed
from ..inversion.parts import Analysis, AnalysisSettings, Policy, Request
from ..inversion.routes import SMALL
from ..linearise.intervals import COMPLETE
from ..localisation.taper import NO_LOCALISATION, Localisation, Widths
from ..problem.flat import FlatProblem, Point
from ..results.diagnostics import UNLIKELY, fit_statistics
from ..results.display import history_of
from ..results.fates import counts_of, fitted_table, with_account
from ..results.result import Result
from .divergence import LOST, SPELL_OBSERVATIONS
from .one_taper import localised
from .problem import FATAL, TimeProblem
from .tracking import Tracker
from .weak_sweep import WeakSweep

EARLY_TOLERANCE, EARLY_FOR_EACH = 0.5, 0.1
"""In posterior standard deviations: in all, and in the RMS over very many observed directions. An early stage only
has to find the right valley."""
FOLDS = 4
"""Of a sweep's members. Many later times update each one, so what a shared gain takes from its spread adds up."""


class Smoothed(NamedTuple):
    """Physical states at every time, and how they came about."""

    prediction: Array
    path: Array
    spread: Array
    members: Array
    """As (time, member, unknown)."""
    cost: float
    stop: Stop
    notes: dict[str, object]


def smooth_in_stages(
    whole: TimeProblem,
    members: int,
    ends: list[int],
    settings: AnalysisSettings,
    widths: Widths,
    record: dict[str, object],
) -> Runs[Result]:
    """Analyse the windows that end at each of `ends`. `record` becomes the result's settings."""
    context, schedule, n = whole.context, whole.schedule, whole.states.size
    leg = Leg(0, observe=tuple(range(1, schedule.count + 1)), keep=tuple(range(schedule.count + 1)))
    # So that a bad generator costs no model run.
    yield from whole.draw_members(members) if sweeps(whole) else whole.draw_for_window(ends[0] / ends[-1])
    first = whole.propagate(whole.prior.mean[None], leg, (0, "background"), schedule.whole.values.size)
    first_outputs, first_path = yield from first
    if sweeps(whole):
        smoothed = yield from _by_a_sweep(whole, members, leg, settings, widths)
    else:
        smoothed = yield from _by_the_loop(whole, members, leg, ends, settings, widths)

    order = np.argsort(schedule.rows(leg.observe))
    before, after = first_outputs[0, order], smoothed.prediction[order]
    stop = smoothed.stop if smoothed.stop.status in FATAL else _lost(whole, after, smoothed.stop) or smoothed.stop
    values = whole.parameter_values(smoothed.path[0, n:], ())
    values |= whole.parameter_values(smoothed.spread[0, n:], (), "_spread")
    notes = smoothed.notes | whole.notes()
    notes["parameters"] = {name: value.tolist() for name, (_, value) in values.items()} or None
    table = fitted_table(schedule, before, after)
    counts = counts_of(table)
    return Result(
        analysis=_in_time(whole, smoothed.path),
        spread=_in_time(whole, smoothed.spread),
        ensemble=_in_time(whole, smoothed.members.swapaxes(0, 1)),
        background=_in_time(whole, first_path[:, 0]),
        cost=smoothed.cost,
        evaluations=math.ceil(context.evaluations - 1e-9),
        failures=context.failures,
        status=stop.status,
        message=with_account(stop.message, counts),
        history=history_of(context.history),
        observations=table,
        diagnostics=notes | counts | fit_statistics(schedule.whole, before, after, smoothed.cost),
        settings=record,
    )


def sweeps(whole: TimeProblem) -> bool:
    """Whether the constraint is weak, and the state too large for a run for each unknown."""
    return whole.errors is not None and whole.size > COMPLETE and whole.context.checkpoint_format > 1


def _lost(whole: TimeProblem, prediction: Array, stop: Stop) -> Stop | None:
    """A stop if the trajectory misses the observations of some spell by far, which a mean of them all would hide."""
    data, times = whole.schedule.whole, whole.schedule.members[1:]
    misfit = data.misfit(prediction)
    squares = data.errors.shares(misfit) * misfit**2
    counts, sums = np.array([rows.size for rows in times]), np.array([squares[rows].sum() for rows in times])
    spell = np.ones(min(counts.size, math.ceil(SPELL_OBSERVATIONS / counts.mean())))
    observed, sums = np.maximum(np.convolve(counts, spell, "valid"), 1), np.convolve(sums, spell, "valid")
    lost = np.flatnonzero((sums > LOST**2 * observed) & (chdtrc(observed, sums) < UNLIKELY))
    if lost.size == 0:
        return None
    message = (
        f"The trajectory has lost the observations from about time {whole.schedule.labels[lost[0]]}: it misses them by "
        f"up to {math.sqrt((sums / observed)[lost].max()):.1f} errors. Use more stages, a shorter window or "
        "model_error, or check the observations' errors."
    )
    warn(message)
    return Stop(Status.DIVERGED, message) if stop.status.success else Stop(stop.status, f"{stop.message} {message}")


def _by_a_sweep(whole: TimeProblem, size: int, leg: Leg, settings: AnalysisSettings, widths: Widths) -> Runs[Smoothed]:
    """The mean of an ensemble smoother. Its cost is the sum of each time's, which for a linear model is the least."""
    prior, context, schedule = whole.prior, whole.context, whole.schedule
    members = prior.latent(prior.controls(size, context.rng("members")))
    swept = yield from WeakSweep(whole, Tracker.of(whole, widths), settings, folds=FOLDS)(members, leg, {})
    paths = prior.transform.to_physical(np.array([swept.members.pop(k) for k in leg.keep]))
    path, updates = paths.mean(axis=1), list(swept.updates.values())
    prediction = np.concatenate([schedule.reader(path[k, None, : whole.states.size], k)[0] for k in leg.observe])
    costs = np.cumsum([half_square(update.after) + update.length / 2 for update in updates])
    context.history = [{"cost": float(cost), "evaluations": context.evaluations} for cost in costs]
    notes: dict[str, object] = {
        "route": "weak constraint",
        "estimate": "ensemble mean",
        "localization": updates[-1].width or None,
        "degrees_of_freedom": sum(update.signal for update in updates),
    }
    return Smoothed(prediction, path, paths.std(axis=1, ddof=1), paths, float(costs[-1]), swept.stop, notes)


def _by_the_loop(
    whole: TimeProblem, members: int, leg: Leg, ends: list[int], settings: AnalysisSettings, widths: Widths
) -> Runs[Smoothed]:
    """The minimum of the cost."""
    context, budget = whole.context, whole.context.budget
    # The runs that turn the minimum into a trajectory with a spread must fit in the budget too.
    context.budget = budget and max(budget - members - 1, 1)
    localisation, at_sites = yield from localised(whole, widths, settings.route)
    stages = _stages(whole, members, ends[-1:] if at_sites else ends, settings, localisation, at_sites)
    analysis, statuses = yield from stages
    analysis = yield from appealed(analysis)
    context.budget, context.scope = budget, (len(context.history), "end")
    smoothed = yield from _trajectory(whole, analysis, members, leg._replace(errors=whole.errors is not None))

    stop, earlier = analysis.stop, list(statuses.items())[:-1]
    if unfinished := [f"{end} ({status.name})" for end, status in earlier if not status.success]:
        stop = Stop(
            stop.status, f"{stop.message} The stages that end at times {', '.join(unfinished)} did not converge."
        )
    notes = {"route": analysis.notes["route"], "stages": [status.name for status in statuses.values()]}
    notes |= localisation.notes() if localisation.kernel is not None else {}
    return smoothed._replace(stop=stop, notes=notes | smoothed.notes)


def _stages(
    whole: TimeProblem,
    members: int,
    ends: list[int],
    settings: AnalysisSettings,
    localisation: Localisation,
    at_sites: bool,
) -> Runs[tuple[Analysis, dict[int, Status]]]:
    """The analysis of the last stage that got as far as a Jacobian, and how each stage ended."""
    found: Analysis | None = None
    statuses: dict[int, Status] = {}
    for end in ends:
        leg = Leg(0, tuple(range(1, end + 1)))
        if whole.schedule.rows(leg.observe).size == 0:
            continue
        whole.context.scope = (end, "stage")
        guess = None if found is None else found.minimum.point.control
        if end > ends[0] and (yield from whole.draw_for_window(end / ends[-1])) and found is not None:
            guess = _in_new_controls(whole, found.minimum.point)
        window = whole.window(whole.prior, leg, members, settings.route, localisation if at_sites else NO_LOCALISATION)
        policy = Policy(least_tolerance=0.0 if end == ends[-1] else EARLY_TOLERANCE, few_controls=SMALL)
        options = settings if end == ends[-1] else _early(settings, window, whole.context)
        known = None if found is None or found.request is None else found.request.survey
        try:
            analysis = yield from analyse(Request(window, options, whole.context, policy, guess=guess, survey=known))
            if analysis.minimum.jacobian is None:
                raise Halt(analysis.stop.status, analysis.stop.message)
            found = analysis
        except Halt as halt:
            if found is None:
                raise
            found = found._replace(stop=halt.stop)
        statuses[end] = found.stop.status
        if found.stop.status in FATAL:
            break
        if found.notes["route"] == "directions":  # a longer window has no smaller footprints
            settings = dataclasses.replace(settings, route="directions")
    assert found is not None
    return found, statuses


def _early(settings: AnalysisSettings, window: FlatProblem, context: Context) -> AnalysisSettings:
    """The settings of a stage before the last."""
    loose = EARLY_FOR_EACH * math.sqrt(min(window.data.values.size, window.prior.root.rank))
    if context.checkpoint_format == 1 or loose <= EARLY_TOLERANCE:
        return settings
    return dataclasses.replace(settings, tolerance=max(loose, settings.tolerance or 0))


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
    point, jacobian, _ = analysis.minimum
    assert jacobian is not None
    data = whole.schedule.data(leg.observe)
    cost = data.errors.cost(data.misfit(outputs[0])) + jacobian.dot(point.control, point.control) / 2
    if leg.errors:
        reached = np.minimum(np.arange(count), len(posterior.spread) - 1)  # a run that was cut short has no later times
        latent = transform.to_latent(path, "The model's state")
        spread = np.array([transform.spread(x, posterior.spread[k]) for x, k in zip(latent, reached)])
        paths = transform.to_physical(latent[:, None] + posterior.anomalies[reached])
    else:
        _, paths = yield from whole.propagate(centre + posterior.anomalies, Leg(0, (), leg.keep), (0, "members"))
        spread = paths.std(axis=1, ddof=1)
    return Smoothed(outputs[0], path, spread, paths, cost, analysis.stop, {"degrees_of_freedom": posterior.signal})


def _in_time(whole: TimeProblem, rows: Array) -> State:
    """States along time, or members of them, from the background's time on."""
    schedule, labels = whole.schedule, whole.schedule.labels
    if schedule.times[0] == schedule.times[1]:
        return series(whole.states, rows[..., 1:, :], labels)
    first = labels[0] - schedule.lead if labels.dtype.kind in "MmO" else schedule.times[0]
    return series(whole.states, rows, np.append(first, labels))
