"""Bounds on the parameters, and the moves and difference steps that stay inside them."""

from typing import NamedTuple

import numpy as np

from ..core.runs import Array

REACHED = 1e-12
"""A move that ends within this share of its length from a bound was aimed at it, and missed by rounding."""
NARROWEST = 4
"""Bounds within this many units in the last place leave no room for two difference steps."""


class Box(NamedTuple):
    """Lower and upper bounds, which may be infinite or equal."""

    low: Array
    high: Array

    @property
    def movable(self) -> Array:
        """The indices of the parameters that equal bounds do not fix."""
        return np.flatnonzero(self.low < self.high)

    def closed(self, x: Array) -> "Box":
        """With the parameters fixed at `x` whose bounds differ only by rounding."""
        narrow = self.high - self.low <= NARROWEST * np.spacing(np.abs(x))
        return Box(np.where(narrow, x, self.low), np.where(narrow, x, self.high))

    def move(self, x: Array, step: Array) -> Array:
        """x + step, exactly on a bound where it reaches one."""
        return self.snap(x + step, step)

    def snap(self, points: Array, steps: Array) -> Array:
        """Points that `steps` led to, put exactly on any bound that they reach or cross."""
        near = REACHED * np.abs(steps)
        return np.where(points - self.low <= near, self.low, np.where(self.high - points <= near, self.high, points))

    def clip(self, points: Array) -> Array:
        """The nearest points inside. Even x + (bound - x) can round to just beyond the bound."""
        return np.minimum(np.maximum(points, self.low), self.high)

    def offsets(self, x: Array, h: Array) -> Array:
        """Two difference steps for each parameter, (2, n): h and -h, or two to the roomier side of a near bound.

        Each is the distance from x to a floating-point number, so a quotient divides by the move that was made.
        """
        above, below = self.high - x, x - self.low
        central = (above >= h) & (below >= h)
        inward = np.where(above >= below, 1, -1) * np.minimum(h, np.maximum(above, below) / 2)
        wanted = np.where(central, [h, -h], [inward, 2 * inward])
        return self.clip(x + wanted) - x


def unit_vectors(index: Array, n: int) -> Array:
    """The rows `index` of the identity of order n."""
    rows = np.zeros((index.size, n))
    rows[np.arange(index.size), index] = 1
    return rows
