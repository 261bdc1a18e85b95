"""The second-order correction of a trial step, which a narrow, curved valley needs."""

import math

import numpy as np

from ..core.quadratic import half_square
from ..core.runs import Array
from .bounded import BoundedQuadratic

LONGEST = 0.5
"""A correction longer than this share of its step is no second-order term. Found by trial."""


def correction(
    model: BoundedQuadratic, residual: Array, s: Array, reached: Array, cost: float, mu: float
) -> Array | None:
    """What bends a disappointing trial back to the residual that the model promised, if that is worth a run.

    It is the damped step against the model's error at the trial:

        c = -inv(J'J + gamma I) J' (reached - (r + J s)).

    A trial disappoints if it gains less than half of the promised decrease. The correction must
    be expected to beat the iterate, and to win back half of that shortfall.

    Args:
        model: the model that proposed the step. It may have rows of curvature below those of the residuals.
        residual: r, at the iterate.
        s: the step.
        reached: the residual at the trial.
        cost: the cost at the trial.
        mu: the loop's damping parameter.
    """
    if not isinstance(model.jacobian, np.ndarray):
        return None
    jacobian, before = model.jacobian[: residual.size], half_square(residual)
    promised = residual + jacobian @ s
    goal = (before + half_square(promised)) / 2
    if not goal < cost < math.inf:
        return None

    error = np.pad(reached - promised, (0, model.residual.size - residual.size))
    bend = model.response(error, mu * model.gradient_norm)
    hoped = half_square(reached + jacobian @ bend)
    short = np.linalg.norm(bend) < LONGEST * np.linalg.norm(s)
    return bend if short and hoped < min(before, (cost + goal) / 2) else None
