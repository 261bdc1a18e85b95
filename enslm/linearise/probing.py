"""The slope of the model along given offsets, by finite differences."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ..core.failures import insensitive
from ..core.runs import Array, Context, Key, Runs, succeeded
from ..core.shortcuts import every, largest, some
from ..core.status import Halt, Status
from ..problem.flat import FlatProblem, Point
from .differences import finite_differences

SHORTEST = 1e-6
"""The difference step for a clean model in double precision, in background standard deviations."""
RETREAT = -0.8
"""The factor on the step of a run that failed: the other side may be where the model works."""
WIDE = (1.0, -1.0, 3.0, -3.0)
"""The steps that are tried in turn along an offset where no output moves."""
PLATEAU_STEPS = 4
"""So many linearisations on a plateau are enough to cross a threshold that the data ask for."""
STEEPEST = 1e100
"""A slope beyond this cannot be squared, and counts as a failed run."""


class Stencil(NamedTuple):
    """The runs of one difference, as multiples of the step."""

    sides: tuple[float, ...] = (1.0,)
    sharper: tuple[tuple[float, ...], ...] = ()
    """Those to turn to, in order, when steps along the slopes fail."""

    def sharpened(self) -> "Stencil":
        """The next one, or this if there is none."""
        return Stencil(self.sharper[0], self.sharper[1:]) if self.sharper else self

    def steps(self, lengths: Array) -> Array:
        """For `finite_differences`."""
        return lengths if len(self.sides) == 1 else np.outer(self.sides, lengths)


ROUNDED = Stencil(sharper=((1.0, -1.0), (0.2, -0.2)))
"""For a step that is long only because of rounding. A central difference removes the bias that curvature gives it,
for twice the runs, and a shorter one serves a long chaotic window, which bends far more than it rounds."""


class Prober:
    """Takes differences that move the most affected cell by `step` background standard deviations.

    An offset along which no output moves is tried again, up to three standard deviations long on either
    side. So a slope of zero never comes from an input that the model rounds or clips. Only a model that
    the user has said is linear is `certain` enough to do without.
    """

    def __init__(self, problem: FlatProblem, context: Context, step: float | None, certain: bool = False) -> None:
        self.problem, self.context, self.step, self.certain = problem, context, step, certain
        self.idle: set[int] = set()
        """Fingerprints of the offsets that had no effect even then."""
        self.plateaus: Counter[int] = Counter()
        """How often each offset has had an effect only then."""
        self.stalls = False
        """Whether to give up on a plateau that the steps do not leave, because a regression can take over."""
        self.stencil = Stencil()

    def sharpen(self) -> bool:
        """Turn to a more accurate stencil. False if there is none."""
        before, self.stencil = self.stencil, self.stencil.sharpened()
        return self.stencil is not before

    def slopes(self, point: Point, offsets: Array, j: int, attempts: int = 10) -> Runs[Array]:
        """The whitened change in the prediction along each offset, with NaN rows where runs kept failing."""
        slopes = yield from self.retried(point, offsets, self.lengths(offsets, self.step or SHORTEST), j, attempts)
        if not every(slopes):
            yield from self._widen(point, offsets, slopes, j)
        return self.whitened(slopes)

    def _widen(self, point: Point, offsets: Array, slopes: Array, j: int) -> Runs[None]:
        """Measure again, in place, the slopes along which no output moved."""
        flat = [
            k for k in np.flatnonzero(~slopes.any(axis=1)) if offsets[k].any() and _mark(offsets[k]) not in self.idle
        ]
        if flat and not self.certain and (yield from self._any_effect(point, offsets[flat], j)):
            marks = {k: _mark(offsets[k]) for k in flat}
            for step in WIDE:
                if flat:
                    lengths, key = step / self._reach(offsets[flat]), (j, f"probe-wide-{step:+.0f}")
                    slopes[flat] = np.nan_to_num((yield from self._differences(point, offsets[flat], lengths, key)))
                    flat = [k for k in flat if not slopes[k].any()]
            self.plateaus.update(mark for k, mark in marks.items() if k not in flat)
            if self.stalls and max(self.plateaus.values(), default=0) > PLATEAU_STEPS:
                raise Halt(Status.STALLED, "The model is flat here and not further out, so its derivatives mislead.")
        self.idle |= {_mark(offsets[k]) for k in flat}
        if j == 0 and not slopes.any():
            raise insensitive()

    def _any_effect(self, point: Point, offsets: Array, j: int) -> Runs[bool]:
        """Move along all the offsets at once, so that unknowns without effect cost two runs between them."""
        sizes = self.context.rng(j, "probe-all").uniform(0.9, 1.0, len(offsets))  # so that none cancels another
        both = np.outer([1.0, -1.0], (sizes / self._reach(offsets)) @ offsets)
        return bool((yield from self._differences(point, both, max(WIDE) / self._reach(both), (j, "probe-all"))).any())

    def _reach(self, offsets: Array) -> Array:
        """How far each offset moves the most affected cell, in background standard deviations."""
        reach = np.abs(offsets * self.problem.prior.root.inverse_std).max(axis=1)
        return np.where(reach > 0, reach, 1.0)

    def lengths(self, offsets: Array, step: float) -> Array:
        """The multiple of each offset that is one step. A linear model takes the whole offset."""
        if self.problem.linear and self.step is None:
            return np.ones(len(offsets))
        return step / self._reach(offsets)

    def retried(self, point: Point, offsets: Array, lengths: Array, j: int, attempts: int) -> Runs[Array]:
        """The slopes of the predictions. The `lengths` of runs that fail are changed, and tried again."""
        slopes = yield from self._differences(point, offsets, lengths, (j, "probe"))
        for attempt in range(1, attempts):
            alive = succeeded(slopes)
            hopeless = attempt > 1 and len(offsets) > 3 and not some(alive)
            if every(alive) or hopeless:
                break
            failed = np.flatnonzero(~alive)
            lengths[failed] *= RETREAT
            key = j, f"probe-again-{attempt}"
            slopes[failed] = yield from self._differences(point, offsets[failed], lengths[failed], key)
        return slopes

    def whitened(self, slopes: Array) -> Array:
        """Slopes in units of the observation errors."""
        images = self.problem.data.whiten(slopes)
        if not largest(images) <= STEEPEST:
            images[np.abs(images).max(axis=1) > STEEPEST] = np.nan
        return images

    def _differences(self, point: Point, offsets: Array, lengths: Array, key: Key) -> Runs[Array]:
        def run(latents: Array) -> "Runs[Array]":  # quoted, or the type would be built at every call
            return (yield self.problem.batch(latents, key, reserve=1))

        steps = self.stencil.steps(lengths)
        return (yield from finite_differences(run, point.latent, point.prediction, offsets, steps)).slopes


def _mark(offset: Array) -> int:
    return hash(offset.tobytes())
