"""What `least_squares` needs of an estimator, beyond what the loop does."""

from abc import abstractmethod
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from ..core.loop import Estimator
from ..core.runs import Array
from ..core.status import Stop
from .box import Box

Jacobian: TypeAlias = Array | csr_array | LinearOperator

TINY = 1e-300
"""Keeps a divisor above zero, and changes no other."""
MOST_NAMED = 10
"""The parameters that a message lists."""


class FitEstimator(Estimator):
    """An estimator of a fit. It can report at any time, since the budget may end the run within any batch."""

    mu_min = 1e-20
    """Low enough to leave the step of an ill-conditioned fit undamped. Found by trial."""

    @property
    @abstractmethod
    def rows(self) -> int:
        """The number of residuals, which is zero until the starting point has been run."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """The latest estimate of the cost at the iterate."""

    @property
    @abstractmethod
    def jacobian(self) -> Jacobian | None:
        """The latest Jacobian, unscaled, or any matrix with the same J'J. It gives the standard errors."""

    @property
    @abstractmethod
    def idle(self) -> Array:
        """Which parameters are free to move, but have shown no effect on the residuals."""

    @property
    def hidden(self) -> Array | None:
        """Which parameters are not fixed by the data once the errors of the Jacobian are counted, if it has any."""
        return None

    @property
    def roughness(self) -> float | None:
        """The root mean square of the residuals' roughness or noise, if it was measured."""
        return None

    @property
    def least_variance(self) -> float:
        """A lower limit on the residual variance that scales the standard errors."""
        return 0.0

    def final(self, stop: Stop) -> Stop:
        """How the loop's end is reported."""
        return stop


def zero_columns(jacobian: Jacobian | None, box: Box) -> Array:
    """Which free parameters have a column of zeros. An operator's columns are not at hand."""
    if jacobian is None or isinstance(jacobian, LinearOperator):
        return np.zeros(box.low.size, bool)
    return (np.asarray(abs(jacobian).sum(axis=0)) == 0) & (box.low < box.high)


def named(chosen: Array) -> str:
    """Some of the parameters, for a message."""
    index = np.flatnonzero(chosen)
    more = f" and {index.size - MOST_NAMED} more" if index.size > MOST_NAMED else ""
    return ", ".join(f"x[{i}]" for i in index[:MOST_NAMED]) + more


def residual_variance(cost: float, rows: int, parameters: int) -> float:
    """sigma^2 = |r|^2 / (m - n): the variance of a residual, as the fit estimates it."""
    return 2 * cost / max(rows - parameters, 1)
