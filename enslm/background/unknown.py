"""A covariance that one run knows only through draws: pooled and learnt, or inverted afresh as in the paper."""

import dataclasses
import math
from abc import ABC, abstractmethod

import numpy as np

from ..core.errors import warn
from ..core.memory import require_memory
from ..core.runs import Array, Context, Runs
from .draws import Draws
from .learning.estimate import Learner
from .learning.roots import LearntRoot
from .prior import Prior
from .roots import EnsembleRoot, root_of_covariance

FEWEST = 6
"""Two members in each fold."""
FIRST, FIRST_COSTLY = 200, 50
"""The first draw without a limit: enough to tell the lattice's axes, and to choose probes by."""
GOAL, GOAL_COSTLY = 0.015, 0.1
"""The sampling error at which to stop, in posterior standard deviations. A draw that is the run of a program costs
what a model run does, and an error of 0.1 adds only 0.5% to the estimate's."""
WORTH, WORTH_COSTLY, WORTH_NUMBERS = 18_000, 500, 10**7
"""Without a limit or a tolerance, more draws than this, or more numbers, are not worth their time."""
MOST_DRAWS, MOST_NUMBERS = 10**6, 10**8
"""The same where the user has asked for more."""
SETTLED, SETTLED_COSTLY = 5000, 200
"""The draws that come near those goals on most problems, for a run that cannot measure its sampling error."""
WORTH_LEARNING = 1.1
"""Between windows, the covariance is learnt again once the pool has grown by this factor."""
LARGE_DRAW = 10**5
"""A draw that stands for the covariance as it is has a sampling error of 0.3%."""


class Unknown(ABC):
    """The part of a prior that gives it a root, once members can be asked for."""

    def __init__(self, draws: Draws) -> None:
        self.draws, self.cells = draws, draws.generator.mean.size

    @abstractmethod
    def first(self, prior: Prior, context: Context) -> Runs[Prior]:
        """The prior with the root of a first draw. The loop goes on drawing."""

    @abstractmethod
    def settled(self, prior: Prior, context: Context) -> Runs[Prior]:
        """The prior with one fixed covariance, from all the draws that it is to have."""

    @abstractmethod
    def for_window(self, prior: Prior, progress: float, context: Context) -> Runs[Prior]:
        """The prior of one of many windows, after its fresh draws. `progress` is one for the last."""

    def as_ensemble(self, prior: Prior, size: int, context: Context) -> Runs[Prior]:
        """The prior with the members of one draw, moved to the known mean."""
        require_memory(3 * size * self.cells, f"A draw of {size} members", "Give the Sampler max_draws.")
        members = yield from self.draws.first(int(min(size, self.draws.remaining)), size, context)
        members += prior.mean - members.mean(axis=0)
        return Prior(
            prior.mean, EnsembleRoot(members, prior.mean), prior.transform, f"ensemble of {len(members)} draws"
        )


