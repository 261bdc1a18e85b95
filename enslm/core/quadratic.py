"""Gauss-Newton quadratics m(x + s) = |r + J s|^2 / 2: the models in step 2 of the paper's Algorithm 1."""

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import lsmr

from .runs import Array, Matrix
from .shortcuts import cached_property


class Quadratic(ABC):
    """A quadratic model of the cost around the iterate, seen through the products that step solvers need."""

    residual_norm: float
    gradient: Array

    @abstractmethod
    def hessian(self, s: Array) -> Array:
        """J'J s."""

    @abstractmethod
    def minimiser(self, gamma: float) -> Array:
        """The s that minimises m(x + s) + gamma |s|^2 / 2."""

    def dot(self, a: Array, b: Array) -> float:
        """The inner product of two steps."""
        return float(a @ b)

    def curvature(self, s: Array) -> float:
        """|J s|^2."""
        return self.dot(s, self.hessian(s))

    def feasible(self, s: Array, gamma: float) -> Array:
        """The step to take in place of `s` where there are constraints."""
        return s

    def decrease(self, s: Array, gamma: float) -> float:
        """m(x) - m(x + s) - gamma |s|^2 / 2: the denominator of rho."""
        return -self.dot(self.gradient, s) - 0.5 * (self.curvature(s) + gamma * self.dot(s, s))

    @cached_property
    def gradient_norm(self) -> float:
        """|J'r|."""
        return math.sqrt(max(self.dot(self.gradient, self.gradient), 0.0))

    @cached_property
    def newton_step(self) -> Array:
        """The undamped step."""
        return self.minimiser(0.0)

    @cached_property
    def distance(self) -> float:
        """|J s| for the undamped step: how far its minimum lies, in posterior standard deviations."""
        return math.sqrt(max(-self.dot(self.gradient, self.newton_step), 0.0))


class MatrixQuadratic(Quadratic):
    """A quadratic from a residual and a Jacobian that is dense, sparse or a `LinearOperator`."""

    def __init__(self, residual: Array, jacobian: Matrix) -> None:
        self.residual = residual
        self.jacobian = jacobian
        self.residual_norm = float(np.linalg.norm(residual))
        self.gradient = jacobian.T @ residual

    def hessian(self, s: Array) -> Array:
        return self.jacobian.T @ (self.jacobian @ s)

    def curvature(self, s: Array) -> float:
        image = self.jacobian @ s
        return float(image @ image)

    @cached_property
    def svd(self) -> tuple[Array, Array, Array]:
        """Of a dense Jacobian. One factorisation serves every damping that is tried."""
        u, sigma, vt = thin_svd(self.jacobian)
        keep = sigma > sigma[0] * 1e-16
        return u[:, keep], sigma[keep], vt[keep]

    def minimiser(self, gamma: float) -> Array:
        return self.response(self.residual, gamma)

    def response(self, residual: Array, gamma: float) -> Array:
        """The damped step against any residual."""
        if not isinstance(self.jacobian, np.ndarray):
            limit = 10 * min(self.jacobian.shape) + 100
            damp = math.sqrt(gamma)
            return -lsmr(self.jacobian, residual, damp, 1e-13, 1e-13, 1e15, limit)[0]
        u, sigma, vt = self.svd
        return -(residual @ u / (sigma + gamma / sigma)) @ vt


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The economy SVD, by the slower LAPACK driver if the fast one does not converge."""
    try:
        return scipy.linalg.svd(matrix, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def half_square(values: Array) -> float:
    """|values|^2 / 2, which may overflow to infinity."""
    return 0.5 * float(np.vdot(values, values))  # unlike `@`, it does not warn of that
