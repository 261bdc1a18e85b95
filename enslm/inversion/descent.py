"""Find the minimum of the MAP cost with the one loop."""

import numpy as np

from ..core.loop import minimise
from ..core.runs import Runs
from ..core.status import Status, Stop
from ..problem.flat import Point
from .estimator import MapEstimator
from .parts import Analysis, Minimum, Parts, Request


def tolerance_of(request: Request, default: float) -> float:
    """The user's tolerance, or else the route's default as the policy loosens it."""
    given = request.settings.tolerance
    return max(default, request.policy.least_tolerance) if given is None else given


def descend(request: Request, parts: Parts) -> Runs[Analysis]:
    """Run the start, and step from there until a test fires."""
    problem, context = parts.problem, request.context
    z = np.zeros(parts.controls.size)
    if request.guess is not None:
        z[: request.guess.size] = request.guess
    if problem.data.values.size == 0:  # the weak constraint still has to carry its covariance along
        nothing = np.empty(0)
        point = Point(z, parts.controls.latent(z), nothing, nothing)
        jacobian, _ = yield from parts.lineariser.linearise(point, None, 0)
        stop = Stop(Status.COMPLETED, "There are no observations.")
        return Analysis(Minimum(point, jacobian), point, 0.0, stop, parts.posterior, {})

    if request.first is None:
        first = yield from problem.first_run(z, parts.controls.latent(z))
    else:
        first = request.first._replace(control=z)
    estimator = MapEstimator(request, parts, tolerance_of(request, parts.lineariser.tolerance), first)
    _, stop = yield from minimise(estimator, z, request.settings, context)
    cost = context.history[-1]["cost"] if context.history else problem.data.errors.cost(first.misfit)
    return Analysis(estimator.minimum(), first, cost, stop, parts.posterior, {})
