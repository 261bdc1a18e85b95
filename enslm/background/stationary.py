"""Roots of stationary correlations on large grids: by FFT where the grid is regular, else sparse."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import SuperLU, splu
from scipy.spatial import cKDTree

from ..core.runs import Array, stream
from ..grids.layout import Field
from ..localisation.kernels import Kernel
from .roots import Root

PADDINGS = (0.1, 0.3, 1, 2, 3, 5, 7)
"""The lengths by which an open axis is extended, as shares of its own. The first that serves is the cheapest."""
EMBEDDING_ERROR = 1e-4
"""The error allowed in a correlation, from folding far cells together or from dropping negative eigenvalues."""
EMBEDDING_CELLS = 2**25
"""The most cells in an extension: a complex transform of them takes 512 MB."""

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


def circulant_spectrum(
    shape: tuple[int, ...], steps: list[float], closed: list[bool], correlation: Callable[[Array], Array]
) -> Array | None:
    """The eigenvalues of a periodic extension of the correlation, for grid steps in correlation lengths.

    On a periodic grid the correlation matrix is circulant, and its eigenvalues are the Fourier transform of
    its first row. Axes that are not `closed` are padded until those are positive (circulant embedding:
    Wood and Chan 1994, Dietrich and Newsam 1997). None if that takes too much memory.
    """
    for padding in PADDINGS:
        sizes = [
            n if wraps else scipy.fft.next_fast_len(int(n * (1 + padding)), True) for n, wraps in zip(shape, closed)
        ]
        if math.prod(sizes) > EMBEDDING_CELLS:
            break
        # A pad shorter than the grid folds far cells together, which is harmless only if they are uncorrelated.
        folds = [
            step * (size - n)
            for step, size, n, wraps in zip(steps, sizes, shape, closed)
            if not wraps and size < 2 * n - 2
        ]
        if folds and correlation(np.array(min(folds))) > EMBEDDING_ERROR:
            continue
        squares = [(step * _lags(size, wraps)) ** 2 for step, size, wraps in zip(steps, sizes, closed)]
        first_row = correlation(np.sqrt(sum(np.ix_(*squares))))
        spectrum = scipy.fft.fftn(first_row).real
        if -spectrum[spectrum < 0].sum() <= EMBEDDING_ERROR * spectrum.size:
            spectrum = np.maximum(spectrum, 0)
            return spectrum / spectrum.mean()
    return None


def _lags(size: int, closed: bool) -> Array:
    """The steps from the first cell of a ring to each: along the chord on a closed axis, else the shorter way round."""
    lags = np.minimum(np.arange(size), size - np.arange(size))
    return size / np.pi * np.sin(np.pi * lags / size) if closed else lags


class FourierRoot(Root):
    """A stationary field on a regular grid. The controls are the Hartley coefficients of its periodic extension.

    L z = std * crop(H (sqrt(spectrum) z)), where H = Re F - Im F is real, orthogonal and its own inverse.
    """

    def __init__(self, std: Array, field: Field, spectrum: Array) -> None:
        self.std, self.field, self.amplitude = std, field, np.sqrt(spectrum)
        self.size, self.rank = std.size, spectrum.size
        self.principal = self.rank == self.size
        self.weights = self.amplitude.ravel() * math.sqrt(self.size / self.rank)
        self.window = tuple(slice(n) for n in field.shape)

    @staticmethod
    def _hartley(values: Array) -> Array:
        transform = scipy.fft.fftn(values, norm="ortho")
        return transform.real - transform.imag

    def apply(self, z: Array) -> Array:
        rows = []
        for coefficients in z.reshape(-1, *self.amplitude.shape):
            extended = self._hartley(coefficients * self.amplitude)
            rows.append(self.field.compress(extended[self.window]))
        return self.std * np.reshape(rows, (*z.shape[:-1], self.size))

    def adjoint(self, x: Array) -> Array:
        padded, z = np.zeros(self.amplitude.shape), np.empty((*x.shape[:-1], self.rank))
        for row, out in zip(x.reshape(-1, self.size), z.reshape(-1, self.rank)):
            padded[self.window] = self.field.expand(self.std * row, fill=0.0)
            out[:] = (self._hartley(padded) * self.amplitude).ravel()
        return z


class _Regression(NamedTuple):
    """Each cell as a weighted sum A of earlier ones, plus noise of its own."""

    matrix: scipy.sparse.csc_matrix
    """I - A, which is lower triangular."""
    noise: Array
    """The noise's standard deviation."""


