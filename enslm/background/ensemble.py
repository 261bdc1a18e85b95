"""A background given by a fixed set of members."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import EnslmWarning, InputError, check_number, nearest
from ..core.memory import require_memory
from ..core.runs import Context
from ..grids.coordinates import is_date
from ..grids.layout import MEMBER, State, as_floats, field_names, metadata_names
from ..localisation.taper import Localisation, Widths, check_localization
from .prior import Background, Prior
from .roots import EnsembleRoot


class Ensemble(Background):
    """A background with the mean and the sample covariance of fixed members.

    Args:
        members: an array with members first, a DataArray or Dataset with a member dimension, or a
            list of states. A cell that is NaN in any member is masked. A large array is used in
            place, so leave it unchanged while the background is in use.
        dim: the member dimension. Variables of a Dataset that lack it are carried along unchanged.
        localization: None, "auto", or the horizontal Gaspari-Cohn half-width: in km on the sphere, else in
            coordinate units. "auto" picks it from the innovations, and learns from the members how
            far levels and variables are related. A dict has an entry for each axis to be tapered, as in
            `{"horizontal": 500, "depth": "auto", "variables": 0.3}`, where the last is a factor.
        inflation: a factor on the anomalies.
        transform: as for `Gaussian`.
    """

    def __init__(
        self,
        members: State,
        dim: Hashable = MEMBER,
        localization: Widths = "auto",
        *,
        inflation: float = 1.0,
        transform: Any = None,
    ) -> None:
        self.localization = check_localization(localization)
        check_number("inflation", inflation)
        self.inflation = inflation
        members, example, size = _split(members, dim)
        if size < 2:
            raise InputError(f"An ensemble needs at least 2 members, not {size}. Use Gaussian for a single state.")
        self._set_mean(example, transform)
        self._default_members = size
        self._members = self._transform.to_latent(self._layout.pack(members, "The ensemble", size), "The ensemble")
        if self._transform:
            self._mean = self._members.mean(axis=0)
        if all(np.array_equal(member, self._members[0]) for member in self._members[1:]):
            raise InputError("The ensemble's members are all equal, so it has no covariance. Perturb them.")

    def _prior(self, context: Context, name: str = "background") -> Prior:
        root = EnsembleRoot(self._members, self._mean, self.inflation)
        return Prior(self._mean, root, self._transform, f"ensemble of {root.rank}")

    def _localisation(self) -> Localisation:
        return Localisation.of(self.localization, self._layout.fields, indices=True)


def _split(members: State, dim: Hashable) -> tuple[State, State, int]:
    """The members under the standard dimension name, their mean, and their number."""
    if isinstance(members, list | tuple) and members and isinstance(members[0], xr.DataArray | xr.Dataset):
        members = (
            xr.concat(members, dim, data_vars="all") if isinstance(members[0], xr.Dataset) else xr.concat(members, dim)
        )
    if hasattr(members, "size") or isinstance(members, xr.Dataset):
        size = sum(v.size for v in members.values()) if isinstance(members, xr.Dataset) else members.size
        require_memory(
            2 * size, "This ensemble, with its posterior,", "Use fewer members, or analyse a region at a time."
        )
    if not isinstance(members, xr.DataArray | xr.Dataset):
        values = as_floats(members, "The ensemble")
        if values.ndim == 0 or len(values) == 0:
            return values, values, 0
        mean = _mean(values)
        return values, np.ma.masked_invalid(mean) if np.ma.isMaskedArray(members) else mean, len(values)

    if dim not in members.dims:
        raise InputError(f"The ensemble has no member dimension {dim!r}. {nearest(dim, members.dims)}")
    size = members.sizes[dim]
    _warn_of_unused(members, dim)
    members = members.drop_vars([name for name, coordinate in members.coords.items() if dim in coordinate.dims])
    members = (members.rename({dim: MEMBER}) if dim != MEMBER else members).transpose(MEMBER, ...)
    if size == 0:
        return members, members, 0

    def mean_of(field: xr.DataArray) -> xr.DataArray:
        return field.isel({MEMBER: 0}).copy(deep=False, data=_mean(as_floats(field, "The ensemble")))

    if isinstance(members, xr.DataArray):
        members = members.compute()
        return members, mean_of(members), size
    varying = [name for name in field_names(members) if MEMBER in members[name].dims]
    fixed = [name for name in members.data_vars if MEMBER not in members[name].dims]
    members = members[varying + fixed].set_coords(fixed).compute()
    return (members, members.drop_vars(varying).assign({name: mean_of(members[name]) for name in varying}), size)


def _warn_of_unused(members: xr.DataArray | xr.Dataset, dim: Hashable) -> None:
    """Only numbers can be analysed, so a model is given no other variable, and no text, that lies along the members."""
    dataset = members if isinstance(members, xr.Dataset) else members.coords.to_dataset()
    described = {dim, *metadata_names(dataset)}
    variables = [name for name, variable in dataset.data_vars.items() if variable.dtype.kind not in "fiu"]
    texts = [
        name
        for name, label in dataset.coords.variables.items()
        if label.dtype.kind in "SUO" and dim in label.dims and not is_date(label.values)
    ]
    unused = [repr(name) for name in variables + texts if dim in dataset[name].dims and name not in described]
    if unused:
        warnings.warn(
            f"The ensemble has {', '.join(unused)} for each member, but only numbers are analysed, so the model will "
            f"not be given that. Code it as a number, or give one value without the dimension {dim!r}, or drop it.",
            EnslmWarning,
            stacklevel=4,
        )


def _mean(values: Any) -> Any:
    """The mean over the first axis, by a matrix product, which is quicker than a reduction."""
    with np.errstate(invalid="ignore"):
        return (np.ones(len(values)) @ values.reshape(len(values), -1) / len(values)).reshape(values.shape[1:])
