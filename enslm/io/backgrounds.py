"""Read a background from files of any format: members in one file or many, or a single state."""

import dataclasses
import glob
import os
import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..background.covariances import Matern
from ..background.ensemble import Ensemble
from ..background.gaussian import Gaussian
from ..core.errors import EnslmWarning, InputError, nearest
from ..core.memory import require_memory
from ..core.runs import Array
from ..execution.files import PathLike
from ..grids import coordinates
from ..grids.geometry import geometry_of
from ..grids.layout import MEMBER, Layout
from ..localisation.taper import Widths
from .formats import read_fields
from .options import Option

SELECTED = "enslm_selected"
"""In a coordinate's encoding: the range that its one selected label stands for."""
MEMBER_NAMES = {"member", "members", "memberid", "mem", "ensemble", "ens", "nens", "ensmember", "ensemblemember"}
MEMBER_NAMES |= {"realization", "realisation", "realizations", "number"}


def member_dimension(field: xr.DataArray) -> Hashable | None:
    """The dimension that is marked or named as that of the members, if exactly one is."""
    found = [
        dim
        for dim in field.dims
        if coordinates.plain(dim) in MEMBER_NAMES
        or any(
            c.dims == (dim,) and (c.attrs.get("standard_name") == "realization" or c.attrs.get("axis") == "E")
            for c in field.coords.values()
        )
    ]
    return found[0] if len(found) == 1 else None


def expand(source: PathLike | Sequence[PathLike]) -> list[Path]:
    """The files behind names and patterns. A pattern's come in the order of their numbers."""
    paths = []
    for name in map(str, [source] if isinstance(source, str | os.PathLike) else source):
        matches = [name] if os.path.exists(name) or not re.search(r"[*?\[]", name) else glob.glob(name)
        if not matches:
            raise InputError(f"No file matches {name}.")
        paths += sorted(matches, key=lambda text: [int(p) if p.isdigit() else p for p in re.split(r"(\d+)", text)])
    return [Path(path) for path in paths]


