"""Correlation functions of distance, and their matrices, tile by tile."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from ..core.runs import Array

BULK = 50_000
"""From this many cells, an analysis needs enough correlations to repay compiling their function."""
KEPT_ENTRIES = 2**24
"""The most correlations, 128 MiB of them, that are kept between passes over the tiles."""


class Shape(ABC):
    """A positive definite correlation, as a function of distance in units of some length."""

    @property
    @abstractmethod
    def support(self) -> float:
        """The distance beyond which it counts as zero."""

    @abstractmethod
    def __call__(self, r: Array) -> Array:
        """Its values at some distances."""

    def in_bulk(self, rows: Array, columns: Array) -> Array:
        """Its values between two sets of positions, where billions are needed. A shape may have a faster way."""
        return self(cdist(rows, columns))


@dataclass(frozen=True)
class Kernel:
    """A correlation that is `shape` of the distance between `points`, in units of `length`.

    With `layers`, the last column of a point is its layer, and the correlation is multiplied by that between layers.
    A cell without a position, such as a parameter, has one constant correlation with everything.
    """

    points: Array
    length: float
    """Infinite where only the layers matter."""
    shape: Shape
    stretch: Array | None = None
    """A factor on each spatial column, for axes with lengths of their own."""
    layers: Array | None = None
    """A correlation matrix."""

    @functools.cached_property
    def support(self) -> float:
        """The distance, in lengths, beyond which the correlation is zero."""
        return self.shape.support

    @functools.cached_property
    def placed(self) -> Array:
        """Which cells have a position."""
        return np.isfinite(self.points[:, 0])

    @functools.cached_property
    def constant(self) -> float:
        """The root of the mean correlation: about the most that keeps the matrix positive definite."""
        points = self.points[self.placed]
        sample = points[:: max(1, len(points) // 1000)]
        return math.sqrt(self.between(sample, sample).mean())

    def spatial(self, points: Array) -> Array:
        """The coordinates in which distance is measured."""
        points = points if self.layers is None else points[:, :-1]
        return points if self.stretch is None else points * self.stretch

    def between(self, rows: Array, columns: Array) -> Array:
        """The correlations between two sets of positions."""
        across = self.across_layers(rows, columns)
        rows, columns = self.spatial(rows) / self.length, self.spatial(columns) / self.length
        lost_rows, lost_columns = np.isnan(rows[:, 0]), np.isnan(columns[:, 0])
        if lost_rows.any() or lost_columns.any():
            block = self.shape(np.nan_to_num(cdist(rows, columns))) * across
            block[lost_rows], block[:, lost_columns] = self.constant, self.constant
            block[np.ix_(lost_rows, lost_columns)] = 1
            return block
        block = self.shape.in_bulk(rows, columns) if len(self.points) > BULK else self.shape(cdist(rows, columns))
        if self.layers is not None:
            block *= across
        return block

    def across_layers(self, rows: Array, columns: Array) -> Array | float:
        """The layers' factor. A point between two layers is their weighted sum, scaled to a variance of one."""
        if self.layers is None:
            return 1.0
        towards_columns = _blended(self.layers, self.layers, columns[:, -1])
        return _blended(np.ascontiguousarray(towards_columns.T), self.layers, rows[:, -1])


def _blended(table: Array, layers: Array, numbers: Array) -> Array:
    """The rows of a table with one for each layer, at layer numbers that may have fractions."""
    numbers = np.nan_to_num(numbers).round(9)  # an interpolation's weights sum to one only to rounding
    below, above = np.floor(numbers).astype(int), np.ceil(numbers).astype(int)
    if np.array_equal(below, above):
        return table[below]
    share = numbers - below
    std = np.sqrt(1 - 2 * share * (1 - share) * (1 - layers[below, above]))
    return table[below] * ((1 - share) / std)[:, None] + table[above] * (share / std)[:, None]


def neighbourhoods(points: Array, size: int) -> list[Array]:
    """Split points into compact groups of at most `size`, by halving. Those without a position form their own."""
    placed = np.isfinite(points[:, 0])
    groups, todo = [np.flatnonzero(~placed)], [np.flatnonzero(placed)]
    while todo:
        group = todo.pop()
        if len(group) <= size:
            groups.append(np.sort(group))
            continue
        sample, half = group[:: max(1, len(group) // 256)], len(group) // 2
        longest_axis = np.ptp(points[sample], axis=0).argmax()
        order = np.argpartition(points[group, longest_axis], half)
        todo += [group[order[:half]], group[order[half:]]]
    return [group for group in groups if len(group)]


class Tiles:
    """The kernel's matrix between two sets of positions, as dense blocks where it is not zero."""

    def __init__(self, kernel: Kernel, rows: Array, columns: Array) -> None:
        self.kernel, self.rows, self.columns = kernel, rows, columns
        rows, columns = kernel.spatial(rows), kernel.spatial(columns)
        tree = cKDTree(columns)
        # About a thousand tiles, each large enough to hide Python's overhead and small enough to stay compact.
        tile_size = int(np.clip(len(rows) // 1000, 64, 1024))
        self.pairs = []
        for group in neighbourhoods(rows, tile_size):
            centre = rows[group].mean(axis=0)
            reach = np.linalg.norm(rows[group] - centre, axis=1).max() + kernel.support * kernel.length
            near = tree.query_ball_point(centre, reach) if np.isfinite(reach) else range(len(columns))
            if len(near):
                self.pairs.append((group, np.sort(np.array(near, np.int32))))
        self.entries = sum(len(group) * len(near) for group, near in self.pairs)
        self._kept: list[tuple[Array, Array, Array]] | None = None

    def __iter__(self) -> Iterator[tuple[Array, Array, Array]]:
        """The rows, the columns and the values of each block."""
        if self._kept is not None:
            return iter(self._kept)
        blocks = ((i, j, self.kernel.between(self.rows[i], self.columns[j])) for i, j in self.pairs)
        if self.entries > KEPT_ENTRIES:
            return blocks
        self._kept = list(blocks)
        return iter(self._kept)
