"""The ways to regularise a sample correlation, applied to each cell's neighbourhood.

A neighbourhood is a cell and some earlier ones, in an order from coarse to fine. Where the lattice is a guide, they
are the nearest. Their correlation is then averaged with that of shifted copies of the neighbourhood, which suits
statistics that vary slowly (Berre and Desroziers 2010), and tapered with distance. Where it is no guide, they are the
most correlated, as in Kang and Katzfuss (2023), and their correlation is shrunk towards none.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.runs import Array
from ...localisation.gaspari_cohn import gaspari_cohn
from ...localisation.kernels import neighbourhoods
from ..neighbours import Regression, coarse_to_fine, earlier_neighbours
from .lattice import Lattice
from .pool import Pool
from .roots import JITTER, SparseInverse

NEIGHBOURS, MORE_NEIGHBOURS, FEW_CELLS = 30, 60, 2000
"""A small state with several axes gets more, since smooth fields need them there. The cost is cubic in them."""
AT_ONCE, COMPARED = 256, 2**23
"""The neighbourhoods that are regressed together, and the correlations that are ranked together."""
SHIFTS_ON_A_LINE, SHIFTS = (1, 2, 3), (1, 2)
"""The copies of a neighbourhood on either side, in strides. Their weights fall as a Gaussian's."""


class Nearest(NamedTuple):
    """Regularisation by the lattice."""

    width: float
    """The half-width of the taper along each axis."""
    strides: tuple[int, ...]
    """For each axis, the cells between shifted copies. Zero is no averaging."""


class MostCorrelated(NamedTuple):
    """Regularisation without positions."""

    neighbours: int
    shrinkage: float
    """The share by which a weak correlation c is cut. A strong one is spared, by the factor 1 - share (1 - c^2)."""


Recipe = Nearest | MostCorrelated


