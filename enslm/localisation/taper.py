"""All that an analysis knows about its localisation."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..core.errors import InputError, check_number
from ..core.runs import Array
from ..grids.geometry import Geometry
from ..observations.data import Data
from .gaspari_cohn import GaspariCohn
from .kernels import Kernel, Shape
from .sites import Sites, observation_sites
from .width import WidthScores

AUTO = "auto"


def check_localization(value: object) -> float | str | None:
    """None, "auto" or a half-width."""
    if value is None or value in (AUTO, "none"):
        return AUTO if value == AUTO else None
    if isinstance(value, str):
        raise InputError(f"localization must be 'auto', 'none' or a half-width, not {value!r}.")
    check_number("localization", value)
    return float(value)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Localisation:
    """A taper, where the cells and the observations lie, and its width. The default is no localisation."""

    width: float | str | None = None
    """The half-width, None for none, or "auto" until `settled`."""
    geometry: Geometry | None = None
    parameters: int = 0
    """How many unknowns follow the geometry's cells, and have no position."""
    positions: Array | None = None
    """Where the observations lie, if every one of them is placed."""
    shape: Shape = field(default_factory=GaspariCohn)
    note: str | None = None
    """How the width came about."""

    @property
    def undecided(self) -> bool:
        """Whether it has yet to be `settled`."""
        return self.width == AUTO

    @property
    def needs_predictions(self) -> bool:
        """Whether the width is still to be chosen, from the members' predictions."""
        return self.undecided and bool(self.geometry) and self.positions is not None

    def settled(self, data: Data, outputs: Array | None) -> "Localisation":
        """With a number or None for its width. `outputs` are the members' predictions, where it needs them."""
        if not self.undecided:
            return self
        if outputs is None or self.positions is None:
            return self.without("none, since the observations have no positions" if self.geometry else None)
        scores = WidthScores(self.positions, self.shape)
        width = scores.best(scores(self.positions, data, outputs))
        return dataclasses.replace(self, width=width, note="chosen from the innovations")

    def without(self, reason: str | None) -> "Localisation":
        """No taper, for a reason that the result records."""
        return dataclasses.replace(self, width=None, note=reason)

    @cached_property
    def kernel(self) -> Kernel | None:
        """The taper between the unknowns, if there is one."""
        if self.width is None or isinstance(self.width, str):
            return None
        if not self.geometry:
            raise InputError(
                "Localisation needs positions, and the state has no numeric coordinates. Use localization=None."
            )
        points = self.geometry.points
        if self.parameters:
            points = np.vstack([points, np.full((self.parameters, points.shape[1]), np.nan)])
        return Kernel(points, self.width, self.shape)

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
        return {"localization": self.width, "localization_note": self.note}


NO_LOCALISATION = Localisation()
