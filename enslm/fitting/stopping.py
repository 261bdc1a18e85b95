"""When a fit of residuals without noise has ended, and whether that is a success.

The remaining step s is the undamped one. Its length in standard errors is |J s| / sigma, with
sigma^2 the residual variance. No parameter is further from the model's minimum than that many of
its own standard errors. The thresholds were found by trial.
"""

import math

import numpy as np

from ..core.quadratic import half_square
from ..core.runs import Context
from ..core.status import Status, Stop
from ..linearise.differences import EPS
from .bounded import BoundedQuadratic
from .estimator import Jacobian, residual_variance
from .sizes import Sizes

UNCHANGED = 1e-15
"""A relative step of a few units in the last place."""
UNCHANGED_AT_ZERO_COST = 1e-10
"""The same where the residuals vanish. Convergence is quadratic there, so the last step gives the other digits."""
NEAR_ZERO = 1e-3
"""The step of a parameter near zero is relative to this share of its scale."""

SHORTEST_STEP = 1e-12
"""No scaled step below this is worth trying."""
LEAST_DECREASE = 10 * EPS
"""Nor is one whose relative decrease would be lost in the rounding of the cost."""

FLOOR_ERRORS, FLOOR_SLANT, FLOOR_STEP = 0.05, 1e-4, 1e-6
"""A fit that can go no further has succeeded if one of these bounds the remaining step in standard
errors, the cosine between the residual and every column, or the remaining scaled step."""


def standard_error(model: BoundedQuadratic, rows: int) -> float:
    """The |J s| of a step of one standard error."""
    return math.sqrt(residual_variance(half_square(model.residual), rows, model.x.size))


def verdict(
    model: BoundedQuadratic, rows: int, sizes: Sizes, shortest: float, tolerance: float, context: Context
) -> Stop | None:
    """Why to stop, if at all. `shortest` is the length of the last step that was rejected at this iterate."""
    if model.gradient_norm == 0:
        if model.residual_norm > 0 and _is_zero(model.unscaled):
            return Stop(Status.INSENSITIVE, "The residuals ignore the parameters here. Check fun, or start elsewhere.")
        return Stop(Status.CONVERGED, "Converged: the gradient is zero, or bounds hold it.")

    cost = half_square(model.residual)
    precision = UNCHANGED_AT_ZERO_COST if sizes.vanished(cost) else UNCHANGED
    magnitudes = np.maximum(np.abs(model.x), NEAR_ZERO * model.scale)
    if (np.abs(model.newton_step * model.scale) <= precision * magnitudes).all():
        return Stop(Status.CONVERGED, "Converged: the parameters no longer change.", last_step=True)

    errors = model.distance / standard_error(model, rows)
    if errors <= tolerance:
        return Stop(Status.CONVERGED, f"Converged: the remaining step is {errors:.2g} standard errors.", last_step=True)

    if shortest > SHORTEST_STEP and shortest * model.gradient_norm > LEAST_DECREASE * cost:
        return None
    if errors < FLOOR_ERRORS or model.slant < FLOOR_SLANT or np.abs(model.newton_step).max() < FLOOR_STEP:
        return Stop(Status.NOISE_FLOOR, "At the limit of the residuals' rounding: no step lowers the cost.")
    cause = f" A trial failed: {context.last_failure}" if context.failures else ""
    remedy = "Check any jac, or start elsewhere."
    return Stop(Status.STALLED, f"No step lowers the cost, yet its gradient is not small. {remedy}{cause}")


def _is_zero(jacobian: Jacobian) -> bool:
    """Judged by one product with an irregular vector, which is all that an operator allows."""
    return not np.any(jacobian.T @ np.cos(np.arange(jacobian.shape[0])))
