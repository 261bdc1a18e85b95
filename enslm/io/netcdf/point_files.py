"""Observations in netCDF: CF point, station and profile files, JEDI's IODA groups, and grids."""

import re
from collections.abc import Sequence

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError, check_choice
from ...core.memory import require_memory
from ...core.runs import Array
from ...execution.files import PathLike
from ...grids import coordinates
from ..options import Option
from ..records import GOOD, Flag, Reading, Records, Wanted, judge_flags
from ..units import converter
from .opening import decode, open_netcdf, opened, resolve_name, variables_of

_ERRORS = (
    "{}_std",
    "{}_sd",
    "{}_error",
    "{}_err",
    "{}_uncertainty",
    "std",
    "sd",
    "error",
    "err",
    "obs_error",
    "analysis_error",
)


def ioda_variables(everything: dict[str, netCDF4.Variable]) -> dict[str, str]:
    """An IODA file's variables by "group/name", in its current layout or its old one of name@group."""
    paths = {"/".join(reversed(key.split("@"))): key for key in everything}
    return paths if any(path.startswith("ObsValue/") for path in paths) else {}


def candidates(everything: dict[str, netCDF4.Variable]) -> list[str]:
    """The variables that could hold observed values."""
    if paths := ioda_variables(everything):
        return [path.partition("/")[2] for path in paths if path.startswith("ObsValue/")]
    keys = ("coordinates", "bounds", "ancillary_variables", "grid_mapping")
    helpers = {
        word for variable in everything.values() for key in keys for word in str(getattr(variable, key, "")).split()
    }
    return [
        key
        for key, variable in everything.items()
        if variable.ndim
        and np.dtype(variable.dtype).kind in "fiu"
        and variable.name not in (*helpers, *variable.dimensions)
        and coordinates.role(variable.name, xr.Variable((), 0, variable.__dict__)) is None
        and not {"sample_dimension", "instance_dimension", "flag_values", "flag_masks", "cf_role"}
        & set(variable.ncattrs())
        and variable.name not in _ERRORS
        and not re.search(r"(?i)_(qc|flag|std|sd|error|err|uncertainty)$", key)
    ]


def _choose(
    path: PathLike, everything: dict[str, netCDF4.Variable], name: str, standard: str | None, alone: bool
) -> str:
    """The file's variable for one of the background's: the same name, the same standard name, or the only one."""
    names = candidates(everything)
    same = [key for key in names if key.rpartition("/")[2].casefold() == name.casefold() or key == name]
    alike = [key for key in names if standard and getattr(everything.get(key), "standard_name", None) == standard]
    found = same or alike or (names if alone else [])
    if len(found) != 1:
        raise InputError(
            f"Say which variable of {path} observes {name!r}, with {Option.OBS_VARIABLE}. "
            f"It has {', '.join(names[:20]) or 'none'}."
        )
    return found[0]


