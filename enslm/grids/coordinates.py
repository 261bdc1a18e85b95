"""Recognise coordinates by their CF attributes or their usual names."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..core.runs import Array

EARTH_RADIUS = 6371.0
"""The mean radius, in km."""

NAMES = {
    "lat": {"lat", "lats", "latitude", "navlat", "xlat", "geolat", "tlat", "latrho", "latcell", "latt", "gphit"},
    "lon": {"lon", "lons", "long", "lng", "longitude", "navlon", "xlong", "geolon", "tlon", "tlong", "lonrho"}
    | {"loncell", "lont", "glamt"},
    "depth": {"depth", "deptht", "z", "lev", "level", "levels", "plev", "height", "altitude", "pressurelevel"},
    "time": {"time", "date", "datetime", "timestamp", "validtime", "timecounter", "timecentered", "obstime"},
}
_UNITS = {"lat": r"degrees?[_ ]?n(orth)?", "lon": r"degrees?[_ ]?e(ast)?", "time": r"\w+ since .*"}
_STANDARD = {"latitude": "lat", "longitude": "lon", "time": "time", "depth": "depth", "air_pressure": "depth"}


def plain(name: object) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def role_of_name(name: object) -> str | None:
    """ "lat", "lon", "depth" or "time" for a usual name of one."""
    return next((role for role, names in NAMES.items() if plain(name) in names), None)


def is_date(values: Array) -> bool:
    """Whether `values` holds NumPy or cftime dates."""
    return values.dtype.kind == "M" or (values.dtype == object and values.size > 0 and hasattr(values.flat[0], "year"))


def role(name: Hashable, variable: xr.Variable) -> str | None:
    """What a coordinate measures: "lat", "lon", "depth" (any vertical coordinate), "time" or None."""
    attrs = variable.attrs
    standard = str(attrs.get("standard_name", ""))
    if standard in _STANDARD:
        return _STANDARD[standard]
    if standard.startswith(("grid_l", "projection_", "forecast_")):
        return None
    for found, pattern in _UNITS.items():
        if re.fullmatch(pattern, str(attrs.get("units", "")).strip().lower()):
            return found
    if attrs.get("axis") == "Z" or "positive" in attrs:
        return "depth"
    if attrs.get("axis") == "T" or (variable.dtype.kind in "MO" and is_date(variable.values)):
        return "time"
    return role_of_name(name)


def find(array: xr.DataArray | xr.Dataset, wanted: str) -> Hashable | None:
    """The name of the coordinate with a role. One with stated units wins, then one that is not scalar."""
    variables: Mapping[Hashable, xr.Variable] = array.coords.variables
    names = [name for name, variable in variables.items() if role(name, variable) == wanted]

    def merit(name: Hashable) -> tuple[bool, ...]:
        variable = variables[name]
        return variable.size > 1, variable.dtype.kind in "MO" or "units" in variable.attrs, variable.ndim > 0

    return max(names, key=merit, default=None)


def period(variable: xr.Variable) -> float | None:
    """The period of a coordinate, from its attribute `period` or Ferret's `modulo`."""
    for key in ("period", "modulo"):
        try:
            return float(variable.attrs[key])
        except (KeyError, TypeError, ValueError):
            continue
    return None


def degrees(variable: xr.Variable) -> Array:
    """A latitude or longitude in degrees."""
    values = np.asarray(variable.values, float)
    return np.degrees(values) if str(variable.attrs.get("units", "")).startswith("rad") else values


def on_sphere(lat: ArrayLike, lon: ArrayLike) -> Array:
    """Cartesian positions in km, along a new last axis."""
    lat, lon = np.radians(np.asarray(lat, float)), np.radians(np.asarray(lon, float))
    return EARTH_RADIUS * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
