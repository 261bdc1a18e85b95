"""4D-Var over one window, with a strong or a weak constraint."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..background.prior import Background
from ..core.errors import EnslmWarning, InputError, ModelError, check_integer
from ..core.quadratic import half_square
from ..core.runs import Array, Context, Runs
from ..core.settings import parse_settings
from ..core.status import Halt
from ..cycling.problem import System
from ..cycling.refinement import FATAL, Minimum, find_minimum, window_source
from ..execution.driver import driving
from ..execution.files import PathLike
from ..forward.clock import series
from ..forward.trajectory import Leg
from ..grids.layout import State
from ..inversion.estimator import KnownTerm
from ..linearise.weak import Weak
from ..methods import slm
from ..observations.values import Observations
from ..problem.flat import Task
from ..results.diagnostics import fit_statistics, misfit_warning, observation_table
from ..results.display import history_of
from ..results.result import Result
from .solve import check_run


def smooth(
    model: Any,
    background: Background,
    observations: Observations,
    members: int | None = None,
    seed: int = 0,
    *,
    model_error: Any = None,
    stages: Sequence[int] | None = None,
    operator: Any = None,
    times: Any = None,
    start: Any = None,
    time_unit: str = "1D",
    parameters: Mapping[str, Background] | None = None,
    max_evaluations: int | None = None,
    workers: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Estimate the whole trajectory from all the observations at once.

    The states of the result have a `time` dimension: the background's time, then the observations'.
    Estimated parameters are in `diagnostics["parameters"]`.

    Args:
        stages: how many observation times each stage takes in, before the last takes all. Each stage
            starts from the one before, which keeps a long chaotic window in the right minimum. By
            default the window grows by a third at a stage. `[]` solves it in one.

    The other arguments are those of `cycle`, and the options those of `solve` with "slm".
    """
    check_run(seed, max_evaluations)
    settings, context = parse_settings(slm.Settings, options, "smooth"), Context(int(seed), budget=max_evaluations)
    system = System(
        model,
        background,
        observations,
        context,
        operator=operator,
        times=times,
        start=start,
        time_unit=time_unit,
        parameters=parameters,
        model_error=model_error,
    )
    members = background._default_members if members is None else members
    check_integer("members", members, 2)
    if isinstance(system.prior.localization, float):
        raise InputError("smooth does not localise. Use cycle, or solve with a Window.")
    count = system.schedule.count
    if stages is None:
        stages = [math.ceil((4 / 3) ** k) for k in range(math.ceil(math.log(count, 4 / 3)))]
    for stage in stages:
        check_integer("Each of stages", stage, 1)
    ends = sorted({stage for stage in stages if stage < count} | {count})
    record = {"method": "slm", "members": int(members), "seed": int(seed), "stages": ends}
    record |= {"weak_constraint": model_error is not None, **dataclasses.asdict(settings)}
    fingerprint = {"kind of run": "smooth", **record}
    with driving(
        system.function, context, workers, progress, checkpoint, lambda: fingerprint | system.fingerprint()
    ) as driver:
        try:
            result = driver.run(
                _smooth(system, int(members), ends, settings, record | {"max_evaluations": max_evaluations})
            )
        except Halt as halt:
            raise (ModelError if context.failures else InputError)(f"No trajectory was estimated. {halt}") from None
    if result.success and (warning := misfit_warning(result.diagnostics)):
        warnings.warn(warning, EnslmWarning, stacklevel=2)
    return result


