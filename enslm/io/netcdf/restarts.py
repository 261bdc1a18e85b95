"""Write new values into a copy of a netCDF file, in its own types and packing."""

import shutil
from collections.abc import Callable, Mapping
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from ...core.runs import Array
from ...execution.files import NETCDF_LOCK, atomic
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
