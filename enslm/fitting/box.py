"""Bounds on the parameters: steps and difference stencils that stay inside them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..core.quadratic import MatrixQuadratic
from ..core.runs import Array


class Box(NamedTuple):
    """Lower and upper bounds, which may be infinite or equal."""

    low: Array
    high: Array

    def move(self, x: Array, step: Array) -> Array:
        """x + step, exactly on a bound where it reaches one."""
        near = 1e-12 * np.abs(step)
        moved = x + step
        return np.where(moved - self.low <= near, self.low, np.where(self.high - moved <= near, self.high, moved))

    def stencil(self, x: Array, h: Array) -> tuple[Array, Array]:
        """Two values for each parameter: x + h and x - h, or two on the roomier side of a near bound."""
        above, below = self.high - x, x - self.low
        inward = np.where(above >= below, 1, -1) * np.minimum(h, np.maximum(above, below) / 2)
        both = (above >= h) & (below >= h)
        first, second = x + np.where(both, h, inward), x + np.where(both, -h, 2 * inward)
        return np.clip(first, self.low, self.high), np.clip(second, self.low, self.high)


def displaced(x: Array, index: Array, values: Array) -> Array:
    """Copies of x, each with one parameter set to its entry of `values`."""
    points = np.tile(x, (index.size, 1))
    points[np.arange(index.size), index] = values[index]
    return points


def parabola(a: Array, b: Array, rise_a: Array, rise_b: Array) -> tuple[Array, Array]:
    """The first and second derivatives at 0 of the parabolas that rise by these rows at offsets a and b."""
    slope_a, slope_b = rise_a / a[:, None], rise_b / b[:, None]
    half_second = (slope_a - slope_b) / (a - b)[:, None]
    return slope_a - half_second * a[:, None], 2 * half_second


class BoundedQuadratic(MatrixQuadratic):
    """A model in steps of `scale`, without the parameters that a bound holds."""

    def __init__(self, residual: Array, jacobian: Any, x: Array, scale: Array, box: Box) -> None:
        gradient = jacobian.T @ residual
        self.free = ~(((x <= box.low) & (gradient >= 0)) | ((x >= box.high) & (gradient <= 0)))
        self.low, self.high = (box.low - x) / scale, (box.high - x) / scale
        factors = scale * self.free
        if isinstance(jacobian, np.ndarray):
            scaled = jacobian * factors
        else:
            diagonal = scipy.sparse.diags(factors)
            scaled = jacobian @ (aslinearoperator(diagonal) if isinstance(jacobian, LinearOperator) else diagonal)
        super().__init__(residual, scaled)

    def feasible(self, s: Array, gamma: float) -> Array:
        s = s * self.free
        clipped = np.clip(s, self.low, self.high)
        if np.array_equal(s, clipped) or not isinstance(self.jacobian, np.ndarray):
            return clipped
        u, sigma, vt = self.svd
        matrix = np.vstack([sigma[:, None] * vt[:, self.free], np.sqrt(gamma) * np.eye(self.free.sum())]) / sigma[0]
        target = np.concatenate([-self.residual @ u, np.zeros(self.free.sum())]) / sigma[0]
        s[self.free] = lsq_linear(matrix, target, (self.low[self.free], self.high[self.free]), "bvls", 1e-14).x
        return max(clipped, np.clip(s, self.low, self.high), key=lambda step: self.decrease(step, gamma))

    @cached_property
    def slant(self) -> float:
        """The largest cosine between the residual and a column, which is zero at any minimum."""
        if isinstance(self.jacobian, LinearOperator):
            lengths = np.sqrt(self.curvature(self.gradient)) / max(self.gradient_norm, 1e-300)
        else:
            lengths = np.sqrt(np.asarray((self.jacobian * self.jacobian).sum(axis=0)))
        return float(np.max(np.abs(self.gradient) / np.maximum(lengths * self.residual_norm, 1e-300)))
