"""A running estimate of a noisy Jacobian, along axes that adapt.

Each axis has a slope and a second derivative for every residual. New differences merge into them
by their doubts, as in `running_residual`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core.quadratic import thin_svd
from ..core.runs import Array
from ..linearise.differences import Differences
from .box import Box, unit_vectors
from .running_residual import outlying

LEAST_CURVATURE = 0.1
"""A squared second difference is taken to be at least this share of its own noise. Found by trial."""
BALANCE = 0.7
"""About sqrt(1 / 2). Noise falls as 1 / h and bias grows as h^2, so their squares sum least at this ratio."""
AGEING = 0.3
"""The share of a slope's possible squared change over a move that is added to its doubt. Found by trial."""
LOST_MARGIN = 3
"""The doubts are understated by up to this factor where there is only noise. Found by trial."""


class Axes(NamedTuple):
    """The k directions of the differences, which span the parameters that are not fixed."""

    directions: Array
    """(k, n)."""
    duals: Array
    """(k, n): the rows that give a move's component along each direction."""
    turned: bool
    """False if these are the parameters' own axes."""

    @classmethod
    def along(cls, directions: Array, movable: Array, turned: bool) -> "Axes":
        """With the duals of these directions."""
        duals = np.zeros_like(directions)
        duals[:, movable] = np.linalg.inv(directions[:, movable]).T
        return cls(directions, duals, turned)


class Travel(NamedTuple):
    """What a move of the iterate does to the estimate."""

    aged: "RunningJacobian"
    variance: float
    """Of the rise that the Jacobian predicts for the move."""
    stale: bool
    """Whether the doubt of any slope has more than doubled."""


