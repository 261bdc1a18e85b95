"""Solvers of the subproblem: minimise m(x + s) + gamma |s|^2 / 2.

Each gives at least the Cauchy decrease and a step no longer than 2 / mu, which is what the
paper's analysis asks of it.
"""

from collections.abc import Callable

import numpy as np

from .quadratic import Quadratic
from .runs import Array


def conjugate_gradients(
    product: Callable[[Array], Array],
    target: Array,
    tolerance: float,
    limit: int,
    dot: Callable[[Array, Array], float] = np.dot,
) -> Array:
    """Solve product(s) = target from s = 0, until the residual has shrunk by `tolerance`."""
    s = np.zeros_like(target)
    residual = direction = target
    size = dot(residual, residual)
    goal = tolerance**2 * size
    for _ in range(limit):
        if size <= goal:
            break
        image = product(direction)
        curvature = dot(direction, image)
        if not curvature > 0:
            break
        s = s + (size / curvature) * direction
        residual = residual - (size / curvature) * image
        previous, size = size, dot(residual, residual)
        direction = residual + (size / previous) * direction
    return s


def exact(quadratic: Quadratic, gamma: float) -> Array:
    """The subproblem's minimiser."""
    return quadratic.minimiser(gamma)


def truncated_cg(quadratic: Quadratic, gamma: float) -> Array:
    """Conjugate gradients, matrix-free. The first iterate is the Cauchy step, and each later one is better."""
    # The gradient that is left should be about 1e-3, which is far below any tolerance in whitened controls.
    tolerance = min(1e-4, max(1e-3 / max(quadratic.gradient_norm, 1e-300), 1e-10))
    limit = min(4 * quadratic.gradient.size + 10, 1000)  # without rounding, one for each unknown would do
    return conjugate_gradients(
        lambda s: quadratic.hessian(s) + gamma * s, -quadratic.gradient, tolerance, limit, quadratic.dot
    )


def cauchy(quadratic: Quadratic, gamma: float) -> Array:
    """The minimiser along the negative gradient."""
    size = quadratic.gradient_norm**2
    return -size / (quadratic.curvature(quadratic.gradient) + gamma * size) * quadratic.gradient


STEP_SOLVERS: dict[str, Callable[[Quadratic, float], Array]] = {"exact": exact, "cg": truncated_cg, "cauchy": cauchy}
