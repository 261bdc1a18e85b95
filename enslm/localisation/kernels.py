"""Correlation functions of distance, and products with their matrices, tile by tile."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from ..core.runs import Array


def gaspari_cohn(r: Any) -> Any:
    """Equation (4.10) of Gaspari and Cohn (1999), at `r` half-widths. It is zero from r = 2."""
    near, far = np.minimum(r, 1.0), np.minimum(np.maximum(r, 1.0), 2.0)
    rest = (2 - far) * (2 - far)
    outer = rest * rest * (far * far + 2 * far - 0.5) / (12 * far)
    return 19 / 24 + near * near * (-5 / 3 + near * (5 / 8 + near * (0.5 - near / 4))) + outer


@functools.cache
def _compiled_taper() -> Callable[[Array, Array], Array]:
    """`gaspari_cohn` of the distances between rows and columns in one pass, for analyses that need billions."""
    import numba

    shape = numba.njit(error_model="numpy", fastmath=True)(gaspari_cohn)

    @numba.njit(error_model="numpy", fastmath=True, nogil=True)
    def taper(rows: Array, columns: Array) -> Array:
        block = np.zeros((rows.shape[0], columns.shape[1]))
        for i in range(rows.shape[0]):
            line = block[i]
            for axis in range(rows.shape[1]):
                here, there = rows[i, axis], columns[axis]
                for j in range(line.size):
                    line[j] += (there[j] - here) ** 2
            for j in range(line.size):
                line[j] = shape(math.sqrt(line[j]))
        return block

    return taper


@dataclass(frozen=True)
class MaternShape:
    """The Matérn correlation at `r` lengths. An infinite smoothness gives exp(-r^2 / 2)."""

    smoothness: float

    def __call__(self, r: Array) -> Array:
        nu = self.smoothness
        if math.isinf(nu):
            return np.exp(-0.5 * r * r)
        t = math.sqrt(2 * nu) * r
        if nu in (0.5, 1.5, 2.5):
            return np.exp(-t) * (1 if nu == 0.5 else 1 + t if nu == 1.5 else 1 + t + t * t / 3)
        t = np.clip(t, 1e-12 if nu < 10 else 1e-4, 1e4)
        bessel = scipy.special.k1(t) if nu == 1 else scipy.special.kv(nu, t)
        return np.where(r > 0, 2 ** (1 - nu) / math.gamma(nu) * t**nu * bessel, 1.0)

    @property
    def support(self) -> float:
        """The distance beyond which the correlation is below 1e-9."""
        r = np.linspace(1, 100, 400)
        return float(r[np.argmax(np.append(self(r)[:-1], 0) < 1e-9)])


@dataclass(frozen=True)
class Kernel:
    """A correlation that is `shape` of the distance between `points`, in units of `length`.

    A cell without a position, such as a parameter, has one constant correlation with everything.
    """

    points: Array
    length: float = 1.0
    shape: Callable[[Array], Array] = gaspari_cohn
    support: float = 2.0

    @functools.cached_property
    def placed(self) -> Array:
        """Which cells have a position."""
        return np.isfinite(self.points[:, 0])

    @functools.cached_property
    def constant(self) -> float:
        """The root of the mean correlation: about the most that keeps the matrix positive definite."""
        points = self.points[self.placed]
        points = points[:: max(1, len(points) // 1000)]
        return math.sqrt(self.between(points, points).mean())

    def between(self, rows: Array, columns: Array) -> Array:
        """The correlations between two sets of positions."""
        rows, columns = rows / self.length, columns / self.length
        lost_rows, lost_columns = np.isnan(rows[:, 0]), np.isnan(columns[:, 0])
        if lost_rows.any() or lost_columns.any():
            block = self.shape(np.nan_to_num(cdist(rows, columns)))
            block[lost_rows], block[:, lost_columns] = self.constant, self.constant
            block[np.ix_(lost_rows, lost_columns)] = 1
            return block
        if self.shape is gaspari_cohn and len(self.points) > 50_000:
            return _compiled_taper()(np.ascontiguousarray(rows), np.ascontiguousarray(columns.T))
        return self.shape(cdist(rows, columns))


def neighbourhoods(points: Array, size: int) -> list[Array]:
    """Split points into compact groups of at most `size`. Those without a position form their own."""
    placed = np.isfinite(points[:, 0])
    groups, todo = [np.flatnonzero(~placed)], [np.flatnonzero(placed)]
    while todo:
        group = todo.pop()
        if len(group) <= size:
            groups.append(np.sort(group))
            continue
        axis = np.ptp(points[group[:: max(1, len(group) // 256)]], axis=0).argmax()
        order = np.argpartition(points[group, axis], len(group) // 2)
        todo += [group[order[: len(group) // 2]], group[order[len(group) // 2 :]]]
    return [group for group in groups if len(group)]


class Tiles:
    """The kernel's matrix between two sets of positions, as dense blocks where it is not zero."""

    def __init__(self, kernel: Kernel, rows: Array, columns: Array) -> None:
        self.kernel, self.rows, self.columns = kernel, rows, columns
        tree = cKDTree(columns)
        self.pairs = []
        for group in neighbourhoods(rows, int(np.clip(len(rows) // 1000, 64, 1024))):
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
        if self.entries > 2**24:
            return blocks
        self._kept = list(blocks)
        return iter(self._kept)
