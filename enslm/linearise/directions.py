"""A Jacobian from a few fresh directions an iteration, for states with more unknowns than model runs.

Each control has a column of A, and a model run measures one column. Columns are remembered between
iterations. A batch goes to those whose expected squared error is largest:

    gain w^2                              for a mode of weight w that was never measured,
    |column|^2 drift (distance moved)^2   for one that was,

with `gain` and `drift` learnt from the latest measurements. A few runs always go in random
directions across all the controls. They measure, without bias, the gradient that the remembered
columns miss, so the run never claims convergence while an unseen direction matters.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core.failures import too_many_failures
from ..core.runs import Array, Context, Runs, succeeded
from ..core.status import Halt, Status
from ..problem.flat import FlatProblem, Point
from .jacobians import ColumnJacobian, Jacobian
from .lineariser import Linearisation, Lineariser
from .probing import Prober

MEMORY = 2**27
"""The most numbers, a gigabyte, that the remembered columns may hold."""
UNRELATED = 2.0
"""The squared relative difference between two unrelated columns, which is as far as one can age."""
SWEEP, PATIENCE, PROGRESS = 40, 5, 0.01
"""With more than SWEEP batches of controls unmeasured, the last PATIENCE batches must gain PROGRESS of what is left."""


class Survey(NamedTuple):
    """What the linearisations so far have taught."""

    visit: Array
    """For each control, the linearisation that last measured its column, or -1."""
    places: tuple[Array, ...] = ()
    """The iterate of each linearisation, in units of the modes' weights."""
    costs: tuple[float, ...] = ()
    gain: float = 1.0
    """The squared length of a new column, over its squared weight."""
    drift: float = 1.0
    """The squared relative change in a column, over the squared distance moved."""
    unexplored: float = math.inf

    def moved(self, index: Array) -> Array:
        """The squared distance from where each of these columns was measured."""
        here = self.places[-1]
        gaps = [np.sum((here[: len(p)] - p) ** 2) + np.sum(here[len(p) :] ** 2) for p in self.places]
        return np.array(gaps)[self.visit[index]]


class FreshDirections(Lineariser):
    """Spends `members` runs on each linearisation."""

    tolerance = 0.05
    advice = "Raise members, or give Forward a Jacobian or an adjoint. " + Lineariser.advice

    def __init__(self, problem: FlatProblem, context: Context, step: float | None) -> None:
        self.problem, self.context, self.root = problem, context, problem.prior.root
        self.prober, self.runs = Prober(problem, context, step), problem.members
        self.checks = min(max(1, self.runs // 16), 8)
        self.survey = Survey(np.full(self.root.rank, -1))

    def linearise(self, point: Point, previous: Jacobian | None, j: int) -> Runs[Linearisation]:
        rank = self.root.rank
        index, images = np.empty(0, int), np.empty((0, point.misfit.size))
        if isinstance(previous, ColumnJacobian) and previous.index is not None:
            index, images = previous.index, previous.images
        cost = 0.5 * float(point.control @ point.control + point.misfit @ point.misfit)
        place = (self.root.weights * point.control)[index]
        survey = self.survey._replace(costs=(*self.survey.costs, cost), places=(*self.survey.places, place))
        self._check_progress(survey, images)

        chosen = self._choose(survey, index, images)
        signs = self.context.rng(j, "directions").choice([-1.0, 1.0], (self.checks, rank))
        offsets = np.concatenate([self.root.columns(chosen), self.root.apply(signs)])
        measured = yield from self.prober.slopes(point, offsets, j, attempts=2)
        alive, split = succeeded(measured), len(chosen)
        if 2 * alive.sum() < len(alive):
            raise too_many_failures(self.context, int((~alive).sum()), len(alive))
        signs, checks = signs[alive[split:]], measured[split:][alive[split:]]
        chosen, measured = chosen[alive[:split]], measured[:split][alive[:split]]

        survey, jacobian = self._merge(survey, index, images, chosen, measured)
        self.survey = survey._replace(unexplored=self._unexplored(survey, point, jacobian, signs, checks))
        return Linearisation(jacobian, self.survey.unexplored)

    def _choose(self, survey: Survey, index: Array, images: Array) -> Array:
        """The controls whose columns have the largest expected error."""
        error = survey.gain * self.root.weights**2 + 1e-300
        if images.size > MEMORY:
            error[:] = -1
        if index.size:
            size = np.maximum(np.einsum("ij,ij->i", images, images), error[index])
            ageing = 0 if self.problem.linear else np.minimum(survey.drift * survey.moved(index), UNRELATED)
            error[index] = size * ageing
        chosen = np.argsort(-error, kind="stable")[: self.runs - self.checks]
        return chosen[error[chosen] > 0]

    def _merge(
        self, survey: Survey, index: Array, images: Array, chosen: Array, measured: Array
    ) -> tuple[Survey, ColumnJacobian]:
        """Add the measured columns to the remembered ones, and learn from them what to expect of the others."""
        new = survey.visit[chosen] < 0
        row_of = np.empty(self.root.rank, int)
        row_of[index] = np.arange(index.size)
        rows, images = row_of[chosen[~new]], images.copy()
        if rows.size:
            exposure = np.einsum("ij,ij->i", images[rows], images[rows]) @ survey.moved(index[rows])
            if exposure > 0:
                survey = survey._replace(drift=float(np.sum((measured[~new] - images[rows]) ** 2) / exposure))
            images[rows] = measured[~new]
        if new.any():
            tail = np.flatnonzero(new)[-max(8, new.sum() // 2) :]  # the least of them are most like those to come
            gain = np.sum(measured[tail] ** 2) / np.sum(self.root.weights[chosen[tail]] ** 2)
            survey = survey._replace(gain=float(gain))
        visit = survey.visit.copy()
        visit[chosen] = len(survey.places) - 1
        images, index = np.concatenate([images, measured[new]]), np.concatenate([index, chosen[new]])
        return survey._replace(visit=visit), ColumnJacobian(images, self.root.rank, index)

    def _unexplored(self, survey: Survey, point: Point, jacobian: ColumnJacobian, signs: Array, checks: Array) -> float:
        """The length of (true A - A)' r at the residual r that the step would leave, by Hutchinson's estimate."""
        complete = (survey.visit >= 0).all()
        if complete and (self.problem.linear or not survey.moved(np.arange(self.root.rank)).any()):
            return 0.0
        if not (len(checks) and jacobian.images.size):
            return math.inf
        residual = point.misfit + jacobian.apply(jacobian.step(point.control, point.misfit, 1.0))
        missed_slopes = (checks - jacobian.apply(signs)) @ residual
        return math.sqrt(np.mean(missed_slopes**2))

    def _check_progress(self, survey: Survey, images: Array) -> None:
        """Give up where the controls are too many to sweep, and the latest batches gained next to nothing."""
        unmeasured = self.root.rank - len(images)
        if len(survey.costs) <= PATIENCE or not (images.size > MEMORY or unmeasured > SWEEP * self.runs):
            return
        gained, left = survey.costs[-1 - PATIENCE] - survey.costs[-1], max(survey.unexplored, 1.0) ** 2 / 2
        if gained < PROGRESS * left:
            message = (
                f"New directions no longer help. The {unmeasured:,} that were never measured hold a step "
                f"of at most about {survey.unexplored:.2g} posterior standard deviations."
            )
            if survey.unexplored < 1:
                raise Halt(Status.NOISE_FLOOR, message)
            raise Halt(Status.STALLED, f"{message} A correlated background or an adjoint would reach them.")
