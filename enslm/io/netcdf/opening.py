"""Open netCDF files as they are found: groups, packing, fill values, valid ranges and odd times."""

import contextlib
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import cftime
import netCDF4
import numpy as np
import xarray as xr

from ...core.errors import InputError, nearest
from ...core.memory import require_memory
from ...core.runs import Array
from ...execution.files import NETCDF_LOCK, PathLike
from ...grids import coordinates
from ...grids.layout import STALE_ATTRIBUTES, metadata_names
from ..text import check_input

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_REFERENCES = ("coordinates", "bounds", "grid_mapping", "climatology")


def is_netcdf(path: Path, head: bytes) -> bool:
    """Whether a file starts like netCDF-3 or netCDF-4."""
    return head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"))


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[netCDF4.Dataset]:
    """The file, raw and locked. Any fault in it becomes one line that names it."""
    path = check_input(path)
    try:
        with NETCDF_LOCK, netCDF4.Dataset(path) as file:
            file.set_auto_maskandscale(False)
            _check_length(path, file)
            yield file
    except (OSError, RuntimeError, UnicodeError) as error:
        with path.open("rb") as raw:
            kind = "is damaged or cut short" if is_netcdf(path, raw.read(4)) else "is not a netCDF file"
        raise InputError(f"{path} {kind} ({getattr(error, 'strerror', None) or error}).") from None


def _check_length(path: Path, file: netCDF4.Dataset) -> None:
    """The library reads zeros, without complaint, past the end of a netCDF-3 file that was cut short."""
    if not file.data_model.startswith("NETCDF3"):
        return
    wide = file.data_model == "NETCDF3_64BIT_DATA"
    count, offset = 8 if wide else 4, 4 if file.data_model == "NETCDF3_CLASSIC" else 8

    def padded(size: int) -> int:
        return size + -size % 4

    def named(name: str) -> int:
        return count + padded(len(name.encode()))

    def attributes(owner: netCDF4.Dataset | netCDF4.Variable) -> int:
        sizes = (
            len(v.encode("ascii", "replace")) if isinstance(v, str) else np.asarray(v).nbytes
            for v in owner.__dict__.values()
        )
        return 4 + count + sum(named(name) + 4 + count + padded(size) for name, size in zip(owner.ncattrs(), sizes))

    needed = 4 + count + 2 * (4 + count) + sum(named(name) + count for name in file.dimensions) + attributes(file)
    for name, variable in file.variables.items():
        needed += named(name) + count * (2 + variable.ndim) + attributes(variable) + 4 + offset
        needed += math.prod(variable.shape) * variable.dtype.itemsize
    if path.stat().st_size < needed or not file.variables:
        raise InputError(
            f"{path} is cut short or has no variables: it has {path.stat().st_size:,} bytes, and declares {needed:,}."
        )


def variables_of(group: netCDF4.Dataset, prefix: str = "") -> dict[str, netCDF4.Variable]:
    """Every variable of a file, by a path such as "ocean/temperature"."""
    found = {prefix + name: variable for name, variable in group.variables.items()}
    for name, child in group.groups.items():
        found |= variables_of(child, f"{prefix}{name}/")
    return found


