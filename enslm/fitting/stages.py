"""Which estimator fits the residuals. They are taken as declared, until their runs show otherwise."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.loop import minimise
from ..core.runs import Array, Context, Runs, succeeded
from ..core.settings import LoopSettings
from ..core.status import Halt, Status, Stop
from .estimator import FitEstimator
from .exact import EARLY_LINE, Exact, TooRough, Visit
from .noisy import Noisy
from .rough import Rough
from .subsampled import Subsampled
from .survey import Point, run_line, run_points

FAINT_NOISE = 1e-3
"""Noise below this share of the residual draws the steps of a noisy fit short enough to meet rounding."""
DROWNED = 10
"""Roughness of this many times the noise leaves nothing to gain from repeats."""


class Ending(NamedTuple):
    """Where a fit ended and why, with the estimator that took it there."""

    x: Array
    stop: Stop
    estimator: FitEstimator


def run_stage(estimator: FitEstimator, x: Array, settings: LoopSettings, context: Context) -> Runs[Ending]:
    """The loop, with fresh damping and the iterations that are left."""
    if done := len(context.history):
        left = settings.max_iterations - done
        settings = dataclasses.replace(settings, max_iterations=max(left, 1))
    x, stop = yield from minimise(estimator, x, settings, context)
    if stop.status is Status.MAX_ITERATIONS:
        stop = stop._replace(message=f"Not converged after {len(context.history)} iterations. Raise max_iterations.")
    return Ending(x, stop, estimator)


def fit_on_samples(estimator: Subsampled, x: Array, settings: LoopSettings) -> Runs[Ending]:
    """One stage. Only sums over the rows are at hand, so their roughness is not measured."""
    x, stop, _ = yield from run_stage(estimator, x, settings, estimator.context)
    return Ending(x, (yield from estimator.checked(x, stop)), estimator)


def fit_in_stages(
    exact: Exact, noisy: Callable[[Array], Noisy] | None, rough_tolerance: float, settings: LoopSettings
) -> Runs[Ending]:
    """Fit as noisy if that was declared and the runs bear it out. Else as smooth, and then as rough if need be."""
    context, x, declared = exact.context, exact.visit.point.x, noisy is not None
    if noisy is not None:
        averaging = noisy(x)
        try:
            runs = yield from averaging.start(x)
            start, repeatable = Point(x, runs[0]), len(runs) > 1 and (runs == runs[0]).all()
            averaged = context.checkpoint_format == 1 or not (repeatable or (yield from _is_drowned(averaging, start)))
        except Halt as halt:
            return Ending(x, halt.stop, averaging)
        if averaged:
            return (yield from run_stage(averaging, x, settings, context))
        exact.visit, noisy = Visit(start), noisy if repeatable else None

    try:
        ending = yield from run_stage(exact, x, settings, context)
        if ending.stop.status is Status.GRADIENT:  # the loop's own test, which trusts any slopes
            yield from exact.check_end(converged=True, j=len(context.history))
        return ending
    except Halt as halt:
        return Ending(exact.visit.point.x, halt.stop, exact)
    except TooRough:
        x, residual = exact.visit.point

    context.scope = (*context.scope, "rough")
    try:
        again = yield from run_points(x[None], (0, "repeat"), residual.size)
    except Halt as halt:
        return Ending(x, halt.stop, exact)
    random = bool(succeeded(again)[0]) and not np.array_equal(again[0], residual)
    if random and noisy is not None:  # the noise vanished at the start, but not here
        ending = yield from run_stage(noisy(x), x, settings, context)
        return ending if ending.estimator.rows else ending._replace(estimator=exact)
    return (yield from run_stage(Rough(exact, rough_tolerance, random and not declared), x, settings, context))


def _is_drowned(averaging: Noisy, start: Point) -> Runs[bool]:
    """Whether the noise is faint beside a roughness that repeats do not show."""
    noise = math.sqrt(averaging.centre.level)
    if not averaging.centre.freedom or noise > FAINT_NOISE * np.linalg.norm(start.residual):
        return False
    reach = EARLY_LINE * averaging.sizes.scale
    line = yield from run_line(start, reach, averaging.box, averaging.context, (0, "faint"))
    return line is not None and line.roughness.level > DROWNED * noise
