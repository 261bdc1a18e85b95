"""Checks of the standard deviations and covariances that users supply, and a matrix that picks entries."""

from typing import TypeAlias

import numpy as np
import scipy.sparse
import xarray as xr
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.memory import require_memory
from ..core.runs import Array
from .labels import match
from .layout import Field, as_floats

Sparse: TypeAlias = scipy.sparse.csr_array
MatrixLike: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
"""A matrix as users give it: dense, labelled or sparse."""

ASYMMETRY = 1e-6
"""The most by which a correlation may differ from its transpose: the rounding of single precision."""


def positive(values: Array, what: str) -> Array:
    """Return standard deviations or variances, unless one is zero, negative or missing."""
    for wrong, word, remedy in (
        (~np.isfinite(values), "NaN or infinite", "Give each value an error, or set the value itself to NaN."),
        (values < 0, "negative", "Errors must be positive: check for a fill value such as -999."),
        (values == 0, "zero", "Errors must be positive: give a small one to a value that is nearly exact."),
    ):
        if wrong.any():
            raise InputError(
                f"{what} is {word} for {wrong.sum()} of {wrong.size} values (first at {wrong.argmax()}). {remedy}"
            )
    return values


def by_label(matrix: MatrixLike, fields: list[Field], what: str) -> MatrixLike:
    """Put a labelled matrix over one labelled dimension into that dimension's order."""
    template = fields[0].template
    if not isinstance(matrix, xr.DataArray) or len(fields) > 1 or template is None or template.ndim != 1:
        return matrix
    dim = template.dims[0]
    if matrix.ndim > 2 or dim not in template.indexes or not any(d in matrix.indexes for d in matrix.dims):
        return matrix
    labels = next(matrix.indexes[d] for d in matrix.dims if d in matrix.indexes)
    values = matrix.values
    for axis, own in enumerate(matrix.dims):
        positions = xr.DataArray(np.arange(values.shape[axis]), [(dim, matrix.indexes.get(own, labels).values)])
        values = values.take(match(positions, template, what), axis=axis)
    return values


def split_covariance(given: MatrixLike, valid: Array, cells: int, what: str) -> tuple[Array, Array | None]:
    """The standard deviations and the correlation matrix, which is None for a diagonal covariance.

    The matrix may cover all `cells` or only the `valid` ones. A vector stands for the diagonal.
    """
    matrix = as_floats(_dense(given, what) if scipy.sparse.issparse(given) else given, what)
    if matrix.ndim == 0:
        matrix = np.full(valid.size, matrix)
    if matrix.ndim > 2 or set(matrix.shape) not in ({cells}, {valid.size}):
        raise InputError(
            f"{what} has shape {matrix.shape}, but there are {cells} values. Give a {cells} by {cells} matrix."
        )
    if matrix.ndim == 2:
        require_memory(5 * matrix.size, f"Factorising {what.lower()}", "Use std=, or a covariance object.")
    if len(matrix) != valid.size:
        matrix = matrix[np.ix_(*[valid] * matrix.ndim)]
    if matrix.ndim == 1:
        return np.sqrt(positive(matrix, what)), None
    if not np.isfinite(matrix).all():
        raise InputError(f"{what} holds NaN or infinite entries. Fill them, or mask the values they belong to.")
    if (matrix.diagonal() <= 0).any():
        raise not_positive_definite(what, "its diagonal has a zero or negative variance")
    std = np.sqrt(matrix.diagonal())
    if np.count_nonzero(matrix) == len(matrix):
        return std, None
    correlation = matrix / std / std[:, None]
    if np.abs(correlation - correlation.T).max() > ASYMMETRY:
        raise InputError(f"{what} is not symmetric. Give the covariance itself, not a factor of it.")
    return std, (correlation + correlation.T) / 2


def _dense(matrix: Sparse, what: str) -> Array:
    """A sparse matrix in full, or only its diagonal if it has nothing else."""
    if matrix.shape[0] == matrix.shape[1] and matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()):
        return matrix.diagonal()
    require_memory(4 * matrix.shape[0] ** 2, f"{what}, made dense,", "Give it as blocks.")
    return matrix.toarray()


def not_positive_definite(what: str, detail: str, remedy: str = "") -> InputError:
    """The error for a covariance matrix that is no covariance."""
    remedy = remedy or "Check how it was built, or add a small variance to its diagonal."
    return InputError(f"{what} is not positive definite: {detail}. {remedy}")


def selection(entries: Array, size: int) -> Sparse:
    """The matrix that picks `entries` from a vector of length `size`."""
    count = entries.size
    return scipy.sparse.csr_array((np.ones(count), entries, np.arange(count + 1)), shape=(count, size))
