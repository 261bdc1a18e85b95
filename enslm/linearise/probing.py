"""Where a linearisation comes from: differences in every control, or the user's own derivatives."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..background.roots import EnsembleRoot
from ..core.runs import Array, Context, Runs, succeeded
from ..core.status import Halt, Status
from ..inversion.posteriors import Posterior, posterior
from ..problem.flat import Point, Task
from .jacobians import Explicit, Linearisation, MatrixFree

EPS = float(np.finfo(float).eps)


class Source(ABC):
    """Linearises the forward operator around an iterate."""

    name: str
    advice = "If the model is noisy or rounds its output, pass noisy=True or a larger difference_step."
    tolerance = 0.01
    """The remaining step, in posterior sd, that counts as converged by default."""
    faithful = True
    """False where the linearisation keeps an error that more model runs would not remove."""
    unexplored = 0.0
    """The part of the remaining step, in posterior sd, that the latest linearisation does not see."""

    def __init__(self, task: Task, context: Context, step: float | None = None) -> None:
        self.task, self.context, self.step = task, context, step
        self.samples = task.prior.root.rank
        self.trusted = step is not None or task.linear or not task.reports
        """Whether the difference step needs no further check."""

    @abstractmethod
    def linearise(self, point: Point, previous: Any, j: int) -> Runs[Linearisation]:
        """The linearisation at `point`. `previous` is the last one, or None."""

    def origin(self) -> Array:
        """The control of the background."""
        return np.zeros(self.task.prior.root.rank)

    def latent(self, z: Array) -> Array:
        """The transformed state at a control."""
        return self.task.prior.latent(z)

    def posterior(self, linear: Any, point: Point, rng: np.random.Generator, precision: float = 1.0) -> Posterior:
        """The posterior at the analysis, for a background term with this curvature."""
        return posterior(self.task.prior, linear, self.task.members, rng, precision)

    def probe(self, point: Point, offsets: Array, j: int, attempts: int = 10) -> Runs[Array]:
        """The whitened change in the prediction along each offset, with NaN rows where runs kept failing."""
        task = self.task
        if task.linear and self.step is None:
            lengths = np.ones(len(offsets))
        else:
            reach = np.abs(offsets * task.prior.root.inverse_std).max(axis=1)
            lengths = (self.step or difference_step(task, point)) / np.where(reach > 0, reach, 1.0)
        outputs = yield task.batch(point.latent + lengths[:, None] * offsets, (j, "probe"), reserve=1)
        for attempt in range(1, attempts):
            failed = np.flatnonzero(~succeeded(outputs))
            if failed.size == 0 or (attempt > 1 and failed.size == len(offsets) > 3):
                break
            lengths[failed] *= -0.8  # the other side may be where the model works
            states = point.latent + lengths[failed, None] * offsets[failed]
            outputs[failed] = yield task.batch(states, (j, f"probe-again-{attempt}"), reserve=1)
        outputs -= point.prediction
        if not outputs.any():
            yield from self._widen(point, j)
        elif not (self.trusted or (yield from self._smooth(point, lengths[:, None] * offsets, outputs, j))):
            self.step = min(100 * (self.step or difference_step(task, point)), 0.05)
        else:
            images = task.data.whiten(outputs) / lengths[:, None]
            images[np.abs(images).max(axis=1) > 1e100] = np.nan  # too steep to square
            return images
        return (yield from self.probe(point, offsets, j + 10**6, attempts))

    def _smooth(self, point: Point, moves: Array, changes: Array, j: int) -> Runs[bool]:
        """Whether the differences stand clear of any rounding inside the model, which the first ones must show.

        A mixture of the moves must give that mixture of the changes, and an output that none of them
        changed must not change under a far longer one either.
        """
        task, alive = self.task, succeeded(changes)
        step = self.step or difference_step(task, point)
        if step >= 0.01 or not alive.any():
            self.trusted = True
            return True
        mix = self.context.rng(j, "mixture").uniform(0.4, 0.9, alive.sum()) / math.sqrt(alive.sum())
        move, changes = mix @ moves[alive], changes[alive]
        still = ~changes.any(axis=0)
        factors = np.array([1.0, 0.01 / step][: 1 + still.any()])
        outputs = yield task.batch(point.latent + factors[:, None] * move, (j, "mixture"), retries=1, reserve=1)
        outputs = (outputs - point.prediction) / task.data.std
        changes = changes / task.data.std
        rough = np.linalg.norm(outputs[0] - mix @ changes) > 0.01 * np.linalg.norm(changes) / math.sqrt(len(changes))
        # Per standard deviation of the background, such an output moves by a fair share of its error.
        hidden = still.any() and np.abs(outputs[1, still]).max() > 1e-5
        self.trusted = not (rough or hidden)
        return self.trusted

    def _widen(self, point: Point, j: int) -> Runs[None]:
        """No output moved. Find a difference step that moves one, or say that none does."""
        root = self.task.prior.root
        steps = np.array([step for step in (0.01, 1.0) if step > (self.step or 0)])
        if steps.size:
            offset = root.apply(self.context.rng(j, "widen").standard_normal(root.rank))
            outputs = yield self.task.batch(point.latent + steps[:, None] * offset, (j, "widen"))
            moved = np.abs(outputs - point.prediction).max(axis=1) > 0
            if moved.any():
                self.step = float(steps[moved][0])
                return
        raise insensitive()


def too_many_failures(context: Context, failed: int, count: int) -> Halt:
    """The end of a run whose model fails too often to be linearised."""
    context.gave_up = True
    return Halt(
        Status.MODEL_FAILED,
        f"{failed} of {count} model runs kept failing, so the result is the best state so far. "
        f"The last error: {context.last_failure}",
    )


def insensitive() -> Halt:
    """The end of a run whose model ignores its input."""
    return Halt(
        Status.INSENSITIVE,
        "The model ignores its input: its output did not change when the state moved by a background "
        "standard deviation. Check that it reads the state that it is given.",
    )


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


def difference_step(task: Task, point: Point) -> float:
    """A step, in background standard deviations, that balances rounding against curvature."""
    output = resolution(point.prediction) * np.abs(point.prediction / task.data.std).max()
    state = EPS * np.abs(point.latent * task.prior.root.inverse_std).max()
    return min(max(math.sqrt(max(output, state)), 1e-6), 0.05)


class Differences(Source):
    """One model run for each control."""

    name = "differences"

    def linearise(self, point: Point, previous: Any, j: int) -> Runs[Explicit]:
        task, root = self.task, self.task.prior.root
        if task.linear and isinstance(root, EnsembleRoot):
            # The members themselves are the probes, and a large ensemble needs no copy.
            outputs = yield task.batch(root.members, (j, "members"), retries=4, reserve=1)
            if (outputs[0] == outputs[-1]).all() and (outputs == outputs[0]).all() and task.matrix is None:
                raise insensitive()
            outputs -= outputs.mean(axis=0)
            images = task.data.whiten(outputs)
            images *= root.scale
        else:
            images = yield from self.probe(point, root.columns(np.arange(root.rank)), j)
        if failed := int((~succeeded(images)).sum()):
            raise too_many_failures(self.context, failed, root.rank)
        return Explicit(images, root.rank)


class Supplied(Source):
    """The user's Jacobian, or tangent and adjoint. It costs no model runs."""

    advice = "The derivatives may be wrong: test them with check_adjoint."

    def __init__(self, task: Task, context: Context, explicit: bool) -> None:
        super().__init__(task, context)
        self.explicit, self.samples = explicit, 0
        self.name = "jacobian" if explicit else "adjoint"

    def linearise(self, point: Point, previous: Any, j: int) -> Runs[Linearisation]:
        yield from ()
        task, transform = self.task, self.task.prior.transform
        jacobian = task.derivatives.at(transform.to_physical(point.latent)) if task.derivatives else task.matrix
        linear = MatrixFree(task, jacobian, transform.slope(point.latent))
        return linear.explicit() if self.explicit else linear
