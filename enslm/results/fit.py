"""The result of a least-squares fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from ..core.quadratic import thin_svd
from ..core.runs import Array
from ..core.status import Status
from .display import Summarised


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Summarised):
    """Fitted parameters."""

    x: Array
    std: Array | None
    """Standard errors, scaled by the residual variance. Infinite for a parameter that the data do not
    fix. None above 3,000 parameters, and from `levenberg_marquardt`."""
    covariance: Array | None
    cost: float
    """Half the sum of squared residuals. With noise or on a subsample, an estimate of it."""
    evaluations: int
    """Calls of the residual function, failed ones included. With `data`, passes over it, rounded up."""
    row_evaluations: int | None
    """With `data`, the rows that the residual function was given in all."""
    failures: int
    status: Status
    message: str
    history: xr.Dataset

    def _figures(self) -> dict[str, Any]:
        return {"x": self.x, "std": self.std, "cost": self.cost, "evaluations": self.evaluations}


def parameter_covariance(jacobian: Any, fixed: Array, cost: float, rows: int) -> Array | None:
    """s^2 inv(J'J), with s^2 the residual variance. Zero for fixed parameters, infinite for undetermined ones."""
    n = fixed.size
    if n > 3000:
        return None
    freedom = rows - int((~fixed).sum())
    if jacobian is None or freedom <= 0:
        return np.full((n, n), np.inf)
    if not isinstance(jacobian, np.ndarray):  # a root of J'J is small, and has the same inverse
        if scipy.sparse.issparse(jacobian):
            gram = (jacobian.T @ jacobian).toarray()
        else:
            gram = np.array([jacobian.T @ (jacobian @ unit) for unit in np.eye(n)])
        lengths = np.sqrt(gram.diagonal()) + 1e-150
        values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
        jacobian = np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))[:, None] * vectors.T * lengths
    lengths = np.linalg.norm(jacobian, axis=0) + 1e-150
    _, sigma, vt = thin_svd(jacobian * ~fixed / lengths)
    keep = sigma > 1e-9 * sigma[0]
    root = vt[keep] / sigma[keep, None] / lengths * ~fixed
    covariance = root.T @ root * (2 * cost / freedom)
    undetermined = (np.sum(vt[keep] ** 2, axis=0) < 1 - 1e-6) & ~fixed
    covariance[undetermined], covariance[:, undetermined] = np.inf, np.inf
    return covariance
