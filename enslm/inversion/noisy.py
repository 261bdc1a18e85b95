"""The MAP cost of a random simulator, as noisy least squares in the controls."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from ..background.composite import leading
from ..core.errors import warn
from ..core.loop import minimise
from ..core.quadratic import half_square
from ..core.runs import Array, Key, Runs
from ..core.status import Status, Stop
from ..fitting.box import Box
from ..fitting.noisy import Noisy
from ..linearise.jacobians import ColumnJacobian
from ..observations.robust import CORE
from ..problem.flat import Point
from .descent import tolerance_of
from .parts import Analysis, Minimum, Request
from .posteriors import root_posterior
from .reweighting import reweighted

TOLERANCE = 0.05
RUNS_PER_MODE = 200
"""Where to stop without a budget, since more runs would always average more noise away."""
OTHER_OUTLIERS = 0.5
"""A change in an observation's share of its precision that is worth the loss of the running averages."""
FRESH_START = 6
"""For each control, about the runs that it takes to measure the noise and a Jacobian again, and to step."""


def descend_through_noise(request: Request) -> Runs[Analysis]:
    """Estimate the leading 2 * members controls at most, since each costs repeated runs."""
    context = request.context
    problem = yield from request.problem.settled(context)
    if problem.derivatives is not None:
        warn("The forward operator's derivatives have no effect with noisy=True, which measures its own.")
    prior, most = problem.prior, 2 * problem.members
    index = np.arange(prior.root.rank)
    if index.size > most:
        prior = dataclasses.replace(prior, root=leading(prior.root, most))
        index = np.argsort(-prior.root.weights, kind="stable")[:most]
    modes, count = prior.root.columns(index), index.size
    starts: list[Point] = []

    def residuals(weights: Array, controls: Array, key: Key, first: bool) -> Runs[Array]:
        if first and not starts and request.survey is not None and request.first is not None:
            outputs = request.first.prediction[None]
        else:
            outputs = yield problem.batch(prior.mean + controls @ modes, key, retries=2 * first)._replace(first=first)
        if first:
            starts.append(problem.point(controls[0], prior.mean, outputs[0]))
        return np.hstack([weights * problem.data.misfit(outputs), controls])

    box = Box(np.full(count, -np.inf), np.full(count, np.inf))
    limit = math.inf if context.budget else RUNS_PER_MODE * (count + 1)
    tolerance = tolerance_of(request, TOLERANCE)

    def begin(z: Array, weights: Array) -> Noisy:
        return Noisy(z, box, context, tolerance, functools.partial(residuals, weights), unit_scale=True, limit=limit)

    estimator, z, weights, stop = yield from _rounds(request, begin, count)
    misfit, jacobian = estimator.residual[:-count] / weights, None
    if estimator.jacobian is not None:
        jacobian = ColumnJacobian(estimator.jacobian[:-count].T, prior.root.rank, index)
    prediction = problem.data.values + problem.data.colour(misfit)
    minimum = Minimum(problem.point(z, prior.mean + z @ modes, prediction), jacobian)
    cost = estimator.cost
    if not problem.data.gaussian:
        cost += problem.data.errors.cost(misfit) - half_square(weights * misfit)
    notes = {
        "route": "noisy" if count == prior.root.rank else f"noisy, in the leading {count} modes",
        "covariance": prior.description,
        "model_noise": math.sqrt(np.mean(estimator.noise[:-count] / weights**2)),
    }
    posterior = functools.partial(root_posterior, prior)
    return Analysis(minimum, starts[0], cost, estimator.final(stop), posterior, notes)


def _rounds(
    request: Request, begin: Callable[[Array, Array], Noisy], count: int
) -> Runs[tuple[Noisy, Array, Array, Stop]]:
    """The estimator, the controls, the error model's weights, and why the loop ended.

    Running averages need fixed weights. So with robust errors the loop pauses after 1, 2, 4, ... iterations,
    and begins again if the linearised problem then has other outliers.
    """
    data, context, most = request.problem.data, request.context, request.settings.max_iterations
    z, weights, errors = np.zeros(count), np.ones(data.values.size), data.errors
    estimator, done = begin(z, weights), 0
    while True:
        length = most if data.gaussian else min(done + 1, most - done)
        z, stop = yield from minimise(
            estimator, z, dataclasses.replace(request.settings, max_iterations=length), context
        )
        done += length
        paused = stop.status is Status.MAX_ITERATIONS
        if done >= most or estimator.jacobian is None or not (paused or stop.status.success):
            stop = (
                stop._replace(message=f"Not converged after {most} iterations. Raise max_iterations.")
                if paused
                else stop
            )
            return estimator, z, weights, stop
        context.branch(f"after-{done}")
        misfit = estimator.residual[:-count] / weights
        jacobian = ColumnJacobian(estimator.jacobian[:-count].T / weights, count)
        errors = reweighted(data.errors, errors, Point(z, z, misfit, misfit), jacobian, request.term, 0.0, 0)
        shares = errors.shares(misfit)
        pulls = np.abs(shares - weights**2) * np.maximum(np.abs(misfit) / CORE, 1)
        if pulls.max() > OTHER_OUTLIERS and context.remaining > FRESH_START * (count + 1):
            z, weights = z if done > 1 else np.zeros(count), np.sqrt(shares)  # the first step obeyed every outlier
            estimator = begin(z, weights)
        elif not paused:
            return estimator, z, weights, stop
