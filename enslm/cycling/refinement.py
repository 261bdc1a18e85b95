"""Correct a window's posterior members by their own runs (the transform variant of Sakov et al. 2012).

The members have to be run through the window anyway. Their predictions then give a regression
across the posterior's own spread, which describes a curved model better than the slope at the
minimum does. One more Gauss-Newton step is taken with it, outside the loop and with no test.
"""

import functools
import math

import numpy as np
import scipy.fft

from ..core.lapack import cholesky_and_inverse
from ..core.runs import Array, Runs
from ..core.status import Halt, Status
from ..forward.trajectory import Leg
from ..inversion.parts import Minimum
from ..linearise.jacobians import ColumnJacobian
from ..problem.flat import FlatProblem
from .problem import TimeProblem


def refined_members(whole: TimeProblem, window: FlatProblem, minimum: Minimum, leg: Leg) -> Runs[tuple[Array, float]]:
    """Posterior members at the times that `leg` keeps, and the degrees of freedom for signal."""
    point, jacobian, precision = minimum
    assert isinstance(jacobian, ColumnJacobian)
    size, basis = window.members, _centred_basis(window.members)
    scale = math.sqrt(size - 1)
    factor, inverse = _factorise(basis @ jacobian.images, precision)
    members = point.latent + window.prior.root.apply(scale * basis.T @ inverse @ basis)
    outputs, states = yield from whole.propagate(members, leg, (0, "members"), window.data.values.size)

    misfits = window.data.misfit(outputs)
    mean_misfit = np.full(size, 1 / size) @ misfits
    regression = factor @ basis / scale  # from the members' values to slopes along the basis
    images = regression @ misfits
    if (weights := window.data.errors.weights(point.misfit)) is not None:
        images, mean_misfit = images * weights, mean_misfit * weights
    _, inverse = _factorise(images, precision)
    gradient = precision * (basis @ point.control) + images @ mean_misfit
    step = gradient @ inverse.T @ inverse
    mixture = (scale * basis.T @ inverse - step) @ regression + 1 / size
    return mixture @ states, size - 1 - precision * float(np.vdot(inverse, inverse))


@functools.lru_cache(maxsize=4)
def _centred_basis(size: int) -> Array:
    """Orthonormal rows that sum to zero."""
    return scipy.fft.dct(np.eye(size), norm="ortho", axis=0)[1:]


def _factorise(images: Array, precision: float) -> tuple[Array, Array]:
    """The Cholesky factor of precision I + images images', and its inverse."""
    gram = images @ images.T
    gram.flat[:: len(gram) + 1] += precision + 1e-15 * gram.trace()  # positive definite despite rounding
    try:
        return cholesky_and_inverse(gram)
    except np.linalg.LinAlgError:
        raise Halt(Status.DIVERGED, "The members' predictions are too large to analyse.") from None
