"""Put the values, errors and coordinates of observations in the background's units and sense."""

import re
import warnings
from collections.abc import Hashable

import numpy as np
import xarray as xr

from ..core.errors import EnslmWarning, InputError
from ..core.runs import Array
from ..grids import coordinates
from ..grids.interpolation import USED, resolve
from ..grids.layout import Layout
from .backgrounds import SELECTED
from .options import Option
from .records import Records
from .units import converter


def convert_values(records: Records, layout: Layout, status: Array, stated: str | None) -> None:
    """Values and errors into the background's units."""
    rows, targets = records.rows, {str(field.name): str(field.labels.attrs.get("units", "")) for field in layout.fields}
    values, errors, shown = (
        rows[name].to_numpy(kind, copy=True) for name, kind in (("value", float), ("std", float), ("units", object))
    )
    for (name, units), which in rows.groupby(["variable", "units"]).indices.items():
        if name in targets and (status[which] == USED).any():
            remedy = f"If the label is wrong, give the true units with {Option.OBS_UNITS}."
            convert = converter(stated or units, targets[name], f"The values of {records.path}", remedy)
            source = records.units.get("std") or stated or units
            scale = converter(
                source, targets[name], f"The errors of {records.path}", f"Convert them, or give {Option.OBS_STD}."
            )
            values[which], shown[which] = convert(values[which]), targets[name] or stated or units
            errors[which] *= np.diff(scale(np.array([0.0, 1.0])))[0]
    rows["value"], rows["std"], rows["units"] = values, errors, shown


def convert_points(records: Records, layout: Layout) -> dict[str, Array]:
    """The coordinates that place the observations, in the background's units and sense."""
    points = {name: records.rows[name].to_numpy() for name in records.places if name in records.rows}
    for field in layout.fields:
        time = coordinates.find(field.labels, "time")
        if time is not None and field.labels[time].size > 1 and time not in points and records.times is not None:
            points[str(time)] = records.times()
    done: set[str] = set()
    for field in layout.fields:
        for name in set(points) - done:
            own = next(iter(resolve(field.labels, {name: points[name]})), None)
            if own is None or points[name].dtype.kind not in "fiu":
                continue
            variable = field.labels[own].variable
            if variable.size > 1 or SELECTED in variable.encoding:
                points[name] = _in_its_terms(records, name, points[name], own, variable)
                done.add(name)
    latitude = next((values for name, values in points.items() if coordinates.role_of_name(name) == "lat"), np.zeros(1))
    if latitude.dtype.kind == "f" and np.mean((np.abs(latitude) > 90) & (np.abs(latitude) <= 360)) > 0.2:
        raise InputError(
            f"Many latitudes in {records.path} are beyond 90. If the columns are swapped, say so with {Option.COLUMNS}."
        )
    return points


def _in_its_terms(records: Records, name: str, values: Array, own: Hashable, variable: xr.Variable) -> Array:
    """One of the observations' coordinates, in the units and sense of the background's."""
    role, source, target = (
        coordinates.role(own, variable),
        records.units.get(name, ""),
        str(variable.attrs.get("units", "")),
    )
    if role in ("lat", "lon", "time"):
        backwards = re.fullmatch(r"(?i)(deg(rees?)?|°)?[ _.]*(w(est)?|s(outh)?)", source) and role != "time"
        if backwards and (values < 0).any():
            raise InputError(
                f"{records.path}: {name} is in {source!r}, yet some are negative. Give degrees east and north."
            )
        return np.degrees(values) if source.startswith("rad") else -values if backwards else values
    if (
        name != own
        and ("formula_terms" in variable.attrs or "_coordinate" in str(variable.attrs.get("standard_name")))
        and role == "depth"
    ):
        raise InputError(
            f"The levels {own!r} are not depths. Give {records.path} a column {own!r}, or interpolate the background."
        )
    if name != own and not source and target.lower() in ("cm", "centimeters", "km", "pa", "hpa"):
        message = (
            f"The {name} values of {records.path} have no units, and are taken to be in the background's {target!r}."
        )
        warnings.warn(message, EnslmWarning, stacklevel=4)
    convert = converter(source, target, f"The {name} values of {records.path}", "Convert them.")
    downward = variable.attrs.get("positive", "down" if "depth" in str(own).lower() else "").lower()
    sense = {"depth": "down", "height": "up", "altitude": "up"}.get(records.vertical, "") if name == "depth" else ""
    return convert(values.astype(float)) * (-1 if {sense, downward} == {"up", "down"} else 1)
