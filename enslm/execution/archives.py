"""A run's whole output as bytes: a NumPy archive without pickles, whose entry `header` is JSON that names the others.

Every whole output takes this way, stored or not. So it is the same from this process, a worker, `tell` or a
checkpoint, and it is a copy, which a model that reuses its buffers cannot change.
"""

import io
import json
from collections.abc import Hashable, Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from ..core.runs import Array, Record
from ..grids.layout import State
from ..grids.outputs import Whole, as_whole

_DATE = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_ENCODING = ("bounds", "climatology", "grid_mapping", "units", "calendar")
"""The part of a variable's encoding that is kept: which other variables describe it, and how its dates are written."""


def to_archive(output: State) -> bytes:
    """The bytes of a model's output."""
    arrays: list[Array] = []
    header = json.dumps(_describe(as_whole(output), arrays), default=_plain, skipkeys=True)
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, header=np.frombuffer(header.encode(), np.uint8))
    return buffer.getvalue()


def from_archive(archive: bytes) -> Whole:
    """The inverse of `to_archive`."""
    with np.load(io.BytesIO(archive), allow_pickle=False) as arrays:
        return _restore(json.loads(arrays["header"].tobytes()), arrays)


def _plain(item: object) -> object:
    return item.tolist() if isinstance(item, np.ndarray | np.generic) else str(item)


def _name(name: Hashable) -> Hashable:
    return name if name is None or isinstance(name, str | int) else str(name)


def _describe(whole: Whole, arrays: list[Array]) -> Record:
    """The header of an output, whose values are appended to `arrays`."""
    if isinstance(whole, np.ndarray):
        return {"type": "array", **_keep(whole, arrays)}
    if isinstance(whole, dict):
        return {"type": "dict", "parts": [[_name(name), _describe(part, arrays)] for name, part in whole.items()]}
    levels = {dim: whole.indexes[dim].names for dim in whole.dims if isinstance(whole.indexes.get(dim), pd.MultiIndex)}
    whole = whole.reset_index(list(levels)) if levels else whole
    header = {
        "levels": {str(dim): list(names) for dim, names in levels.items()},
        "coords": [_variable(name, variable, arrays) for name, variable in whole.coords.variables.items()],
    }
    if isinstance(whole, xr.DataArray):
        return header | {"type": "DataArray", "variables": [_variable(whole.name, whole.variable, arrays)]}
    variables = [_variable(name, part.variable, arrays) for name, part in whole.items()]
    return header | {"type": "Dataset", "variables": variables, "attrs": whole.attrs}


def _variable(name: Hashable, variable: xr.Variable, arrays: list[Array]) -> Record:
    encoding = {key: variable.encoding[key] for key in _ENCODING if key in variable.encoding}
    labels = {"name": _name(name), "dims": [_name(dim) for dim in variable.dims], "attrs": variable.attrs}
    return {**labels, "encoding": encoding, **_keep(np.asarray(variable.values), arrays)}


def _keep(values: Array, arrays: list[Array]) -> Record:
    """Objects would need pickles. So dates of other calendars become numbers, and what is no number becomes text."""
    entry: Record = {"entry": f"arr_{len(arrays)}"}
    if values.dtype.kind in "OT":
        items = values.ravel().tolist()
        if items and all(isinstance(item, cftime.datetime) for item in items):
            entry["calendar"] = items[0].calendar
            values = np.reshape([[getattr(item, part) for part in _DATE] for item in items], (*values.shape, -1))
        else:
            inferred = pd.Series(items, dtype=object).infer_objects().to_numpy()
            values = (np.array([str(item) for item in items]) if inferred.dtype == object else inferred).reshape(
                values.shape
            )
    arrays.append(values)
    return entry


def _values(header: Record, arrays: Mapping[str, Array]) -> Array:
    values = arrays[header["entry"]]
    if "calendar" not in header:
        return values
    date = type(cftime.num2date(0, "days since 2000-01-01", header["calendar"]))
    return np.array([date(*parts) for parts in values.reshape(-1, len(_DATE)).tolist()]).reshape(values.shape[:-1])


def _restore(header: Record, arrays: Mapping[str, Array]) -> Whole:
    if header["type"] == "array":
        return _values(header, arrays)
    if header["type"] == "dict":
        return {name: _restore(part, arrays) for name, part in header["parts"]}
    coords, variables = (
        {v["name"]: xr.Variable(v["dims"], _values(v, arrays), v["attrs"], v["encoding"]) for v in header[group]}
        for group in ("coords", "variables")
    )
    whole: Any
    if header["type"] == "Dataset":
        whole = xr.Dataset(variables, coords, header["attrs"])
    else:
        ((name, variable),) = variables.items()
        whole = xr.DataArray(variable, coords, name=name)
    return whole.set_index(header["levels"]) if header["levels"] else whole
