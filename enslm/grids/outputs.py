"""A model's whole output, unobserved values and labels included: one run's share of it, and many runs' stacked."""

import contextlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError, warn
from ..core.runs import Array
from .labels import labelled
from .layout import MEMBER, Field, Layout, State, as_floats, field_names, is_labelled, metadata_names

Whole: TypeAlias = "Array | xr.DataArray | xr.Dataset | dict[Hashable, Whole]"
"""An output in one of the few forms that can be stored and stacked."""


def as_whole(output: State) -> Whole:
    """Any output in one of those forms. Masked values become NaN, and a dict loses entries that are not numbers."""
    output = labelled(output)
    if isinstance(output, xr.Dataset):
        return output
    if isinstance(output, xr.DataArray):
        return output.copy(deep=False, data=as_floats(output, "The model's output"))
    if isinstance(output, pd.DataFrame):
        dims = [axis.name or f"dim_{k}" for k, axis in enumerate(output.axes)]
        labels = [(dim, axis.to_numpy()) for dim, axis in zip(dims, output.axes)]
        return xr.DataArray(as_floats(output, "The model's output"), labels)
    if not isinstance(output, Mapping):
        return as_floats(output, "The model's output")
    parts = {}
    for name, part in output.items():
        with contextlib.suppress(InputError):
            if not isinstance(part, Mapping):
                parts[name] = as_whole(part)
    return parts


def arrays_of(whole: Whole) -> Iterator[Array]:
    """The values of each of an output's fields."""
    if isinstance(whole, dict):
        for part in whole.values():
            yield from arrays_of(part)
    elif isinstance(whole, xr.Dataset):
        yield from (whole[name].values for name in field_names(whole))
    else:
        yield np.asarray(whole)


def has_members(output: State, count: int) -> bool:
    """Whether the output of a batched model has an axis for so many members, in any of its parts."""
    if isinstance(output, Mapping):
        return any(has_members(part, count) for part in output.values())
    if isinstance(output, xr.DataArray) and MEMBER in output.dims:
        return output.sizes[MEMBER] == count
    return len(output) == count if isinstance(output, list | tuple) else np.shape(output)[:1] == (count,)


def split(output: State, count: int) -> list[Whole]:
    """Each member's share of the output of a batched model."""
    if isinstance(output, list | tuple) and len(output) == count and all(map(is_labelled, output)):
        return [as_whole(part) for part in output]
    whole = as_whole(output)
    return [_share(whole, k, count) for k in range(count)]


def _share(whole: Whole, k: int, count: int) -> Whole:
    """A part without an axis of members, such as a list of times, belongs to every member."""
    if isinstance(whole, dict):
        return {name: _share(part, k, count) for name, part in whole.items()}
    if isinstance(whole, np.ndarray):
        return whole[k, ...] if whole.shape[:1] == (count,) else whole
    parts = whole.values() if isinstance(whole, xr.Dataset) else [whole]
    leading = (part.dims[0] for part in parts if part.shape[:1] == (count,))
    dim = MEMBER if MEMBER in whole.dims else next(leading, None)
    return whole if dim is None else whole.isel({dim: k}, drop=True)


def stack(outputs: Sequence[State | None], observed: Layout | None = None) -> State:
    """Whole outputs along a first axis of members, with NaN for each None. At least one must be there.

    Labels are the model's. A plain output takes those of the observations, if they fit it. Where members differ in
    their labels, as the times of an adaptive solver do, all labels are kept, and a member has NaN at the others'.
    """
    wholes = [None if output is None else as_whole(output) for output in outputs]
    fields = {} if observed is None else {field.name: field for field in observed.fields}
    only = next(iter(fields.values())) if len(fields) == 1 else None
    if not any(isinstance(whole, dict) for whole in wholes):
        return _stack_part(wholes, only)
    dicts = [whole if isinstance(whole, dict) else {} for whole in wholes]
    names = list(dict.fromkeys(name for parts in dicts for name in parts))
    dataset = xr.Dataset()
    for name in names:
        field = only if only and len(names) == 1 else fields.get(name)
        dataset = _add(dataset, name, _stack_part([parts.get(name) for parts in dicts], field))
    return dataset


def _add(dataset: xr.Dataset, name: Hashable, part: State) -> xr.Dataset:
    """Add an entry of a dict. Where its dimensions or labels clash with another entry's, they take its name."""
    if not is_labelled(part):
        part = xr.DataArray(part, dims=(MEMBER, *(f"{name}_dim_{k}" for k in range(part.ndim - 1))))
    part = part.to_dataset(name=name) if isinstance(part, xr.DataArray) else part
    try:
        return xr.merge([dataset, part], join="exact", compat="equals", combine_attrs="drop_conflicts")
    except ValueError:
        clashing = {*part.dims, *part.variables} & {*dataset.dims, *dataset.variables} - {MEMBER}
        own = part.rename({label: f"{name}_{label}" for label in clashing})
        return xr.merge([dataset, own], join="exact", compat="equals", combine_attrs="drop_conflicts")


def _stack_part(parts: Sequence[State | None], field: Field | None) -> State:
    present = [part for part in parts if part is not None]
    places = np.flatnonzero([part is not None for part in parts])
    if all(map(is_labelled, present)):
        with contextlib.suppress(ValueError):  # without labels, outputs of unequal lengths are padded below
            return _stack_labelled(present, places, len(parts))
    if isinstance(present[0], xr.Dataset):
        return stack([None if part is None else dict(part.data_vars) for part in parts])
    arrays = [np.asarray(part) for part in present]
    template = None if field is None else field.template
    if template is not None and all(array.size == template.size for array in arrays):
        named = [template.copy(deep=False, data=array.reshape(template.shape)) for array in arrays]
        return _stack_labelled(named, places, len(parts))
    return _stack_plain(arrays, places, len(parts))


def _stack_labelled(parts: list[State], places: Array, count: int) -> State:
    parts = [part.drop_vars(MEMBER, errors="ignore") for part in parts]
    parts = [part.squeeze(MEMBER) if MEMBER in part.dims else part for part in parts]
    metadata = metadata_names(parts[0]) if isinstance(parts[0], xr.Dataset) else set()
    fixed = [name for name in parts[0].data_vars if name in metadata] if metadata else []
    fields = [part.drop_vars(fixed, errors="ignore") for part in parts]
    stacked = xr.concat(fields, MEMBER, coords="different", compat="equals", join="outer")
    if len(parts) < count:
        stacked = stacked.assign_coords({MEMBER: places}).reindex({MEMBER: np.arange(count)}).drop_vars(MEMBER)
    stacked = stacked.transpose(MEMBER, ...)
    return stacked.assign({name: parts[0][name] for name in fixed}) if fixed else stacked


def _stack_plain(arrays: list[Array], places: Array, count: int) -> Array:
    if len({array.ndim for array in arrays}) > 1:
        arrays = [array.ravel() for array in arrays]
    shapes = sorted({array.shape for array in arrays})
    if len(shapes) > 1:
        warn(
            f"The members' outputs differ in shape, from {shapes[0]} to {shapes[-1]}, so the shorter ones are padded "
            "with NaN. Return a DataArray with coordinates to line them up by label."
        )
    stacked = np.full((count, *map(max, zip(*shapes))), np.nan)
    for place, array in zip(places, arrays):
        stacked[(place, *map(slice, array.shape))] = array
    return stacked
