"""The Jacobian of rough residuals, by central differences whose steps stand clear of the roughness.

With roughness e, a step h, a first difference a = |r'| h and a second one b = |r''| h^2, a column errs
by the share e / (sqrt(2) a) through the roughness, and by about (b / a)^2 / 6 through the curvature,
if r''' is guessed to be r''^2 / r'. Each step moves to where the two balance. The thresholds were
found by trial.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core.failures import too_many_failures
from ..core.quadratic import thin_svd
from ..core.runs import Array, Context, Key, Runs, succeeded
from ..linearise.differences import finite_differences
from .box import Box, unit_vectors
from .estimator import TINY
from .survey import Point, run_points

ATTEMPTS = 8
"""Batches for one Jacobian."""
LONGEST, FELT = 0.25, 3
"""The longest step, relative to the scale, once its first difference is that many times the roughness."""
CLEAR = 10
"""A step does not shrink to where its first difference is below this many times the roughness."""
PRECISE = 1e-5
"""A step does not grow once the roughness is this share of its first difference."""
SECOND_NOISE = 1.5 * math.sqrt(6)
"""A second difference within this multiple of the roughness shows no curvature. Roughness alone gives sqrt(6)."""
BIAS_WEIGHT = 0.3
"""The error from curvature is smooth, and harms a weak direction less than the same error from roughness."""
MOST_CHANGE, REPEAT_CHANGE = 10, 2
"""The largest factor on a step, and the least for which its column is made again at once."""
LOST = 2
"""A slope within this multiple of its error is lost in the roughness."""


class WideJacobian(NamedTuple):
    """Slopes, and how well they are known."""

    matrix: Array
    errors: Array
    """The length of the error that the roughness puts in each column."""
    steps: Array

    def _directions(self) -> tuple[Array, Array]:
        """The singular values and right vectors, with each column in units of its error."""
        n = self.steps.size
        units = np.maximum(self.errors, PRECISE**2 * np.linalg.norm(self.matrix, axis=0)) + TINY
        _, values, vectors = thin_svd(np.vstack([self.matrix / units, np.zeros((n, n))]))  # a full basis, even if m < n
        return values, vectors

    @property
    def lost(self) -> int:
        """The number of directions whose slopes are not zero, but mostly error."""
        return int(np.sum(self._directions()[0] < LOST)) - int(np.sum(~self.matrix.any(axis=0)))

    @property
    def hidden(self) -> Array:
        """The parameters that owe most of their variance to directions whose slopes are lost."""
        values, vectors = self._directions()
        lost = values < LOST
        variances = (vectors / np.maximum(values, 1)[:, None]) ** 2
        return variances[lost].sum(axis=0) > variances[~lost].sum(axis=0)


def wide_jacobian(
    point: Point, steps: Array, least: Array, level: float, scale: Array, box: Box, context: Context, key: Key
) -> Runs[WideJacobian]:
    """Differences that start from `steps`, for roughness of length `level`. A column lost in it is zero.

    No step shrinks below `least`, where a ripple would pass for curvature and draw it ever shorter.
    """
    x, residual = point
    n, h, todo = x.size, np.maximum(steps, least), box.movable
    columns, errors, used = np.zeros((n, residual.size)), np.zeros(n), steps.copy()
    known, grown = box.low == box.high, np.zeros(n, bool)
    allowed = box
    for attempt in range(ATTEMPTS):
        if todo.size == 0:
            break

        def run(points: Array, attempt: int = attempt) -> Runs[Array]:
            return (yield from run_points(box.clip(points), (*key, attempt), residual.size))

        offsets = allowed.offsets(x, h)[:, todo]
        slopes, curvatures, rises = yield from finite_differences(run, x, residual, unit_vectors(todo, n), offsets)
        assert curvatures is not None
        worked = succeeded(slopes)
        index, failed = todo[worked], todo[~worked]
        length = np.abs(offsets[0, worked])
        first = np.linalg.norm(slopes[worked], axis=1) * length
        second = np.linalg.norm(curvatures[worked], axis=1) * length**2

        # The roughness may come from other parameters. A small second difference shows that it does.
        one_sided = offsets[0, worked] * offsets[1, worked] > 0
        error = np.minimum(level, second) * np.where(one_sided, math.sqrt(6.5), math.sqrt(0.5))
        columns[index] = slopes[worked] * (first > LOST * error)[:, None]
        errors[index], used[index], known[index] = error / length, length, True

        # A parameter that is hardly felt may have started far too small, so its scale counts as at least 1.
        longest = np.where(first > FELT * level, LONGEST * scale[index], np.maximum(scale[index], 1))
        longest = np.minimum(longest, np.maximum(allowed.high - x, x - allowed.low)[index] / 2)
        wanted = np.minimum(length * _change(first, second, level), np.maximum(longest, length))
        wanted = np.maximum(wanted, np.minimum(least[index], length))
        unfelt = np.maximum(first, second / SECOND_NOISE) <= level
        wanted[unfelt] = np.maximum(wanted, np.sqrt(length * longest))[unfelt]  # it may be short by many decades
        longer = wanted > REPEAT_CHANGE * length
        shorter = (wanted < length / REPEAT_CHANGE) & ~grown[index]
        h[index], grown[index[longer]] = wanted, True

        # Stay away from a side that failed, or come closer if both did. A longer step that fails is given up.
        allowed = _without_failed_sides(allowed, x, failed, offsets[:, ~worked], np.isnan(rises[:, ~worked, 0]))
        h[failed] /= 2
        todo = np.concatenate([failed[~known[failed]], index[longer | shorter]])
    if not known.all():
        raise too_many_failures(context, int((~known).sum()), n)
    return WideJacobian(columns.T, errors, used)


def _change(first: Array, second: Array, level: float) -> Array:
    """The factor on each step that balances its two errors."""
    bend = np.sqrt(np.maximum(second**2 - (SECOND_NOISE * level) ** 2, 0))
    felt = np.maximum(first, bend) + TINY
    noise, bias = level / (math.sqrt(2) * felt), (bend / felt) ** 2 / 6
    with np.errstate(over="ignore"):
        balance = np.cbrt(noise / (BIAS_WEIGHT * bias + TINY))
        change = np.minimum(balance, np.maximum(noise / PRECISE, 1))
        change = np.maximum(change, np.minimum(CLEAR * noise, 1))  # never back into the roughness
    return np.where(first > 0, np.clip(change, 1 / MOST_CHANGE, MOST_CHANGE), np.where(second > 0, 1, MOST_CHANGE))


def _without_failed_sides(box: Box, x: Array, index: Array, offsets: Array, failed: Array) -> Box:
    """The box, closed at x on the side of a central difference that alone failed."""
    low, high = box.low.copy(), box.high.copy()
    central = offsets[0] * offsets[1] < 0
    up, down = index[central & failed[0] & ~failed[1]], index[central & failed[1] & ~failed[0]]
    high[up], low[down] = x[up], x[down]
    return Box(low, high)