def read_point_file(path: PathLike, wanted: Wanted, reading: Reading) -> Records:
    """A row for each value of the wanted variables."""
    variables = wanted.variables
    for role in reading.columns:
        check_choice("role for a netCDF variable", role, ("value", "std", "flag", "lat", "lon", "depth", "time"))
    with opened(path) as file:
        everything = variables_of(file)
        ioda = ioda_variables(everything)
        if "value" in reading.columns:
            chosen = dict.fromkeys(variables, resolve_name(path, everything, reading.columns["value"]))
        else:
            chosen = {
                name: _choose(path, everything, name, standard, wanted.guess and len(variables) == 1)
                for name, standard in variables.items()
            }
        if ioda:
            require_memory(
                10 * sum(everything[ioda[f"ObsValue/{name}"]].size for name in chosen.values()),
                f"Reading {path}",
                "Thin it.",
            )
        fields = {
            name: _ioda(path, everything, ioda, key, reading) if ioda else _cf(path, everything, key, reading)
            for name, key in chosen.items()
        }
    frames, stamps, units, stated, vertical = [], [], {}, {}, ""
    for name, (values, std, good) in fields.items():
        roles = {coordinates.find(values, role): role for role in ("lat", "lon", "depth", "time")}
        roles |= {key: role for role, key in reading.columns.items() if key in values.coords}
        frame = pd.DataFrame(
            {"value": values.values.ravel().astype(float), "std": std.ravel(), "flagged": ~good.ravel()}
        )
        for key, coordinate in values.coords.items():
            column = (
                coordinate.variable.to_base_variable()
                .set_dims(dict(values.sizes))
                .transpose(*values.dims)
                .values.ravel()
            )
            role = roles.get(key, str(key))
            if role == "time":
                stamps.append(column)
            elif coordinate.ndim or key in roles:
                frame[role if role not in Records.RESERVED else f"{role} (coordinate)"] = column
                if key in roles or key in wanted.coordinates:
                    units[role] = coordinate.attrs.get("units", "")
            if role == "depth":
                vertical = {"down": "depth", "up": "height"}.get(
                    coordinate.attrs.get("positive", ""), coordinates.plain(key)
                )
        stated["std"] = values.encoding.get("error units", "") if len(fields) == 1 else ""
        if len(fields) > 1 and (error_units := values.encoding.get("error units")):
            convert = converter(
                error_units, str(values.attrs.get("units", "")), f"The errors of {path}", "Convert them."
            )
            frame["std"] *= np.diff(convert(np.array([0.0, 1.0])))[0]
        frames.append(frame.assign(variable=name, units=str(values.attrs.get("units", ""))))
    notes = {f"{name} from": key for name, key in chosen.items() if name != key}
    times = (lambda: np.concatenate(stamps)) if len(stamps) == len(frames) else None
    return Records(path, pd.concat(frames, ignore_index=True), list(units), times, units | stated, notes, vertical)


def _ioda(
    path: PathLike, everything: dict[str, netCDF4.Variable], paths: dict[str, str], name: str, reading: Reading
) -> tuple[xr.DataArray, Array, Array]:
    def load(key: str) -> xr.Variable | None:
        return decode(everything[paths[key]]) if key in paths else None

    values, std = decode(everything[paths[f"ObsValue/{name}"]]), load(f"ObsError/{name}")
    coords = {}
    for key in (
        "latitude",
        "longitude",
        "dateTime",
        "datetime",
        "stationIdentification",
        "depth",
        "depthBelowWaterSurface",
        "pressure",
        "air_pressure",
    ):
        if (variable := load(f"MetaData/{key}")) is not None and set(variable.dims) <= set(values.dims):
            if key.lower() == "datetime" and variable.dtype.kind == "U":
                variable = variable.copy(data=np.char.rstrip(variable.values, "Z").astype("datetime64[s]"))
            coords["depth" if key.startswith("depth") else "plev" if "pressure" in key else key] = variable
    if "depth" in coords:
        coords.pop("plev", None)
    # JEDI's own verdict is 0 for a pass. The marks that come before it are NCEP's, where 4 and above are rejected.
    flags, known = load(f"EffectiveQC/{name}"), [0]
    if flags is None:
        flags, known = load(f"PreQC/{name}"), [0, 1, 2, 3]
    good = (
        np.ones(values.shape, bool)
        if flags is None
        else judge_flags(flags.values, reading.good_flags, str(path), known)
    )
    return (
        xr.DataArray(values, coords),
        np.full(values.shape, np.nan) if std is None else std.values.astype(float),
        good,
    )