def affordable(cells: int) -> int:
    """The members of an ensemble that may take half a gigabyte."""
    return int(np.clip(2**26 // cells, 50, 500))


class Pooled(Unknown):
    """Every draw is kept, and the covariance is learnt from them all."""

    first_root: LearntRoot
    """That of the first draw, in whose controls the loop steps."""

    def __init__(self, draws: Draws, costly: bool) -> None:
        super().__init__(draws)
        self.learner, self.costly = Learner(draws.generator.layout, draws.generator.mean), costly
        self.goal = GOAL_COSTLY if costly and draws.limit is None else GOAL

    def most(self, insisting: bool = False) -> int:
        """The members to ask for in all, unless the sampling error is small before then."""
        if self.draws.limit is not None:
            return self.draws.limit
        if insisting:
            return max(min(MOST_DRAWS, MOST_NUMBERS // self.cells), affordable(self.cells))
        worth = max(min(WORTH, WORTH_NUMBERS // self.cells), affordable(self.cells))
        return min(worth, WORTH_COSTLY) if self.costly else worth

    @property
    def enough(self) -> int:
        """The members to ask for where the sampling error cannot be measured."""
        return min(self.most(), SETTLED if self.goal == GOAL else SETTLED_COSTLY)

    def start(self, count: int, context: Context) -> Runs[None]:
        """Make the first draw, unless that has been done."""
        if self.learner.count == 0:
            numbers = 3 * min(self.most(), self.cells) * self.cells
            require_memory(numbers, f"A pool of {self.most():,} draws", "Give the Sampler a smaller max_draws.")
            self.learner.pool.add((yield from self.draws.first(FEWEST, max(count, FEWEST), context)))
            self.learner.learn()

    def grow(self, total: int, context: Context) -> Runs[None]:
        """Pool fresh draws, until this many have been asked for."""
        piece = max(WORTH_NUMBERS // self.cells, 1)
        while self.draws.asked < total and self.draws.remaining:
            self.learner.pool.add((yield from self.draws.fresh(min(total - self.draws.asked, piece), context)))

    def learnt(self, prior: Prior) -> Prior:
        """The prior with the root of all that is pooled."""
        if self.learner.count < self.learner.pool.count:
            self.learner.learn()
        return dataclasses.replace(prior, root=self.learner.root, description=self.learner.description)

    def first(self, prior: Prior, context: Context) -> Runs[Prior]:
        yield from self.start(min(FIRST_COSTLY if self.costly else FIRST, self.most() // 2), context)
        self.first_root = self.learner.root
        return self.learnt(prior)

    def settled(self, prior: Prior, context: Context) -> Runs[Prior]:
        yield from self.start(min(FIRST, self.enough), context)
        yield from self.grow(self.enough, context)
        return dataclasses.replace(self.learnt(prior), unknown=None)

    def for_window(self, prior: Prior, progress: float, context: Context) -> Runs[Prior]:
        """Half of the draws at most come first, and the others are spread evenly over the windows."""
        first, learner = min(FIRST, self.enough // 2), self.learner
        yield from self.start(first, context)
        yield from self.grow(math.ceil(first + progress * (self.enough - first)), context)
        if learner.pool.count > (1 if progress == 1 else WORTH_LEARNING) * learner.count:
            learner.learn()
        return dataclasses.replace(prior, root=learner.root, description=learner.description, unknown=None)


class Plain(Unknown):
    """The paper's form: the inverse of a sample covariance, with no regularisation."""

    def __init__(self, draws: Draws, size: int | None, debias: bool, pool: bool) -> None:
        super().__init__(draws)
        self.size, self.debias, self.pool = size, debias, pool
        self.first_size = 0
        self._scatter, self._count = np.zeros((self.cells, self.cells)), 0
        """Of the draws behind the latest window."""

    def rooted(self, prior: Prior, anomalies: Array) -> Prior:
        """The prior with the root of a first draw."""
        self.first_size = len(anomalies)
        root = root_of_covariance(anomalies.T @ anomalies / len(anomalies))
        return dataclasses.replace(prior, root=root, description="Wishart draws", unknown=self)

    @property
    def wanted_first(self) -> int:
        """Four members for each unknown give a well-conditioned inverse."""
        return self.size or max(4 * self.cells, 100)

    def first(self, prior: Prior, context: Context) -> Runs[Prior]:
        if self.first_size:
            return prior
        require_memory(3 * self.wanted_first * self.cells, "The Sampler's draw", "Give it a smaller size.")
        return self.rooted(prior, (yield from self.draws.first(self.cells + 2, self.wanted_first, context)))

    def settled(self, prior: Prior, context: Context) -> Runs[Prior]:
        if self.pool or not self.debias:
            warn(
                "The Sampler's pool and debias have no effect here, since this run takes its covariance from one "
                "draw. They apply to solve with method='slm' on a smooth model."
            )
        prior = yield from self.first(prior, context)
        size = self.first_size
        if self.size is None:
            wanted = min(LARGE_DRAW, WORTH_NUMBERS // self.cells)
            rows = yield from self.draws.fresh(wanted, context, ("large draw",))
            if len(rows) > size:
                size, prior = len(rows), dataclasses.replace(prior, root=root_of_covariance(rows.T @ rows / len(rows)))
        return dataclasses.replace(prior, description=f"one draw of {size:,}", unknown=None)

    def for_window(self, prior: Prior, progress: float, context: Context) -> Runs[Prior]:
        """A draw of its own, or where the limit has no room for one, the last window's."""
        least = self.cells + 2
        if self._count == 0 or self.draws.remaining >= self.wanted_first:
            draw = self.draws.at_least if self._count else self.draws.first
            rows = yield from draw(least, self.wanted_first, context)
            if len(rows) >= least:
                self._scatter = rows.T @ rows + self.pool * self._scatter
                self._count = len(rows) + self.pool * self._count
        root = root_of_covariance(self._scatter / (self._count - 1 - self.debias * self.cells))
        return dataclasses.replace(prior, root=root, description="Wishart draws", unknown=None)
