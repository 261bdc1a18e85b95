"""The Gauss-Newton model of a fit, in scaled steps that stay inside the bounds."""

from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..core.quadratic import MatrixQuadratic
from ..core.runs import Array
from .box import Box
from .estimator import TINY, Jacobian

BVLS_TOLERANCE = 1e-14
"""Near the rounding of the bounded subproblem, whose matrix is scaled by the largest singular value."""


class BoundedQuadratic(MatrixQuadratic):
    """m(s) = |r + J D s|^2 / 2 around x, with D = diag(scale).

    A parameter is held if it lies on a bound and the gradient pushes it outwards. Its column is
    zero here, so the model's gradient is the projected one.
    """

    def __init__(self, residual: Array, jacobian: Jacobian, x: Array, scale: Array, box: Box) -> None:
        self.x, self.scale, self.box, self.unscaled = x, scale, box, jacobian
        gradient = jacobian.T @ residual
        held = ((x <= box.low) & (gradient >= 0)) | ((x >= box.high) & (gradient <= 0))
        self.free = ~held
        self.low, self.high = (box.low - x) / scale, (box.high - x) / scale
        super().__init__(residual, _scale_columns(jacobian, scale * self.free))

    def destination(self, s: Array) -> Array:
        """The parameters that a step leads to."""
        return self.box.move(self.x, self.scale * s)

    def feasible(self, s: Array, gamma: float) -> Array:
        """`s` if it stays inside. Else the better of `s` clipped and, for a dense Jacobian, the bounded minimiser."""
        s = s * self.free
        clipped = np.clip(s, self.low, self.high)
        if np.array_equal(s, clipped) or not isinstance(self.jacobian, np.ndarray):
            return clipped
        s[self.free] = self._bounded_minimiser(gamma)
        return max(clipped, np.clip(s, self.low, self.high), key=lambda step: self.decrease(step, gamma))

    def _bounded_minimiser(self, gamma: float) -> Array:
        """With J D = U S V', minimise |U'r + S V's|^2 + gamma |s|^2 over the free parameters, by SciPy's BVLS."""
        u, sigma, vt = self.svd
        count = self.free.sum()
        matrix = np.vstack([sigma[:, None] * vt[:, self.free], np.sqrt(gamma) * np.eye(count)])
        target = np.concatenate([-self.residual @ u, np.zeros(count)])
        bounds = self.low[self.free], self.high[self.free]
        return lsq_linear(matrix / sigma[0], target / sigma[0], bounds, "bvls", BVLS_TOLERANCE).x

    @cached_property
    def slant(self) -> float:
        """The largest cosine between the residual and a column, which is zero at any minimum.

        An operator's columns are not at hand, so its gain along the gradient stands in for their lengths.
        """
        if isinstance(self.jacobian, LinearOperator):
            lengths = np.sqrt(self.curvature(self.gradient)) / max(self.gradient_norm, TINY)
        else:
            lengths = np.sqrt(np.asarray((self.jacobian * self.jacobian).sum(axis=0)))
        return float(np.max(np.abs(self.gradient) / np.maximum(lengths * self.residual_norm, TINY)))


def _scale_columns(jacobian: Jacobian, factors: Array) -> Jacobian:
    if isinstance(jacobian, np.ndarray):
        return jacobian * factors
    diagonal = scipy.sparse.diags(factors)
    return jacobian @ (aslinearoperator(diagonal) if isinstance(jacobian, LinearOperator) else diagonal)
