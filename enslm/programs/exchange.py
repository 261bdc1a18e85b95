"""The files through which a program receives a state and returns its predictions."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, nearest
from ..execution.files import NETCDF_LOCK
from ..grids.labels import LABEL
from ..grids.layout import State, field_names
from ..io.netcdf.opening import is_netcdf, open_netcdf
from ..io.records import Reading
from ..io.tables.reader import read_table
from ..io.text import read_text
from ..observations.values import Observations
from ..results import netcdf

PLACEHOLDER = re.compile(r"\{\{\s*([^{}\[\]:]+?)\s*(?:\[([^\]]*)\])?\s*(?::([^{}]*?))?\s*\}\}")
NAMES = ("name", "label", "id", "station", "site", "well")
"""Headers of a column that labels the rows of a table, where its entries all differ."""
NETCDF = (".nc", ".nc4", ".cdf")


def fill(text: str, values: Mapping[str, Any]) -> str:
    """Replace `{{name}}`, `{{name[3]}}` and `{{name:12.5e}}`. A whole array is written a row to a line."""

    def replace(match: re.Match[str]) -> str:
        name, index, style = match.groups()
        if name not in values:
            raise InputError(f"The placeholder {match[0]} names nothing. {nearest(name, values)}")
        try:
            array = np.asarray(values[name])
            array = array[tuple(map(int, index.split(",")))] if index else array
            rows = np.reshape(array, (-1, array.shape[-1] if array.ndim else 1)).tolist()
            return "\n".join(" ".join(format(value, style or "") for value in row) for row in rows)
        except (IndexError, ValueError) as error:
            raise InputError(f"The placeholder {match[0]} cannot be filled: {error}.") from None

    return PLACEHOLDER.sub(replace, text)


def named_values(state: State) -> dict[str, Any]:
    """A state's fields by name. A single field is also `state`, and entries with text labels go by those."""
    dataset = netcdf.to_dataset(state)
    values = {str(name): dataset[name].values for name in field_names(dataset)}
    if not isinstance(state, xr.Dataset):
        values["state"] = next(iter(values.values()))
        if isinstance(state, xr.DataArray) and state.ndim == 1 and state[state.dims[0]].dtype.kind in "OU":
            values |= dict(zip(map(str, state[state.dims[0]].values), state.values))
    return values


def write_state(state: State, path: Path) -> None:
    """A state as netCDF."""
    with NETCDF_LOCK:
        netcdf.prepare(netcdf.to_dataset(state)).to_netcdf(path, engine="netcdf4")


def read_predictions(path: Path, variable: str | None) -> Any:
    """A netCDF file's variable, or a table's numbers: all of them, or one column."""
    if is_netcdf(path):
        dataset = open_netcdf(path, None if variable is None else [variable])
        names = dataset.encoding["fields"] if variable else field_names(dataset)
        return dataset[names[0]] if len(names) == 1 else dataset
    lines = [line.strip() for line in read_text(path).splitlines()]
    lines = [line for line in lines if line and line[0] not in "#!"]
    separator = next((mark for mark in ";," if lines and mark in lines[0]), None)
    rows = [[cell.strip().strip('"') for cell in line.removesuffix(separator or "").split(separator)] for line in lines]
    header = rows.pop(0) if rows and all(_number(cell) is None for cell in rows[0]) else None
    if not rows:
        raise InputError(f"{path.name} holds no numbers.")
    if header is None and variable is None:
        return np.array([_require(cell, path) for row in rows for cell in row])
    if header is None or any(len(row) != len(header) for row in rows):
        raise InputError(f"{path.name} needs a header and rows of the same length, to pick a column from.")
    columns = dict(zip(header, zip(*rows)))
    texts = [name for name, cells in columns.items() if all(_number(cell) is None for cell in cells)]
    labels = [name for name in header if name.lower() in NAMES and name != variable] + texts
    numeric = [name for name in header if name not in labels]
    labels = [name for name in labels if len(set(columns[name])) == len(rows)]
    variable = variable or ("value" if "value" in numeric else numeric[0] if len(numeric) == 1 else None)
    if variable not in numeric:
        raise InputError(
            f"Say which column of {path.name} holds the predictions, with variable=. {nearest(variable, numeric)}"
        )
    values = np.array([_require(cell, path) for cell in columns[variable]])
    return xr.DataArray(values, {LABEL: list(columns[labels[0]])}) if labels else values


def read_outputs(path: Path, variable: Any, std: Any, reading: Reading) -> Observations:
    """Observations of a model's outputs: a netCDF variable, or a table in their order or with labels."""
    if is_netcdf(path):
        if std is None:
            raise InputError(f"The observations in {path} need a `std`.")
        values = read_predictions(path, variable) if not isinstance(variable, list) else open_netcdf(path, variable)
        return Observations(values, std=std)
    rows = read_table(path, [], dict.fromkeys(NAMES, False), reading).rows
    values = rows["value"].mask(rows["flagged"]).to_numpy()
    if std is None and rows["std"].isna().all():
        raise InputError(f"{path} has no column `std`. Add one, or give [observations] a `std`.")
    name = next((name for name in NAMES if name in rows and rows[name].is_unique), None)
    labelled = values if name is None else xr.DataArray(values, {LABEL: rows[name].to_numpy(str)})
    return Observations(labelled, std=rows["std"].to_numpy() if std is None else std)


def _number(cell: str) -> float | None:
    """Fortran writes exponents with a D, and drops the letter from one of three digits."""
    try:
        return float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))", "e", cell))
    except ValueError:
        return None


def _require(cell: str, path: Path) -> float:
    number = _number(cell)
    if number is None:
        raise InputError(f"{path.name} holds {cell!r} where a number should be.")
    return number
