"""Say what is understood of a file, and which option settles what is not."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from ..core.errors import InputError
from ..grids import coordinates
from .backgrounds import member_dimension
from .formats import format_of, read_fields, read_records
from .options import Option
from .records import Reading, Records, Survey, Wanted

MOST = 30
"""Variables that are described."""
LARGEST = 2**27
"""Values in the largest variable that is read to be described: 1 GiB as doubles."""


def describe(path: Path, reading: Reading) -> Iterator[str]:
    """Lines about a file of any format."""
    found = format_of(path)
    if found.survey is not None:
        survey = found.survey(path)
    elif found.read_fields is not None:
        survey = Survey(found.name, read_fields(path, None).encoding["fields"])
    else:
        yield f"{path}: observations ({found.name})"
        yield from _records(read_records(path, Wanted({}, {}), reading))
        return
    yield f"{path}: {survey.summary}"
    if survey.variables is not None:
        yield from _variables(path, survey.variables, survey, reading)


def _variables(path: Path, names: list[str], survey: Survey, reading: Reading) -> Iterator[str]:
    if not names:
        yield "  No variable holds values that could be analysed or observed."
    option = Option.OBS_VARIABLE if survey.observations else Option.VARIABLE
    for name in names[:MOST]:
        yield f"{name}  ({option} {name})" + (f", {survey.remarks[name]}" if name in survey.remarks else "")
        try:
            if survey.sizes.get(name, 0) > LARGEST:
                yield f"  {survey.sizes[name]:,} values, too many to look at here"
            elif survey.observations:
                yield from _records(read_records(path, Wanted({name: None}, {}), reading))
            else:
                dataset = read_fields(path, [name])
                yield from _field(dataset[dataset.encoding["fields"][0]])
        except InputError as error:
            yield f"  not understood: {error}"
    if len(names) > MOST:
        yield f"and {len(names) - MOST} more: {', '.join(names[MOST:])}"


def _lat_and_lon(option: Option) -> str:
    return " ".join(option.entry(role, "NAME") for role in ("lat", "lon"))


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
        single = f"{Option.BACKGROUND_STD} and {Option.LENGTH}"
        yield f"  members: none found. Give {Option.MEMBER_DIM}, a pattern of files, or {single}"
    else:
        yield f"  members: {field.sizes[members]} along {members}"
    for role in ("lat", "lon", "depth", "time"):
        if (name := coordinates.find(field, role)) is not None:
            coordinate = field[name]
            settled |= set(coordinate.dims) if role in ("lat", "lon") else set()
            detail = coordinate.encoding.get("calendar") or ("curvilinear" if coordinate.squeeze().ndim > 1 else "")
            yield f"  {role}: {name}, {_span(coordinate.values)}" + (f" ({detail})" if detail else "")
        elif role == "lat":
            yield f"  lat and lon: none found. If the file has them, give {_lat_and_lon(Option.COORDS)}"
    for dim in field.dims:
        if field.sizes[dim] > 1 and dim != members and dim not in settled:
            yield f"  {dim}: observations need a column for it, or give {Option.SELECT.entry(dim, 'LABEL')}"


def _records(records: Records) -> Iterator[str]:
    rows = records.rows
    yield from (f"  {name}: {note}" for name, note in records.notes.items())
    missing, flagged = rows["value"].isna().sum(), rows["flagged"].sum()
    yield f"  {len(rows):,} rows: {missing:,} missing, {flagged:,} flagged (see {Option.GOOD_FLAGS})"
    units = " ".join(rows["units"].unique()).strip() or f"(no units: see {Option.OBS_UNITS})"
    yield f"  values: {_span(rows['value'].to_numpy())} {units}"
    has_errors = rows["std"].notna().any()
    yield (
        f"  errors: {_span(rows['std'].to_numpy())}"
        if has_errors
        else f"  errors: none found. Give {Option.OBS_STD}, or {Option.COLUMNS.entry('std', 'NAME')}"
    )
    for name in records.places:
        yield f"  {name}: {_span(rows[name].to_numpy())} {records.units.get(name, '')}".rstrip()
    if not {"lat", "lon"} <= set(records.places):
        yield f"  lat and lon: none found. Give {_lat_and_lon(Option.COLUMNS)}, or use the background's names"
    if records.times is not None:
        try:
            yield f"  time: {_span(records.times())}"
        except InputError as error:
            yield f"  time: not understood. {error}"
