"""The whitened Jacobian A = R^(-1/2) H L, and the model of |z|^2 / 2 + |d(z)|^2 / 2 that it gives."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dposv

from ..core.quadratic import Quadratic, thin_svd
from ..core.runs import Array
from ..core.steps import conjugate_gradients
from ..problem.flat import Task


class Linearisation(ABC):
    """A, from controls to whitened misfits."""

    @abstractmethod
    def apply(self, s: Array) -> Array:
        """A s."""

    @abstractmethod
    def adjoint(self, d: Array) -> Array:
        """A' d."""

    def step(self, pull: Array, d: Array, shift: float) -> Array:
        """The s with (shift I + A'A) s = -(pull + A'd)."""
        return conjugate_gradients(
            lambda s: shift * s + self.adjoint(self.apply(s)),
            -pull - self.adjoint(d),
            1e-10,
            min(4 * min(pull.size, d.size) + 20, 2000),
        )

    def dot(self, a: Array, b: Array) -> float:
        """The inner product of two controls."""
        return float(a @ b)

    def corrected(self, s: Array, error: Array) -> "Linearisation":
        """A with the least change that adds `error` to A s, where its form allows."""
        return self


class Explicit(Linearisation):
    """A known through its `images` of orthonormal directions, and zero across them.

    The directions are the controls in `index`, or all `rank` of them.
    """

    def __init__(self, images: Array, rank: int, index: Array | None = None) -> None:
        self.images, self.rank, self.index = images, rank, index

    def project(self, v: Array) -> Array:
        """The components of controls along the directions."""
        return v if self.index is None else v[..., self.index]

    def expand(self, c: Array) -> Array:
        """The controls with these components along the directions."""
        if self.index is None:
            return c
        full = np.zeros((*c.shape[:-1], self.rank))
        full[..., self.index] = c
        return full

    def apply(self, s: Array) -> Array:
        return self.project(s) @ self.images

    def adjoint(self, d: Array) -> Array:
        return self.expand(self.images @ d)

    def corrected(self, s: Array, error: Array) -> "Explicit":
        c = self.project(s)
        return Explicit(self.images + (c / (c @ c))[:, None] * error, self.rank, self.index) if c.any() else self

    @cached_property
    def gram(self) -> Array | None:
        """A'A on the directions, where it is small and rounding in it cannot rival the prior's identity."""
        count, width = self.images.shape
        if count > max(2 * width, 64):
            return None
        gram = self.images @ self.images.T
        return gram if gram.trace() < 1e9 else None

    @cached_property
    def _svd(self) -> tuple[Array, Array, Array]:
        return thin_svd(self.images)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues of A'A, and its eigenvectors as rows of components along the directions."""
        if self.gram is None:
            vectors, sigma, _ = self._svd
            return sigma**2, vectors.T
        values, vectors = np.linalg.eigh(self.gram)
        return np.maximum(values, 0), vectors.T

    def step(self, pull: Array, d: Array, shift: float) -> Array:
        c = self.project(pull)
        if self.gram is not None:
            matrix = self.gram.copy()
            matrix.flat[:: len(c) + 1] += shift
            inside = -dposv(matrix.T, c + self.images @ d, overwrite_a=True)[1]
        else:
            vectors, sigma, left = self._svd
            along = c @ vectors
            inside = vectors @ (along / shift - (along + sigma * (left @ d)) / (shift + sigma**2)) - c / shift
        if self.index is None:
            return inside
        s = -pull / shift
        s[self.index] = inside
        return s


class MatrixFree(Linearisation):
    """A as a chain of products, from the Jacobian of the forward operator."""

    def __init__(self, task: Task, jacobian: Any, slope: Array) -> None:
        self.root, self.data, self.jacobian, self.slope = task.prior.root, task.data, jacobian, slope

    def apply(self, s: Array) -> Array:
        return self.data.whiten((self.jacobian @ (self.slope * self.root.apply(s)).T).T)

    def adjoint(self, d: Array) -> Array:
        return self.root.adjoint(self.slope * (self.jacobian.T @ self.data.whiten_adjoint(d).T).T)

    def explicit(self) -> Explicit:
        """The whole matrix, by whichever product needs fewer calls."""
        rank, width = self.root.rank, self.data.values.size
        count, product = (rank, self.apply) if rank <= width else (width, self.adjoint)
        step = max(1, 2**23 // max(self.root.size, rank, width))
        rows = np.concatenate([product(np.eye(min(step, count - k), count, k)) for k in range(0, count, step)])
        return Explicit(rows if rank <= width else rows.T, rank)


class MapQuadratic(Quadratic):
    """The model with residual (sqrt(precision) z, d) and Jacobian (sqrt(precision) I, A)."""

    def __init__(self, z: Array, d: Array, linear: Linearisation, precision: float = 1.0) -> None:
        self.pull, self.d, self.linear, self.precision = precision * z, d, linear, precision
        self.residual_norm = math.sqrt(max(linear.dot(self.pull, z), 0.0) + d @ d)
        self.gradient = self.pull + linear.adjoint(d)

    def dot(self, a: Array, b: Array) -> float:
        return self.linear.dot(a, b)

    def hessian(self, s: Array) -> Array:
        return self.precision * s + self.linear.adjoint(self.linear.apply(s))

    def decrease(self, s: Array, gamma: float) -> float:
        image = self.linear.apply(s)
        return -self.dot(self.pull + 0.5 * (self.precision + gamma) * s, s) - float(image @ (self.d + 0.5 * image))

    @cached_property
    def newton_step(self) -> Array:
        return self.linear.step(self.pull, self.d, self.precision)

    def minimiser(self, gamma: float) -> Array:
        shift = self.precision + gamma
        return self.newton_step if shift == self.precision else self.linear.step(self.pull, self.d, shift)