@dataclass
class BackgroundFiles:
    """What was read, and enough about where it lay to write members back."""

    paths: list[Path]
    variables: list[str]
    """As the user named them, with any group."""
    dataset: xr.Dataset
    """With the members along `dim`."""
    dim: Hashable | None
    picked: dict[Hashable, int]
    """The index that was selected along some dimensions."""
    counts: list[int]
    """The number of members in each file."""

    @property
    def names(self) -> list[str]:
        """The fields in `dataset`."""
        return [str(name) for name in self.dataset.data_vars if name in self.dataset.encoding["fields"]]

    @classmethod
    def read(
        cls,
        source: PathLike | Sequence[PathLike],
        variable: str | Sequence[str],
        member_dim: str | None = None,
        select: Mapping[str, object] | None = None,
        roles: Mapping[str, str] | None = None,
        periods: Mapping[str, float] | None = None,
    ) -> "BackgroundFiles":
        """Read the variables, and join the members of several files."""
        paths, variables = expand(source), [variable] if isinstance(variable, str) else list(variable)
        parts = [_one_file(paths[0], variables, roles or {}, periods or {})]
        names = parts[0].encoding["fields"][: len(variables)]
        require_memory(
            3 * len(paths) * sum(parts[0][name].size for name in names),
            f"Reading {len(paths)} members",
            "Cut out a region first.",
        )
        parts += [_one_file(path, variables, roles or {}, periods or {}) for path in paths[1:]]
        picked = _selection(parts[0], select or {}, paths[0])
        spans = {
            name: _span(coordinate.values, picked[coordinate.dims[0]])
            for name, coordinate in parts[0].coords.items()
            if coordinate.ndim == 1 and coordinate.dims[0] in picked and coordinate.size > 1
            if name in picked or coordinates.role(name, coordinate.variable) in ("depth", "time")
        }
        parts = [part.isel({dim: [index] for dim, index in picked.items()}) for part in parts]
        first = parts[0]
        for key, span in spans.items():
            first[key].encoding[SELECTED] = span
        dim = member_dim or member_dimension(first[names[0]])
        for name in names:
            if dim is not None and dim not in first[name].dims and (len(paths) == 1 or dim in first.dims):
                raise InputError(
                    f"{name} in {paths[0]} has no member dimension {dim!r}. {nearest(dim, first[name].dims)}"
                )
        if len(paths) > 1:
            dim = dim or MEMBER
            for path, part in zip(paths[1:], parts[1:]):
                _check_grid(first, part, names, dim, f"{path} and {paths[0]}")
            _warn_of_differing_text(parts, dim)
            stacks = {name: xr.Variable.concat([part[name].variable for part in parts], dim) for name in names}
            first = first.drop_vars([key for key, value in first.variables.items() if dim in value.dims]).assign(stacks)
        first.encoding["fields"] = names
        counts = [part[names[0]].sizes.get(dim, 1) for part in parts]
        return cls(paths, variables, first, None if dim in picked else dim, picked, counts)

    def at_one_time(self) -> "BackgroundFiles":
        """Without the time dimension of length one that restart files have. Their date becomes the scalar `time`."""
        dataset = self.dataset
        clock = coordinates.find(dataset, "time")
        dims = {dim for dim in dataset.dims if coordinates.role_of_name(dim) == "time" or dim == clock}
        dataset = dataset.isel({dim: 0 for dim in dims if dataset.sizes[dim] == 1 and dim != self.dim})
        if clock is not None and dataset[clock].ndim == 0 and coordinates.is_date(dataset[clock].values):
            date = dataset[clock].values[()]
            stale = [name for name, c in dataset.coords.items() if c.ndim == 0 and coordinates.is_date(c.values)]
            dataset = dataset.drop_vars([*stale, dataset[clock].attrs.get("bounds")], errors="ignore")
            dataset = dataset.assign_coords(time=date)
        dataset.encoding["fields"] = self.names
        return dataclasses.replace(self, dataset=dataset)

    def background(
        self,
        std: Any,
        length: float | None,
        smoothness: float,
        localization: Widths,
        inflation: float,
        transform: Any,
        bare: bool,
    ) -> Ensemble | Gaussian:
        """The members as an `Ensemble`, or with `std` the one state as a `Gaussian`. `bare` unwraps a lone field."""
        state = self.dataset[self.names[0]] if bare and len(self.names) == 1 else self.dataset
        path, sizes = self.paths[0], dict(self.dataset[self.names[0]].sizes)
        if not all(self.dataset[name].notnull().any() for name in self.names):
            raise InputError(f"{' or '.join(self.names)} in {path} has no values: all are missing.")
        _check_length(state, Option.LENGTH, length)
        _check_length(state, Option.LOCALIZATION, localization)
        if self.dim is not None and self.dataset.sizes[self.dim] > 1:
            if std is not None:
                raise InputError(
                    f"{path} has members along {self.dim!r}. "
                    f"Drop {Option.BACKGROUND_STD}, or pick one with {Option.SELECT.entry(self.dim, 'LABEL')}."
                )
            if length is not None:
                message = f"{path} has members, which give the correlations, so {Option.LENGTH} is not used."
                warnings.warn(f"{message} {Option.LOCALIZATION} limits their reach.", EnslmWarning, stacklevel=3)
            return Ensemble(state, self.dim, localization, inflation=inflation, transform=transform)
        if std is None:
            raise InputError(
                f"{path} has no members among its dimensions {sizes}. Name theirs with {Option.MEMBER_DIM}, "
                f"or give a single state its error with {Option.BACKGROUND_STD} and {Option.LENGTH}."
            )
        if inflation != 1:
            message = f"{path} holds a single state, so {Option.INFLATION} is not used."
            warnings.warn(f"{message} Scale {Option.BACKGROUND_STD}.", EnslmWarning, stacklevel=3)
        state = state if self.dim is None else state.squeeze(self.dim, drop=True)
        if length is None and geometry_of(Layout(state, "The background")).sphere:
            raise InputError(
                "A single field needs a correlation length, or each observation would move only its own cells. "
                f"Give {Option.LENGTH}, in km."
            )
        if length is None:
            return Gaussian(state, std=std, transform=transform)
        return Gaussian(state, Matern(std, length, smoothness), transform=transform)


def _selection(dataset: xr.Dataset, choices: Mapping[str, object], path: PathLike) -> dict[Hashable, int]:
    """The index of one label along each of some dimensions. A date may be cut short, as in "2004-01"."""
    picked: dict[Hashable, int] = {}
    for dim, choice in choices.items():
        if dim not in dataset.dims:
            raise InputError(f"{path} has no dimension {dim!r} to select from. {nearest(dim, dataset.dims)}")
        labels = dataset[dim].values
        if labels.dtype.kind in "fiu":
            matches = np.isclose(labels, _as_number(choice), rtol=1e-6, atol=0)
        else:
            texts = [str(label).replace(" ", "T") for label in labels]
            wanted = str(choice).replace(" ", "T")
            matches = np.array(
                [text == wanted or (coordinates.is_date(labels) and text.startswith(wanted)) for text in texts]
            )
        if matches.sum() != 1:
            raise InputError(
                f"{choice!r} matches {matches.sum()} labels of {dim!r} in {path}. "
                f"They run from {labels[0]} to {labels[-1]}."
            )
        picked[dim] = int(matches.argmax())
    return picked


def _as_number(label: object) -> float:
    """NaN, which matches no label, if it is no number."""
    try:
        return float(str(label))
    except ValueError:
        return np.nan


def _span(labels: Array, index: int) -> Array:
    """From halfway to the label before to halfway to the one after. Text stands for itself."""
    if labels.dtype.kind not in "fiu" and not coordinates.is_date(labels):
        return labels[[index, index]]
    here = labels[index]
    before = labels[index - 1] - here if index else here - labels[1]
    after = labels[index + 1] - here if index + 1 < labels.size else -before
    return np.sort([here + before / 2, here + after / 2])


