"""All that an analysis knows about its localisation."""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..core.errors import InputError, warn
from ..core.runs import Array
from ..grids.geometry import Geometry
from ..grids.layers import Layers, Sensed
from ..grids.layout import Field
from ..observations.data import Data
from .axes import AUTO, HORIZONTAL, VARIABLES, Axes, Width, Widths, check_localization
from .gaspari_cohn import GaspariCohn
from .kernels import Kernel, Shape
from .sites import Sites, observation_sites

__all__ = ["AUTO", "NO_LOCALISATION", "Localisation", "Widths", "check_localization"]

MOST_LAYERS = 600
"""The most layers between which a taper is learnt. The cost is cubic."""


@dataclass(frozen=True, eq=False)
class Localisation:
    """A taper, where the cells and the observations lie, and its widths. The default is no localisation."""

    width: Width = None
    """The horizontal half-width, None for none, or "auto" until it is chosen."""
    geometry: Geometry | None = None
    parameters: int = 0
    """How many unknowns follow the geometry's cells, and have no position."""
    positions: Array | None = None
    """Where the observations lie, if every one of them is placed. With `layers`, the last column is their layer."""
    shape: Shape = field(default_factory=GaspariCohn)
    note: str | None = None
    """How the widths came about."""
    axes: Axes = field(default_factory=Axes)
    layers: Layers | None = None
    """Set where there are several levels or variables that may be tapered."""
    sensed: Sensed | None = None
    """What the observations tell of their layers."""
    learnt: Array | None = None
    """The taper between layers that the members have shown."""
    asked: Widths = None
    """What the user said."""
    among: Array | None = None
    """In place of all that: the taper between each pair of unknowns. A position is then a zero and a cell's number."""
    chance: float | None = None
    """Or, for a baseline: the level of significance at which an observation updates a cell."""

    @classmethod
    def of(cls, widths: Widths, fields: list[Field], indices: bool = False) -> "Localisation":
        """From a checked `localization`. `indices` places a state without coordinates even for "auto"."""
        if widths is None:
            return NO_LOCALISATION
        geometry = Geometry(fields, indices=indices or widths != AUTO)
        if isinstance(widths, float):
            return cls(widths, geometry, asked=widths)
        layers = Layers(geometry)
        if isinstance(widths, Mapping):
            width, axes = widths.get(HORIZONTAL), Axes.of(widths, layers)
        else:
            width, axes = AUTO, Axes({}, AUTO, AUTO) if len(layers) <= MOST_LAYERS else Axes()
        if len(layers) > MOST_LAYERS and AUTO in (axes.vertical, axes.variables):
            raise InputError(f"{len(layers):,} levels and variables are too many to taper by 'auto'. Give numbers.")
        if len(layers) == 1 or not geometry or (axes.vertical is None and axes.variables is None):
            plain = axes._replace(vertical=None, variables=axes.variables if axes.variables != AUTO else None)
            return cls(width, geometry, axes=plain, asked=widths)
        return cls(width, geometry, axes=axes, layers=layers, asked=widths)

    def horizontal(self) -> "Localisation":
        """With no taper between levels or variables."""
        positions = self.positions if self.positions is None or self.layers is None else self.positions[:, :-1]
        return dataclasses.replace(self, positions=positions, axes=Axes(self.axes.along), layers=None, learnt=None)

    def observed_at(self, positions: Array, sensed: Sensed | None) -> "Localisation":
        """With the observations' places. A given width is dropped along an axis where some have none."""
        if self.layers is None:
            return dataclasses.replace(self, positions=positions)
        assert sensed is not None
        vertical = _if_told(self.axes.vertical, sensed.tells_level, "level")
        variables = _if_told(self.axes.variables, sensed.tells_variable, "variable")
        positions, axes = np.column_stack([positions, sensed.layers]), Axes(self.axes.along, vertical, variables)
        return dataclasses.replace(self, positions=positions, axes=axes, sensed=sensed)

    @property
    def distances(self) -> dict[Hashable, Width]:
        """The half-width along each axis of the geometry that has its own, and the horizontal one for the others."""
        shared = not self.axes.along or any(name not in self.axes.along for name in self.geometry.axes)  # type: ignore[union-attr]
        return {**({HORIZONTAL: self.width} if shared else {}), **self.axes.along}

    def with_distances(self, widths: Mapping[Hashable, Width]) -> "Localisation":
        """With other `distances`."""
        along = {name: widths[name] for name in self.axes.along}
        return dataclasses.replace(self, width=widths.get(HORIZONTAL), axes=self.axes._replace(along=along))

    def columns(self, axis: Hashable) -> Array:
        """Which columns of the geometry's points one of the `distances` applies to."""
        assert self.geometry is not None
        return np.array([(name if name in self.axes.along else HORIZONTAL) == axis for name in self.geometry.columns])

    @property
    def undecided(self) -> bool:
        """Whether any width has yet to be chosen."""
        return AUTO in (self.width, self.axes.vertical, self.axes.variables, *self.axes.along.values())

    @property
    def given(self) -> bool:
        """Whether any width is a number."""
        widths = (self.width, self.axes.vertical, self.axes.variables, *self.axes.along.values())
        return any(isinstance(width, float) for width in widths)

    def without(self, reason: str | None) -> "Localisation":
        """With no taper where one was still to be chosen, for a reason that the result records."""

        def given(width: Width) -> Width:
            return None if width == AUTO else width

        along = {name: given(width) for name, width in self.axes.along.items()}
        axes = Axes(along, given(self.axes.vertical), given(self.axes.variables))
        return dataclasses.replace(self, width=given(self.width), axes=axes, note=reason)

    @cached_property
    def between_layers(self) -> Array | None:
        """The taper between levels and variables, and their copies for observations that do not tell their own."""
        if self.layers is None:
            return None
        copies = 1 if self.sensed is None else 1 + self.sensed.copies
        taper = np.tile(self.axes.given_taper(self.layers, self.shape), (copies, copies))
        return taper if self.learnt is None else taper * self.learnt

    @cached_property
    def kernel(self) -> Kernel | None:
        """The taper between the unknowns, if there is one. What is still "auto" is not tapered."""
        if self.among is not None:
            cells = np.arange(len(self.among), dtype=float)
            return Kernel(np.column_stack([0 * cells, cells]), math.inf, self.shape, layers=self.among)
        if not self.given and (self.learnt is None or (self.learnt == 1).all()):
            return None
        if not self.geometry:
            raise InputError(
                "Localisation needs positions, and the state has no numeric coordinates. Use localization=None."
            )
        points = self.geometry.points
        if self.layers is not None:
            points = np.column_stack([points, self.layers.of_cells])
        if self.parameters:
            points = np.vstack([points, np.full((self.parameters, points.shape[1]), np.nan)])
        widths = {axis: width for axis, width in self.distances.items() if isinstance(width, float)}
        length, stretch = widths.get(HORIZONTAL, max(widths.values(), default=math.inf)), None
        if self.axes.along and widths:
            stretch = np.sum([self.columns(axis) * length / width for axis, width in widths.items()], axis=0)
        return Kernel(points, length, self.shape, stretch, self.between_layers)

    def sites(self, data: Data) -> Sites:
        """The observations' places in the taper. With independent errors they serve any data, and are kept."""
        assert self.kernel is not None and self.positions is not None
        if data.blocks:
            return observation_sites(self.kernel, self.positions, data)
        if not self._kept_sites:
            self._kept_sites.append(observation_sites(self.kernel, self.positions, data))
        return self._kept_sites[0]

    @cached_property
    def _kept_sites(self) -> list[Sites]:
        return []

    def notes(self) -> dict[str, object]:
        """What the result records."""
        notes: dict[str, object] = {"localization": self.width, "localization_note": self.note}
        if self.kernel is not None and (self.layers is not None or self.axes.along):
            widths = {str(axis): width for axis, width in self.distances.items()}
            notes["localization_widths"] = widths | self._layer_widths()
        return notes

    def _layer_widths(self) -> dict[str, object]:
        """The given numbers. A learnt taper is summed up by the nearest half-width, and each pair's largest factor."""
        layers, taper = self.layers, self.between_layers
        if layers is None or taper is None:
            return {}
        taper = taper[: len(layers), : len(layers)]
        widths: dict[str, object] = {}
        if layers.verticals:
            learnt = self.axes.vertical is None and self.learnt is not None
            widths[str(layers.verticals[0])] = self._nearest_width(layers, taper) if learnt else self.axes.vertical
        if len(layers.names) > 1:
            own = [layers.variables == k for k in range(len(layers.names))]
            pairs = itertools.combinations(zip(layers.names, own), 2)
            factors = {f"{a}, {b}": round(float(np.abs(taper[i][:, j]).max()), 2) for (a, i), (b, j) in pairs}
            widths[VARIABLES] = factors if self.axes.variables is None else self.axes.variables
        return widths

    def _nearest_width(self, layers: Layers, taper: Array) -> float | None:
        gaps = np.abs(layers.levels[:, None] - layers.levels)
        pairs = (layers.variables[:, None] == layers.variables) & (gaps > 0)
        if not pairs.any() or taper[pairs].min() > 0.99:
            return None
        gaps, candidates = gaps[pairs], np.geomspace(gaps[pairs].min() / self.shape.support, 10 * gaps[pairs].max(), 60)
        errors = [np.sum((self.shape(gaps / width) - taper[pairs]) ** 2) for width in candidates]
        return float(f"{candidates[np.argmin(errors)]:.3g}")


def _if_told(width: Width, told: bool, label: str) -> Width:
    if told or not isinstance(width, float):
        return width
    warn(
        f"localization is not applied between {label}s, since some observations do not tell their {label}. "
        "Give them the names and the coordinates of the state's fields."
    )
    return None


NO_LOCALISATION = Localisation()
