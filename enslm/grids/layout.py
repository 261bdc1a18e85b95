"""Translate between states as users hold them and the flat vectors that the solvers use."""

import copy
import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..core.errors import InputError, nearest
from ..core.runs import Array
from .labels import LABEL, labelled, match

State: TypeAlias = Any
"""A NumPy array, a DataArray or a Dataset."""
PerCell: TypeAlias = ArrayLike | Mapping[Any, Any]
"""A number, anything that broadcasts to a state, or a dict or Dataset with one of those for each field."""

MEMBER = "member"
STALE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max", "actual_range")
"""Attributes about the old values. Readers would use them to mask the new ones."""


def as_floats(values: object, what: str) -> Array:
    """A double-precision array with NaN where `values` is masked. It may share memory with `values`."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind in "cmMSU" or values is None:
            raise TypeError
        return array.astype(float, copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold real numbers, not {_describe(values)}.") from None


def _describe(values: object) -> str:
    dtype = getattr(values, "dtype", None)
    return f"this {type(values).__name__}" if dtype is None else f"values of type {dtype}"


def metadata_names(dataset: xr.Dataset) -> set[Hashable]:
    """The variables that others name as their cell bounds or their grid mapping."""
    return {
        source.get(key)
        for variable in dataset.variables.values()
        for source in (variable.attrs, variable.encoding)
        for key in ("bounds", "climatology", "grid_mapping")
        if isinstance(source.get(key), str)
    }


def field_names(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that hold a state's values."""
    metadata = metadata_names(dataset)
    return [name for name, var in dataset.data_vars.items() if var.dtype.kind in "fiu" and name not in metadata]


@dataclass(frozen=True)
class Field:
    """One variable of a state."""

    name: Hashable
    shape: tuple[int, ...]
    template: xr.DataArray | None
    """Its coordinates and attributes, if it has any."""
    valid: Array | None
    """The flat indices of the cells that are not masked. None if no cell is."""
    span: slice
    """Its place in the flat vector."""

    @property
    def cells(self) -> int:
        """The number of cells, masked ones included."""
        return math.prod(self.shape)

    @property
    def size(self) -> int:
        """The number of cells that are not masked."""
        return self.span.stop - self.span.start

    @property
    def labels(self) -> xr.DataArray:
        """The template, or for a plain array one with default dimension names."""
        return xr.DataArray(np.broadcast_to(np.nan, self.shape)) if self.template is None else self.template

    def coordinate(self, name: Hashable) -> Array:
        """A coordinate's value at each unmasked cell."""
        labels = self.labels
        variable = labels[name].variable.to_base_variable().set_dims(dict(labels.sizes))
        return self.compress(variable.transpose(*labels.dims).values)

    def compress(self, values: Array) -> Array:
        """Flatten the trailing dimensions of `values` and drop the masked cells."""
        flat = values.reshape(*values.shape[: values.ndim - len(self.shape)], self.cells)
        return flat if self.valid is None else flat.take(self.valid, axis=-1)

    def expand(self, flat: Array, fill: float = np.nan) -> Array:
        """The inverse of `compress`."""
        if self.valid is not None:
            full = np.full((*flat.shape[:-1], self.cells), fill)
            full[..., self.valid] = flat
            flat = full
        return flat.reshape(flat.shape[:-1] + self.shape)


