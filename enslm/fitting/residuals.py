"""The user's residual function and Jacobian, with their outputs checked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ..core.errors import InputError
from ..core.runs import Array
from ..forward.operator import FlatFunction, OutputError, Ticket
from ..grids.layout import as_floats
from .estimator import Jacobian


@dataclass
class Residuals(FlatFunction):
    """A residual function, one point at a time."""

    fun: Callable[..., ArrayLike]
    seeded: bool
    """Whether it takes `rng`."""

    def __call__(self, states: Array, ticket: Ticket) -> Array:
        x = states[0].copy()
        values = self.fun(x, rng=ticket.rng()) if self.seeded else self.fun(x)
        try:
            residuals = as_floats(values, "The output of fun").reshape(1, -1)
        except InputError as error:
            raise OutputError(str(error)) from None
        if residuals.size == 0:
            raise OutputError("fun returned no residuals.")
        return residuals


def checked_jacobian(jac: Callable[[Array], ArrayLike | Jacobian], x: Array, rows: int) -> Jacobian:
    """jac(x), which must be finite and have a row for each residual."""
    given = jac(x.copy())
    matrix: Jacobian
    if scipy.sparse.issparse(given):
        matrix = scipy.sparse.csr_array(given)
    elif isinstance(given, LinearOperator):
        matrix = given
    else:
        matrix = np.array(as_floats(given, "The Jacobian"))
        if matrix.ndim < 2 and matrix.size == rows * x.size:
            matrix = matrix.reshape(rows, x.size)
    if matrix.shape != (rows, x.size):
        raise InputError(f"jac returned shape {matrix.shape}, but there are {rows} residuals and {x.size} parameters.")
    if not np.isfinite(matrix @ np.ones(x.size)).all():
        raise InputError(f"jac returned NaN or infinite values at {x}. Mend it, or leave it out to use differences.")
    return matrix


def dense_jacobian(jac: Callable[[Array], ArrayLike | Jacobian], x: Array, rows: int) -> Array:
    """`checked_jacobian` as an array."""
    return checked_jacobian(jac, x, rows) @ np.eye(x.size)
