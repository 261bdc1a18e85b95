"""The two forms of a learnt covariance. Both have a square root whose inverse is cheap."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ...core.runs import Array
from ..neighbours import RegressionRoot
from ..roots import Root

JITTER = 1e-6
"""Added to each unit variance, so that a smooth or a singular covariance has an inverse."""
SUMMED = 5000
"""The most cells for which a sparse root's variances are summed over its columns."""


class LearntRoot(Root):
    """A square L."""

    principal = False

    @abstractmethod
    def whiten(self, x: Array) -> Array:
        """inv(L) x."""

    @abstractmethod
    def precision(self, x: Array) -> Array:
        """inv(L L') x."""


class SparseInverse(RegressionRoot, LearntRoot):
    """Each cell is regressed on a few others. With all the earlier cells, that would be the Wishart inverse."""

    @cached_property
    def std(self) -> Array:
        """The root's own, which strays from the draws' by some percent. A large state has only the draws'."""
        if self.size > SUMMED:
            return self.scale
        pieces = np.array_split(np.arange(self.rank), 1 + self.rank // 500)
        return np.sqrt(sum((np.sum(self.columns(piece) ** 2, axis=0) for piece in pieces), np.zeros(self.size)))

    @cached_property
    def _inverse_scale(self) -> Array:
        return np.divide(1.0, self.scale, out=np.zeros(self.size), where=self.scale > 0)

    def whiten(self, x: Array) -> Array:
        order, matrix, noise = self.regression
        return (matrix @ (x * self._inverse_scale)[..., order].T).T / noise

    def precision(self, x: Array) -> Array:
        order, matrix, noise = self.regression
        pulled = np.empty(x.shape)
        pulled[..., order] = (matrix.T @ (self.whiten(x) / noise).T).T
        return pulled * self._inverse_scale


class SampleRoot(LearntRoot):
    """The sample covariance as it is. With C = V' diag(values) V its correlation, L = diag(std) C^(1/2)."""

    def __init__(self, std: Array, values: Array, vectors: Array) -> None:
        self.std, self.values, self.vectors = std, values + JITTER, vectors
        self.size = self.rank = std.size

    def _power(self, x: Array, power: float) -> Array:
        """C to a power, times x. Off the vectors, C is the jitter."""
        return JITTER**power * x + (x @ self.vectors.T * (self.values**power - JITTER**power)) @ self.vectors

    def apply(self, z: Array) -> Array:
        return self.std * self._power(z, 0.5)

    def adjoint(self, x: Array) -> Array:
        return self._power(self.std * x, 0.5)

    def whiten(self, x: Array) -> Array:
        return self._power(self.inverse_std * x, -0.5)

    def precision(self, x: Array) -> Array:
        return self.inverse_std * self._power(self.inverse_std * x, -1)
