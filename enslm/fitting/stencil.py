"""Running the differences of noisy residuals, and adapting their steps to the noise and the curvature.

The stencil is the two points on each axis of a `RunningJacobian`. Its "signal" on an axis is the
mean squared rise to those points. Every threshold here was found by trial.
"""

from dataclasses import dataclass

import numpy as np

from ..core.failures import too_many_failures
from ..core.runs import Array, Context, Key, Runs
from ..linearise.differences import Differences, finite_differences
from .box import Box
from .estimator import TINY
from .running_jacobian import RunningJacobian
from .running_residual import RunningResidual, Sample, average

ATTEMPTS = 9
"""Batches for one stencil."""

GROWTH_RUNS = 5
"""Runs in a whole fit that go to measuring how the noise grows."""
GROWTH_EXCESS = 4
"""They go to points whose squared residual exceeds the iterate's by this many times its cost."""
GROWTH_MARGIN = 1.5
"""A variance within this factor of the iterate's counts as no growth."""

LOST, CLEAR = 3, 1e3
"""A signal below the first multiple of one run's variance is lost in it, and one above the second is clear."""
LENGTHEN = 5
"""The factor for a step whose signal is lost."""
LEAST_CHANGE, MOST_CHANGE = 0.1, 2
"""The limits of that factor for any other step."""
ADDED_NOISE, NEGLIGIBLE_NOISE, APPROACH = 4, 1e-8, 0.35
"""A longer step gains nothing once it adds that many times the iterate's variance, or once the noise is
about that share of the signal. A step approaches either limit by this power of the ratio."""
SHORTEST, LONGEST = 1e-14, 2
"""The limits of a step, relative to the parameters' scale."""
LEAST_SPACINGS = 4
"""A step is at least this many units in a parameter's last place."""
REPEAT_LOST = 4
"""A lost axis is run again if its step could grow by this factor."""
BENT_SIGNAL, BENT_NOISE = 2, 100
"""A step is far too long if its squared second difference exceeds these multiples of the signal and the variance."""


@dataclass(frozen=True)
class Stencil:
    """The differences of iteration `j` around `x`, with each point run `repeats` times."""

    x: Array
    centre: RunningResidual
    scale: Array
    repeats: int
    j: int
    box: Box
    sample: Sample

    def measure(self, estimate: RunningJacobian, context: Context) -> Runs[RunningJacobian]:
        """The estimate with new differences along every axis, and with the steps for the next."""
        todo = np.arange(estimate.h.size)
        for attempt in range(ATTEMPTS):
            estimate, todo = yield from self._attempt(estimate, todo, attempt)
            if todo.size == 0:
                break
        if np.isinf(estimate.doubt).any():
            raise too_many_failures(context, todo.size, self.x.size)
        return estimate

    def _attempt(self, estimate: RunningJacobian, todo: Array, attempt: int) -> Runs[tuple[RunningJacobian, Array]]:
        """Run the axes `todo`. Returns the new estimate, and the axes to run again."""
        level, cost = self.centre.level, self.centre.cost
        estimate = estimate._replace(h=np.maximum(estimate.h, self._least_steps(estimate)))
        steps = estimate.offsets(self.x, self.box)[:, todo]
        found, points, means = yield from self._run(estimate.axes.directions[todo], steps, (self.j, f"probe-{attempt}"))
        squares = np.sum(means**2, axis=1)
        growths = yield from self._growths(estimate.growths, points, means, np.nan_to_num(squares) - 2 * cost)

        squares = squares.reshape(2, -1).mean(axis=0)
        worked = ~np.isnan(squares)
        index, failed, steps, found = todo[worked], todo[~worked], steps[:, worked], _along(found, worked)

        # The noise grows at most in proportion to the cost.
        growth = min(float(np.median(growths or [0])), level / (cost + TINY))
        added = growth * np.maximum(squares[worked] - 2 * cost, 0)
        estimate, change = estimate.merged(index, steps, found, (level + added) / self.repeats, self.centre.doubt)

        signal = np.sum(found.rises**2, axis=2).mean(axis=0)
        used, h = np.abs(steps[0]), estimate.h.copy()
        h[index] = self._next_steps(estimate.axes.directions[index], used, change, signal, added)
        h[failed] /= 2

        again = failed
        if self.j == 0:  # before the first step, an axis that was lost in the noise or far too long is run again
            lost = (signal < LOST * level) & (h[index] > REPEAT_LOST * used)
            second = np.sum(found.rises.sum(axis=0) ** 2, axis=1)
            bent = (second > np.maximum(BENT_SIGNAL * signal, BENT_NOISE * level)) & (attempt == 0)
            again = np.concatenate([failed, index[lost | bent]])
        return estimate._replace(h=h, growths=growths), again

    def _least_steps(self, estimate: RunningJacobian) -> Array:
        """The step along each axis that still moves some parameter, however often failures have halved it."""
        with np.errstate(divide="ignore", over="ignore"):
            return LEAST_SPACINGS * np.min(np.spacing(np.abs(self.x)) / np.abs(estimate.axes.directions), axis=1)

    def _run(self, directions: Array, steps: Array, key: Key) -> Runs[tuple[Differences, Array, Array]]:
        """The differences of the mean residuals, and the points and means behind them."""
        seen: list[Array] = []

        def run(points: Array) -> Runs[Array]:
            points = self.box.snap(points, points - self.x)
            runs = yield from average(self.sample, points, self.repeats, key)
            seen.extend([points, runs.mean])
            return runs.mean

        found = yield from finite_differences(run, self.x, self.centre.mean, directions, steps)
        points, means = seen
        return found, points, means

    def _growths(self, known: tuple[float, ...], points: Array, means: Array, excess: Array) -> Runs[tuple[float, ...]]:
        """`known`, with one more if a point lies far enough out to show how the noise grows.

        The model is variance = level + growth excess, where excess = |r|^2 - |r at the iterate|^2.
        """
        if len(known) >= GROWTH_RUNS or not excess.max() > GROWTH_EXCESS * self.centre.cost:
            return known
        k = excess.argmax()
        (again,) = yield from self.sample(points[[k]], (self.j, f"growth-{len(known)}"), False)
        variance = np.sum((again - means[k]) ** 2) / (1 + 1 / self.repeats)
        growth = max(variance - GROWTH_MARGIN * self.centre.level, 0) / excess[k]
        return (*known, float(np.nan_to_num(growth)))

    def _next_steps(self, directions: Array, used: Array, change: Array, signal: Array, added: Array) -> Array:
        """The steps `used`, changed towards the balance of noise and curvature as far as is safe and useful."""
        level = self.centre.level
        useful = (ADDED_NOISE * level / (added + NEGLIGIBLE_NOISE * signal + TINY)) ** APPROACH
        change = np.clip(np.minimum(change, useful), LEAST_CHANGE, MOST_CHANGE)
        change = np.where(signal < LOST * level, LENGTHEN, change)
        # Without a clear signal a parameter may have started far too small, so its scale counts as at least 1.
        scale = np.where(signal[:, None] < CLEAR * level, np.maximum(self.scale, 1), self.scale)
        length = np.abs(directions / scale).max(axis=1)
        return np.clip(used * change, SHORTEST / length, LONGEST / length)


def _along(found: Differences, chosen: Array) -> Differences:
    """The differences along some of the axes."""
    assert found.curvatures is not None
    return Differences(found.slopes[chosen], found.curvatures[chosen], found.rises[:, chosen])
