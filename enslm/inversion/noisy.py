"""The MAP cost of a random simulator, as noisy least squares in the controls."""

import dataclasses
import math

import numpy as np

from ..background.composite import leading, localised_root
from ..background.roots import EnsembleRoot
from ..core.loop import minimise
from ..core.runs import Array, Context, Key, Runs
from ..core.settings import LoopSettings
from ..fitting.box import Box
from ..fitting.noisy import Noisy
from ..linearise.jacobians import Explicit
from ..localisation.kernels import Kernel
from ..problem.flat import Solution, Task
from .posteriors import posterior


def solve_noisy(
    task: Task, taper: Kernel | None, settings: LoopSettings, tolerance: float, context: Context
) -> Runs[Solution]:
    """Estimate the leading 2 * members controls at most, since each costs repeated runs."""
    prior = task.prior.settled(context)
    if taper is not None and isinstance(prior.root, EnsembleRoot):
        prior = dataclasses.replace(prior, root=localised_root(prior.root, taper))
    index = np.arange(prior.root.rank)
    if index.size > 2 * task.members:
        prior = dataclasses.replace(prior, root=leading(prior.root, 2 * task.members))
        index = np.argsort(-prior.root.weights, kind="stable")[: 2 * task.members]
    modes, count = prior.root.columns(index), index.size
    predictions = []

    def sample(controls: Array, key: Key, first: bool) -> Runs[Array]:
        outputs = yield task.batch(prior.mean + controls @ modes, key, retries=2 * first, first=first)
        if first:
            predictions.append(outputs[0])
        return np.hstack([task.data.misfit(outputs), controls])

    box = Box(np.full(count, -np.inf), np.full(count, np.inf))
    limit = math.inf if context.budget else 200 * (count + 1)
    estimator = Noisy(np.zeros(count), box, context, tolerance, sample, unit_scale=True, limit=limit)
    z, stop = yield from minimise(estimator, estimator.x, settings, context)

    linear = None if estimator.jacobian is None else Explicit(estimator.jacobian[:-count].T, prior.root.rank, index)
    members, spread, signal = posterior(prior, linear, task.members, context.rng("posterior"))
    analysis = prior.mean + z @ modes
    members += analysis
    notes = {
        "route": "noisy" if count == prior.root.rank else f"noisy, in the leading {count} modes",
        "model_noise": math.sqrt(estimator.noise[:-count].mean()),
        "degrees_of_freedom": signal,
    }
    prediction = task.data.values + task.data.colour(estimator.residual[:-count])
    return Solution(analysis, members, spread, estimator.cost, predictions[0], prediction, estimator.final(stop), notes)
