"""A running estimate of a noisy Jacobian, from central differences along axes that adapt."""

import math

import numpy as np

from ..core.quadratic import thin_svd
from ..core.runs import Array
from .box import Box, parabola


def outlying(rows: int) -> float:
    """How far above its expectation a sum of `rows` squared errors must be to show that they were understated."""
    return 1.5 + 6 / math.sqrt(rows)


class RunningJacobian:
    """Slopes and curvatures along the rows of `axes`, each with a step `h` and a variance summed over the residuals.

    Away from bounds, the axes turn to the Jacobian's singular directions, so that the noise of a
    steep direction does not drown a shallow one.
    """

    def __init__(self, h: Array, rows: int, box: Box) -> None:
        self.box, self.free = box, np.flatnonzero(box.low < box.high)
        self.axes = np.eye(h.size)[self.free]
        self.duals = self.axes.copy()
        """The rows that give a move's component along each axis."""
        self.h, self.turned = h[self.free], False
        self.slopes, self.seconds = np.zeros((2, self.free.size, rows))
        self.doubt = np.full(self.free.size, math.inf)
        self.bending = np.zeros(self.free.size)
        """The length of each second derivative."""

    @property
    def jacobian(self) -> Array:
        """In the parameters' own coordinates."""
        return self.slopes.T @ self.duals

    def _rebase(self, axes: Array, h: Array) -> None:
        mix = axes @ self.duals.T
        self.slopes, self.seconds = mix @ self.slopes, mix**2 @ self.seconds
        self.doubt, self.bending = mix**2 @ self.doubt, mix**2 @ self.bending
        self.axes, self.h = axes, h
        self.duals = np.zeros_like(axes)
        self.duals[:, self.free] = np.linalg.inv(axes[:, self.free]).T

    def orient(self, x: Array, scale: Array, turn: bool) -> None:
        """Turn the axes if asked. Near a bound they are the parameters' own."""
        reach = np.abs(self.h[:, None] * self.axes).max(axis=0)
        roomy = (np.minimum(x - self.box.low, self.box.high - x) > reach)[self.free].all()
        if self.turned and not roomy:
            self._rebase(np.eye(x.size)[self.free], 1 / np.linalg.norm(self.duals / self.h[:, None], axis=0)[self.free])
            self.turned = False
        elif roomy and turn and np.isfinite(self.doubt).all():
            scaled = self.jacobian[:, self.free] * scale[self.free]
            axes = np.zeros_like(self.axes)
            axes[:, self.free] = thin_svd(np.vstack([scaled, np.zeros((self.free.size,) * 2)]))[2] * scale[self.free]
            self._rebase(axes, 1 / np.linalg.norm(axes @ self.duals.T / self.h, axis=1))
            self.turned = True
            self.orient(x, scale, False)

    def offsets(self, x: Array) -> tuple[Array, Array]:
        """How far along each axis its two points lie."""
        if self.turned:
            return self.h.copy(), -self.h
        h = np.zeros(x.size)
        h[self.free] = self.h
        first, second = self.box.stencil(x, h)
        return (first - x)[self.free], (second - x)[self.free]

    def merge(self, i: Array, a: Array, b: Array, rises: Array, level: Array, centre: float) -> Array:
        """Take in the rises at both points of the axes `i`, whose variances are `level`, and the centre's `centre`.

        Returns the factor by which each step should change to balance noise against curvature.
        """
        slopes, seconds = parabola(a, b, *rises)
        h = np.abs(a)
        noise = level * ((a / b) ** 2 + (b / a) ** 2) / (a - b) ** 2 + centre * (1 / a + 1 / b) ** 2
        floor = 2 * level + 4 * centre
        curve = np.sqrt(np.maximum(np.sum(seconds**2, axis=1) * h**4 - floor, 0.1 * floor))

        # A central difference errs by the third derivative, which is about curvature^2 / slope.
        bias = curve**2 / (6 * h * np.maximum(np.linalg.norm(slopes, axis=1) * h, curve))
        surprise, doubt = np.sum((slopes - self.slopes[i]) ** 2, axis=1), self.doubt[i]
        own = noise + bias**2
        weight = 1 / (1 + own / np.where(surprise > outlying(slopes.shape[1]) * (doubt + own), surprise, doubt))
        self.slopes[i] += weight[:, None] * (slopes - self.slopes[i])
        self.seconds[i] += weight[:, None] * (seconds - self.seconds[i])
        self.doubt[i], self.bending[i] = weight * own, curve / h**2
        return (0.7 * np.sqrt(weight * noise) / bias) ** (1 / 3)

    def travel(self, move: Array) -> tuple[float, bool]:
        """Widen the doubts for a move. Returns the variance of the predicted rise, and whether they have doubled."""
        t = self.duals @ move
        variance = self.doubt @ t**2 + (np.sqrt(self.bending) @ np.abs(t)) ** 4 / 4
        ageing = 0.3 * self.bending * (self.bending @ t**2)
        stale = bool((ageing > self.doubt).any())
        self.doubt = self.doubt + ageing
        return variance, stale
