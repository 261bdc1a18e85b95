"""Observations as flat vectors, with the covariance of their errors."""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from ..core.runs import Array
from .errors import ErrorModel


@dataclass(frozen=True)
class Data:
    """Flat observations. The errors are `std` times a correlation that is the identity outside `blocks`."""

    values: Array
    std: Array
    blocks: tuple[tuple[slice, Array], ...] = ()
    """The span and the lower Cholesky factor of each block of correlated errors."""
    errors: ErrorModel = field(default_factory=ErrorModel)
    """The distribution of the whitened errors."""

    @property
    def gaussian(self) -> bool:
        """Whether the observation term is plain least squares."""
        return type(self.errors) is ErrorModel

    def misfit(self, predictions: Array) -> Array:
        """R^(-1/2) (predictions - values), along the last axis."""
        return self.whiten(predictions - self.values)

    def chi_squared(self, misfit: Array, cost: float) -> float:
        """Twice a MAP cost with this misfit, where outliers count with the errors that their weights stand for."""
        if self.gaussian:
            return 2 * cost
        return 2 * (cost - self.errors.cost(misfit)) + float(self.errors.shares(misfit) @ misfit**2)

    def whiten(self, differences: Array) -> Array:
        """R^(-1/2) differences, along the last axis."""
        white = differences / self.std
        for span, factor in self.blocks:
            white[..., span] = scipy.linalg.solve_triangular(
                factor, white[..., span].T, lower=True, check_finite=False
            ).T
        return white

    def colour(self, white: Array) -> Array:
        """The inverse of `whiten`."""
        white = white.copy()
        for span, factor in self.blocks:
            white[..., span] = white[..., span] @ factor.T
        return white * self.std

    def only(self, rows: Array) -> "Data":
        """Some of the observations, by increasing index, with the correlations that are left among them."""
        blocks = []
        for span, factor in self.blocks:
            first, last = np.searchsorted(rows, [span.start, span.stop]).tolist()
            part = factor[rows[first:last] - span.start]
            if last > first:
                blocks.append(
                    (slice(first, last), part if len(part) == len(factor) else np.linalg.cholesky(part @ part.T))
                )
        return Data(self.values[rows], self.std[rows], tuple(blocks), self.errors)

    def correlation(self, rows: Array) -> Array:
        """The error correlation among some observations."""
        matrix = np.eye(rows.size)
        for span, factor in self.blocks:
            inside = (rows >= span.start) & (rows < span.stop)
            part = factor[rows[inside] - span.start]
            matrix[np.ix_(inside, inside)] = part @ part.T
        return matrix

    def whiten_adjoint(self, white: Array) -> Array:
        """The transpose of `whiten`."""
        white = white.copy()
        for span, factor in self.blocks:
            white[..., span] = scipy.linalg.solve_triangular(factor, white[..., span].T, lower=True, trans="T").T
        return white / self.std
