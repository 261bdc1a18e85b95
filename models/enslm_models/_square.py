"""Fields on the unit square, and the wells that observe them."""

from typing import Any

import numpy as np
import xarray as xr

from enslm import PointOperator

from ._stepping import Array


def square(n: int, name: str, periodic: bool = False) -> xr.DataArray:
    """Zeros at the centres of n by n cells."""
    attrs = {"period": 1.0} if periodic else {}
    coords = {dim: xr.Variable(dim, (np.arange(n) + 0.5) / n, attrs) for dim in ("y", "x")}
    return xr.DataArray(np.zeros((n, n)), coords, ("y", "x"), name, {"long_name": name.replace("_", " ")})


def well_matrix(template: xr.DataArray, wells: Any) -> tuple[Array, Array]:
    """The wells' (x, y), from a count along each side or a list, and the matrix that interpolates to them."""
    if np.ndim(wells) == 0:
        line = np.arange(1, wells + 1) / (wells + 1)
        wells = [(x, y) for y in line for x in line]
    wells = np.array(wells, float).reshape(-1, 2)
    adjoint = PointOperator(template, {"x": wells[:, 0], "y": wells[:, 1]}).vjp
    assert adjoint is not None
    return wells, np.array([adjoint(template, unit).values.ravel() for unit in np.eye(len(wells))])