class Neighbourhoods:
    """A neighbourhood is a row of places in `order`: the neighbours, and last the cell. -1 is an empty place."""

    def __init__(self, lattice: Lattice, pool: Pool) -> None:
        self.lattice, self.pool = lattice, pool
        most = MORE_NEIGHBOURS if len(lattice.axes) > 1 and pool.size <= FEW_CELLS else NEIGHBOURS
        order, self.width = coarse_to_fine(lattice.points), min(most, pool.size - 1)
        self.order = np.concatenate([lattice.scalars, order[~np.isin(order, lattice.scalars)]])
        self._shifts: dict[tuple[int, int], Array] = {}

    @cached_property
    def nearest(self) -> Array:
        """Of every place. Any scalars come first in the order, and first in every neighbourhood."""
        count, every = self.lattice.scalars.size, np.arange(self.order.size)
        places = np.full((every.size, count + self.width + 1), -1, np.int32)
        places[:, :count], places[:, -1] = np.where(every[:count] < every[:, None], every[:count], -1), every
        for rows, found in earlier_neighbours(self.lattice.points[self.order[count:]], self.width):
            places[count + rows, count : count + found.shape[1]] = np.where(found < rows[:, None], count + found, -1)
        return places

    def most_correlated(self, rows: Array, count: int, folds: Sequence[int]) -> Array:
        """Of some places, the most correlated first."""
        unit, places = self.pool.unit(folds)[self.order], np.full((rows.size, count + 1), -1)
        places[:, -1] = rows
        for part in np.array_split(np.arange(rows.size), 1 + rows.size * self.order.size // COMPARED):
            later = np.arange(self.order.size) >= rows[part, None]
            strength = np.where(later, -1, np.abs(self.pool.between(self.order[rows[part]], self.order, folds) * unit))
            best = np.argpartition(-strength, count, axis=1)[:, :count]
            best = np.take_along_axis(best, np.argsort(-np.take_along_axis(strength, best, 1), 1, kind="stable"), 1)
            places[part, :-1] = np.where(best < rows[part, None], best, -1)
        return places

    def correlation(self, places: Array, folds: Sequence[int], unit: Array) -> Array:
        """The scatter within each neighbourhood, scaled by `unit`, with zeros at empty places."""
        return self._scaled(self.order[places], places >= 0, folds, unit)

    def _scaled(self, cells: Array, present: Array, folds: Sequence[int], unit: Array) -> Array:
        scale = unit[cells] * present
        blocks = self.pool.among(cells, folds)
        blocks *= scale[:, :, None]
        blocks *= scale[:, None]
        return blocks

    def copies(self, places: Array, strides: Sequence[int], folds: Sequence[int], unit: Array) -> tuple[Array, Array]:
        """The weighted sum of the correlations of each neighbourhood's shifted copies, and its weight.

        A copy counts only if all of it is there, so that the sum stays positive definite.
        """
        shifts = [(axis, *step) for axis, stride in enumerate(strides) for step in self._steps(stride)]
        if not shifts:
            return np.zeros((*places.shape, places.shape[1])), np.zeros(len(places))
        cells = self.order[places]
        present = (places >= 0) & (unit[cells] > 0)
        moved = np.array([self._shifted(axis, step)[cells] for axis, step, _ in shifts], int)
        whole = (((moved >= 0) & (unit[moved] > 0)) | ~present).all(axis=2)
        weights = whole * np.array([weight for *_, weight in shifts])[:, None]
        moved = np.where(whole[..., None] & present, moved, cells).reshape(-1, places.shape[1])
        blocks = self._scaled(moved, np.tile(present, (len(shifts), 1)), folds, unit)
        return np.einsum("sp,spij->pij", weights, blocks.reshape(len(shifts), *places.shape, -1)), weights.sum(axis=0)

    def _shifted(self, axis: int, step: int) -> Array:
        if (axis, step) not in self._shifts:
            self._shifts[axis, step] = self.lattice.shifted(self.lattice.axes[axis], step).astype(np.int32)
        return self._shifts[axis, step]

    @cached_property
    def _patches(self) -> list[Array]:
        """Places of about one scale that lie together. Their neighbourhoods overlap, which saves work."""
        ends = np.unique([0, *(self.order.size // 4 ** np.arange(20))])
        scales = [np.arange(*span) for span in itertools.pairwise(ends)]
        return [s[group] for s in scales for group in neighbourhoods(self.lattice.points[self.order[s]], AT_ONCE)]

    def _steps(self, stride: int) -> Iterator[tuple[int, float]]:
        shifts = SHIFTS_ON_A_LINE if len(self.lattice.axes) == 1 else SHIFTS
        for shift in shifts if stride else ():
            for sign in (-1, 1):
                yield sign * shift * stride, float(np.exp(-((shift / shifts[-1]) ** 2)))

    def taper(self, places: Array, width: float) -> Array:
        """A product over the axes, which is positive definite in any number of them."""
        taper = np.ones((*places.shape, places.shape[1]))
        for axis in self.lattice.axes if np.isfinite(width) else ():
            points = axis.points[self.order[places]] / width
            squares = sum((line[:, :, None] - line[:, None]) ** 2 for line in np.moveaxis(points, -1, 0))
            taper *= gaspari_cohn(np.sqrt(squares))
        return taper

    def root(self, recipe: Recipe, folds: Sequence[int]) -> SparseInverse:
        """The covariance that a recipe makes of some folds."""
        size, unit = self.order.size, self.pool.unit(folds)
        if isinstance(recipe, Nearest):
            places = self.nearest
        else:
            places = self.most_correlated(np.arange(size), recipe.neighbours, folds)
        weights, variance = np.empty((size, places.shape[1] - 1)), np.empty(size)
        for rows in self._patches:
            blocks = self.correlation(places[rows], folds, unit)
            if isinstance(recipe, Nearest):
                copies = [self.copies(places[rows], recipe.strides, folds, unit)]
                blocks = tapered(
                    averaged(blocks, copies), self.taper(places[rows], recipe.width), self.lattice.scalars.size
                )
            else:
                blocks = shrunk(blocks, recipe.shrinkage)
            weights[rows], variance[rows] = regress(blocks, JITTER)
        regression = Regression.of(self.order, places[:, :-1].clip(0), weights, variance)
        return SparseInverse(self.pool.std(folds), regression)


def averaged(blocks: Array, copies: list[tuple[Array, Array]]) -> Array:
    """The weighted mean of each neighbourhood's correlation and its copies'."""
    weight = sum((weights for _, weights in copies), np.ones(len(blocks)))
    return sum((total for total, _ in copies), blocks) / weight[:, None, None]


def tapered(blocks: Array, taper: Array, scalars: int) -> Array:
    """Taper only what the first cells, which are scalars, leave unexplained."""
    among = blocks[:, :scalars, :scalars] + JITTER * np.eye(scalars)
    explained = blocks[:, :, :scalars] @ np.linalg.solve(among, blocks[:, :scalars]) if scalars else 0
    return explained + taper * (blocks - explained)


def shrunk(blocks: Array, share: float) -> Array:
    """The factor is itself a correlation, so the product is one too."""
    return blocks * (1 - share + share * blocks**2)


def regress(blocks: Array, noise: float) -> tuple[Array, Array]:
    """The weights of the last cell on the others, and the variance that they leave, if each has this `noise` too."""
    among, towards = blocks[:, :-1, :-1] + noise * np.eye(blocks.shape[1] - 1), blocks[:, :-1, -1]
    weights = np.linalg.solve(among, towards[..., None])[..., 0]
    return weights, np.maximum(1 + noise - np.einsum("ij,ij->i", weights, towards), noise)
