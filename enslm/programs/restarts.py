"""States into and out of a model's restart files."""

from collections.abc import Hashable
from pathlib import Path

import numpy as np
import xarray as xr

from ..core.errors import InputError, warn
from ..core.runs import Array
from ..forward.clock import Moment
from ..grids import coordinates
from ..grids.interpolation import seconds
from ..grids.labels import LABEL
from ..grids.layout import Field, Layout, field_names
from ..io.formats import format_of, read_fields
from ..io.netcdf.opening import opened, resolve_name, variables_of
from ..io.netcdf.restarts import write_part
from .outputs import read_predictions


class Restart:
    """A netCDF file of the user's, whose copies carry states to a program.

    A copy has all of the file's variables, attributes and types. Of several members or times it keeps one, so that
    it holds a single state. Only the state's cells and the date are changed.
    """

    def __init__(self, source: Path, states: Layout, variable: str | None, date: Moment | None) -> None:
        self.source, self.states = source, states
        dataset = read_fields(source, _names_in(source, states, variable))
        self.names: list[str] = dataset.encoding["fields"]
        self.part = _one_state(dataset, self.names, states, date)
        """The index or the slice that is kept of some dimensions."""
        dataset = dataset.isel(self.part)
        self.clocks = [
            str(name)
            for name in _time_coordinates(dataset)
            if dataset[name].size == 1 and coordinates.is_date(dataset[name].values)
        ]
        self.cells: dict[str, Array] = {}
        """For each field, where its unmasked cells lie in the flattened variable."""
        for name, field in zip(self.names, states.fields):
            numbered = dataset[name].copy(data=np.arange(dataset[name].size).reshape(dataset[name].shape))
            self.cells[name] = _flat(numbered, states, field, f"{name} in {source}").astype(int)
        self._warn_of_members()

    def _warn_of_members(self) -> None:
        members = {dim for dim, kept in self.part.items() if isinstance(kept, int)}
        with opened(self.source) as file:
            others = [
                name
                for name, variable in file.variables.items()
                if members & set(variable.dimensions) and name not in (*members, *self.names, *self.clocks)
            ]
        if others:
            warn(
                f"{self.source} has {', '.join(others)} for each member, but every run is given the first member's. "
                "To keep each member's own, read that as a variable of the background too."
            )

    def write(self, target: Path, flat: Array, date: Moment | None) -> None:
        """A restart file that holds this state, at this date."""
        values = {name: (self.cells[name], flat[field.span]) for name, field in zip(self.names, self.states.fields)}
        write_part(self.source, target, self.part, values, {} if date is None else dict.fromkeys(self.clocks, date))

    def warn_of_lost_changes(self, output: Path) -> None:
        """Say so if the program advances a field that is not part of the state, since every step would reset it."""
        if format_of(output).read_fields is None:
            return
        with opened(self.source) as given, opened(output) as written:
            shared = [name for name in written.variables if name in given.variables and name not in self.names]
        if not shared:
            return
        before, after = read_fields(self.source, shared), read_fields(output, shared)
        before = before.isel(self.part, missing_dims="ignore")
        changed = [
            str(name)
            for name in field_names(after)
            if name in before and before[name].size == after[name].size > 1
            if not np.allclose(before[name].values.ravel(), after[name].values.ravel(), atol=0, equal_nan=True)
        ]
        if changed:
            warn(
                f"The program changes {', '.join(changed)}, but that is not part of the state, so every step starts "
                f"from the values in {self.source}. If the model restarts from it, read it as a variable of the "
                "background too."
            )


def read_state(path: Path, states: Layout, variable: str | None) -> Array:
    """The flat state in a program's output. Of several times, the last is read."""
    if format_of(path).read_fields is None:
        return _from_table(path, states, variable)
    dataset = read_fields(path, _names_in(path, states, variable))
    parts = []
    for name, field in zip(dataset.encoding["fields"], states.fields):
        latest = dict.fromkeys(_time_dimensions(dataset[name]), slice(-1, None))
        parts.append(_flat(dataset[name].isel(latest), states, field, f"{name} in {path.name}"))
    return np.concatenate(parts)


def _from_table(path: Path, states: Layout, variable: str | None) -> Array:
    """A number for every cell, field after field, or a labelled number for each field."""
    table = read_predictions(path, variable)
    if isinstance(table, xr.DataArray) and table.dims == (LABEL,) and states.shell is not None:
        return states.pack(dict(zip(table[LABEL].values.tolist(), table.values)), path.name)
    if isinstance(table, np.ndarray) and table.size == states.cells:
        return table.ravel()[states.valid]
    return states.pack(table, path.name)


def _names_in(path: Path, states: Layout, variable: str | None) -> list[str]:
    """What a file calls the state's fields. A lone field may be the file's only one, under any name."""
    if len(states.fields) > 1:
        return [str(field.name) for field in states.fields]
    if variable is not None:
        return [variable]
    name = str(states.fields[0].name or "state")
    with opened(path) as file:
        everything = variables_of(file)
        try:
            return [resolve_name(path, everything, name)]
        except InputError:
            if len(names := field_names(read_fields(path, None))) != 1:
                raise
    return [str(names[0])]


def _time_coordinates(array: xr.DataArray | xr.Dataset) -> list[Hashable]:
    return [name for name, label in array.coords.variables.items() if coordinates.role(name, label) == "time"]


def _time_dimensions(array: xr.DataArray) -> list[Hashable]:
    marked = {array[name].dims[0] for name in _time_coordinates(array) if name in array.dims}
    return [dim for dim in array.dims if dim in marked or coordinates.role_of_name(dim) == "time"]


def _one_state(dataset: xr.Dataset, names: list[str], states: Layout, date: Moment | None) -> dict[str, int | slice]:
    """How to cut a file down to one state: its record at `date` or else its last, and its first member."""
    part: dict[str, int | slice] = {}
    for name, field in zip(names, states.fields):
        array, own = dataset[name], field.labels
        for dim in _time_dimensions(array):
            record = array.sizes[dim] - 1
            if date is not None and coordinates.is_date(array[dim].values):
                record = int(np.abs(seconds(array[dim].values.astype(object), date)).argmin()) if record else 0
            if array.sizes[dim] > 1:
                part[str(dim)] = slice(record, record + 1)
        spare = [dim for dim in array.dims if array.sizes[dim] > 1 and dim not in (*own.dims, *own.coords, *part)]
        members = spare[:1] if field.template is not None or array.size > field.cells else []
        part |= dict.fromkeys(map(str, members), 0)
    return part


def _flat(array: xr.DataArray, states: Layout, field: Field, what: str) -> Array:
    """A field's unmasked cells from a variable of one time, matched by every label but that time."""
    own = field.labels
    array = array.isel(dict.fromkeys(_time_dimensions(array), 0))
    array = array.drop_vars(_time_coordinates(array)).expand_dims(_time_dimensions(own))
    levels = {dim: own[dim].item() for dim in array.indexes if dim in own.coords and dim not in own.dims}
    try:
        array = array.sel(levels)
    except KeyError:
        raise InputError(f"{what} lacks the state's {levels}.") from None
    return states.only(field).pack(array, what)
