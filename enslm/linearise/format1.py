"""How the release that wrote checkpoints of format 1 chose its difference step.

A checkpoint resumes by replay, so this must ask for the very runs that it asked for then. Nothing else uses it.
"""

import math

import numpy as np

from ..core.failures import insensitive
from ..core.runs import Array, Context, Runs, succeeded
from ..problem.flat import FlatProblem, Point
from .differences import EPS
from .probing import SHORTEST, Prober

WIDE, LONGEST = 0.01, 0.05
AGAIN = 10**6
"""Added to the iteration in the keys of runs that repeat a linearisation with a longer step."""


class Format1Prober(Prober):
    """The first differences check the step, and lengthen it if they must."""

    def __init__(self, problem: FlatProblem, context: Context, step: float | None) -> None:
        super().__init__(problem, context, step)
        self.trusted = step is not None or problem.linear or problem.cycled

    def slopes(self, point: Point, offsets: Array, j: int, attempts: int = 10) -> Runs[Array]:
        step = self.step or _rounding_step(self.problem, point)
        lengths = self.lengths(offsets, step)
        slopes = yield from self.retried(point, offsets, lengths, j, attempts)
        if not slopes.any():
            self.step = yield from self._step_that_moves(point, j)
        elif self.trusted or (yield from self._clear_of_rounding(point, step, offsets, lengths, slopes, j)):
            self.trusted = True
            return self.whitened(slopes)
        else:
            self.step = min(100 * step, LONGEST)
        return (yield from self.slopes(point, offsets, j + AGAIN, attempts))

    def _clear_of_rounding(
        self, point: Point, step: float, offsets: Array, lengths: Array, slopes: Array, j: int
    ) -> Runs[bool]:
        """Whether the differences stand clear of any rounding inside the model.

        A mixture of the moves must give that mixture of the changes, and an output that none of them
        changed must not change under a far longer one either.
        """
        std, alive = self.problem.data.std, succeeded(slopes)
        if step >= WIDE or not alive.any():
            return True
        moves, changes = lengths[alive, None] * offsets[alive], lengths[alive, None] * slopes[alive] / std
        mix = self.context.rng(j, "mixture").uniform(0.4, 0.9, len(moves)) / math.sqrt(len(moves))
        still = ~changes.any(axis=0)
        factors = np.array([1.0, WIDE / step][: 1 + still.any()])
        states = point.latent + factors[:, None] * (mix @ moves)
        outputs = yield self.problem.batch(states, (j, "mixture"), retries=1, reserve=1)
        outputs = (outputs - point.prediction) / std
        typical_change = np.linalg.norm(changes) / math.sqrt(len(changes))
        rough = np.linalg.norm(outputs[0] - mix @ changes) > 0.01 * typical_change
        # Per standard deviation of the background, such an output moves by a thousandth of its error.
        hidden = still.any() and np.abs(outputs[1, still]).max() > 1e-3 * WIDE
        return not (rough or hidden)

    def _step_that_moves(self, point: Point, j: int) -> Runs[float]:
        """No output moved. Find a difference step that moves one, or say that none does."""
        root = self.problem.prior.root
        steps = np.array([step for step in (WIDE, 1.0) if step > (self.step or 0)])
        if steps.size:
            offset = root.apply(self.context.rng(j, "widen").standard_normal(root.rank))
            outputs = yield self.problem.batch(point.latent + steps[:, None] * offset, (j, "widen"))
            moved = np.abs(outputs - point.prediction).max(axis=1) > 0
            if moved.any():
                return float(steps[moved][0])
        raise insensitive()


def resolution(values: Array) -> float:
    """The relative rounding of a model's output, which is coarse if it came in single precision or as text."""
    sample = values[values != 0][:16]
    if sample.size == 0:
        return EPS
    if float(f"{sample[0]:.12g}") == sample[0]:
        digits = next((d for d in range(1, 13) if all(float(f"{value:.{d}g}") == value for value in sample)), None)
        if digits is not None:  # fewer than four digits are round numbers, and no rounding
            return 10.0 ** (1 - digits) / 2 if digits >= 4 and sample.size > 1 else EPS
    with np.errstate(over="ignore"):
        return 6e-8 if np.array_equal(sample.astype(np.float32), sample) else EPS


def _rounding_step(problem: FlatProblem, point: Point) -> float:
    """The root of the rounding in the outputs or the state, which balances it against curvature."""
    output = resolution(point.prediction) * np.abs(point.prediction / problem.data.std).max()
    state = EPS * np.abs(point.latent * problem.prior.root.inverse_std).max()
    return min(max(math.sqrt(max(output, state)), SHORTEST), LONGEST)
