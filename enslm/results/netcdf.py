"""What the result formats share: states and their statistics as CF variables, in groups of one file."""

import json
import re
import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import NotRequired, TypedDict

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError
from ..core.runs import Record
from ..core.version import __version__
from ..execution.files import NETCDF_LOCK, PathLike, atomic
from ..grids.coordinates import is_date
from ..grids.layout import State, field_names, metadata_names

FORMAT = 1
FILL = 9.969209968386869e36
"""netCDF's default fill value for floating point."""
_KEPT_ENCODING = ("units", "calendar", "bounds", "grid_mapping", "climatology")


class StateKind(TypedDict):
    """What `from_dataset` needs to give a state its type back. It is stored as JSON."""

    type: str
    fields: list[str]
    named: NotRequired[bool]


def describe(state: State, unnamed: str = "state") -> StateKind:
    """The kind of a state."""
    if isinstance(state, xr.Dataset):
        return {"type": "Dataset", "fields": [str(name) for name in field_names(state)]}
    if isinstance(state, xr.DataArray):
        name = unnamed if state.name is None or state.name in state.coords else str(state.name)
        return {"type": "DataArray", "fields": [name], "named": state.name is not None and name == str(state.name)}
    return {"type": "MaskedArray" if np.ma.isMaskedArray(state) else "ndarray", "fields": [unnamed]}


def to_dataset(state: State, lead: tuple[str, ...] = (), unnamed: str = "state") -> xr.Dataset:
    """Any state as a Dataset. `lead` names the leading axes of a plain array."""
    if isinstance(state, xr.Dataset):
        return state.copy()
    if isinstance(state, xr.DataArray):
        return state.to_dataset(name=describe(state, unnamed)["fields"][0])
    values = np.ma.filled(state, np.nan)
    return xr.Dataset({unnamed: (lead + tuple(f"dim_{k}" for k in range(values.ndim - len(lead))), values)})


def from_dataset(dataset: xr.Dataset, kind: StateKind) -> State:
    """The inverse of `to_dataset`."""
    if kind["type"] == "Dataset":
        return dataset
    array = dataset[kind["fields"][0]]
    if kind["type"] == "DataArray":
        return array if kind["named"] else array.rename(None)
    return np.ma.masked_invalid(array.values) if kind["type"] == "MaskedArray" else array.values


def derived(variable: xr.Variable, name: str, quantity: str) -> xr.Variable:
    """A field's spread or increment, with attributes that do not pass it off as the field itself."""
    attrs = {key: variable.attrs[key] for key in ("units", "grid_mapping") if key in variable.attrs}
    attrs["long_name"] = f"{quantity} of {variable.attrs.get('long_name', name)}"
    return xr.Variable(variable.dims, variable.data, attrs)


def to_json(value: object) -> str:
    """JSON that accepts NumPy values."""
    return json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))


def storable(attrs: Mapping[Hashable, object]) -> dict[str, object]:
    """Attributes that netCDF can hold. The others, such as True or None, become JSON text."""

    def convert(value: object) -> object:
        if isinstance(value, str):
            return value
        if isinstance(value, int | float | np.number | np.ndarray | list | tuple):
            try:
                array = np.asarray(value)
            except ValueError:
                return to_json(value)
            if array.ndim <= 1 and array.dtype.kind in "fiuU":
                return value
        return to_json(value)

    dropped = ("_FillValue", "missing_value", "scale_factor", "add_offset", "coordinates", "_Unsigned")
    return {str(key): convert(value) for key, value in attrs.items() if key not in dropped}


def with_plain_labels(table: xr.Dataset) -> xr.Dataset:
    """With coordinates that netCDF can hold, so that a stray label cannot spoil the file at the end of a long run."""
    odd = {
        name: (label.dims, label.values.astype(str), label.attrs)
        for name, label in table.coords.items()
        if label.dtype == object and not is_date(label.values)
    }
    names = {name: re.sub(r"^\W|[/\s]", "_", str(name)) for name in table.coords}
    return table.assign_coords(odd).rename({name: plain for name, plain in names.items() if name != plain})


def with_flags(dataset: xr.Dataset) -> xr.Dataset:
    """With the words of its `status` as CF flags, which take a byte each."""
    if "status" not in dataset.data_vars:
        return dataset
    codes, words = pd.factorize(dataset["status"].values, sort=True)
    meanings = " ".join(word.replace(" ", "-") for word in words)
    attrs = dataset["status"].attrs | {"flag_values": np.arange(len(words), dtype="i1"), "flag_meanings": meanings}
    return dataset.assign(status=(dataset["status"].dims, codes.astype("i1"), attrs))


def with_words(dataset: xr.Dataset) -> xr.Dataset:
    """The inverse of `with_flags`."""
    if "status" not in dataset.data_vars:
        return dataset
    flags = dataset["status"]
    words = np.array([word.replace("-", " ") for word in flags.attrs["flag_meanings"].split()], object)
    attrs = {key: value for key, value in flags.attrs.items() if not key.startswith("flag_")}
    return dataset.assign(status=(flags.dims, words[flags.values], attrs))


