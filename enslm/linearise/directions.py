"""A Jacobian from a few fresh directions an iteration, for states with more unknowns than model runs.

Each control has a column of A, and a model run measures one column. Columns are remembered between
iterations. A batch goes to those whose expected squared error is largest:

    gain w^2                              for a mode of weight w that was never measured,
    |column|^2 drift (distance moved)^2   for one that was,

with `gain` and `drift` learnt from the latest measurements. A few runs always go in random
directions across all the controls. They measure, without bias, the gradient that the remembered
columns miss, so the run never claims convergence while an unseen direction matters. Drawn from the
posterior, they measure the step that this gradient would cause.
"""

import math
from typing import NamedTuple

import numpy as np

from ..background.composite import control_groups
from ..core.failures import too_many_failures
from ..core.runs import Array, Runs, succeeded
from ..core.status import Halt, Status
from ..problem.flat import Point
from .jacobians import ColumnJacobian, Jacobian
from .lineariser import Linearisation, Lineariser
from .probing import Prober

MEMORY = 2**27
"""The most numbers, a gigabyte, that the remembered columns may hold."""
FEWEST = 5
"""The fewest columns that are worth a batch and its trial."""
UNRELATED = 2.0
"""The squared relative difference between two unrelated columns, which is as far as one can age."""
SWEEP, PATIENCE, PROGRESS = 40, 5, 0.01
"""With more than SWEEP batches of controls unmeasured, the last PATIENCE batches must gain PROGRESS of what is left."""


class Pace(NamedTuple):
    """How the runs are shared out. The defaults suit a start that is near the minimum."""

    first: float = 1.0
    """The first batch, as a share of `members`. Far from the minimum a few modes serve as well as many."""
    growth: float = 1.0
    last: float = 1.0
    """The share at which the batches stop growing."""
    ageing: float = 1.0
    """The weight of an old column's error beside a missing column's."""
    aimed: bool = False
    """Learn a gain for each field, weigh errors by the posterior's variance, and fit the last batch to the budget."""


THRIFTY = Pace(first=0.25, growth=1.35, last=0.9, ageing=0.8, aimed=True)
"""Found by trial on flow and transport problems."""


class Memory(NamedTuple):
    """What the linearisations so far have taught."""

    visit: Array
    """For each control, the linearisation that last measured its column, or -1."""
    gain: Array
    """For each group of controls: the squared length of a new column, over its squared weight. NaN until known."""
    places: tuple[Array, ...] = ()
    """The iterate of each linearisation, in units of the modes' weights."""
    costs: tuple[float, ...] = ()
    drift: float = 1.0
    """The squared relative change in a column, over the squared distance moved."""
    unexplored: float = math.inf

    def moved(self, index: Array) -> Array:
        """The squared distance from where each of these columns was measured."""
        here = self.places[-1]
        gaps = [np.sum((here[: len(p)] - p) ** 2) + np.sum(here[len(p) :] ** 2) for p in self.places]
        return np.array(gaps)[self.visit[index]]


