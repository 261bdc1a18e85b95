"""Write new values into a copy of a netCDF file, in its own types and packing."""

import shutil
from collections.abc import Callable, Mapping
from pathlib import Path

import cftime
import netCDF4
import numpy as np
import xarray as xr

from ...core.runs import Array
from ...execution.files import NETCDF_LOCK, atomic
from ...forward.clock import Moment
from ...grids.layout import STALE_ATTRIBUTES
from .opening import decode, resolve_name, variables_of


def write_revised(source: Path, target: Path, revisions: Mapping[str, Callable[[xr.Variable], Array]]) -> None:
    """Copy a file, with each named variable passed through its function."""
    with atomic(target) as temporary, NETCDF_LOCK:
        shutil.copyfile(source, temporary)
        with netCDF4.Dataset(temporary, "a") as file:
            file.set_auto_maskandscale(False)
            everything = variables_of(file)
            for name, revise in revisions.items():
                variable = everything[resolve_name(source, everything, name)]
                _store(variable, revise(decode(variable)))


def write_part(
    source: Path,
    target: Path,
    part: Mapping[str, int | slice],
    values: Mapping[str, tuple[Array, Array]],
    dates: Mapping[str, Moment],
) -> None:
    """Copy a file, or a part of it, with new values and dates.

    Args:
        source: the file.
        target: its copy.
        part: what to keep of some dimensions. An index removes its dimension, and a slice does not.
        values: for some variables, flat indices into what is kept, and the values to put there.
        dates: for some time coordinates, their one date. It is written in their own units and calendar.
    """
    with NETCDF_LOCK:
        with netCDF4.Dataset(source) as file:
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            everything = variables_of(file)
            clocks = {resolve_name(source, everything, name): date for name, date in dates.items()}
            stamps = {name: _stamp(everything[name], date) for name, date in clocks.items()}
            widened = [everything[name] for name, (time, _) in stamps.items() if not _holds(everything[name], time)]
            if part or widened:
                with netCDF4.Dataset(target, "w", format=file.data_model) as copy:
                    _copy_group(file, copy, part, widened)
            else:
                shutil.copyfile(source, target)
        with netCDF4.Dataset(target, "a") as file:
            file.set_auto_maskandscale(False)
            everything = variables_of(file)
            for name, (time, units) in stamps.items():
                everything[name][...] = np.full(everything[name].shape, time)
                everything[name].units = units
            for name, (cells, new) in values.items():
                variable = everything[resolve_name(source, everything, name)]
                revised = decode(variable).values.astype(float)
                revised.flat[cells] = new
                _store(variable, revised)


def _stamp(clock: netCDF4.Variable, date: Moment) -> tuple[float, str]:
    """A date as a time coordinate's number, and the units. They are its own, but months and years become days."""
    encoding = decode(clock).encoding
    units = encoding["units"] if clock.units.strip().lower().startswith(("month", "year")) else clock.units
    return float(cftime.date2num(date, encoding["units"], encoding["calendar"])), units


def _holds(clock: netCDF4.Variable, time: float) -> bool:
    """Whether a time survives a variable's type, as noon does not in whole days."""
    with np.errstate(invalid="ignore"):
        return float(np.array(time).astype(clock.dtype)) == time


def _copy_group(
    group: netCDF4.Dataset, copy: netCDF4.Dataset, part: Mapping[str, int | slice], widened: list[netCDF4.Variable]
) -> None:
    """Copy a part of a group and of those below it. The `widened` variables become doubles."""
    copy.setncatts(group.__dict__)
    for name, dimension in group.dimensions.items():
        kept = part.get(name, slice(None))
        if isinstance(kept, slice):
            copy.createDimension(name, None if dimension.isunlimited() else len(range(dimension.size)[kept]))
    for name, variable in group.variables.items():
        dims = [dim for dim in variable.dimensions if not isinstance(part.get(dim), int)]
        kind = float if any(variable is other for other in widened) else variable.dtype
        attrs = dict(variable.__dict__)
        new = copy.createVariable(name, kind, dims, fill_value=attrs.pop("_FillValue", None))
        new.set_auto_maskandscale(False)
        new.set_auto_chartostring(False)
        new.setncatts(attrs)
        if variable.size:
            data = variable[tuple(part.get(dim, slice(None)) for dim in variable.dimensions) or ...]
            new[tuple(slice(size) for size in np.shape(data)) or ...] = data
    for name, child in group.groups.items():
        _copy_group(child, copy.createGroup(name), part, widened)


def _store(variable: netCDF4.Variable, values: Array) -> None:
    """Write in the variable's own type. Packing that cannot hold the new values is widened, and never left to wrap."""
    raw, known, attrs = np.array(variable[...]), ~np.isnan(values), variable.__dict__
    fill = np.ravel(attrs.get("_FillValue", attrs.get("missing_value", netCDF4.default_fillvals[raw.dtype.str[1:]])))[0]
    unsigned = str(attrs.get("_Unsigned")).lower() == "true"
    stored = raw.view(raw.dtype.str.replace("i", "u")) if unsigned else raw
    numbers = (values[known] - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1)
    if stored.dtype.kind != "f":
        info, numbers = np.iinfo(stored.dtype), numbers.round()
        marks = np.array([fill, *np.ravel(attrs.get("missing_value", []))]).astype(raw.dtype).view(stored.dtype)
        edges = np.unique([info.min - 1, *marks.tolist(), info.max + 1])
        low, high = edges[np.diff(edges).argmax() :][:2] + np.array([1, -1])  # the longest run of codes without a fill
        if numbers.min() < info.min or numbers.max() > info.max or np.isin(numbers, marks).any():
            kind = np.asarray(attrs.get("scale_factor", 1.0)).dtype.type
            variable.scale_factor = kind((np.ptp(values[known]) or 1) / (0.99 * (high - low)))
            variable.add_offset = kind(
                (values[known].min() + values[known].max() - float(variable.scale_factor) * (low + high)) / 2
            )
            numbers = ((values[known] - variable.add_offset) / variable.scale_factor).round()
    stored[known] = numbers
    variable[...] = raw
    if (
        not np.array_equal(decode(variable).isnull(), ~known) or "actual_range" in attrs
    ):  # a stale range would mask new values
        raw[~known] = fill
        variable[...] = raw
        for name in set(STALE_ATTRIBUTES) & set(attrs):
            variable.delncattr(name)
