"""The result of a least-squares fit."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..core.runs import Array, Context
from ..core.status import Status, Stop
from .display import Summarised, history_of

PASS_ROUNDING = 1e-9
"""Fractions that sum to a whole number of passes may exceed it by this much."""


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
    roughness: float | None = None
    """The root mean square of the residuals' rounding, jumps, ripple or noise near `x`. None if not measured."""

    def _figures(self) -> dict[str, object]:
        return {"x": self.x, "std": self.std, "cost": self.cost, "evaluations": self.evaluations}


def fit_of(
    x: Array,
    cost: float,
    stop: Stop,
    context: Context,
    covariance: Array | None = None,
    rows: int | None = None,
    roughness: float | None = None,
) -> Fit:
    """Gather a finished run. With `rows` of data, the count of runs is a sum of fractions of a pass."""
    return Fit(
        x=x,
        std=None if covariance is None else np.sqrt(covariance.diagonal()),
        covariance=covariance,
        cost=float(cost),
        evaluations=math.ceil(context.evaluations - PASS_ROUNDING),
        row_evaluations=None if rows is None else round(context.evaluations * rows),
        failures=context.failures,
        status=stop.status,
        message=stop.message,
        history=history_of(context.history),
        roughness=roughness,
    )