class RunningJacobian(NamedTuple):
    """Derivatives of m residuals along k axes.

    Away from bounds, the axes turn to the Jacobian's singular directions, so that the noise of a
    steep direction does not drown a shallow one.
    """

    axes: Axes
    h: Array
    """The difference step along each axis."""
    slopes: Array
    """(k, m)."""
    seconds: Array
    """The second derivatives, (k, m)."""
    doubt: Array
    """Of each row of slopes. Infinite until it has been measured."""
    bending: Array
    """The length of each row of second derivatives, less its noise."""
    growths: tuple[float, ...] = ()
    """Measurements of how the noise grows with the squared residual, away from the iterate."""

    @classmethod
    def unknown(cls, steps: Array, rows: int, box: Box) -> "RunningJacobian":
        """Before any run, with a first step for each parameter."""
        movable = box.movable
        own, k = unit_vectors(movable, steps.size), movable.size
        slopes, seconds = np.zeros((2, k, rows))
        return cls(Axes(own, own, False), steps[movable], slopes, seconds, np.full(k, math.inf), np.zeros(k))

    @property
    def matrix(self) -> Array:
        """The Jacobian in the parameters' own coordinates, (m, n)."""
        return self.slopes.T @ self.axes.duals

    def flat(self, margin: float) -> Array:
        """Which parameters have no slope beyond its doubt, by this margin."""
        limit = margin * outlying(self.slopes.shape[1])
        return np.sum(self.matrix**2, axis=0) <= limit * (self.doubt @ self.axes.duals**2)

    def lost(self, level: float) -> Array:
        """Which parameters are flat, and have no curvature beyond the variance `level` of one run either."""
        shares, limit = self.axes.duals**2, LOST_MARGIN * outlying(self.slopes.shape[1])
        second_doubt = 4 * self.doubt / self.h**2 + 4 * level / self.h**4
        straight = np.sum((self.seconds.T @ shares) ** 2, axis=0) <= limit * (second_doubt @ shares**2)
        return self.flat(LOST_MARGIN) & straight

    def turned(self, x: Array, scale: Array, box: Box) -> "RunningJacobian":
        """Along the right singular vectors of the scaled Jacobian, if that is known and the bounds leave room.

        The new steps end on the ellipsoid that the old ones span.
        """
        if not (self._has_room(x, box) and np.isfinite(self.doubt).all()):
            return self
        movable = box.movable
        scaled = self.matrix[:, movable] * scale[movable]
        padded = np.vstack([scaled, np.zeros((movable.size, movable.size))])  # a full basis, even if m < k
        directions = np.zeros_like(self.axes.directions)
        directions[:, movable] = thin_svd(padded)[2] * scale[movable]
        h = 1 / np.linalg.norm(directions @ self.axes.duals.T / self.h, axis=1)
        return self._rebased(Axes.along(directions, movable, turned=True), h)

    def inside(self, x: Array, box: Box) -> "RunningJacobian":
        """Back on the parameters' own axes if a turned one would reach a bound."""
        if not self.axes.turned or self._has_room(x, box):
            return self
        movable = box.movable
        h = 1 / np.linalg.norm(self.axes.duals / self.h[:, None], axis=0)[movable]
        return self._rebased(Axes.along(unit_vectors(movable, x.size), movable, turned=False), h)

    def _has_room(self, x: Array, box: Box) -> bool:
        reach = np.abs(self.h[:, None] * self.axes.directions).max(axis=0)
        room = np.minimum(x - box.low, box.high - x)
        return bool((room > reach)[box.movable].all())

    def _rebased(self, axes: Axes, h: Array) -> "RunningJacobian":
        """Slopes mix linearly. The rest mix by the squares, since cross terms are not known."""
        mix = axes.directions @ self.axes.duals.T
        squares = mix**2
        slopes, seconds = mix @ self.slopes, squares @ self.seconds
        return RunningJacobian(axes, h, slopes, seconds, squares @ self.doubt, squares @ self.bending, self.growths)

    def offsets(self, x: Array, box: Box) -> Array:
        """How far along each axis its two points lie, (2, k)."""
        if self.axes.turned:
            return np.array([self.h, -self.h])
        h, movable = np.zeros(x.size), box.movable
        h[movable] = self.h
        return box.offsets(x, h)[:, movable]

    def merged(
        self, index: Array, steps: Array, found: Differences, level: Array, centre: float
    ) -> tuple["RunningJacobian", Array]:
        """Take in differences along the axes `index`. Also returns the factor by which each step should change.

        The parabola through offsets a and b has a slope with the variance

            level ((a / b)^2 + (b / a)^2) / (a - b)^2 + centre (1 / a + 1 / b)^2,

        where `level` is the doubt at each of the two points and `centre` that at the iterate. A
        central difference also errs by f''' h^2 / 6, and f''' is guessed to be f''^2 / f'.
        """
        assert found.curvatures is not None
        a, b = steps
        h = np.abs(a)
        noise = level * ((a / b) ** 2 + (b / a) ** 2) / (a - b) ** 2 + centre * (1 / a + 1 / b) ** 2

        # The second difference f'' h^2, less what noise alone would give.
        second_noise = 2 * level + 4 * centre
        second_squared = np.sum(found.curvatures**2, axis=1) * h**4
        second = np.sqrt(np.maximum(second_squared - second_noise, LEAST_CURVATURE * second_noise))
        first = np.linalg.norm(found.slopes, axis=1) * h
        bias = second**2 / (6 * h * np.maximum(first, second))

        own, prior = noise + bias**2, self.doubt[index]
        innovation = found.slopes - self.slopes[index]
        surprise = np.sum(innovation**2, axis=1)
        understated = surprise > outlying(innovation.shape[1]) * (prior + own)
        weight = 1 / (1 + own / np.where(understated, surprise, prior))

        slopes, seconds, doubt, bending = (
            self.slopes.copy(),
            self.seconds.copy(),
            self.doubt.copy(),
            self.bending.copy(),
        )
        slopes[index] += weight[:, None] * innovation
        seconds[index] += weight[:, None] * (found.curvatures - seconds[index])
        doubt[index], bending[index] = weight * own, second / h**2
        change = (BALANCE * np.sqrt(weight * noise) / bias) ** (1 / 3)
        return RunningJacobian(self.axes, self.h, slopes, seconds, doubt, bending, self.growths), change

    def travel(self, move: Array) -> Travel:
        """Widen the doubts for a move t along the axes.

        The mixed derivative of axes i and j is taken to be as large as sqrt(bending_i bending_j). So
        the rise errs by up to (sum sqrt(bending_i) |t_i|)^2 / 2, beside the error of the slopes.
        """
        t = self.axes.duals @ move
        variance = self.doubt @ t**2 + (np.sqrt(self.bending) @ np.abs(t)) ** 4 / 4
        ageing = AGEING * self.bending * (self.bending @ t**2)
        return Travel(self._replace(doubt=self.doubt + ageing), variance, bool((ageing > self.doubt).any()))
