"""Roots of stationary correlations on large grids: by FFT where the grid is regular, else sparse."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

from ..core.runs import Array, stream
from ..grids.layout import Field
from ..localisation.kernels import Kernel
from .roots import Root


def circulant_spectrum(
    shape: tuple[int, ...], steps: list[float], closed: list[bool], correlation: Callable[[Array], Array]
) -> Array | None:
    """The eigenvalues of a periodic extension of the correlation, for grid steps in correlation lengths.

    Open axes are padded until the extension is positive definite to 1e-4. None if that takes too much memory.
    """
    for padding in (0.1, 0.3, 1, 2, 3, 5, 7):
        sizes = [
            n if wraps else scipy.fft.next_fast_len(int(n * (1 + padding)), True) for n, wraps in zip(shape, closed)
        ]
        if math.prod(sizes) > 2**25:
            break
        lags = [np.minimum(np.arange(size), size - np.arange(size)) for size in sizes]
        gaps = [
            step * (size / np.pi * np.sin(np.pi * lag / size) if wraps else lag)
            for step, size, lag, wraps in zip(steps, sizes, lags, closed)
        ]
        # A pad shorter than the grid folds far cells together, which is harmless only if they are uncorrelated.
        folds = [
            step * (size - n)
            for step, size, n, wraps in zip(steps, sizes, shape, closed)
            if not wraps and size < 2 * n - 2
        ]
        if folds and correlation(np.array(min(folds))) > 1e-4:
            continue
        spectrum = scipy.fft.fftn(correlation(np.sqrt(sum(np.ix_(*[gap**2 for gap in gaps]))))).real
        if -spectrum[spectrum < 0].sum() <= 1e-4 * spectrum.size:
            spectrum = np.maximum(spectrum, 0)
            return spectrum / spectrum.mean()
    return None


class FourierRoot(Root):
    """A stationary field on a regular grid. The controls are the Hartley coefficients of its periodic extension."""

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
        rows = [
            self.field.compress(self._hartley(row.reshape(self.amplitude.shape) * self.amplitude)[self.window])
            for row in z.reshape(-1, self.rank)
        ]
        return self.std * np.reshape(rows, (*z.shape[:-1], self.size))

    def adjoint(self, x: Array) -> Array:
        padded, z = np.zeros(self.amplitude.shape), np.empty((*x.shape[:-1], self.rank))
        for row, out in zip(x.reshape(-1, self.size), z.reshape(-1, self.rank)):
            padded[self.window] = self.field.expand(self.std * row, fill=0.0)
            out[:] = (self._hartley(padded) * self.amplitude).ravel()
        return z


class NeighbourRoot(Root):
    """Vecchia's approximation, for any positions: from coarse to fine, each cell is regressed on earlier neighbours."""

    principal = False
    kernel: Kernel

    def __init__(self, std: Array, kernel: Kernel) -> None:
        self.std, self.kernel = std, kernel
        self.size = self.rank = std.size

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factor"}

    @cached_property
    def _order(self) -> Array:
        """One cell from each box of a grid that is halved again and again."""
        points = self.kernel.points - self.kernel.points.min(axis=0)
        left, taken, box = stream(0, "order").permutation(self.size), np.empty(0, int), points.max() or 1.0
        mix = stream(0, "boxes").integers(2**62, size=points.shape[1])
        while left.size and box > 1e-9 * points.max():
            cells = np.concatenate([taken, left])
            first = np.unique((points[cells] / box).astype(np.int64) @ mix, return_index=True)[1] - taken.size
            first = np.sort(first[first >= 0])
            taken, left, box = np.concatenate([taken, left[first]]), np.delete(left, first), box / 2
            if taken.size > 0.7 * self.size:
                break
        return np.concatenate([taken, left])

    @cached_property
    def _regression(self) -> tuple[Any, Array]:
        points, count = self.kernel.points[self._order] / self.kernel.length, 40 if self.size < 50_000 else 16
        neighbours, weights = np.zeros((self.size, count), np.int32), np.zeros((self.size, count))
        variance, start = np.ones(self.size), 1
        while start < self.size:
            stop = min(self.size, start + max(1, start // 4))
            tree = cKDTree(points[:stop])
            for rows in np.array_split(np.arange(start, stop), 1 + (stop - start) // 2048):
                found = tree.query(points[rows], k=min(count * 3 // 2, stop))[1]
                found = np.take_along_axis(found, np.argsort(found >= rows[:, None], 1, kind="stable"), 1)[:, :count]
                earlier = found < rows[:, None]
                offsets = points[found] - points[rows, None]
                squares = np.einsum("pkd,pkd->pk", offsets, offsets)
                gaps = squares[:, :, None] + squares[:, None] - 2 * offsets @ offsets.transpose(0, 2, 1)
                among = self.kernel.shape(np.sqrt(np.maximum(gaps, 0))) * (earlier[:, :, None] & earlier[:, None])
                np.einsum("pkk->pk", among)[...] = 1 + 1e-7
                towards = self.kernel.shape(np.sqrt(squares)) * earlier
                solved = np.linalg.solve(among, towards[..., None])[..., 0]
                neighbours[rows, : found.shape[1]], weights[rows, : found.shape[1]] = found * earlier, solved
                variance[rows] = np.maximum(1 + 1e-7 - (solved * towards).sum(axis=1), 1e-7)
            start = stop
        matrix = scipy.sparse.csr_array(
            (weights.ravel(), neighbours.ravel(), np.arange(0, weights.size + 1, count)), (self.size, self.size)
        )
        matrix.eliminate_zeros()
        return scipy.sparse.csc_matrix(scipy.sparse.identity(self.size) - matrix), np.sqrt(variance)

    @cached_property
    def _factor(self) -> Any:
        return splu(self._regression[0], permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)

    @cached_property
    def weights(self) -> Array:
        return self._regression[1] * np.sqrt(self.size / np.arange(1, self.size + 1))

    def apply(self, z: Array) -> Array:
        x = np.empty(z.shape)
        x[..., self._order] = self._factor.solve((z * self._regression[1]).T).T
        x *= self.std
        return x

    def adjoint(self, x: Array) -> Array:
        return self._factor.solve((x * self.std)[..., self._order].T, "T").T * self._regression[1]