class FreshDirections(Lineariser):
    """Spends up to `members` runs on each linearisation."""

    tolerance = 0.05
    advice = "Raise members, or give Forward a Jacobian or an adjoint. " + Lineariser.advice

    def __init__(self, prober: Prober, pace: Pace, grain: float = 0.0) -> None:
        self.prober, self.problem, self.context, self.pace = prober, prober.problem, prober.context, pace
        self.grain = grain
        """The length of the rounding or noise in the whitened outputs."""
        self.root, self.runs = self.problem.prior.root, self.problem.members
        self.group = control_groups(self.root) if pace.aimed else np.zeros(self.root.rank, int)
        self.memory = Memory(np.full(self.root.rank, -1), np.full(self.group.max() + 1, np.nan))

    @property
    def checks(self) -> int:
        """The runs of this batch that go in random directions."""
        return min(max(1, self.runs // 16), 8)

    def _batch_size(self) -> int:
        """With the checks. It leaves at least the first mode of each field."""
        members = self.problem.members
        grown = self.pace.first * self.pace.growth ** min(len(self.memory.costs), 50)
        share = 1.0 if self.problem.linear else min(grown, self.pace.last)
        return min(members, max(round(share * members), self.memory.gain.size + FEWEST + 1))

    def linearise(self, point: Point, previous: Jacobian | None, j: int) -> Runs[Linearisation]:
        rank = self.root.rank
        index, images = np.empty(0, int), np.empty((0, point.misfit.size))
        if isinstance(previous, ColumnJacobian) and previous.index is not None:
            index, images = previous.index, previous.images
        cost = 0.5 * float(point.control @ point.control + point.misfit @ point.misfit)
        place = (self.root.weights * point.control)[index]
        memory = self.memory._replace(costs=(*self.memory.costs, cost), places=(*self.memory.places, place))
        self._check_progress(memory, images)

        self.runs = self._batch_size()
        known = previous if self.pace.aimed and isinstance(previous, ColumnJacobian) and index.size else None
        chosen = self._choose(memory, index, images, 1.0 if known is None else known.posterior_variances())
        wanted = self.checks + len(chosen) + 1  # with the trial
        affordable = self.context.afford(wanted, min(wanted, self.checks + FEWEST) if self.pace.aimed else wanted)
        chosen = chosen[: affordable - self.checks - 1]
        signs = self.context.rng(j, "directions").choice([-1.0, 1.0], (self.checks, rank))
        signs = signs if known is None else known.shrunk(signs)
        # The checks come first, so that a batch which the budget cuts short is a part of the whole one.
        is_check = np.roll(np.arange(affordable - 1) < self.checks, 0 if self.pace.aimed else -self.checks)
        offsets = np.empty((is_check.size, self.root.size))
        offsets[is_check], offsets[~is_check] = self.root.apply(signs), self.root.columns(chosen)
        slopes = yield from self.prober.slopes(point, offsets, j, attempts=2)
        if affordable < wanted:
            self.context.branch(f"within-{self.context.budget}")
        alive = succeeded(slopes)
        if 2 * alive.sum() < len(alive):
            raise too_many_failures(self.context, int((~alive).sum()), len(alive))
        signs, checks = signs[alive[is_check]], slopes[alive & is_check]
        chosen, measured = chosen[alive[~is_check]], slopes[alive & ~is_check]

        memory, jacobian = self._merge(memory, index, images, chosen, measured)
        self.memory = memory._replace(unexplored=self._unexplored(memory, point, jacobian, signs, checks))
        unseen = float(np.mean((checks - jacobian.apply(signs)) ** 2)) if len(checks) else 0.0
        return Linearisation(jacobian, self.memory.unexplored, unseen)

    def _choose(self, memory: Memory, index: Array, images: Array, doubt: Array | float) -> Array:
        """The controls whose columns have the largest expected error."""
        unknown = np.isnan(memory.gain)
        gain = np.where(unknown, 1.0 if unknown.all() else np.nanmax(memory.gain), memory.gain)
        error = gain[self.group] * self.root.weights**2 + 1e-300
        for group in np.flatnonzero(unknown)[: self.runs // 2]:  # a field may matter whatever its variance
            error[np.where(self.group == group, self.root.weights, -1).argmax()] = np.inf
        if images.size > MEMORY:
            error[:] = -1
        if index.size:
            size = np.maximum(np.einsum("ij,ij->i", images, images), error[index])
            ageing = (
                0
                if self.problem.linear
                else np.minimum(self.pace.ageing * memory.drift * memory.moved(index), UNRELATED)
            )
            error[index] = size * ageing * doubt
        chosen = np.argsort(-error, kind="stable")[: self.runs - self.checks]
        return chosen[error[chosen] > 0]

    def _merge(
        self, memory: Memory, index: Array, images: Array, chosen: Array, measured: Array
    ) -> tuple[Memory, ColumnJacobian]:
        """Add the measured columns to the remembered ones, and learn from them what to expect of the others."""
        new = memory.visit[chosen] < 0
        row_of = np.empty(self.root.rank, int)
        row_of[index] = np.arange(index.size)
        rows, images = row_of[chosen[~new]], images.copy()
        if rows.size:
            exposure = np.einsum("ij,ij->i", images[rows], images[rows]) @ memory.moved(index[rows])
            if exposure > 0:
                memory = memory._replace(drift=float(np.sum((measured[~new] - images[rows]) ** 2) / exposure))
            images[rows] = measured[~new]
        gain = memory.gain.copy()
        for group in np.unique(self.group[chosen[new]]):
            own = np.flatnonzero(new & (self.group[chosen] == group))
            tail = own[-max(8, own.size // 2) :]  # the least of them are most like those to come
            gain[group] = np.sum(measured[tail] ** 2) / np.sum(self.root.weights[chosen[tail]] ** 2)
        visit = memory.visit.copy()
        visit[chosen] = len(memory.places) - 1
        images, index = np.concatenate([images, measured[new]]), np.concatenate([index, chosen[new]])
        return memory._replace(visit=visit, gain=gain), ColumnJacobian(images, self.root.rank, index)

    def _unexplored(self, memory: Memory, point: Point, jacobian: ColumnJacobian, signs: Array, checks: Array) -> float:
        """The length of (true A - A)' r at the residual r that the step would leave, by Hutchinson's estimate."""
        complete = (memory.visit >= 0).all()
        if complete and (self.problem.linear or not memory.moved(np.arange(self.root.rank)).any()):
            return 0.0
        if not (len(checks) and jacobian.images.size):
            return math.inf
        residual = point.misfit + jacobian.apply(jacobian.step(point.control, point.misfit, 1.0))
        missed_slopes = (checks - jacobian.apply(signs)) @ residual
        return math.sqrt(max(np.mean(missed_slopes**2) - self._grain_variance(signs, residual), 0.0))

    def _grain_variance(self, signs: Array, residual: Array) -> float:
        """What the grain of a difference's two runs adds to the square of a check's slope along the residual."""
        if not (self.grain and self.prober.step):
            return 0.0
        lengths = self.prober.lengths(self.root.apply(signs), self.prober.step)
        return 2 * self.grain**2 * float(np.mean(residual**2) * np.mean(lengths**-2))

    def _check_progress(self, memory: Memory, images: Array) -> None:
        """Give up where the controls are too many to sweep, and the latest batches gained next to nothing."""
        unmeasured = self.root.rank - len(images)
        if len(memory.costs) <= PATIENCE or not (images.size > MEMORY or unmeasured > SWEEP * self.problem.members):
            return
        gained, left = memory.costs[-1 - PATIENCE] - memory.costs[-1], max(memory.unexplored, 1.0) ** 2 / 2
        if gained < PROGRESS * left:
            message = (
                f"New directions no longer help. The {unmeasured:,} that were never measured hold a step "
                f"of at most about {memory.unexplored:.2g} posterior standard deviations."
            )
            if memory.unexplored < 1:
                raise Halt(Status.NOISE_FLOOR, message)
            raise Halt(Status.STALLED, f"{message} A correlated background or an adjoint would reach them.")
