"""How a program receives a state: as netCDF, or in the placeholders of a text."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from ..core.errors import InputError, nearest
from ..core.runs import Array
from ..execution.files import NETCDF_LOCK
from ..grids.layout import State, field_names
from ..results import netcdf

PLACEHOLDER = re.compile(r"\{\{\s*([^{}\[\]:]+?)\s*(?:\[([^\]]*)\])?\s*(?::([^{}]*?))?\s*\}\}")
NETCDF = (".nc", ".nc4", ".cdf")


def fill(text: str, values: Mapping[str, object]) -> str:
    """Replace `{{name}}`, `{{name[3]}}` and `{{name:12.5e}}`. A whole array is written a row to a line."""

    def replace(match: re.Match[str]) -> str:
        name, index, style = match.groups()
        if name not in values:
            raise InputError(f"The placeholder {match[0]} names nothing. {nearest(name, values)}")
        try:
            array = np.asarray(values[name])
            array = array[tuple(map(int, index.split(",")))] if index else array
            rows = np.reshape(array, (-1, array.shape[-1] if array.ndim else 1)).tolist()
            return "\n".join(" ".join(_written(value, style or "") for value in row) for row in rows)
        except (IndexError, ValueError) as error:
            raise InputError(f"The placeholder {match[0]} cannot be filled: {error}.") from None

    return PLACEHOLDER.sub(replace, text)


def _written(value: object, style: str) -> str:
    """The format `d` takes any whole number, and refuses to round another."""
    if isinstance(value, float) and style.endswith("d"):
        if not value.is_integer():
            raise ValueError(f"{value} is not a whole number")
        value = int(value)
    return format(value, style)


def seed_from(rng: np.random.Generator) -> dict[str, object]:
    """The placeholder `seed`, which fits a Fortran integer."""
    return {"seed": int(rng.integers(1, 2**31 - 1))}


def named_values(state: State) -> dict[str, Array]:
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
