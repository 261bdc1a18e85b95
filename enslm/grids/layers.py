"""The layers of a state: each level of each variable."""

import itertools
from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core.runs import Array
from . import coordinates
from .geometry import Geometry
from .interpolation import resolve
from .layout import Field


class Sensed(NamedTuple):
    """The layer of each observation. One between two levels has a fraction."""

    layers: Array
    tells_level: bool = True
    tells_variable: bool = True
    copies: int = 0
    """The fields of observations that do not tell both. Each has a copy of all layers, numbered after the state's,
    and in it the first level or variable for want of its own."""


class _Stack(NamedTuple):
    """The layers of one field, numbered from `first` with the level varying fastest."""

    field: Field
    first: int
    slices: list[Hashable]
    """The dimensions, such as species, along which the field holds several variables."""
    vertical: Hashable | None
    levels: Array
    """The vertical coordinate, or else the levels' numbers. One NaN for a field without levels."""


class Layers:
    """Numbers the layers of a geometry's fields.

    A field's vertical dimension is the one with a vertical coordinate, or else its last that is neither
    horizontal nor time. Any further such dimension lists variables.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self._stacks: list[_Stack] = []
        self.names: list[str] = []
        """Of the variables."""
        variables: list[int] = []
        levels: list[float] = []
        for field in geometry.fields:
            slices, vertical = _stacked_dims(field.labels, geometry)
            stack = _Stack(field, len(levels), slices, vertical, _levels(field.labels, vertical))
            self._stacks.append(stack)
            for labels in itertools.product(*(field.labels[dim].values for dim in slices)):
                variables += [len(self.names)] * stack.levels.size
                levels += stack.levels.tolist()
                self.names.append(" ".join(str(part) for part in (field.name, *labels) if part is not None))
        self.variables, self.levels = np.array(variables), np.array(levels)
        """For each layer: the number of its variable, and its level or NaN."""
        self.verticals = list(dict.fromkeys(s.vertical for s in self._stacks if s.vertical is not None))
        """The vertical dimensions."""

    def __len__(self) -> int:
        return self.levels.size

    @cached_property
    def of_cells(self) -> Array:
        """The layer of each cell."""
        parts = []
        for field, first, slices, vertical, _ in self._stacks:
            index = dict(zip(field.labels.dims, np.indices(field.shape, sparse=True)))
            number = np.zeros((), int)
            for dim in slices if vertical is None else [*slices, vertical]:
                number = number * field.labels.sizes[dim] + index[dim]
            parts.append(first + field.compress(np.broadcast_to(number, field.shape)))
        return np.concatenate(parts)

    def of_fields(self, observed: list[Field]) -> Sensed:
        """The layers of labelled observations, from their names and coordinates."""
        layers, tells_level, tells_variable, untold = zip(*map(self._of_field, observed))
        copies = np.cumsum(untold) * untold
        numbers = np.concatenate([part + copy * len(self) for part, copy in zip(layers, copies)])
        return Sensed(numbers, all(tells_level), all(tells_variable), sum(untold))

    def _of_field(self, observed: Field) -> Sensed:
        named = [stack for stack in self._stacks if stack.field.name == observed.name]
        stack = named[0] if named else max(self._stacks, key=lambda stack: stack.levels.size)
        template = stack.field.labels
        given = resolve(template, {name: observed.coordinate(name) for name in observed.labels.coords})
        variable, tells_variable = np.zeros(observed.size), bool(named) or len(self._stacks) == 1
        for dim in stack.slices:
            labels = pd.Index(template[dim].values)
            found = labels.get_indexer(given[dim]) if dim in given and labels.is_unique else np.array(-1)
            tells_variable &= bool((found >= 0).all())
            variable = variable * labels.size + np.maximum(found, 0)
        level = np.zeros(observed.size) if stack.vertical is None else _level_numbers(stack, given)
        layers = stack.first + variable * stack.levels.size + np.nan_to_num(level)
        tells_level = bool(np.isfinite(level).all())
        return Sensed(layers, tells_level, tells_variable, int(not (tells_level and tells_variable)))


def _stacked_dims(template: xr.DataArray, geometry: Geometry) -> tuple[list[Hashable], Hashable | None]:
    """The dimensions that list a field's variables, and its vertical one."""
    names = [name for name in geometry.names if name in template.coords or name in template.dims]
    spatial = {dim for name in names for dim in template[name].dims}
    if not spatial:  # a parameter
        return [], None
    roles = {dim: coordinates.role(dim, template[dim].variable) for dim in template.dims if template.sizes[dim] > 1}
    others = [dim for dim, role in roles.items() if dim not in spatial and role != "time"]
    upright = [dim for dim, role in roles.items() if role == "depth" and spatial != {dim}]
    numbered = [dim for dim in others if template[dim].dtype.kind in "fiu"]
    vertical = (upright or numbered[::-1] or [None])[0]
    return [dim for dim in others if dim != vertical], vertical


def _level_coordinate(template: xr.DataArray, vertical: Hashable) -> Hashable:
    """The name of what measures the levels: a vertical coordinate along that dimension, or the dimension itself."""
    name = coordinates.find(template, "depth")
    along = name is not None and template[name].dims == (vertical,)
    return name if along and vertical not in template.coords else vertical


def _levels(template: xr.DataArray, vertical: Hashable | None) -> Array:
    if vertical is None:
        return np.full(1, np.nan)
    values = template[_level_coordinate(template, vertical)].values
    numeric = values.dtype.kind in "fiu" and np.isfinite(values).all()
    return (values if numeric else np.arange(values.size)).astype(float)


def _level_numbers(stack: _Stack, given: dict[Hashable, Array]) -> Array:
    """Where observations with these coordinates lie among a field's levels. NaN if they do not say."""
    name = _level_coordinate(stack.field.labels, stack.vertical)
    if name not in given or given[name].dtype.kind not in "fiu":
        return np.array(np.nan)
    order = np.argsort(stack.levels)
    return np.interp(given[name], stack.levels[order], order)
