"""What `least_squares` needs of an estimator, beyond what the loop does."""

from abc import abstractmethod
from typing import TypeAlias

from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from ..core.loop import Estimator
from ..core.runs import Array
from ..core.status import Stop

Jacobian: TypeAlias = Array | csr_array | LinearOperator

TINY = 1e-300
"""Keeps a divisor above zero, and changes no other."""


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

    def final(self, stop: Stop) -> Stop:
        """How the loop's end is reported."""
        return stop


def residual_variance(cost: float, rows: int, parameters: int) -> float:
    """sigma^2 = |r|^2 / (m - n): the variance of a residual, as the fit estimates it."""
    return 2 * cost / max(rows - parameters, 1)
