"""A Jacobian from a few fresh directions an iteration, for states with more unknowns than model runs.

Each control has a column of A, and a model run measures one column. Columns are remembered between
iterations. A batch goes to those whose expected error is largest: leading modes that were never
measured, and measured ones that the iterate has since moved away from. A few runs always go in
random directions across all the controls. They measure, without bias, the gradient that the
remembered columns miss, so the run never claims convergence while an unseen direction matters.
"""

import math

import numpy as np

from ..core.runs import Array, Context, Runs, succeeded
from ..core.status import Halt, Status
from ..problem.flat import Point, Task
from .jacobians import Explicit
from .probing import Source, too_many_failures

MEMORY = 2**27
"""The most numbers that the remembered columns may hold."""


class FreshDirections(Source):
    """Spends `members` runs on each linearisation."""

    name = "directions"
    tolerance = 0.05
    advice = "Raise members, or give Forward a Jacobian or an adjoint. " + Source.advice

    def __init__(self, task: Task, context: Context, step: float | None = None) -> None:
        super().__init__(task, context, step)
        self.samples, self.root = task.members, task.prior.root
        self.checks = min(max(1, task.members // 16), 8)
        self.unexplored = math.inf
        self.visit = np.full(self.root.rank, -1)
        """For each control, the linearisation that last measured its column."""
        self.places: list[Array] = []
        """The iterate of each linearisation, in units of the modes' weights."""
        self.costs: list[float] = []
        self.gain = 1.0
        """The squared length of a new column, over its squared weight."""
        self.drift = 1.0
        """The squared relative change in a column, over the squared distance moved."""

    def _moved(self, index: Array) -> Array:
        """The squared distance from where each of these columns was measured."""
        here = self.places[-1]
        gaps = [np.sum((here[: len(p)] - p) ** 2) + np.sum(here[len(p) :] ** 2) for p in self.places]
        return np.array(gaps)[self.visit[index]]

    def _choose(self, index: Array, images: Array) -> Array:
        error = self.gain * self.root.weights**2 + 1e-300
        if images.size > MEMORY:
            error[:] = -1
        if index.size:
            change = np.minimum(self.drift * self._moved(index), 2.0)
            error[index] = np.maximum(np.einsum("ij,ij->i", images, images), error[index]) * change
            if self.task.linear:
                error[index] = 0
        count = self.samples - self.checks
        chosen = np.argsort(-error, kind="stable")[:count]
        return chosen[error[chosen] > 0]

    def linearise(self, point: Point, previous: Explicit | None, j: int) -> Runs[Explicit]:
        rank, weights = self.root.rank, self.root.weights
        index, images = np.empty(0, int), np.empty((0, point.misfit.size))
        if previous is not None and previous.index is not None:
            index, images = previous.index, previous.images
        self._check_progress(point, index.size)
        self.places.append((weights * point.control)[index])
        chosen = self._choose(index, images)
        signs = self.context.rng(j, "directions").choice([-1.0, 1.0], (self.checks, rank))
        offsets = np.concatenate([self.root.columns(chosen), self.root.apply(signs)])
        measured = yield from self.probe(point, offsets, j, attempts=2)
        alive = succeeded(measured)
        if 2 * alive.sum() < len(alive):
            raise too_many_failures(self.context, int((~alive).sum()), len(alive))
        split = len(chosen)
        signs, checks = signs[alive[split:]], measured[split:][alive[split:]]
        chosen, measured = chosen[alive[:split]], measured[:split][alive[:split]]

        new = self.visit[chosen] < 0
        rows = np.empty(rank, int)
        rows[index] = np.arange(index.size)
        images = self._refresh(images, rows[chosen[~new]], measured[~new], index)
        if new.any():
            tail = np.flatnonzero(new)[-max(8, new.sum() // 2) :]
            self.gain = float(np.sum(measured[tail] ** 2) / np.sum(weights[chosen[tail]] ** 2))
        self.visit[chosen] = len(self.places) - 1
        linear = Explicit(np.concatenate([images, measured[new]]), rank, np.concatenate([index, chosen[new]]))

        self.unexplored = math.inf
        if len(checks) and linear.images.size:
            residual = point.misfit + linear.apply(linear.step(point.control, point.misfit, 1.0))
            self.unexplored = math.sqrt(np.mean(((checks - linear.apply(signs)) @ residual) ** 2))
        if (self.visit >= 0).all() and (self.task.linear or not self._moved(np.arange(rank)).any()):
            self.unexplored = 0.0
        return linear

    def _refresh(self, images: Array, rows: Array, measured: Array, index: Array) -> Array:
        """Replace columns that were measured again, and learn from them how fast the others age."""
        images = images.copy()
        if rows.size:
            exposure = np.einsum("ij,ij->i", images[rows], images[rows]) @ self._moved(index[rows])
            if exposure > 0:
                self.drift = float(np.sum((measured - images[rows]) ** 2) / exposure)
            images[rows] = measured
        return images

    def _check_progress(self, point: Point, known: int) -> None:
        """Give up where the controls are too many to sweep, and the latest batches gained next to nothing."""
        self.costs.append(0.5 * float(point.control @ point.control + point.misfit @ point.misfit))
        full = known * point.misfit.size > MEMORY
        if len(self.costs) < 6 or not (full or self.root.rank - known > 40 * self.samples):
            return
        if self.costs[-6] - self.costs[-1] < 0.01 * max(self.unexplored**2 / 2, 0.5):
            message = (
                f"New directions no longer help. The {self.root.rank - known:,} that were never measured hold a step "
                f"of at most about {self.unexplored:.2g} posterior standard deviations."
            )
            if self.unexplored < 1:
                raise Halt(Status.NOISE_FLOOR, message)
            raise Halt(Status.STALLED, f"{message} A correlated background or an adjoint would reach them.")
