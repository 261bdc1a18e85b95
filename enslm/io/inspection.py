"""Say what is understood of a file, and which flag settles what is not."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from ..core.errors import InputError
from ..grids import coordinates
from ..results.opening import open_result
from .netcdf.backgrounds import member_dimension
from .netcdf.opening import is_netcdf, open_netcdf, opened, variables_of
from .netcdf.point_files import candidates, ioda_variables, read_point_file
from .records import Reading, Records
from .tables.reader import read_table

MOST = 30
"""Variables that are described."""


def describe(path: Path, reading: Reading) -> Iterator[str]:
    """Lines about a table, a netCDF file or a result."""
    if not is_netcdf(path):
        yield f"{path}: a table of observations"
        yield from _records(read_table(path, [], {}, reading))
        return
    with opened(path) as file:
        everything, attrs, model = variables_of(file), dict(file.__dict__), file.data_model
        names, ioda = candidates(everything), ioda_variables(everything)
        sizes = {name: math.prod(everything[name].shape) for name in names if not ioda}
        packed = {name for name in sizes if hasattr(everything[name], "scale_factor")}
    if "enslm_record" in attrs:
        yield f"{path}: a result in format {attrs['enslm_format']}\n{open_result(path, lazy=True)!r}"
        return
    kind = (
        "JEDI IODA observations"
        if ioda
        else f"CF {attrs['featureType']} observations"
        if "featureType" in attrs
        else ""
    )
    yield f"{path}: {model}" + (f", {kind}" if kind else "")
    if not names:
        yield "  No variable holds values that could be analysed or observed."
    for name in names[:MOST]:
        yield f"{name}  ({'--obs-var' if kind else '--var'} {name})" + (", packed integers" if name in packed else "")
        try:
            if sizes.get(name, 0) > 2**27:
                yield f"  {sizes[name]:,} values, too many to look at here"
            elif kind:
                yield from _records(read_point_file(path, {name: None}, False, [], reading))
            else:
                dataset = open_netcdf(path, [name])
                yield from _field(dataset[dataset.encoding["fields"][0]])
        except InputError as error:
            yield f"  not understood: {error}"
    if len(names) > MOST:
        yield f"and {len(names) - MOST} more: {', '.join(names[MOST:])}"


def _span(values: np.ndarray) -> str:
    values = values[~xr.Variable("x", values.ravel()).isnull().values.reshape(values.shape)]
    if values.size == 0:
        return "all missing"
    if values.dtype.kind in "fiu":
        return f"{values.min():.6g} to {values.max():.6g}"
    return f"{str(min(values))[:19]} to {str(max(values))[:19]}"


def _field(field: xr.DataArray) -> Iterator[str]:
    yield f"  shape: {', '.join(f'{dim} {size}' for dim, size in field.sizes.items())}"
    units, masked = field.attrs.get("units", "(no units)"), float(field.isnull().mean())
    yield f"  values: {_span(field.values)} {units}, {masked:.0%} masked"
    members, settled = member_dimension(field), set()
    if members is None:
        yield "  members: none found. Give --member-dim, a pattern of files, or --background-std and --length"
    else:
        yield f"  members: {field.sizes[members]} along {members}"
    for role in ("lat", "lon", "depth", "time"):
        if (name := coordinates.find(field, role)) is not None:
            coordinate = field[name]
            settled |= set(coordinate.dims) if role in ("lat", "lon") else set()
            detail = coordinate.encoding.get("calendar") or ("curvilinear" if coordinate.squeeze().ndim > 1 else "")
            yield f"  {role}: {name}, {_span(coordinate.values)}" + (f" ({detail})" if detail else "")
        elif role == "lat":
            yield "  lat and lon: none found. If the file has them, give --coord lat=NAME --coord lon=NAME"
    for dim in field.dims:
        if field.sizes[dim] > 1 and dim != members and dim not in settled:
            yield f"  {dim}: observations need a column for it, or give --select {dim}=LABEL"


def _records(records: Records) -> Iterator[str]:
    rows = records.rows
    yield from (f"  {name}: {note}" for name, note in records.notes.items())
    missing, flagged = rows["value"].isna().sum(), rows["flagged"].sum()
    yield f"  {len(rows):,} rows: {missing:,} missing, {flagged:,} flagged (see --good-flags)"
    units = " ".join(rows["units"].unique()).strip() or "(no units: see --obs-units)"
    yield f"  values: {_span(rows['value'].to_numpy())} {units}"
    has_errors = rows["std"].notna().any()
    yield (
        f"  errors: {_span(rows['std'].to_numpy())}"
        if has_errors
        else "  errors: none found. Give --obs-std, or --column std=NAME"
    )
    for name in records.places:
        yield f"  {name}: {_span(rows[name].to_numpy())} {records.units.get(name, '')}".rstrip()
    if not {"lat", "lon"} <= set(records.places):
        yield "  lat and lon: none found. Give --column lat=NAME --column lon=NAME, or use the background's names"
    if records.times is not None:
        try:
            yield f"  time: {_span(records.times())}"
        except InputError as error:
            yield f"  time: not understood. {error}"