def _check_length(state: xr.DataArray | xr.Dataset, option: Option, length: Widths) -> None:
    """On a grid in metres, a length meant as km would correlate nothing."""
    length = length.get("horizontal") if isinstance(length, Mapping) else length
    if not isinstance(length, float | int):
        return
    for name, coordinate in state.coords.items():
        metres = coordinate.attrs.get("units") in ("m", "meter", "meters", "metre", "metres") and coordinate.size > 1
        if metres and coordinate.ndim == 1 and coordinates.role(name, coordinate.variable) is None:
            step = np.abs(np.diff(coordinate.values)).min()
            if coordinates.find(state, "lat") is None and length < step / 4:
                raise InputError(
                    f"On this grid {option} is in metres, and {length:g} is far below its step of {step:g}."
                )


def _one_file(path: Path, variables: list[str], roles: Mapping[str, str], periods: Mapping[str, float]) -> xr.Dataset:
    dataset = read_fields(path, [*variables, *roles.values()])
    fields = dataset.encoding["fields"]
    for name in fields[: len(variables)]:
        if name not in dataset.data_vars or dataset[name].dtype.kind not in "fiu":
            raise InputError(f"{name} in {path} is a coordinate or holds no numbers, so it cannot be analysed.")
    for role, name in zip(roles, fields[len(variables) :]):
        standard = {"lat": "latitude", "lon": "longitude", "depth": "depth", "time": "time"}
        if role not in standard:
            raise InputError(f"{Option.COORDS} has no role {role!r}. {nearest(role, standard)}")
        dataset = dataset.set_coords(name)
        dataset[name].attrs["standard_name"] = standard[role]
    for name, period in periods.items():
        if name not in dataset.coords:
            raise InputError(f"{path} has no coordinate {name!r}. {nearest(name, dataset.coords)}")
        dataset[name].attrs["period"] = float(period)
    dataset.encoding["fields"] = fields
    return dataset


def _check_grid(first: xr.Dataset, other: xr.Dataset, names: list[str], dim: Hashable, both: str) -> None:
    """Members must share their grid and units. Their times may differ, as in a lagged ensemble."""
    for name in names:
        shapes = [{key: size for key, size in part[name].sizes.items() if key != dim} for part in (first, other)]
        if shapes[0] != shapes[1] or first[name].attrs.get("units") != other[name].attrs.get("units"):
            raise InputError(f"{both} differ in the shape or the units of {name}. Members need the same.")
    for key, coordinate in first.coords.items():
        if coordinate.size > 1 and dim not in coordinate.dims:
            theirs: Any = other.coords.get(key)
            numeric = theirs is not None and coordinate.dtype.kind in "fiu" and theirs.dims == coordinate.dims
            same = numeric and np.allclose(
                coordinate, theirs, 1e-6, 1e-6 * float(abs(coordinate).max()), equal_nan=True
            )
            if not (same or (theirs is not None and coordinate.variable.equals(theirs.variable))):
                raise InputError(f"{both} differ in the coordinate {key!r}. Members need the same grid.")


def _warn_of_differing_text(parts: Sequence[xr.Dataset], dim: Hashable) -> None:
    """Members share the first file's coordinates, so a text label that each file gives its own member is lost."""
    for name, label in parts[0].coords.variables.items():
        if label.dtype.kind not in "SU" or name == dim:
            continue
        if not all(name in part.coords and label.equals(part[name].variable) for part in parts[1:]):
            message = f"The text {name!r} differs between the members' files, and no member keeps its own."
            warnings.warn(f"{message} If the model needs it, code it as a number.", EnslmWarning, stacklevel=4)


def read_background(
    source: PathLike | Sequence[PathLike],
    variable: str | Sequence[str],
    *,
    member_dim: str | None = None,
    select: Mapping[str, object] | None = None,
    std: Any = None,
    length: float | None = None,
    smoothness: float = 1.5,
    localization: Widths = "auto",
    inflation: float = 1.0,
    transform: Any = None,
    coords: Mapping[str, str] | None = None,
    periods: Mapping[str, float] | None = None,
) -> Ensemble | Gaussian:
    """A background from netCDF, with its packing, fill values and valid range applied.

    Args:
        source: a file, a pattern, or a list of files with a member each.
        variable: a name, or a list of names for a Dataset. One in a group may need its path.
        member_dim: the dimension of the members, where its name or attributes do not say so.
        select: one label to keep along each of some dimensions, such as `{"time": "2004-01"}`.
        std: for a single state, its error.
        length: for a single state, the length of its `Matern` correlation.
        smoothness: of that correlation.
        localization: as for `Ensemble`.
        inflation: as for `Ensemble`.
        transform: as for `Gaussian`.
        coords: the variables that hold "lat", "lon", "depth" or "time", where those are not recognised.
        periods: the period of coordinates that wrap around. Longitude needs none.
    """
    files = BackgroundFiles.read(source, variable, member_dim, select, coords, periods)
    return files.background(std, length, smoothness, localization, inflation, transform, bare=True)