def resolve_name(path: PathLike, everything: dict[str, netCDF4.Variable], name: str) -> str:
    """The full path of a variable that is named with or without its group."""
    name = name.strip("/")
    for same in (str.__eq__, lambda a, b: a.rpartition("/")[2] == b, lambda a, b: a.casefold() == b.casefold()):
        matches = [key for key in everything if same(key, name)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(f"{path} has several variables named {name!r}: {', '.join(matches)}. Give the whole path.")
    raise InputError(f"{path} has no variable {name!r}. {nearest(name, everything)}")


def open_netcdf(path: PathLike, names: Sequence[str] | None = None) -> xr.Dataset:
    """Some variables with their coordinates, or the whole root group, decoded and in memory."""
    with opened(path) as file:
        everything = variables_of(file)
        wanted = list(file.variables) if names is None else [resolve_name(path, everything, name) for name in names]
        chosen = {key.rpartition("/")[2]: everything[key] for key in wanted}
        if len(chosen) < len(wanted):
            raise InputError(f"Two of the variables {wanted} have the same name. Take them one at a time.")
        helpers: dict[str, netCDF4.Variable] = {}
        for variable in list(chosen.values()):
            helpers |= _companions(variable)
        size = sum(math.prod(variable.shape) for variable in (helpers | chosen).values())
        require_memory(3 * size, f"Reading {', '.join(chosen)} from {path}", "Cut out a region or fewer times first.")
        decoded = {name: decode(variable) for name, variable in (helpers | chosen).items()}
        attrs = dict(file.__dict__)
    for time in list(decoded.values()):  # time bounds take their units from their time
        bounds = decoded.get(time.attrs.get("bounds", ""))
        if bounds is not None and "units" in time.encoding and bounds.dtype.kind in "fiu":
            decoded[time.attrs["bounds"]] = decode_times(xr.Variable(bounds.dims, bounds.data, dict(time.encoding)))
    try:
        dataset = xr.Dataset(decoded, attrs=attrs)
    except ValueError as error:
        raise InputError(f"The variables of {path} do not fit together: {error}") from None
    places = [name for name in helpers if names is None or name not in chosen]
    places = [name for name in places if name not in metadata_names(dataset)]
    dataset = dataset.set_coords(places)
    dataset.encoding["fields"] = list(chosen)
    return dataset


def _companions(variable: netCDF4.Variable) -> dict[str, netCDF4.Variable]:
    """A variable's coordinates, their bounds and its grid mapping, from its own group and those above."""
    visible: dict[str, netCDF4.Variable] = {}
    group: netCDF4.Dataset | None = variable.group()
    while group is not None:
        visible, group = group.variables | visible, group.parent
    dims = set(variable.dimensions)
    names = [name for name in variable.dimensions if name in visible]
    for name, other in visible.items():  # a file need not say which variables are its coordinates
        own = set(other.dimensions[:-1] if other.dtype == "S1" else other.dimensions)
        labels = getattr(other, "cf_role", "").endswith("_id")
        if other is not variable and own <= dims and (labels or _places(name, other, variable)):
            names.append(name)
    for source in [variable, *map(visible.get, [*names, *str(getattr(variable, "coordinates", "")).split()])]:
        names += [word for key in _REFERENCES for word in str(getattr(source, key, "")).replace(":", " ").split()]
    listed = str(getattr(variable, "coordinates", "")).split()
    found = {name: visible[name] for name in names if name in visible and visible[name] is not variable}
    # In a ragged file, the coordinates of a sample's station lie along another dimension.
    return {
        name: v
        for name, v in found.items()
        if name not in listed or set(v.dimensions[: v.ndim - (v.dtype == "S1")]) <= dims
    }


def _places(name: str, other: netCDF4.Variable, variable: netCDF4.Variable) -> bool:
    """Whether a variable looks like an undeclared coordinate of another."""
    role = coordinates.role(name, xr.Variable((), 0, other.__dict__))
    declared = hasattr(variable, "coordinates") and role in ("lat", "lon")
    if role == "depth":
        usual = coordinates.role_of_name(name) == "depth" and (other.ndim <= 1 or name == "depth")
        return usual or (getattr(other, "axis", "") == "Z" and not name.endswith("_ADJUSTED"))
    return role is not None and not declared and not re.search("bnds|bounds", name)


def decode(variable: netCDF4.Variable) -> xr.Variable:
    """Unpack and mask. xarray ignores valid ranges and default fills, and netCDF4 trips on ranges given as text."""
    attrs, values, dims = dict(variable.__dict__), np.asarray(variable[...]), variable.dimensions
    attrs.pop("coordinates", None)
    if values.dtype.kind in "SUO":
        if values.dtype == "S1" and values.ndim:
            values = np.ascontiguousarray(values).view(f"S{values.shape[-1] or 1}")[..., 0]
        values = np.char.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values.astype(str)
        attrs = {key: value for key, value in attrs.items() if key not in ("_FillValue", "_Encoding")}
        return xr.Variable(dims[: values.ndim], np.char.strip(values), attrs)
    if values.dtype.kind not in "fiu":
        return xr.Variable(dims, np.zeros(values.shape, bool))

    fills = np.concatenate([_numbers(attrs.get(key)) for key in ("_FillValue", "missing_value")])
    if "_FillValue" not in attrs and values.dtype.itemsize > 1 and "grid_mapping_name" not in attrs:
        fills = np.append(fills, netCDF4.default_fillvals[values.dtype.str[1:]])
    with np.errstate(all="ignore"):
        missing = np.isin(values, fills.astype(values.dtype) if values.dtype.kind == "f" else fills)
    stored = values.dtype
    if str(attrs.get("_Unsigned")).lower() == "true" and stored.kind == "i":
        values = values.view(stored.str.replace("i", "u"))
    packed = "scale_factor" in attrs or "add_offset" in attrs
    result = values
    if packed:
        result = (
            values * float(np.append(_numbers(attrs.get("scale_factor")), 1)[0])
            + np.append(_numbers(attrs.get("add_offset")), 0)[0]
        )
    for key, sides in (("valid_range", (-1, 1)), ("valid_min", (-1,)), ("valid_max", (1,))):
        if key in attrs and dims != (variable.name,):
            # A range of floats on packed integers is in unpacked units, whatever the convention says.
            limits = np.asarray(attrs[key])
            subject = result if packed and stored.kind != "f" and limits.dtype.kind == "f" else values
            limits = limits.view(values.dtype) if limits.dtype == stored else _numbers(attrs[key])
            for side, limit in zip(
                sides, np.atleast_1d(limits).astype(subject.dtype if subject.dtype.kind == "f" else float)
            ):
                missing |= subject < limit if side < 0 else subject > limit
    if missing.any():
        result = np.where(missing, np.nan, result)
    attrs = {key: value for key, value in attrs.items() if key not in _PACKING + STALE_ATTRIBUTES}
    return decode_times(xr.Variable(dims, result, attrs))


def _numbers(value: object) -> Array:
    """An attribute as numbers, which some files write as text. Empty if it holds none."""
    try:
        return np.atleast_1d(
            np.asarray(
                value.replace(",", " ").split() if isinstance(value, str) else () if value is None else value, float
            )
        )
    except ValueError:
        return np.empty(0)


def decode_times(variable: xr.Variable) -> xr.Variable:
    """Dates where the units allow, and else the numbers as they are."""
    units, calendar = str(variable.attrs.get("units", "")), str(variable.attrs.get("calendar", "standard")).lower()
    found = re.fullmatch(r"\s*(\w+)\s+since\s+(.*)", units, re.I)
    if not found or calendar == "none":
        return variable
    with warnings.catch_warnings(), contextlib.suppress(ValueError, OverflowError, TypeError):
        warnings.simplefilter("ignore")
        unit, values = found[1].lower().rstrip("s"), variable.values
        if unit in ("month", "year"):
            values = _calendar_days(values * (12 if unit == "year" else 1), found[2], calendar)
            unit = "day"
        attrs = variable.attrs | {"units": f"{unit}s since {found[2]}", "calendar": calendar}
        decoded = xr.decode_cf(xr.Dataset({"t": xr.Variable(variable.dims, values, attrs)}))["t"].variable.load()
        decoded.encoding = {key: attrs[key] for key in ("units", "calendar")}
        return decoded
    return variable


def _calendar_days(months: Array, origin: str, calendar: str) -> Array:
    """Months as people mean them, by the calendar, and not as twelfths of a year."""
    units = f"days since {origin}"
    first = cftime.num2date(0, units, calendar)

    def days(count: float) -> float:
        year, month = divmod(first.month - 1 + int(count), 12)
        return (
            cftime.date2num(first.replace(year=first.year + year, month=month + 1, day=1), units, calendar)
            + first.day
            - 1
        )

    whole = np.floor(months)
    before, after = np.vectorize(days, [float])(whole), np.vectorize(days, [float])(whole + 1)
    return before + (months - whole) * (after - before)
