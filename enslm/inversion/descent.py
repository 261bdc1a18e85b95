"""Find the minimum of the MAP cost with the one loop."""

import functools

import numpy as np

from ..background.norms import BackgroundCost
from ..background.prior import Prior
from ..core.errors import warn
from ..core.loop import minimise
from ..core.quadratic import half_square
from ..core.runs import Array, Runs
from ..core.status import Status, Stop
from ..problem.controls import Controls
from ..problem.flat import Point
from .estimator import MapEstimator
from .parts import Analysis, Minimum, Parts, Posterior, Request, Steering
from .posteriors import root_posterior

OFF_SPAN = 0.01
"""The share of a start's offset that may be lost to the background's span without a warning."""


def tolerance_of(request: Request, default: float) -> float:
    """The user's tolerance, or else the route's default as the policy loosens it."""
    given = request.settings.tolerance
    return max(default, request.policy.least_tolerance) if given is None else given


def first_point(request: Request, prior: Prior) -> Runs[Point]:
    """The run of the first iterate, in the controls of this prior's root."""
    z, first = np.zeros(prior.root.rank), request.first
    if request.guess is not None:
        z[: request.guess.size] = request.guess
    elif request.start is not None:
        offset = (request.start if first is None else first.latent) - prior.mean
        z = BackgroundCost(prior.root).controls(offset[None])[0]
        lost = (prior.root.apply(z) - offset) * prior.root.inverse_std
        if first is None and np.linalg.norm(lost) > OFF_SPAN * np.linalg.norm(offset * prior.root.inverse_std):
            warn("start lies outside what the background's covariance allows, so the nearest state within it is used.")
    return (yield from request.problem.first_run(z, prior.latent(z))) if first is None else first._replace(control=z)


def at_the_start(request: Request, first: Point, stop: Stop) -> Analysis:
    """The analysis of a run that ended before it had learnt anything."""
    cost = half_square(first.control) + request.problem.data.errors.cost(first.misfit)
    rule = functools.partial(root_posterior, request.problem.prior)
    return Analysis(Minimum(first, None), first, cost, stop, rule, {"estimate": "start"}, request=request)


def descend(request: Request, parts: Parts, first: Point | None = None) -> Runs[Analysis]:
    """Step from the first iterate until a test fires. Without `first`, that is the guess or the background."""
    problem, context = parts.problem, request.context
    z = np.zeros(parts.controls.size) if first is None else first.control
    if first is None and request.guess is not None:
        z[: request.guess.size] = request.guess
    if problem.data.values.size == 0:  # the weak constraint still has to carry its covariance along
        nothing = np.empty(0)
        point = Point(z, parts.controls.latent(z), nothing, nothing)
        linearisation = yield from parts.lineariser.linearise(point, None, 0)
        stop = Stop(Status.COMPLETED, "There are no observations.")
        return Analysis(Minimum(point, linearisation.jacobian), point, 0.0, stop, parts.posterior, {})

    first = first or request.first or (yield from problem.first_run(z, parts.controls.latent(z)))
    first, earlier = first._replace(control=z), len(context.history)
    estimator = (parts.estimator or MapEstimator)(
        request, parts, tolerance_of(request, parts.lineariser.tolerance), first
    )
    _, stop = yield from minimise(estimator, z, request.settings, context)
    cost = half_square(z) + problem.data.errors.cost(first.misfit)
    cost = context.history[-1]["cost"] if len(context.history) > earlier else cost
    steering = functools.partial(_steering, parts.controls, problem.prior.mean)
    return Analysis(
        estimator.minimum(), first, cost, stop, parts.posterior, parts.term.notes(), steering, request=request
    )


def _steering(controls: Controls, background: Array, minimum: Minimum, posterior: Posterior) -> Steering:
    """Towards the misfits that the Jacobian predicts for the members."""
    jacobian = minimum.jacobian
    assert jacobian is not None
    images = posterior.images if posterior.controls is None else jacobian.apply(posterior.controls)

    def bend(error: Array) -> Array:
        return controls.latent(jacobian.step(np.zeros(controls.size), error, 1.0)) - background

    return Steering(minimum.point.misfit + images, bend)
