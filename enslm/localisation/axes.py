"""What `localization=` may say, and what that asks of each axis of a state."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..core.errors import InputError, check_number, nearest
from ..core.runs import Array
from ..grids.coordinates import role_of_name
from ..grids.layers import Layers
from .kernels import Shape

AUTO, HORIZONTAL, VERTICAL, VARIABLES = "auto", "horizontal", "vertical", "variables"

Width: TypeAlias = float | str | None
"""A number, "auto", or None for no taper."""
Widths: TypeAlias = Width | Mapping[str, Width]
"""As users give them."""


def check_localization(value: object) -> Any:
    """None, "auto", a half-width, or a dict with one of those for some axes. The result can be written as JSON."""
    if not isinstance(value, Mapping):
        return _check_width("localization", value)
    widths = {}
    for name, width in value.items():
        if not isinstance(name, str):
            raise InputError(f"The keys of localization name axes, such as 'horizontal' or 'depth', not {name!r}.")
        widths[name] = _check_width(f"localization[{name!r}]", width, factor=name == VARIABLES)
    return widths if any(width is not None for width in widths.values()) else None


def _check_width(what: str, value: object, factor: bool = False) -> Width:
    if value is None or isinstance(value, str):
        if value not in (None, AUTO, "none"):
            number = "a factor from 0 to 1" if factor else "a half-width"
            raise InputError(f"{what} must be 'auto', 'none' or {number}, not {value!r}.")
        return AUTO if value == AUTO else None
    check_number(what, value, 0, 1 if factor else np.inf, closed=factor)
    return float(value)  # type: ignore[arg-type]


class Axes(NamedTuple):
    """The tapers beside the horizontal one."""

    along: Mapping[Hashable, Width] = {}
    """The axes of the geometry that have a half-width of their own."""
    vertical: Width = None
    variables: Width = None
    """The factor between any two variables."""

    @classmethod
    def of(cls, widths: Mapping[str, Width], layers: Layers) -> "Axes":
        """From a checked dict. What it leaves out is not tapered."""
        geometry = layers.geometry
        along: dict[Hashable, Width] = {dim: None for dim in layers.verticals if dim in geometry.axes}
        plain = {str(name): name for name in geometry.axes if name not in along}
        upright = [key for key in plain if role_of_name(key) == "depth"]  # of a single column
        vertical: list[str] = []
        for key, width in widths.items():
            is_vertical = key == VERTICAL or role_of_name(key) == "depth" or key in map(str, layers.verticals)
            if key in plain or (is_vertical and upright and not layers.verticals):
                along[plain[key if key in plain else upright[0]]] = width
            elif is_vertical and layers.verticals:
                vertical.append(key)
            elif key not in (HORIZONTAL, VARIABLES):
                known = [HORIZONTAL, *plain, *map(str, layers.verticals), VARIABLES]
                hint = "On the sphere one half-width serves both." if role_of_name(key) in ("lat", "lon") else ""
                raise InputError(
                    f"localization names {key!r}, which is not an axis that this state can be tapered along. "
                    f"{hint + ' Use horizontal.' if hint and geometry.sphere else nearest(key, known)}"
                )
        if len(vertical) > 1:
            raise InputError(
                f"localization names the vertical twice, as {vertical[0]!r} and {vertical[1]!r}. Keep one."
            )
        if isinstance(widths.get(VARIABLES), float) and len(layers.names) == 1:
            raise InputError("localization has a factor between variables, but the state has only one. Leave it out.")
        return cls(along, widths[vertical[0]] if vertical else None, widths.get(VARIABLES))

    def given_taper(self, layers: Layers, shape: Shape) -> Array:
        """The taper between layers that the numbers make: the product of a vertical one and one between variables.

        A field without levels counts as the mean of all levels, which keeps the product positive definite.
        """
        taper = np.ones((len(layers), len(layers)))
        if isinstance(self.vertical, float):
            levels = np.unique(layers.levels[np.isfinite(layers.levels)])
            shares = (layers.levels[:, None] == levels) | np.isnan(layers.levels)[:, None]
            taper = shares @ shape(np.abs(levels[:, None] - levels) / self.vertical) @ shares.T
            scale = np.sqrt(taper.diagonal())
            taper = taper / scale / scale[:, None]
        if isinstance(self.variables, float):
            taper *= np.where(layers.variables[:, None] == layers.variables, 1.0, self.variables)
        return taper

    def learnt_groups(self, layers: Layers) -> Array:
        """A number for each layer, the same for those between which no taper is to be learnt."""
        variables = layers.variables * (self.variables == AUTO)
        levels = np.unique(layers.levels, return_inverse=True)[1] * (self.vertical == AUTO)
        return np.unique(variables * len(layers) + levels, return_inverse=True)[1]
