"""Interpolation from a gridded state to points."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
from numpy.typing import ArrayLike

from ..core.errors import InputError, nearest
from ..core.runs import Array
from . import stencils
from .coordinates import degrees, find, is_date, on_sphere, period, role, role_of_name
from .layout import Field, Layout, as_floats
from .matrices import Sparse
from .stencils import Stencil

USED, MISSING, OFF_GRID, OUTSIDE_TIME, ON_LAND = ("used", "missing", "off the grid", "outside the time span", "on land")

Points: TypeAlias = Mapping[Any, Array]
"""The points' values of each coordinate, by its name."""

TIE = 1e-9
"""Weights this close are equal, so a point midway between a sea cell and a land cell is at sea."""
LARGEST_LONGITUDE = 720
"""In degrees. Anything beyond two turns is a fill value such as -999, and must not wrap onto the grid."""


def locate(layout: Layout, points: Points, variable: ArrayLike | None = None) -> tuple[Sparse, Array]:
    """The interpolation matrix on flat states, and each point's status. Unusable points get empty rows."""
    if not layout.labelled:
        raise InputError("Interpolation needs coordinates. Give the state as a DataArray or a Dataset.")
    sizes = {len(values) for values in points.values() if len(values) != 1} or {1}
    if len(sizes) > 1 or not points:
        raise InputError(f"The points need one value each for every coordinate, but the lengths are {sorted(sizes)}.")
    count = sizes.pop()
    names = [str(field.name) for field in layout.fields]
    if variable is None and len(names) > 1:
        raise InputError(f"The state has the fields {names}. Say which one is observed, with variable=.")
    observed = np.broadcast_to(np.asarray(names[0] if variable is None else variable), count)
    for name in pd.unique(observed.astype(object)):
        if name not in names:
            raise InputError(f"The state has no field {name!r}. {nearest(name, names)}")

    status = np.full(count, USED, dtype=object)
    parts = []
    for name, field in zip(names, layout.fields):
        rows = np.flatnonzero(observed == name)
        if rows.size:
            subset = {key: np.broadcast_to(values, count)[rows] for key, values in points.items()}
            index, weight, status[rows] = _locate_field(field, subset, rows.size)
            keep = (weight > 0) & (status[rows] == USED)[:, None]
            row_of_entry = np.broadcast_to(rows[:, None], keep.shape)
            parts.append((weight[keep], row_of_entry[keep], index[keep] + field.span.start))
    weights, row, column = (np.concatenate(part) for part in zip(*parts)) if parts else ([], [], [])
    return scipy.sparse.csr_array((weights, (row, column)), shape=(count, layout.size)), status


def resolve(template: xr.DataArray, points: Points) -> dict[Hashable, Array]:
    """The points' coordinates under the template's own names. Those that it does not have are left out."""
    given: dict[Hashable, Array] = {}
    for name, values in points.items():
        wanted = role_of_name(name)
        if name in template.coords or name in template.dims:
            given[name] = values
        elif wanted is not None and (own := find(template, wanted)) is not None:
            given.setdefault(own, values)
    return given


def _locate_field(field: Field, points: Points, count: int) -> tuple[Array, Array, Array]:
    """The cells around each point, their weights, and the point's status.

    The stencil is the outer product of those along each dimension. Masked cells are left out and the
    other weights scaled up, unless the heaviest cell is masked: then the point is on land.
    """
    template = field.template
    assert template is not None
    given = resolve(template, points)
    strides = dict(zip(template.dims, np.cumprod((1, *field.shape[:0:-1]))[::-1]))
    index, weight = np.zeros((count, 1), int), np.ones((count, 1))
    status = np.full(count, USED, dtype=object)
    todo = [dim for dim in template.dims if template.sizes[dim] > 1]
    while todo:
        names, dims, stencil = _stencil(template, todo[0], given)
        cells = np.unravel_index(stencil.cells, [template.sizes[dim] for dim in dims])
        offsets = sum(part * strides[dim] for part, dim in zip(cells, dims))
        index = (index[:, :, None] + np.asarray(offsets)[:, None, :]).reshape(count, -1)
        weight = (weight[:, :, None] * stencil.weight[:, None, :]).reshape(count, -1)
        timed = role(names[0], template[names[0]].variable) == "time"
        status[~stencil.inside & (status == USED)] = OUTSIDE_TIME if timed else OFF_GRID
        for name in names:
            status[pd.isna(given[name])] = MISSING
        todo = [dim for dim in todo if dim not in dims]

    if field.valid is not None:
        number = np.full(field.cells, -1)
        number[field.valid] = np.arange(field.valid.size)
        index = number[index]
        sea = np.where(index >= 0, weight, 0.0)
        on_land = sea.max(axis=1) < weight.max(axis=1) - TIE
        status[on_land & (status == USED)] = ON_LAND
        weight = sea / np.maximum(sea.sum(axis=1, keepdims=True), 1e-300)
    return index, weight, status


