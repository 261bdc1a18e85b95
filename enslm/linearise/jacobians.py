"""The whitened Jacobian A = R^(-1/2) H L, from controls to misfits, as measured columns or as products."""

from abc import ABC, abstractmethod

import numpy as np

from ..background.roots import Root
from ..core.lapack import solve_positive
from ..core.quadratic import thin_svd
from ..core.runs import Array, Matrix
from ..core.shortcuts import cached_property
from ..core.steps import conjugate_gradients
from ..observations.data import Data

WELL_CONDITIONED = 1e9
"""Up to this trace, the rounding in A'A is a ten-millionth of the prior's identity."""
PIECE = 2**23
"""The most numbers in a block of products, 64 MiB."""


class Jacobian(ABC):
    """A, seen through the products and the solve that a step needs."""

    @abstractmethod
    def apply(self, s: Array) -> Array:
        """A s."""

    @abstractmethod
    def adjoint(self, d: Array) -> Array:
        """A' d."""

    @abstractmethod
    def weighted(self, weights: Array) -> "Jacobian":
        """diag(weights) A."""

    @abstractmethod
    def step(self, pull: Array, d: Array, shift: float) -> Array:
        """The s with (shift I + A'A) s = -(pull + A'd)."""

    def dot(self, a: Array, b: Array) -> float:
        """The inner product of two controls."""
        return float(a.dot(b))

    def corrected(self, s: Array, error: Array) -> "Jacobian":
        """A with the least change that adds `error` to A s (Broyden 1965), where its form allows."""
        return self


class ColumnJacobian(Jacobian):
    """A known through its `images` of some controls, a row each, and zero for the others.

    Those controls are the ones in `index`, or all `rank` of them.
    """

    def __init__(self, images: Array, rank: int, index: Array | None = None) -> None:
        self.images, self.rank, self.index = images, rank, index

    def project(self, v: Array) -> Array:
        """The entries of controls that have an image."""
        return v if self.index is None else v[..., self.index]

    def expand(self, c: Array) -> Array:
        """The controls with these entries where there is an image, and zero elsewhere."""
        if self.index is None:
            return c
        full = np.zeros((*c.shape[:-1], self.rank))
        full[..., self.index] = c
        return full

    def apply(self, s: Array) -> Array:
        return self.project(s) @ self.images

    def adjoint(self, d: Array) -> Array:
        return self.expand(self.images @ d)

    def weighted(self, weights: Array) -> "ColumnJacobian":
        return ColumnJacobian(self.images * weights, self.rank, self.index)

    def corrected(self, s: Array, error: Array) -> "ColumnJacobian":
        c = self.project(s)
        if not c.any():
            return self
        return ColumnJacobian(self.images + (c / (c @ c))[:, None] * error, self.rank, self.index)

    @cached_property
    def gram(self) -> Array | None:
        """A'A, where it is cheaper than an SVD of A and accurate enough."""
        count, width = self.images.shape
        if count > max(2 * width, 64):
            return None
        gram = self.images @ self.images.T
        return gram if gram.trace() < WELL_CONDITIONED else None

    @cached_property
    def _svd(self) -> tuple[Array, Array, Array]:
        return thin_svd(self.images)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues of A'A, and its eigenvectors as rows of projected controls."""
        if self.gram is None:
            vectors, sigma, _ = self._svd
            return sigma**2, vectors.T
        values, vectors = np.linalg.eigh(self.gram)
        return np.maximum(values, 0), vectors.T

    def shrunk(self, z: Array, precision: float = 1.0) -> Array:
        """Controls times the symmetric root of inv(I + A'A / precision): prior members become posterior ones."""
        values, vectors = self.spectrum
        shrink = 1 - 1 / np.sqrt(1 + values / precision)
        return z - self.expand((self.project(z) @ vectors.T * shrink) @ vectors)

    def posterior_variances(self) -> Array:
        """The diagonal of inv(I + A'A), for the controls that have an image."""
        values, vectors = self.spectrum
        return np.maximum(1 - (values / (1 + values)) @ vectors**2, 0)

    def step(self, pull: Array, d: Array, shift: float) -> Array:
        c = self.project(pull)
        if self.gram is not None:
            matrix = self.gram.copy()
            matrix.ravel()[:: len(c) + 1] += shift
            inside = -solve_positive(matrix, c + self.images @ d)
        else:
            # The step is -c / shift off the singular vectors, and a scalar solve along each.
            vectors, sigma, left = self._svd
            along = c @ vectors
            solved = (along + sigma * (left @ d)) / (shift + sigma**2)
            inside = vectors @ (along / shift - solved) - c / shift
        if self.index is None:
            return inside
        s = -pull / shift
        s[self.index] = inside
        return s


class ProductJacobian(Jacobian):
    """A as a chain of products: the root, the transform's `slope`, the operator's `matrix`, and whitening."""

    def __init__(self, root: Root, slope: Array, matrix: Matrix, data: Data, weights: Array | float = 1.0) -> None:
        self.root, self.slope, self.matrix, self.data, self.weights = root, slope, matrix, data, weights

    def apply(self, s: Array) -> Array:
        change = self.slope * self.root.apply(s)
        return self.weights * self.data.whiten((self.matrix @ change.T).T)

    def adjoint(self, d: Array) -> Array:
        forcing = self.data.whiten_adjoint(self.weights * d)
        return self.root.adjoint(self.slope * (self.matrix.T @ forcing.T).T)

    def weighted(self, weights: Array) -> "ProductJacobian":
        return ProductJacobian(self.root, self.slope, self.matrix, self.data, self.weights * weights)

    def step(self, pull: Array, d: Array, shift: float, enough: float = 0.0) -> Array:
        """To full precision, or until the length of the gradient that is left is `enough`."""
        # Without rounding, conjugate gradients would end after as many iterations as A has rank.
        limit = min(4 * min(pull.size, d.size) + 20, 2000)
        target = -pull - self.adjoint(d)
        tolerance = max(1e-10, enough / max(float(np.linalg.norm(target)), 1e-300))
        return conjugate_gradients(lambda s: shift * s + self.adjoint(self.apply(s)), target, tolerance, limit)

    def columns(self) -> ColumnJacobian:
        """The whole matrix, by whichever product needs fewer calls."""
        rank, width = self.root.rank, self.data.values.size
        count, product = (rank, self.apply) if rank <= width else (width, self.adjoint)
        piece = max(1, PIECE // max(self.root.size, rank, width))
        rows = np.concatenate([product(np.eye(min(piece, count - k), count, k)) for k in range(0, count, piece)])
        return ColumnJacobian(rows if rank <= width else rows.T, rank)
