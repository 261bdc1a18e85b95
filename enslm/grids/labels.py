"""Line one labelled array up with another, by label and never by position."""

from collections.abc import Hashable
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError
from ..core.runs import Array

LABEL = "label"
"""A dimension of labels that came without a name for it, and so stands for any."""
ROUNDING = 1e-6
"""Labels within this share of the largest are the same: single precision has about seven digits."""
CLOSE = 1e-3
"""But they must also be within this share of the least gap, so that large, close labels stay apart."""

T = TypeVar("T")


def labelled(values: T) -> T | xr.DataArray:
    """A pandas Series with labels, which row numbers are not, as a DataArray. Anything else as it is."""
    if isinstance(values, pd.Series) and values.index.nlevels == 1 and values.index.dtype.kind not in "iu":
        return xr.DataArray(values.to_numpy(), {LABEL: values.index.to_numpy()})
    return values


def match(array: xr.DataArray, template: xr.DataArray, what: str, lead: Hashable | None = None) -> Array:
    """The values of `array` at the labels of `template`, in its order, after the dimension `lead`.

    `array` may hold more labels than the template, and scalar dimensions that the template lacks.
    """
    if lead is None and array.ndim == template.ndim == 1 and LABEL in (*array.dims, *template.dims):
        own = array.dims[0]
        coords = {template.dims[0]: array.indexes[own].values} if own in array.indexes else None
        array = xr.DataArray(array.values, coords, template.dims)
    dims = (() if lead is None else (lead,)) + template.dims
    array = array.squeeze([dim for dim in array.dims if dim not in dims and array.sizes[dim] == 1])
    if set(array.dims) != set(dims):
        raise InputError(f"{what} has dimensions {array.dims}, but {dims} are expected. Rename them to match.")
    values = array.variable.transpose(*dims).values
    for axis, dim in enumerate(template.dims, start=len(dims) - template.ndim):
        order = _order(array, template, dim, what)
        if order is not None:
            values = values.take(order, axis=axis)
        elif array.sizes[dim] != template.sizes[dim]:
            raise InputError(
                f"{what} has {array.sizes[dim]} values along {dim!r}, but {template.sizes[dim]} are expected. "
                "Give both the same length, or a coordinate to match them by."
            )
    return values


def _order(array: xr.DataArray, template: xr.DataArray, dim: Hashable, what: str) -> Array | None:
    """Where each of the template's labels along `dim` stands in `array`. None if nothing needs to move."""
    if dim in array.indexes and dim in template.indexes:
        have, want = array.indexes[dim], template.indexes[dim]
    else:
        names = [
            name
            for name, coordinate in template.coords.variables.items()
            if coordinate.dims == (dim,) and name in array.coords and array.coords.variables[name].dims == (dim,)
        ]
        if not names:
            return None
        have, want = (_index([side.coords.variables[name].values for name in names]) for side in (array, template))
    if have.equals(want):
        return None
    if not have.is_unique:
        raise InputError(f"{what} repeats labels along {dim!r}, so they cannot be matched. Make them unique.")
    order = have.get_indexer(want)
    if (order < 0).any() and have.dtype.kind in "fi" and want.dtype.kind in "fi":
        order = _nearly(have.to_numpy(float), want.to_numpy(float))
    if (order < 0).any():
        missing = want[order < 0]
        raise InputError(
            f"{what} lacks {len(missing)} of the labels along {dim!r}, such as {missing[:3].tolist()}; "
            f"it has {have[:3].tolist()}. Give both the same labels."
        )
    return order


def _index(columns: list[Array]) -> pd.Index:
    return pd.Index(columns[0]) if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)


def _nearly(have: Array, want: Array) -> Array:
    """Match numbers that differ by rounding alone, such as 3 * 0.2 and 0.6, or single and double precision."""
    order = np.argsort(have)
    tolerance = ROUNDING * np.abs(have).max()
    if have.size > 1:
        tolerance = min(tolerance, CLOSE * np.diff(have[order]).min())
    found = pd.Index(have[order]).get_indexer(pd.Index(want), method="nearest", tolerance=tolerance)
    return np.where(found < 0, -1, order[found])