def _stencil(
    template: xr.DataArray, dim: Hashable, given: Mapping[Hashable, Array]
) -> tuple[list[Hashable], tuple[Hashable, ...], Stencil]:
    """The coordinates that place the points along `dim`, the dimensions that they settle, and the stencil."""
    lat, lon = find(template, "lat"), find(template, "lon")
    paired = lat is not None and lon is not None and set(template[lat].dims) == set(template[lon].dims)
    for name in sorted(given, key=lambda name: name != dim):
        if template[name].dims == (dim,) and not (paired and name in (lat, lon)):
            return [name], (dim,), _along(template, name, given[name])
    grid = _horizontal(template[lat].variable) if paired else xr.Variable((), 0)
    if lat in given and lon in given and dim in grid.dims:
        lats, lons = degrees(grid), degrees(_horizontal(template[lon].variable).transpose(*grid.dims))
        where = [np.nan_to_num(as_floats(given[name], f"The points' {name}")) for name in (lat, lon)]
        if grid.ndim == 2:
            stencil = stencils.curvilinear(lats, lons, on_sphere(*where))
        else:
            stencil = stencils.scattered(lats.ravel(), lons.ravel(), on_sphere(*where))
        return [lat, lon], grid.dims, stencil._replace(inside=stencil.inside & (np.abs(where[0]) <= 90))
    raise InputError(
        f"{template.name or 'The state'} has {template.sizes[dim]} values along {dim!r}, but the observations do not "
        f"say where they lie along it. Give them a {dim!r} column, or select one {dim} from the background."
    )


def _horizontal(coordinate: xr.Variable) -> xr.Variable:
    """A latitude or longitude without the leading dimensions along which some models repeat it."""
    coordinate = coordinate.squeeze()
    first = coordinate.isel(dict.fromkeys(coordinate.dims[:-2], 0))
    if not np.array_equal(np.broadcast_to(first, coordinate.shape), coordinate, equal_nan=True):
        raise InputError(
            f"The grid moves along {coordinate.dims[0]!r}. Select one {coordinate.dims[0]} from the background."
        )
    return first


def _along(template: xr.DataArray, name: Hashable, points: Array) -> Stencil:
    variable = template[name].variable
    nodes, kind = variable.values, role(name, variable)
    if is_date(nodes):
        return stencils.along_axis(name, seconds(nodes, nodes[0]), seconds(points, nodes[0]))
    if nodes.dtype.kind in "OSU":
        return stencils.by_label(nodes, points)
    points = as_floats(points, f"The points' {name}")
    if kind == "lat" and (lon := find(template, "lon")) is not None:
        points = _off_the_caps(points, nodes, template[lon])
    if kind == "depth" and variable.attrs.get("positive", "down" if "depth" in str(name) else "") == "down":
        top, second = np.sort(nodes)[:2]
        if 0 < top <= second - top:  # the top level stands for the water above it too
            points = np.where(points >= 0, np.maximum(points, top), points)
    if kind == "lon":
        points = np.where(np.abs(points) <= LARGEST_LONGITUDE, points, np.nan)
    return stencils.along_axis(name, nodes, points, 360 if kind == "lon" else period(variable))


def _off_the_caps(points: Array, lats: Array, lon: xr.DataArray) -> Array:
    """Latitudes, moved from a polar cap to the last row if the grid closes around the pole within one row of it."""
    every_degree = np.arange(360.0)
    if lon.ndim != 1 or lon.size <= 2 or not stencils.along_axis(lon.name, lon.values, every_degree, 360).inside.all():
        return points
    line = np.sort(lats)
    if 90 - line[-1] <= line[-1] - line[-2]:
        points = np.where(points <= 90, np.minimum(points, line[-1]), points)
    if 90 + line[0] <= line[1] - line[0]:
        points = np.where(points >= -90, np.maximum(points, line[0]), points)
    return points


def seconds(dates: Array, origin: Any) -> Array:
    """Seconds since `origin`, in its calendar. NaN for a date that is missing or that the calendar lacks."""
    if dates.dtype.kind in "fiu":
        raise InputError("The background's times are dates, but the observations' are plain numbers. Give dates.")
    if isinstance(origin, np.datetime64) and dates.dtype != object:
        return (dates.astype("datetime64[us]") - origin.astype("datetime64[us]")) / np.timedelta64(1, "s")
    if isinstance(origin, np.datetime64):
        origin = pd.Timestamp(origin).to_pydatetime()
    codes, distinct = pd.factorize(dates)
    offsets = np.full(len(distinct) + 1, np.nan)
    for k, date in enumerate(distinct):
        date = date if hasattr(date, "year") else pd.Timestamp(str(date) if isinstance(date, str) else date)
        parts = {key: getattr(date, key) for key in ("year", "month", "day", "hour", "minute", "second", "microsecond")}
        try:
            offsets[k] = (origin.replace(**parts) - origin).total_seconds()
        except ValueError:
            continue
    return offsets[codes]
