"""The analysis of one window, by the one loop or by a baseline."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.sparse.linalg import LinearOperator

from ..core.loop import minimise
from ..core.runs import Array, Runs
from ..core.status import Halt, Status, Stop
from ..forward.trajectory import Leg
from ..inversion.estimator import KnownTerm, MapEstimator
from ..inversion.routes import SMALL, choose_source
from ..linearise.jacobians import Explicit
from ..linearise.local import Local
from ..linearise.probing import Differences, Source, Supplied
from ..linearise.weak import Weak
from ..localisation.kernels import Kernel
from ..methods import slm
from ..problem.flat import Point, Task
from .problem import System

FATAL = (Status.MAX_EVALUATIONS, Status.MODEL_FAILED, Status.CALLBACK)


class Minimum(NamedTuple):
    """Where the loop ended."""

    estimator: MapEstimator
    control: Array
    stop: Stop


def find_minimum(
    source: Source, term: KnownTerm, settings: slm.Settings, tolerance: float, guess: Array | None, **policy: bool
) -> Runs[Minimum]:
    """Run the loop, from the minimum of a shorter window if there is one."""
    z = source.origin()
    if guess is not None and not isinstance(source, Local) and source.name != "directions":
        z[: guess.size] = guess
    estimator = MapEstimator(
        source, term, tolerance if settings.tolerance is None else settings.tolerance, None, **policy
    )
    z, stop = yield from minimise(estimator, z, settings, source.context)
    if estimator.linear is None:
        raise Halt(stop.status, stop.message)
    return Minimum(estimator, z, stop)


def window_source(
    system: System, task: Task, taper: Kernel | None, settings: slm.Settings, step: float | None
) -> Source:
    """How a window is linearised. A small state gets a run for each control, whatever `members` is."""
    context, step = system.context, settings.difference_step or step
    if system.errors is not None:
        return Weak(task, context, system, settings.difference_step)
    if taper is not None and task.sites is not None:
        return Local(task, context, task.sites, step)
    if settings.route is None and taper is None and task.prior.root.rank <= max(SMALL, task.members):
        return Differences(task, context, step)
    if system.function.differentiable:
        task = dataclasses.replace(task, derivatives=_Tangent(system, task))  # type: ignore[arg-type]
        if settings.route is None and taper is None:
            return Supplied(task, context, explicit=False)
    return choose_source(task, taper, settings.route, settings.difference_step, context)


class _Tangent:
    """The model's own tangent and adjoint along a leg."""

    needs_labels, cheap = False, False

    def __init__(self, system: System, task: Task) -> None:
        self.function, self.leg = system.function, task.job

    def at(self, x: Array) -> LinearOperator:
        return self.function.jacobian(x, self.leg)


def refined_members(
    system: System, task: Task, point: Point, linear: Explicit, precision: float, leg: Leg
) -> Runs[tuple[Array, float]]:
    """Posterior members at the times that `leg` keeps, and the degrees of freedom for signal.

    The members have to be run through the window anyway. Their predictions then give a regression
    across the posterior's own spread, which describes a curved model better than the slope at the
    minimum does, and the members are corrected by it (the transform variant of Sakov et al. 2012).
    """
    size, basis = task.members, _centred_basis(task.members)
    scale = math.sqrt(size - 1)
    factor, inverse = _factorise(basis @ linear.images, precision)
    members = point.latent + task.prior.root.apply(scale * basis.T @ inverse @ basis)
    outputs, states = yield from system.propagate(members, leg, (0, "members"), task.data.values.size)
    misfits, mean, undo = task.data.misfit(outputs), np.full(size, 1 / size), factor @ basis / scale
    images = undo @ misfits
    _, inverse = _factorise(images, precision)
    step = (precision * (basis @ point.control) + images @ (mean @ misfits)) @ inverse.T @ inverse
    weights = (scale * basis.T @ inverse - step) @ undo + 1 / size
    return weights @ states, size - 1 - precision * float(np.vdot(inverse, inverse))


@functools.lru_cache(maxsize=4)
def _centred_basis(size: int) -> Array:
    """Orthonormal rows that sum to zero."""
    return scipy.fft.dct(np.eye(size), norm="ortho", axis=0)[1:]


def _factorise(images: Array, precision: float) -> tuple[Array, Array]:
    """The Cholesky factor of precision I + images images', and its inverse."""
    gram = images @ images.T
    gram.flat[:: len(gram) + 1] += precision + 1e-15 * gram.trace()
    factor = dpotrf(gram.T, lower=True, overwrite_a=True)[0]
    return factor, dtrtri(factor, lower=True)[0]


def members_from(modes: Array, size: int, rng: np.random.Generator) -> Array:
    """Centred anomalies whose sample covariance is that of the leading `size` - 1 modes."""
    mix = rng.standard_normal((size, min(size - 1, len(modes))))
    return math.sqrt(size - 1) * np.linalg.qr(mix - mix.mean(axis=0))[0] @ modes[: size - 1]
