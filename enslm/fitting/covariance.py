"""The covariance of fitted parameters."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from ..core.quadratic import thin_svd
from ..core.runs import Array
from .estimator import FitEstimator

MOST_PARAMETERS = 3000
"""The dense covariance takes n^2 memory and n^3 time, so a larger fit reports none."""
LEAST_LENGTH = 1e-150
"""Added to a column's length, so that a zero column can be divided by it twice."""
LEAST_SINGULAR_VALUE = 1e-9
"""Relative to the largest. A direction below it is not fixed by the data. Found by trial."""
LEAST_EIGENVALUE = 1e-14
"""The same for J'J, where rounding hides anything smaller."""
UNDETERMINED = 1e-6
"""A parameter with more than this squared share in such directions has no finite variance. Found by trial."""


def parameter_covariance(estimator: FitEstimator, fixed: Array) -> Array | None:
    """sigma^2 inv(J'J), with sigma^2 the residual variance. Zero for fixed parameters, infinite for undetermined ones.

    The columns are scaled to unit length first, so that the rank does not depend on units.
    """
    n, jacobian = fixed.size, estimator.jacobian
    if n > MOST_PARAMETERS:
        return None
    freedom = estimator.rows - int((~fixed).sum())
    if jacobian is None or freedom <= 0:
        return np.full((n, n), np.inf)
    dense = jacobian if isinstance(jacobian, np.ndarray) else _square_root(jacobian)

    lengths = np.linalg.norm(dense, axis=0) + LEAST_LENGTH
    _, sigma, vt = thin_svd(dense * ~fixed / lengths)
    keep = sigma > LEAST_SINGULAR_VALUE * sigma[0]
    root = vt[keep] / sigma[keep, None] / lengths * ~fixed
    covariance = root.T @ root * max(2 * estimator.cost / freedom, estimator.least_variance)

    undetermined = (np.sum(vt[keep] ** 2, axis=0) < 1 - UNDETERMINED) & ~fixed
    if (hidden := estimator.hidden) is not None:
        undetermined |= hidden
    covariance[undetermined], covariance[:, undetermined] = np.inf, np.inf
    return covariance


def _square_root(jacobian: csr_array | LinearOperator) -> Array:
    """A dense n-by-n matrix with the same J'J as a sparse Jacobian or an operator."""
    if isinstance(jacobian, LinearOperator):
        gram = np.array([jacobian.T @ (jacobian @ unit) for unit in np.eye(jacobian.shape[1])])
    else:
        gram = (jacobian.T @ jacobian).toarray()
    lengths = np.sqrt(gram.diagonal()) + LEAST_LENGTH
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    values = np.where(values > LEAST_EIGENVALUE * values[-1], values, 0)
    return np.sqrt(values)[:, None] * vectors.T * lengths