def _cf(
    path: PathLike, everything: dict[str, netCDF4.Variable], key: str, reading: Reading
) -> tuple[xr.DataArray, Array, Array]:
    variable = everything[key]
    name, beside = variable.name, variable.group().variables
    linked = [word for word in str(getattr(variable, "ancillary_variables", "")).split() if word in beside]

    def standard(word: str) -> str:
        return str(getattr(beside[word], "standard_name", ""))

    usual = [pattern.format(name) for pattern in _ERRORS if pattern.format(name) in beside]
    errors = (
        [reading.columns["std"]]
        if "std" in reading.columns
        else [w for w in linked if standard(w).endswith("standard_error")] + usual
    )
    flags = [w for w in linked if hasattr(beside[w], "flag_meanings") or re.search("(?i)flag|qc", standard(w) + w)]
    flags += [
        w
        for w in beside
        if w.lower() in (f"{name}_qc".lower(), f"{name}_flag".lower(), "qc", "quality_flag", "quality_level")
    ]
    flags = [reading.columns["flag"]] if "flag" in reading.columns else list(dict.fromkeys(flags))
    extra = [word for role, word in reading.columns.items() if role not in ("value", "std", "flag")]
    prefix = key.removesuffix(name)
    dataset = open_netcdf(path, [key, *(prefix + word for word in (*errors[:1], *extra))]).set_coords(extra)
    require_memory(12 * dataset[name].size, f"The observations in {path}", "Cut out a region or fewer times first.")
    values = _with_instances(dataset[name], beside)

    def spread_out(other: xr.Variable) -> Array:
        return other.set_dims(dict(values.sizes)).transpose(*values.dims).values

    if "flag" not in reading.columns:  # a value is no better than its position and time
        flags += [w for w in beside if w.lower() in ("position_qc", *(f"{c}_qc".lower() for c in values.coords))]
    if errors:
        values.encoding["error units"] = str(dataset[errors[0]].attrs.get("units", ""))
    good = np.ones(values.shape, bool)
    for word in flags:
        flag = beside[resolve_name(path, beside, word)]
        marks = decode(flag)
        if flag.dtype == "S1" and flag.dimensions[-1] in values.dims:  # a character for each value, not a string
            marks = xr.Variable(flag.dimensions, np.char.strip(flag[...].astype("U1")))
        if set(marks.dims) <= set(values.dims):
            good &= spread_out(
                marks.copy(data=_passes(marks, reading.good_flags, f"{path}: {word}", flag.dtype == "S1"))
            )
    std = spread_out(dataset[errors[0]].variable).astype(float) if errors else np.full(values.shape, np.nan)
    return values, std, good


def _passes(marks: xr.Variable, good: Sequence[Flag] | None, what: str, characters: bool) -> Array:
    meanings, known = str(marks.attrs.get("flag_meanings", "")).split(), None
    if "flag_masks" in marks.attrs and good is None:
        bad = [
            int(mask)
            for mask, meaning in zip(np.ravel(marks.attrs["flag_masks"]), meanings)
            if not re.fullmatch(GOOD, meaning)
        ]
        return np.nan_to_num(marks.values).astype(np.int64) & np.bitwise_or.reduce([0, *bad]) == 0
    if meanings and "flag_values" in marks.attrs:
        listed = marks.attrs["flag_values"]
        listed = re.findall(r"-?\d+", listed) if isinstance(listed, str) else np.ravel(listed).tolist()
        known = [value for value, meaning in zip(listed, meanings) if re.fullmatch(GOOD, meaning)] or None
    elif characters or re.search("(?i)argo|oceansites", str(marks.attrs.get("conventions", ""))):
        known = [0, 1, 2]  # Argo's scale: unchecked, good, probably good
    return judge_flags(marks.values, good, what, known)


def _with_instances(values: xr.DataArray, beside: dict[str, netCDF4.Variable]) -> xr.DataArray:
    """In CF's ragged layouts, give each sample the coordinates of its profile, station or trajectory."""
    if values.ndim != 1:
        return values
    sample = dim = values.dims[0]
    owner = np.arange(values.size)
    for _ in range(2):  # samples belong to profiles, and profiles to stations
        counts = next((v for v in beside.values() if getattr(v, "sample_dimension", None) == dim), None)
        index = next((v for v in beside.values() if hasattr(v, "instance_dimension") and v.dimensions == (dim,)), None)
        if counts is not None:
            ends = np.cumsum(np.nan_to_num(decode(counts).values))
            dim, size, owner = counts.dimensions[0], counts.size, np.searchsorted(ends, owner, "right")
        elif index is not None:
            dim, owner = index.instance_dimension, np.nan_to_num(decode(index).values, nan=-1).astype(int)[owner]
            size = next(v.shape[0] for v in beside.values() if v.dimensions[:1] == (dim,))
        else:
            break
        orphans = (owner < 0) | (owner >= size)
        values, owner = values.where(~orphans), np.where(orphans, 0, owner)
        for name, variable in beside.items():
            placed = coordinates.role(name, xr.Variable((), 0, variable.__dict__)) or hasattr(variable, "cf_role")
            if variable.dimensions[:1] == (dim,) and placed and (decoded := decode(variable)).ndim == 1:
                values = values.assign_coords({name: (sample, decoded.values[owner], decoded.attrs)})
    return values
