"""The covariance that the pooled draws give, each time that more have come in."""

import math
from collections.abc import Sequence
from functools import cached_property

from ...core.runs import Array
from ...grids.layout import Layout
from .lattice import Lattice
from .pool import FOLDS, SCATTERED, empty_pool
from .recipes import Nearest, Neighbourhoods, Recipe
from .roots import JITTER, LearntRoot, SampleRoot
from .trial import INVERTED, TRAINING, Trial

SPARE = 0.8
"""The draws span the covariance if no more than this share of them add a direction."""


class Learner:
    """Pools draws, and keeps the root that they give."""

    root: LearntRoot

    def __init__(self, layout: Layout, mean: Array) -> None:
        self.layout, self.pool = layout, empty_pool(mean)
        self.recipe: Recipe | None = None
        self.plain = False
        """Whether the sample covariance is used as it is."""
        self.noise = math.inf
        """The variance of a typical observation's error over that of its prediction, once that is known."""
        self.count = 0
        """The members behind `root`. The pool may hold more."""

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        """Fixed by the first draw."""
        return Neighbourhoods(Lattice(self.layout, self.pool), self.pool)

    def learn(self) -> None:
        """Choose the regularisation again, and renew the root."""
        self.recipe, self.plain = Trial(self.neighbourhoods, self.noise).best(self.recipe)
        if self.plain and self.pool.size > INVERTED:  # it was scored on a part of the cells only
            self.plain = bool((self.pool.spectrum()[0] > JITTER).sum() < SPARE * self.pool.count)
        self.root, self.count = self._root(FOLDS), self.pool.count

    def _root(self, folds: Sequence[int]) -> LearntRoot:
        assert self.recipe is not None
        if self.plain:
            return SampleRoot(self.pool.std(folds), *self.pool.spectrum(folds))
        return self.neighbourhoods.root(self.recipe, folds)

    def replicates(self) -> list[LearntRoot]:
        """Roots that each lack one fold. They differ from `root` by half its own error's variance.

        In a large state one is enough, since its cells repeat the experiment many times.
        """
        return [self._root(folds) for folds in TRAINING[: len(FOLDS) if self.pool.size < SCATTERED // 10 else 1]]

    @property
    def description(self) -> str:
        """As the result reports it."""
        recipe, steps = self.recipe, []
        if self.plain or recipe is None:
            return f"Wishart inverse of {self.count:,} pooled draws"
        if isinstance(recipe, Nearest):
            steps += ["averaged over nearby cells"] if any(recipe.strides) else []
            steps += ["tapered"] if recipe.width < math.inf else []
        else:
            steps += [f"on the {recipe.neighbours} most correlated cells", *(["shrunk"] if recipe.shrinkage else [])]
        return ", ".join([f"sparse inverse of {self.count:,} pooled draws", *steps])
