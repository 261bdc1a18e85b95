"""Choose a recipe by how well what it makes of two folds predicts the members of the third.

The score is the negative log likelihood of the held-out members, as if each cell were observed with a little noise.
Without that noise it would turn on the finest scales, which no analysis sees. It is a sum over the cells, each given
its neighbours, and a sample of the cells stands for it.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np
import scipy.linalg

from ...core.runs import Array
from .pool import FOLDS
from .recipes import MostCorrelated, Nearest, Neighbourhoods, Recipe, averaged, regress, shrunk, tapered

LEAST_NOISE, MOST_NOISE = 1e-5, 0.02
"""As shares of each cell's variance. Between them it is the observations' own, since accurate ones see finer scales."""
SAMPLE = 150
"""The cells that are scored. The coarse ones are few and matter much, so they are sampled more densely."""
INVERTED = 1000
"""The most cells on which the plain sample covariance is scored."""
WIDER, WIDEST = 1.5, 4.0
"""The step between candidate widths. Beyond so many times the domain, a taper is none."""
STRIDES, SHORTEST_AXIS = (0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89), 8
"""The candidates, along an axis that is at least so many strides long."""
COUNTS, SHRINKAGES = (0, 1, 2, 4, 8, 16, 30), (0.0, 0.03, 0.1, 0.3, 0.6, 1.0)

R = TypeVar("R", bound=Recipe)
N = TypeVar("N", int, float)
TRAINING = [tuple(other for other in FOLDS if other != fold) for fold in FOLDS]


class Trial:
    """Scores recipes on the pool as it stands."""

    def __init__(self, neighbourhoods: Neighbourhoods, noise: float) -> None:
        self.noise = min(max(noise, LEAST_NOISE), MOST_NOISE)
        self.neighbourhoods, self.pool = neighbourhoods, neighbourhoods.pool
        edges = np.unique(np.round(np.linspace(0, 1, SAMPLE + 1) ** 2 * self.pool.size).astype(int))
        edges = np.arange(self.pool.size + 1) if self.pool.size <= SAMPLE else edges
        self.rows, self.stands_for = (edges[:-1] + edges[1:]) // 2, np.diff(edges)
        self.units = [self.pool.unit(folds) for folds in TRAINING]
        self.costs = functools.cache(self._costs)
        self._copies, self._blocks = functools.cache(self._copies_along), functools.cache(self._blocks_of)

    def best(self, last: Recipe | None) -> tuple[Recipe, bool]:
        """The best recipe near the last, and whether the sample covariance does better without any."""
        start = last if isinstance(last, Nearest) else self._first_nearest()
        by_lattice = _descend(start, self._next_to_nearest, self.score)
        without = _descend(MostCorrelated(min(4, self.neighbourhoods.width), 0.1), self._next_to_correlated, self.score)
        recipe: Recipe = without if self.score(without) < self.score(by_lattice) else by_lattice
        coarse = self.rows < INVERTED
        excess = self.costs(recipe)[coarse] - self._plain_costs()[self.rows[coarse]]
        return recipe, bool(excess @ self.stands_for[coarse] >= -1e-9)

    def score(self, recipe: Recipe) -> float:
        """Lower is better."""
        return float(self.costs(recipe) @ self.stands_for)

    def _first_nearest(self) -> Nearest:
        lattice = self.neighbourhoods.lattice
        widths = [math.inf, *lattice.extent / WIDER ** np.arange(0, 1 + math.log(1 + lattice.extent, WIDER), 3)]
        return min((Nearest(width, (0,) * len(lattice.axes)) for width in widths), key=self.score)

    def _next_to_nearest(self, recipe: Nearest) -> Iterator[Nearest]:
        lattice = self.neighbourhoods.lattice
        widest = WIDEST * lattice.extent
        yield recipe._replace(width=min(recipe.width, widest) / WIDER)
        yield recipe._replace(width=recipe.width * WIDER if recipe.width * WIDER < widest else math.inf)
        for k, axis in enumerate(lattice.axes):
            for stride in _beside(recipe.strides[k], [s for s in STRIDES if s * SHORTEST_AXIS <= axis.length]):
                yield recipe._replace(strides=(*recipe.strides[:k], stride, *recipe.strides[k + 1 :]))

    def _next_to_correlated(self, recipe: MostCorrelated) -> Iterator[MostCorrelated]:
        counts = sorted({min(count, self.neighbourhoods.width) for count in COUNTS})
        yield from (recipe._replace(neighbours=count) for count in _beside(recipe.neighbours, counts))
        yield from (recipe._replace(shrinkage=share) for share in _beside(recipe.shrinkage, list(SHRINKAGES)))

    def _blocks_of(self, by_lattice: bool) -> tuple[Array, Array]:
        """The correlations that the training folds give, and the held-out members' moments in the same units."""
        near, pairs = self.neighbourhoods, []
        for fold, folds, unit in zip(FOLDS, TRAINING, self.units):
            places = near.nearest[self.rows] if by_lattice else near.most_correlated(self.rows, near.width, folds)
            held_out = near.correlation(places, (fold,), unit) * self._ratio(fold)
            pairs.append((near.correlation(places, folds, unit), held_out))
        training, held_out = map(np.concatenate, zip(*pairs))
        return training, held_out

    def _ratio(self, fold: int) -> float:
        """Of the training members to the held-out ones."""
        return float(self.pool.count / self.pool.counts[fold] - 1)

    def _copies_along(self, axis: int, stride: int) -> tuple[Array, Array]:
        near = self.neighbourhoods
        strides = [0] * axis + [stride]
        parts = [near.copies(near.nearest[self.rows], strides, *pair) for pair in zip(TRAINING, self.units)]
        total, weights = map(np.concatenate, zip(*parts))
        return total, weights

    def _costs(self, recipe: Recipe) -> Array:
        """For each sampled cell: log v + E[e^2] / v, with e its error given its neighbours, and v what is expected."""
        blocks, held_out = self._blocks(isinstance(recipe, Nearest))
        if isinstance(recipe, Nearest):
            taper = self.neighbourhoods.taper(self.neighbourhoods.nearest[self.rows], recipe.width)
            blocks = averaged(blocks, [self._copies(*along) for along in enumerate(recipe.strides)])
            blocks = tapered(blocks, np.tile(taper, (len(FOLDS), 1, 1)), self.neighbourhoods.lattice.scalars.size)
        else:
            kept = np.r_[: recipe.neighbours, -1]
            blocks, held_out = shrunk(blocks[:, kept][:, :, kept], recipe.shrinkage), held_out[:, kept][:, :, kept]
        weights, variance = regress(blocks, self.noise)
        error = np.column_stack([-weights, np.ones(len(weights))])
        squares = np.sum(error * ((held_out @ error[..., None])[..., 0] + self.noise * error), axis=1)
        return (np.log(variance) + squares / variance).reshape(len(FOLDS), -1).mean(axis=0)

    def _plain_costs(self) -> Array:
        """The same for each of the coarsest cells, given all the earlier ones."""
        cells = self.neighbourhoods.order[:INVERTED]
        noise, costs = self.noise * np.eye(cells.size), []
        for fold, folds, unit in zip(FOLDS, TRAINING, self.units):
            scale = np.outer(unit[cells], unit[cells])
            training = self.pool.among(cells[None], folds)[0] * scale
            np.fill_diagonal(training, 1)  # of constant cells too, as in a regression
            held_out = self.pool.among(cells[None], (fold,))[0] * scale * self._ratio(fold)
            factor = np.linalg.cholesky(training + noise)
            inverse = scipy.linalg.solve_triangular(factor, np.eye(cells.size), lower=True)
            costs.append(2 * np.log(factor.diagonal()) + np.sum(inverse @ (held_out + noise) * inverse, axis=1))
        return np.mean(costs, axis=0)


def _beside(value: N, ladder: list[N]) -> list[N]:
    """Two rungs on either side of a value, since the score can be flat over one."""
    k = ladder.index(value) if value in ladder else 0
    return ladder[max(k - 2, 0) : k] + ladder[k + 1 : k + 3]


def _descend(recipe: R, next_to: Callable[[R], Iterable[R]], score: Callable[[R], float]) -> R:
    """Move to the best neighbouring recipe for as long as that is better."""
    while True:
        candidates = [recipe, *next_to(recipe)]
        best = int(np.argmin([score(candidate) for candidate in candidates]))
        if best == 0:
            return recipe
        recipe = candidates[best]
