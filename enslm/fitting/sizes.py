"""The size of each parameter. Steps are relative to it, so that units do not matter."""

from typing import NamedTuple

import numpy as np

from ..core.quadratic import half_square
from ..core.runs import Array
from .estimator import Jacobian

LEAST_SHARE = 0.1
"""A size is at least this share of the one that the Jacobian suggests. Found by trial."""

VANISHED = 1e-12
"""A cost below this share of the first is taken for that of a problem whose residuals vanish. Found by trial."""


class Sizes(NamedTuple):
    """What the start and the first Jacobian say of the problem's magnitudes."""

    typical: Array
    """|x0|, raised for a parameter that starts at zero or far too small. Zero while unknown."""
    scale: Array
    """The unit of a step in each parameter: its typical size, or its present one if that is larger."""
    first_cost: float = 0.0

    @classmethod
    def of(cls, x0: Array) -> "Sizes":
        """From the starting point alone."""
        return cls(np.abs(x0), np.where(x0 == 0, 1.0, np.abs(x0)))

    def informed(self, residual: Array, jacobian: Jacobian) -> "Sizes":
        """Raise the typical sizes towards |r| / |J_i|, the change that moves the residual by its own length.

        That suggestion is capped at 1, and is 1 where the column is zero or not at hand.
        """
        suggested = np.ones(self.typical.size)
        if isinstance(jacobian, np.ndarray):
            lengths = np.linalg.norm(jacobian, axis=0)
            np.divide(np.linalg.norm(residual), lengths, out=suggested, where=lengths > 0)
        suggested = np.where(suggested > 0, np.minimum(suggested, 1), 1)
        typical = np.where(self.typical > 0, np.maximum(self.typical, LEAST_SHARE * suggested), suggested)
        return Sizes(typical, self.scale, self.first_cost or half_square(residual))

    def at(self, x: Array) -> "Sizes":
        """With the scale of a new iterate."""
        return Sizes(self.typical, np.maximum(self.typical, np.abs(x)), self.first_cost)

    def for_differences(self, x: Array, least: float) -> Array:
        """What a difference step is relative to: |x|, but at least `least` of the scale, and 1 while unknown."""
        return np.maximum(np.abs(x), least * self.scale + (self.typical == 0))

    def vanished(self, cost: float) -> bool:
        """Whether next to nothing is left of the first cost."""
        return cost < VANISHED * self.first_cost
