"""What a few runs around the iterate show: how rough the residuals are, and which parameters they feel."""

from typing import NamedTuple

import numpy as np

from ..core.quadratic import half_square
from ..core.runs import Array, Batch, Context, Key, Runs, succeeded
from ..linearise.roughness import NODES, Roughness, roughness_along
from .box import Box, unit_vectors
from .estimator import Jacobian
from .running_residual import WILD

LAYOUTS = ((False, 1.0), (True, 1.0), (True, -1.0), (False, 0.1))
"""Whether a line starts at the iterate, and the factor on its direction. Each is tried if the last had a failed run."""
AGREEMENT = 0.01
"""The relative error of a slope that still gives sound standard errors."""
DISTANCES = (0.01, 0.1, 1.0)
"""How far a parameter is moved, relative to its size, before it is said to have no effect."""


class Point(NamedTuple):
    """Parameters that have been run."""

    x: Array
    residual: Array

    @property
    def cost(self) -> float:
        return half_square(self.residual)


class Line(NamedTuple):
    """Runs at x + t direction, with a row of residuals for each t. One t is zero."""

    x: Array
    direction: Array
    t: Array
    residuals: Array

    @property
    def roughness(self) -> Roughness:
        """Of each residual."""
        return roughness_along(self.residuals)

    def roughness_of(self, combinations: Array) -> float:
        """The length of the roughness of `residual @ combinations`. Residuals often jump together."""
        return float(np.linalg.norm(roughness_along(self.residuals @ combinations).floor))

    def confirms(self, slope: Array) -> bool:
        """Whether the cubic through x and its three neighbours has this slope at x, on either side.

        One side is enough: a fit may well end near a cliff or a kink.
        """
        rises = self.residuals - self.residuals[self.t == 0]
        for side in (np.flatnonzero(self.t > 0), np.flatnonzero(self.t < 0)):
            near = side[np.argsort(np.abs(self.t[side]))[:3]]
            if near.size:
                found = np.linalg.solve(self.t[near, None] ** [1, 2, 3], rises[near])[0]
                if np.linalg.norm(found - slope) <= AGREEMENT * np.linalg.norm(slope):
                    return True
        return False


def uncertain_moves(jacobian: Jacobian, error: float, longest: Array) -> Array:
    """The scale of the uncertainty: the move in each parameter that changes some residual by their scatter `error`.

    Whatever happens on a shorter scale is roughness. On a longer one, it is the shape of the problem.
    """
    if not isinstance(jacobian, np.ndarray):
        return longest
    steepest = np.abs(jacobian).max(axis=0)
    return np.divide(error, steepest, out=longest.copy(), where=error < steepest * longest)


def run_points(points: Array, key: Key, rows: int) -> Runs[Array]:
    """The residuals, with NaN for a run that failed twice or is too large to compute with."""
    residuals = yield Batch(points, key, rows, retries=1)
    return np.where((np.abs(residuals) < WILD).all(axis=1, keepdims=True), residuals, np.nan)


def run_line(point: Point, reach: Array, box: Box, context: Context, key: Key) -> Runs[Line | None]:
    """Six runs that move each parameter by half to all of its `reach`, inside the bounds. None if runs keep failing."""
    x = point.x
    above, below = box.high - x, x - box.low
    cramped = (np.minimum(above, below) < reach) & (box.low < box.high)
    spread = context.rng(*key).uniform(-1, 1, x.size)
    shares = np.copysign(1 + np.abs(spread), spread) / 2
    for attempt, (one_sided, factor) in enumerate(LAYOUTS):
        t = NODES + 1 if one_sided or cramped.any() else NODES
        signs = np.where(cramped, np.where(above >= below, 1, -1), np.sign(factor * shares))
        room = np.where(signs > 0, above, below) / t.max()
        direction = signs * np.abs(factor * shares) * np.minimum(reach, room)

        residuals = np.tile(point.residual, (t.size, 1))
        points = box.clip(x + t[t != 0, None] * direction)
        residuals[t != 0] = yield from run_points(points, (*key, attempt), point.residual.size)
        if succeeded(residuals).all():
            return Line(x, direction, t, residuals)
    return None


class Response(NamedTuple):
    """What long moves show of parameters whose differences were zero. Each array has an entry for every parameter."""

    distance: Array
    """The shortest move that was felt, where the parameter is on a step of a staircase or off its best. Else zero."""
    unprobed: Array
    """Whether every move failed."""


def respond(point: Point, index: Array, sizes: Array, box: Box, j: int) -> Runs[Response]:
    """Move each of the parameters `index` both ways, further and further, until the residuals change."""
    x, n = point.x, point.x.size
    distance, unprobed = np.zeros(n), np.isin(np.arange(n), index)
    for rung, share in enumerate(DISTANCES):
        if index.size == 0:
            break
        offsets = box.offsets(x, share * sizes)[:, index]
        points = box.clip(x + offsets[..., None] * unit_vectors(index, n)).reshape(-1, n)
        residuals = yield from run_points(points, (j, "far", rung), point.residual.size)
        worked = succeeded(residuals).reshape(2, -1)
        changed = worked & (residuals != point.residual).any(axis=1).reshape(2, -1)
        lower = changed & (np.sum(residuals**2, axis=1) < 2 * point.cost).reshape(2, -1)

        # A rise on one side alone is the edge of a plateau, on which the parameter is as good as it gets.
        felt = changed.all(axis=0) | lower.any(axis=0)
        unprobed[index[worked.any(axis=0)]] = False
        distance[index[felt]] = np.abs(offsets[:, felt]).max(axis=0)
        index = index[~felt]
    return Response(distance, unprobed)
