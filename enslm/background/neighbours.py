"""Roots in which, from coarse to fine, each cell is regressed on a few earlier ones.

Then x = A x + diag(noise) z, so L = diag(std) (I - A)^-1 diag(noise), and its inverse is sparse. The approximation is
that of Vecchia (1988). Guinness (2018) shows how much an order from coarse to fine improves it.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import SuperLU, splu
from scipy.spatial import cKDTree

from ..core.runs import Array, stream
from ..localisation.kernels import Kernel
from .roots import Root

NEIGHBOURS, FEWER_NEIGHBOURS, MANY_CELLS = 40, 16, 50_000
"""The cells that each is regressed on, below and from `MANY_CELLS`. The cost is cubic in them. Found by trial."""
NUGGET = 1e-7
"""Added to each variance, since the neighbours of a smooth field are collinear to rounding."""
REGRESSIONS_AT_ONCE = 2048
"""Bounds the memory of the neighbours' correlation matrices."""
ORDERED_SHARE = 0.7
"""Once this share of the cells is ordered, the rest are all about as fine, and follow at random."""
SMALLEST_BOX = 1e-9
"""As a share of the domain. It ends the halving where cells coincide."""


def coarse_to_fine(points: Array) -> Array:
    """An order of the points: one from each box of a grid that is halved again and again."""
    points = points - points.min(axis=0)
    left, taken = stream(0, "order").permutation(len(points)), np.empty(0, int)
    box = points.max() or 1.0
    hashing = stream(0, "boxes").integers(2**62, size=points.shape[1])
    while left.size and box > SMALLEST_BOX * points.max():
        # Cells that are taken come first, so only a box without any gives a new one.
        boxes = (points[np.concatenate([taken, left])] / box).astype(np.int64) @ hashing
        first = np.unique(boxes, return_index=True)[1] - taken.size
        new = np.sort(first[first >= 0])
        taken, left = np.concatenate([taken, left[new]]), np.delete(left, new)
        box /= 2
        if taken.size > ORDERED_SHARE * len(points):
            break
    return np.concatenate([taken, left])


def earlier_neighbours(points: Array, count: int) -> Iterator[tuple[Array, Array]]:
    """Some rows of `points` at a time, with the rows nearest to each. Earlier rows come first, and fill most places."""
    start = 1
    while start < len(points):
        # One tree serves a quarter more cells. At most a fifth of it is then later than a cell,
        # so half as many candidates again nearly always hold enough earlier ones.
        stop = min(len(points), start + max(1, start // 4))
        tree = cKDTree(points[:stop])
        for rows in np.array_split(np.arange(start, stop), 1 + (stop - start) // REGRESSIONS_AT_ONCE):
            candidates = tree.query(points[rows], k=max(min(count * 3 // 2, stop), 2))[1]
            earlier_first = np.argsort(candidates >= rows[:, None], axis=1, kind="stable")
            yield rows, np.take_along_axis(candidates, earlier_first, axis=1)[:, :count]
        start = stop


class Regression(NamedTuple):
    """Each cell, in `order`, as a weighted sum A of earlier ones plus noise of its own."""

    order: Array
    matrix: scipy.sparse.csc_matrix
    """I - A, which is lower triangular."""
    noise: Array
    """The noise's standard deviation."""

    @classmethod
    def of(cls, order: Array, neighbours: Array, weights: Array, variance: Array) -> "Regression":
        """From a row for each place in the order: its neighbours' places, their weights, and what they leave."""
        size, count = weights.shape
        row_starts = count * np.arange(size + 1)
        matrix = scipy.sparse.csr_array((weights.ravel(), neighbours.ravel(), row_starts), (size, size), copy=True)
        matrix.eliminate_zeros()
        return cls(order, scipy.sparse.csc_matrix(scipy.sparse.identity(size) - matrix), np.sqrt(variance))


class RegressionRoot(Root):
    """The root of a given regression, with each cell multiplied by `scale`."""

    principal = False

    def __init__(self, scale: Array, regression: Regression) -> None:
        self.scale, self.regression = scale, regression
        self.size = self.rank = scale.size

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_factor"}

    @cached_property
    def _factor(self) -> SuperLU:
        """The matrix is triangular already: without pivoting, this only makes repeated solves fast."""
        return splu(self.regression.matrix, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)

    @cached_property
    def weights(self) -> Array:
        """The k-th control moves about size / k cells."""
        return self.regression.noise * np.sqrt(self.size / np.arange(1, self.size + 1))

    def apply(self, z: Array) -> Array:
        x = np.empty(z.shape)
        x[..., self.regression.order] = self._factor.solve((z * self.regression.noise).T).T
        x *= self.scale
        return x

    def adjoint(self, x: Array) -> Array:
        return self._factor.solve((x * self.scale)[..., self.regression.order].T, "T").T * self.regression.noise


class NeighbourRoot(RegressionRoot):
    """For a correlation function at any positions. The regression is made when it is first needed."""

    kernel: Kernel

    def __init__(self, std: Array, kernel: Kernel) -> None:
        self.scale, self.std, self.kernel = std, std, kernel
        self.size = self.rank = std.size

    @cached_property
    def regression(self) -> Regression:  # type: ignore[override]
        order = coarse_to_fine(self.kernel.points)
        points = self.kernel.points[order] / self.kernel.length
        count = NEIGHBOURS if self.size < MANY_CELLS else FEWER_NEIGHBOURS
        neighbours, weights = np.zeros((self.size, count), np.int32), np.zeros((self.size, count))
        variance = np.ones(self.size)
        for rows, found in earlier_neighbours(points, count):
            earlier, width = found < rows[:, None], found.shape[1]
            neighbours[rows, :width] = found * earlier
            weights[rows, :width], variance[rows] = self._regress(points[found] - points[rows, None], earlier)
        return Regression.of(order, neighbours, weights, variance)

    def _regress(self, offsets: Array, used: Array) -> tuple[Array, Array]:
        """The weights w = C^-1 c of each cell's neighbours, and the variance 1 - c'w that they leave.

        C is the correlation among the neighbours, and c that with the cell. `offsets` is (cell, neighbour,
        axis), from the cell. Neighbours that are not `used` get no weight.
        """
        squares = np.einsum("pkd,pkd->pk", offsets, offsets)
        squares_among = squares[:, :, None] + squares[:, None] - 2 * offsets @ offsets.transpose(0, 2, 1)
        among = self.kernel.shape(np.sqrt(np.maximum(squares_among, 0))) * (used[:, :, None] & used[:, None])
        np.einsum("pkk->pk", among)[...] = 1 + NUGGET
        towards = self.kernel.shape(np.sqrt(squares)) * used
        weights = np.linalg.solve(among, towards[..., None])[..., 0]
        return weights, np.maximum(1 + NUGGET - (weights * towards).sum(axis=1), NUGGET)
