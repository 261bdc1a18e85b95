"""Where the cells of a state lie.

Positions are embedded in a Euclidean space: the sphere in three dimensions and a periodic axis on
a circle. Distances are then chords, on which every correlation function stays positive definite.
"""

import copy
from collections.abc import Hashable, Mapping
from functools import cached_property

import numpy as np
import xarray as xr

from ..core.runs import Array
from . import coordinates
from .layout import Field, Layout


class Geometry:
    """The spatial axes of some fields: latitude and longitude, or else their numeric coordinates.

    With `indices`, fields that have no coordinates at all are placed by their array indices.
    """

    def __init__(self, fields: list[Field], indices: bool = False) -> None:
        self.fields = fields
        self.templates = [field.labels for field in fields]
        self.sphere = any(_lat_lon(template) for template in self.templates)
        self.axes: dict[Hashable, float | None] = {}
        """The name and period of each plain axis."""
        self.indexed = False
        """Whether the axes are array indices."""
        if not self.sphere:
            for template in self.templates:
                self.axes |= _plain_axes(template)
            if indices and not self.axes:
                self.indexed = True
                self.axes = {
                    dim: None for template in self.templates for dim in template.dims if dim not in template.coords
                }

    def __bool__(self) -> bool:
        return self.sphere or bool(self.axes)

    def with_periods(self, periods: Mapping[Hashable, float | None]) -> "Geometry":
        """The same plain axes, of which these wrap."""
        other = copy.copy(self)
        other.axes = {**self.axes, **periods}
        vars(other).pop("points", None)
        return other

    @cached_property
    def points(self) -> Array:
        """A row for each cell. Cells of a field without these axes, such as a parameter, get NaN."""
        return self.of_fields(self.fields)

    def of_fields(self, fields: list[Field]) -> Array:
        """The positions of the cells of any fields, such as those of labelled observations."""
        parts = []
        for field in fields:
            template = field.labels
            names = _lat_lon(template) if self.sphere else list(self.axes)
            if names and all(name in template.coords or name in template.dims for name in names):
                columns = [xr.Variable("cell", field.coordinate(name), template[name].attrs) for name in names]
                numbers = [coordinates.degrees(c) if self.sphere else c.values.astype(float) for c in columns]
                parts.append(self._embed(numbers))
            else:
                parts.append(np.full((field.size, len(self.columns)), np.nan))
        return np.concatenate(parts)

    def of_points(self, points: Mapping[Hashable, Array]) -> Array | None:
        """The positions of points given by coordinate name. None if an axis is missing."""
        by_role = {coordinates.role_of_name(name): values for name, values in points.items()}
        roles = ["lat", "lon"] if self.sphere else [""] * len(self.axes)
        columns = [points.get(name, by_role.get(role)) for name, role in zip(self.names, roles)]
        if any(column is None for column in columns):
            return None
        return self._embed(list(np.broadcast_arrays(*(np.asarray(column, float) for column in columns))))

    @property
    def names(self) -> list[Hashable]:
        """The coordinates that give a position."""
        return next(filter(None, map(_lat_lon, self.templates))) if self.sphere else list(self.axes)

    @property
    def columns(self) -> list[Hashable]:
        """The plain axis behind each column of `points`."""
        if self.sphere:
            return [None] * 3
        return [name for name, period in self.axes.items() for _ in range(2 if period else 1)]

    def _lines(self) -> list[tuple[int, float | None]]:
        """The first column of each axis, and its radius if it is a circle. On the sphere, that is the equator."""
        if self.sphere:
            return [(0, coordinates.EARTH_RADIUS)]
        return [(self.columns.index(name), period and period / (2 * np.pi)) for name, period in self.axes.items()]

    def offsets(self, points: Array, origin: Array) -> Array:
        """How far the points lie from an origin along each axis."""
        columns = []
        for k, radius in self._lines():
            if radius:
                turn = (points[:, k] + 1j * points[:, k + 1]) * (origin[k] - 1j * origin[k + 1])
                columns.append(radius * np.angle(turn))
            else:
                columns.append(points[:, k] - origin[k])
        return np.stack(columns, axis=1)

    def moved(self, points: Array, offsets: Array) -> Array:
        """The points, each moved along the axes by its row of `offsets`."""
        points = points.copy()
        for (k, radius), offset in zip(self._lines(), offsets.T):
            if radius:
                turned = (points[:, k] + 1j * points[:, k + 1]) * np.exp(1j * offset / radius)
                points[:, k], points[:, k + 1] = turned.real, turned.imag
            else:
                points[:, k] += offset
        return points

    def _embed(self, columns: list[Array]) -> Array:
        if self.sphere:
            return coordinates.on_sphere(*columns)
        parts = []
        for values, period in zip(columns, self.axes.values()):
            if period:
                radius = period / (2 * np.pi)
                parts += [radius * np.cos(values / radius), radius * np.sin(values / radius)]
            else:
                parts.append(values)
        return np.stack(parts, axis=-1)


def geometry_of(layout: Layout, indices: bool = False) -> Geometry:
    """The geometry of a whole state."""
    return Geometry(layout.fields, indices)


def _lat_lon(template: xr.DataArray) -> list[Hashable]:
    names = [coordinates.find(template, "lat"), coordinates.find(template, "lon")]
    return [] if None in names else names


def _plain_axes(template: xr.DataArray) -> dict[Hashable, float | None]:
    """Numeric coordinates other than time. A vertical one counts if it is alone, or is z in the others' units."""
    numeric = {name: v for name, v in template.coords.variables.items() if v.dtype.kind in "fiu" and v.size > 1}
    axes = {name: v for name, v in numeric.items() if str(name).lower() in ("x", "y", "z", "easting", "northing")}
    for name, variable in numeric.items():
        if not any(set(variable.dims) & set(other.dims) for other in axes.values()) and name in template.dims:
            axes[name] = variable
    roles = {name: coordinates.role(name, variable) for name, variable in axes.items()}
    level = {name: v for name, v in axes.items() if roles[name] not in ("time", "depth")}
    units = {v.attrs.get("units") for v in level.values()}
    return {
        name: coordinates.period(variable) or (360.0 if roles[name] == "lon" else None)
        for name, variable in axes.items()
        if name in level or not level or (name == "z" and variable.attrs.get("units") in units)
    }