def _smooth(
    system: System, members: int, ends: list[int], settings: slm.Settings, record: dict[str, Any]
) -> Runs[Result]:
    context, schedule, prior, weak = system.context, system.schedule, system.prior, system.errors is not None
    observed, everywhere = tuple(range(1, schedule.count + 1)), tuple(range(schedule.count + 1))
    outputs, first_path = yield from system.propagate(
        prior.mean[None], Leg(0, observed, everywhere), (0, "background"), schedule.whole.values.size
    )

    # The runs that turn the minimum into a trajectory with a spread must fit in the budget too.
    budget, found = context.budget, None
    context.budget = budget and max(budget - members - 1, 1)
    for end in (end for end in ends if schedule.rows(observed[:end]).size):
        context.scope = (end, "stage")
        task = Task(prior, schedule.data(observed[:end]), members, system.linear, job=Leg(0, observed[:end], (), weak))
        source = window_source(system, task, None, settings, None)
        tolerance = source.tolerance if end == ends[-1] else max(source.tolerance, 0.5)
        try:
            found = yield from find_minimum(source, KnownTerm(), settings, tolerance, found and found.control)
        except Halt as halt:
            if found is None:
                raise
            found = found._replace(stop=halt.stop)
        if found.stop.status in FATAL:
            break
    assert found is not None
    context.budget, context.scope = budget, (len(context.history), "end")
    outputs_after, path, spread, paths, signal = yield from _posterior(
        system, found, members, Leg(0, observed, everywhere, weak)
    )

    order = np.argsort(schedule.rows(observed))
    before, after, n = outputs[0, order], outputs_after[order], system.states.size
    cost = half_square(schedule.whole.misfit(after)) + half_square(found.control)
    values = system.parameter_values(path[0, n:], ()) | system.parameter_values(spread[0, n:], (), "_spread")
    notes = {"route": found.estimator.source.name, "degrees_of_freedom": signal}
    notes["parameters"] = {name: value.tolist() for name, (_, value) in values.items()} or None
    return Result(
        analysis=_in_time(system, path),
        spread=_in_time(system, spread),
        ensemble=_in_time(system, paths.swapaxes(0, 1)),
        background=_in_time(system, first_path[:, 0]),
        cost=cost,
        evaluations=math.ceil(context.evaluations - 1e-9),
        failures=context.failures,
        status=found.stop.status,
        message=found.stop.message,
        history=history_of(context.history),
        observations=observation_table(schedule.layout, schedule.whole, before, after),
        diagnostics=notes | fit_statistics(schedule.whole, before, after, cost),
        settings=record,
    )


def _posterior(
    system: System, found: Minimum, members: int, leg: Leg
) -> Runs[tuple[Array, Array, Array, Array, float]]:
    """The predictions, the trajectory, its spread, members as (time, member, unknown), and the degrees of freedom."""
    source, point, linear = found.estimator.source, found.estimator.point, found.estimator.linear
    assert point is not None
    transform, rng, count = system.prior.transform, system.context.rng("posterior"), len(leg.keep)
    centre = np.pad(point.latent, (0, count * system.size - point.latent.size)) if leg.errors else point.latent
    outputs, states = yield from system.propagate(centre[None], leg, (0, "centre"), system.schedule.whole.values.size)
    path = states[:, 0]
    if not isinstance(source, Weak):
        anomalies, _, signal = source.posterior(linear, point, rng)
        _, paths = yield from system.propagate(point.latent + anomalies, Leg(0, (), leg.keep), (0, "members"))
        return outputs[0], path, paths.std(axis=1, ddof=1), paths, signal
    roots, anomalies, signal = linear.posterior(members, rng)
    reached = np.minimum(np.arange(count), len(roots) - 1)  # a run that was cut short has no later linearisation
    latent = transform.to_latent(path, "The model's state")
    spread = np.array([transform.spread(x, np.linalg.norm(roots[k], axis=0)) for x, k in zip(latent, reached)])
    return outputs[0], path, spread, transform.to_physical(latent[:, None] + anomalies[reached]), signal


def _in_time(system: System, rows: Array) -> State:
    """States along time, or members of them, from the background's time on."""
    schedule, labels = system.schedule, system.schedule.labels
    if schedule.times[0] == schedule.times[1]:
        return series(system.states, rows[..., 1:, :], labels)
    first = labels[0] - schedule.lead if labels.dtype.kind in "MmO" else schedule.times[0]
    return series(system.states, rows, np.append(first, labels))
