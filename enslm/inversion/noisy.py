"""The MAP cost of a random simulator, as noisy least squares in the controls."""

import dataclasses
import functools
import math

import numpy as np

from ..background.composite import leading
from ..core.errors import warn
from ..core.loop import minimise
from ..core.runs import Array, Key, Runs
from ..fitting.box import Box
from ..fitting.noisy import Noisy
from ..linearise.jacobians import ColumnJacobian
from .descent import tolerance_of
from .parts import Analysis, Minimum, Request
from .posteriors import root_posterior

TOLERANCE = 0.05
RUNS_PER_MODE = 200
"""Where to stop without a budget, since more runs would always average more noise away."""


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
    starts = []

    def residuals(controls: Array, key: Key, first: bool) -> Runs[Array]:
        if first and request.survey is not None and request.first is not None:
            outputs = request.first.prediction[None]
        else:
            outputs = yield problem.batch(prior.mean + controls @ modes, key, retries=2 * first)._replace(first=first)
        if first:
            starts.append(problem.point(controls[0], prior.mean, outputs[0]))
        return np.hstack([problem.data.misfit(outputs), controls])

    box = Box(np.full(count, -np.inf), np.full(count, np.inf))
    limit = math.inf if context.budget else RUNS_PER_MODE * (count + 1)
    tolerance = tolerance_of(request, TOLERANCE)
    estimator = Noisy(np.zeros(count), box, context, tolerance, residuals, unit_scale=True, limit=limit)
    z, stop = yield from minimise(estimator, np.zeros(count), request.settings, context)

    jacobian = None
    if estimator.jacobian is not None:
        jacobian = ColumnJacobian(estimator.jacobian[:-count].T, prior.root.rank, index)
    prediction = problem.data.values + problem.data.colour(estimator.residual[:-count])
    minimum = Minimum(problem.point(z, prior.mean + z @ modes, prediction), jacobian)
    notes = {
        "route": "noisy" if count == prior.root.rank else f"noisy, in the leading {count} modes",
        "covariance": prior.description,
        "model_noise": math.sqrt(estimator.noise[:-count].mean()),
    }
    posterior = functools.partial(root_posterior, prior)
    return Analysis(minimum, starts[0], estimator.cost, estimator.final(stop), posterior, notes)