class NeighbourRoot(Root):
    """For any positions: from coarse to fine, each cell is regressed on earlier neighbours.

    Then x = A x + diag(noise) z, so L = diag(std) (I - A)^-1 diag(noise). The approximation is that of
    Vecchia (1988). Guinness (2018) shows how much an order from coarse to fine improves it.
    """

    principal = False
    kernel: Kernel

    def __init__(self, std: Array, kernel: Kernel) -> None:
        self.std, self.kernel = std, kernel
        self.size = self.rank = std.size

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_factor"}

    @cached_property
    def _order(self) -> Array:
        """One cell from each box of a grid that is halved again and again."""
        points = self.kernel.points - self.kernel.points.min(axis=0)
        left, taken = stream(0, "order").permutation(self.size), np.empty(0, int)
        box = points.max() or 1.0
        hashing = stream(0, "boxes").integers(2**62, size=points.shape[1])
        while left.size and box > SMALLEST_BOX * points.max():
            # Cells that are taken come first, so only a box without any gives a new one.
            boxes = (points[np.concatenate([taken, left])] / box).astype(np.int64) @ hashing
            first = np.unique(boxes, return_index=True)[1] - taken.size
            new = np.sort(first[first >= 0])
            taken, left = np.concatenate([taken, left[new]]), np.delete(left, new)
            box /= 2
            if taken.size > ORDERED_SHARE * self.size:
                break
        return np.concatenate([taken, left])

    @cached_property
    def _regression(self) -> _Regression:
        points = self.kernel.points[self._order] / self.kernel.length
        count = NEIGHBOURS if self.size < MANY_CELLS else FEWER_NEIGHBOURS
        neighbours, weights = np.zeros((self.size, count), np.int32), np.zeros((self.size, count))
        variance, start = np.ones(self.size), 1
        while start < self.size:
            # One tree serves a quarter more cells. At most a fifth of it is then later than a cell,
            # so half as many candidates again nearly always hold enough earlier ones.
            stop = min(self.size, start + max(1, start // 4))
            tree = cKDTree(points[:stop])
            for rows in np.array_split(np.arange(start, stop), 1 + (stop - start) // REGRESSIONS_AT_ONCE):
                candidates = tree.query(points[rows], k=min(count * 3 // 2, stop))[1]
                earlier_first = np.argsort(candidates >= rows[:, None], axis=1, kind="stable")
                found = np.take_along_axis(candidates, earlier_first, axis=1)[:, :count]
                earlier, width = found < rows[:, None], found.shape[1]
                neighbours[rows, :width] = found * earlier
                weights[rows, :width], variance[rows] = self._regress(points[found] - points[rows, None], earlier)
            start = stop
        row_starts = np.arange(0, weights.size + 1, count)
        matrix = scipy.sparse.csr_array((weights.ravel(), neighbours.ravel(), row_starts), (self.size, self.size))
        matrix.eliminate_zeros()
        return _Regression(scipy.sparse.csc_matrix(scipy.sparse.identity(self.size) - matrix), np.sqrt(variance))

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

    @cached_property
    def _factor(self) -> SuperLU:
        """The matrix is triangular already: without pivoting, this only makes repeated solves fast."""
        return splu(self._regression.matrix, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)

    @cached_property
    def weights(self) -> Array:
        """The k-th control moves about size / k cells."""
        return self._regression.noise * np.sqrt(self.size / np.arange(1, self.size + 1))

    def apply(self, z: Array) -> Array:
        x = np.empty(z.shape)
        x[..., self._order] = self._factor.solve((z * self._regression.noise).T).T
        x *= self.std
        return x

    def adjoint(self, x: Array) -> Array:
        return self._factor.solve((x * self.std)[..., self._order].T, "T").T * self._regression.noise