class Layout:
    """The type, fields, labels and mask of a state. Cells that are NaN in the example are masked."""

    def __init__(self, example: State, what: str) -> None:
        self.what = what
        self.masked_array = isinstance(example, np.ma.MaskedArray)
        self.shell: xr.Dataset | None = None
        """For a Dataset: its coordinates, attributes and the variables that are not fields."""
        if is_labelled(example) and MEMBER in example.coords and MEMBER not in example.dims:
            example = example.drop_vars(MEMBER)  # left by picking one member, and in the way of the next ensemble
        if isinstance(example, xr.Dataset):
            names = field_names(example)
            self.shell = example.drop_vars(names)
            parts = {name: example[name] for name in names}
        else:
            parts = {example.name if isinstance(example, xr.DataArray) else None: example}

        self.fields: list[Field] = []
        self.size = 0
        for name, part in parts.items():
            values = as_floats(part, what)
            if np.isinf(values).any():
                raise InputError(f"{what} holds infinite values. Use NaN for cells that have no value.")
            missing = np.isnan(values)
            valid = np.flatnonzero(~missing) if missing.any() else None
            span = slice(self.size, self.size + (values.size if valid is None else valid.size))
            template = _template(part) if isinstance(part, xr.DataArray) else None
            self.fields.append(Field(name, values.shape, template, valid, span))
            self.size = span.stop

    @property
    def labelled(self) -> bool:
        """Whether states are xarray objects."""
        return self.fields[0].template is not None

    @property
    def cells(self) -> int:
        """The length of a flattened state with its masked cells."""
        return sum(field.cells for field in self.fields)

    @property
    def valid(self) -> Array:
        """Where the entries of a flat vector stand among all `cells`."""
        starts = np.cumsum([0, *(field.cells for field in self.fields)])
        return np.concatenate(
            [s + f.compress(np.arange(f.cells).reshape(f.shape)) for s, f in zip(starts, self.fields)]
        )

    def only(self, field: Field) -> "Layout":
        """The layout of one field."""
        single = copy.copy(self)
        single.shell, single.size = None, field.size
        single.fields = [dataclasses.replace(field, span=slice(0, single.size))]
        return single

    def pack(self, state: State, what: str, count: int | None = None) -> Array:
        """The flat vector of a state, or with `count` the rows of that many members."""
        parts = [
            field.compress(self._read(part, field, what, count))
            for field, part in zip(self.fields, self._split(state, what, count))
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def unpack(self, flat: Array, fill: float = np.nan, lead: tuple[Hashable, ...] = (MEMBER,)) -> State:
        """The state of a flat vector. The leading axes of a stack of vectors take the names in `lead`."""
        lead = lead[: flat.ndim - 1]
        arrays = [field.expand(flat[..., field.span], fill) for field in self.fields]
        if self.shell is not None:
            variables = {
                field.name: xr.Variable(lead + field.template.dims, values, field.template.attrs)
                for field, values in zip(self.fields, arrays)
                if field.template is not None
            }
            return self.shell.assign(variables)
        template = self.fields[0].template
        if template is None:
            return np.ma.masked_invalid(arrays[0], copy=False) if self.masked_array else arrays[0]
        if not lead:
            return template.copy(deep=False, data=arrays[0])
        return xr.DataArray(arrays[0], template.coords, lead + template.dims, template.name, template.attrs)

    def spread(self, values: PerCell | None, what: str) -> Array:
        """A flat vector from a number, or anything that broadcasts to a state, or one of those a field."""
        parts = self.per_field(values, what)
        return np.concatenate([broadcast(part, field, what) for field, part in zip(self.fields, parts)])

    def per_field(self, values: object, what: str) -> list[Any]:
        """One entry for each field, from a mapping by name or else a single value for all."""
        if not isinstance(values, Mapping):
            return [values] * len(self.fields)
        names = [field.name for field in self.fields]
        for name in names:
            if name not in values:
                raise InputError(f"{what} has nothing for the field {name!r}. It has {list(values)}.")
        if not isinstance(values, xr.Dataset):
            self.check_names(values, what)
        return [values[name] for name in names]

    def check_names(self, values: Iterable[Hashable], what: str) -> None:
        """Refuse a mapping with a key that names no field."""
        names = [field.name for field in self.fields]
        for name in values:
            if name not in names:
                raise InputError(f"{what} names {name!r}, which is not a field. {nearest(name, names)}")

    def _split(self, state: State, what: str, count: int | None) -> list[State]:
        if count and isinstance(state, list | tuple) and state and isinstance(state[0], xr.DataArray | xr.Dataset):
            state = xr.concat(state, MEMBER)
        if isinstance(state, Mapping):
            if self.shell is None and len(state) == 1:
                return list(state.values())
            return self.per_field({f.name: state[f.name] for f in self.fields if f.name in state} or state, what)
        if len(self.fields) > 1:
            names = [field.name for field in self.fields]
            raise InputError(f"{what} must be a Dataset or a dict with the fields {names}.")
        return [state]

    def _read(self, part: State, field: Field, what: str, count: int | None) -> Array:
        part = labelled(part) if field.template is not None else part
        if isinstance(part, xr.DataArray):
            lead = None
            if count is not None and part.dims:
                lead = MEMBER if MEMBER in part.dims else part.dims[0]
            if field.template is not None:
                part = match(part, field.template, what, lead)
            elif lead is not None:
                part = part.transpose(lead, ...)
        values = as_floats(part, what)
        shape = field.shape if count is None else (count, *field.shape)
        if values.shape != shape:
            if values.size != math.prod(shape) or not _reshapes(values.shape, shape, count):
                raise InputError(
                    f"{what} has shape {values.shape}, but {self.what.lower()} calls for {shape}"
                    + (", members first." if count is not None else ".")
                )
            values = values.reshape(shape)
        return values


def _reshapes(have: tuple[int, ...], want: tuple[int, ...], count: int | None) -> bool:
    """Whether only axes of length one differ, or `have` is `want` flattened."""
    flat = have[0] == count and len(have) == 2 if count is not None and have else len(have) == 1
    return flat or [n for n in have if n != 1] == [n for n in want if n != 1]


def _template(array: xr.DataArray) -> xr.DataArray:
    """The labels of `array` without its values, and without the encoding that would repack new ones."""
    template = array.copy(deep=False, data=np.broadcast_to(np.nan, array.shape))
    template.encoding = {}
    template.attrs = {key: value for key, value in array.attrs.items() if key not in STALE_ATTRIBUTES}
    return template


def broadcast(values: ArrayLike, field: Field, what: str) -> Array:
    """One value for each unmasked cell of a field."""
    values = labelled(values)
    if isinstance(values, xr.DataArray) and field.template is not None and values.dims == (LABEL,):
        values = match(values, field.template, what)
    if isinstance(values, xr.DataArray) and field.template is not None:
        absent = {dim: size for dim, size in field.template.sizes.items() if dim not in values.dims}
        values = match(values.drop_vars(list(absent), errors="ignore").expand_dims(absent), field.template, what)
    array = as_floats(values, what)
    if array.shape == (field.cells,):
        array = array.reshape(field.shape)
    try:
        return field.compress(np.broadcast_to(array, field.shape))
    except ValueError:
        raise InputError(
            f"{what} has shape {array.shape}, which does not fit the values' shape {field.shape}. "
            "Give one number, or one for each value."
        ) from None


def is_labelled(value: object) -> bool:
    """Whether a value is an xarray object."""
    return isinstance(value, xr.DataArray | xr.Dataset)


def single(batched: Callable[[State], State], state: State) -> State:
    """Apply a function of members to one state."""
    result = batched(state.expand_dims(MEMBER) if is_labelled(state) else np.asanyarray(state)[None])
    return result.isel({MEMBER: 0}) if is_labelled(result) else result[0]