def prepare(dataset: xr.Dataset) -> xr.Dataset:
    """A copy that writes cleanly: no inherited packing, no fill on coordinates, no reference to a missing variable."""
    stacked = [dim for dim in dataset.dims if dim in dataset.indexes and dataset.indexes[dim].nlevels > 1]
    dataset = (dataset.reset_index(stacked) if stacked else dataset).copy()
    dataset = dataset.reset_coords(metadata_names(dataset) & (set(dataset.coords) - set(dataset.indexes)))
    dataset.attrs = storable(dataset.attrs)
    fields = field_names(dataset)
    for name, variable in dataset.variables.items():
        encoding = {key: variable.encoding[key] for key in _KEPT_ENCODING if key in variable.encoding}
        variable.attrs, variable.encoding = storable(variable.attrs), encoding
        for source in (variable.attrs, variable.encoding):
            for key in ("bounds", "grid_mapping", "climatology", "ancillary_variables", "cell_measures"):
                words = [word for word in str(source.get(key, "")).split() if not word.endswith(":")]
                if any(word not in dataset.variables for word in words):
                    del source[key]
        if variable.dtype.kind == "f":
            variable.encoding["_FillValue"] = variable.dtype.type(FILL) if name in fields else None
        elif is_date(variable.values):
            variable.encoding |= {"dtype": "float64", "_FillValue": None}
        elif variable.dtype.kind in "UO" and variable.size and isinstance(variable.values.flat[0], str):
            # The netCDF library can crash when a file with variable-length strings is open twice.
            variable.encoding["dtype"] = "S1"
    return dataset


def write(path: PathLike, kind: str, record: Record, groups: Mapping[str, xr.Dataset]) -> None:
    """Write the groups to one file, atomically. The group named "" is the root, and comes first."""
    with atomic(path) as temporary, NETCDF_LOCK:
        for name, dataset in groups.items():
            dataset = prepare(dataset)
            if not name:
                dataset.attrs = header(dataset.attrs, kind, record)
            try:
                dataset.to_netcdf(temporary, "a" if name else "w", group=name or None, engine="netcdf4")
            except ValueError as error:
                raise InputError(f"The result cannot be stored as netCDF: {error}") from error


def header(attrs: Mapping[str, object], kind: str, record: Record) -> dict[str, object]:
    """The file's global attributes: the state's own, then what makes it a result."""
    line = f"enslm {__version__}: {kind}"
    return {
        "Conventions": "CF-1.8",
        "title": "enslm analysis",
        **attrs,
        "history": f"{attrs['history']}\n{line}" if "history" in attrs else line,
        "enslm_format": np.int32(FORMAT),
        "enslm_kind": kind,
        "enslm_version": __version__,
        "enslm_seed": str(record["settings"]["seed"]),
        "enslm_status": record["status"],
        "enslm_record": to_json({**record, "attrs": list(attrs), "history": attrs.get("history")}),
    }


def read(path: PathLike, lazy: bool = False) -> tuple[str, Record, dict[str, xr.Dataset]]:
    """The kind of result in a file, its record, and its groups. With `lazy`, the root group stays on disk."""
    if not Path(path).is_file():
        raise InputError(f"{path} does not exist.")
    with NETCDF_LOCK:
        try:
            with netCDF4.Dataset(path) as file:
                attrs, names = file.__dict__, list(file.groups)
            if "enslm_format" not in attrs:
                raise InputError(f"{path} is not an enslm result. Open it with xarray.")
            if attrs.get("enslm_kind") == "comparison":
                raise InputError(f"{path} holds the scores of a comparison. Open it with xarray, and plot that.")
            if attrs["enslm_format"] > FORMAT:
                raise InputError(f"{path} has format {attrs['enslm_format']}, from a newer enslm. Upgrade enslm.")
            groups = {name: _load(path, name, lazy and not name) for name in (*names, "")}
        except (OSError, RuntimeError) as error:
            raise InputError(f"{path} is not a netCDF file, or is damaged ({error}).") from None
    record = json.loads(attrs["enslm_record"])
    own = {**groups[""].attrs, "history": record["history"]}
    groups[""].attrs = {key: own[key] for key in record["attrs"] if key in own}
    return attrs["enslm_kind"], record, groups


def _load(path: PathLike, group: str, lazy: bool) -> xr.Dataset:
    """A group, with dates in its coordinates. A field stays numbers, even if its units are those of a time."""
    opener = xr.open_dataset if lazy else xr.load_dataset
    raw = opener(path, group=group or None, engine="netcdf4", decode_times=False, decode_timedelta=False)
    fields = [name for name in field_names(raw) if raw[name].dtype.kind == "f"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        warnings.simplefilter("ignore", FutureWarning)
        try:
            frame = xr.decode_cf(raw.drop_vars(fields)).load()
        except ValueError:  # time units that only the user's model understands
            return raw
    return frame.assign({name: raw.variables[name] for name in fields})
