"""The draws so far, dealt into folds so that each fold can test what the others say."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dpstrf

from ...core.runs import Array

FOLDS = (0, 1, 2)
SCATTERED = 3000
"""Up to this many cells, each fold keeps its scatter matrix and not its members."""
GATHERED = 2**21
"""The most numbers, 16 MB, that are gathered from the members at once."""
OVERLAP = 6
"""One large product is about this many times as quick, for each entry, as many small ones."""
CONSTANT = 1e-13
"""A spread below this share of the mean is rounding: the cell is constant."""
NEGLIGIBLE = 1e-7
"""A part of a correlation whose variance is this small at every cell is left out of its spectrum."""


class Pool(ABC):
    """Second moments about the known mean. A `scatter` is a sum over members, and is not divided by their number."""

    def __init__(self, mean: Array) -> None:
        self.size, self._rounding = mean.size, CONSTANT * np.abs(mean)
        self.counts, self._squares = np.zeros(len(FOLDS), int), np.zeros((len(FOLDS), mean.size))

    @property
    def count(self) -> int:
        """The members in all folds."""
        return int(self.counts.sum())

    def add(self, anomalies: Array) -> None:
        """Deal out more members, less the mean."""
        dealt = self.count
        for fold in FOLDS:
            rows = anomalies[(fold - dealt) % len(FOLDS) :: len(FOLDS)]
            self.counts[fold] += len(rows)
            self._squares[fold] += np.einsum("ij,ij->j", rows, rows)
            self._keep(fold, rows)

    def std(self, folds: Sequence[int] = FOLDS) -> Array:
        """The standard deviation of each cell, in some folds."""
        std = np.sqrt(self._squares[list(folds)].sum(axis=0) / self.counts[list(folds)].sum())
        return np.where(std > self._rounding, std, 0.0)

    def unit(self, folds: Sequence[int] = FOLDS) -> Array:
        """The factors that turn the scatter of some folds into a correlation. Zero at constant cells."""
        length = self.std(folds) * np.sqrt(self.counts[list(folds)].sum())
        return np.divide(1.0, length, out=np.zeros(self.size), where=length > 0)

    @abstractmethod
    def _keep(self, fold: int, rows: Array) -> None:
        """Store a fold's new members."""

    @abstractmethod
    def among(self, cells: Array, folds: Sequence[int] = FOLDS) -> Array:
        """For each row of `cells`, the scatter matrix among them."""

    @abstractmethod
    def between(self, rows: Array, columns: Array, folds: Sequence[int] = FOLDS) -> Array:
        """The scatter between two lists of cells."""

    @abstractmethod
    def _factor(self, folds: Sequence[int]) -> Array:
        """An F for which F F' is the sample correlation."""

    def spectrum(self, folds: Sequence[int] = FOLDS) -> tuple[Array, Array]:
        """The eigenvalues of the sample correlation that are not negligible, and their vectors as rows."""
        factor = self._factor(folds)
        values, mixtures = np.linalg.eigh(factor.T @ factor)
        keep = values > NEGLIGIBLE
        return values[keep], (factor @ (mixtures[:, keep] / np.sqrt(values[keep]))).T


class Scatters(Pool):
    """For a small state and any number of draws."""

    def __init__(self, mean: Array) -> None:
        super().__init__(mean)
        self._scatters = np.zeros((len(FOLDS), self.size, self.size))
        self._sums: dict[tuple[int, ...], Array] = {}

    def _keep(self, fold: int, rows: Array) -> None:
        self._scatters[fold] += rows.T @ rows
        self._sums = {}

    def _sum(self, folds: Sequence[int]) -> Array:
        if len(folds) > 1 and tuple(folds) not in self._sums:
            self._sums[tuple(folds)] = sum((self._scatters[fold] for fold in folds[1:]), self._scatters[folds[0]])
        return self._sums[tuple(folds)] if len(folds) > 1 else self._scatters[folds[0]]

    def among(self, cells: Array, folds: Sequence[int] = FOLDS) -> Array:
        return self._sum(folds).take(self.size * cells[:, :, None] + cells[:, None])

    def between(self, rows: Array, columns: Array, folds: Sequence[int] = FOLDS) -> Array:
        return self._sum(folds)[rows][:, columns]

    def _factor(self, folds: Sequence[int]) -> Array:
        """By Cholesky's method with pivots, which stops at the rank."""
        unit = self.unit(folds)
        triangle, pivots, rank, _ = dpstrf(self._sum(folds) * unit * unit[:, None], tol=NEGLIGIBLE, lower=True)
        return np.tril(triangle[:, :rank])[np.argsort(pivots)]


class Members(Pool):
    """For a large state, in memory that is linear in its size."""

    def __init__(self, mean: Array) -> None:
        super().__init__(mean)
        self._columns = [np.empty((self.size, 0)) for _ in FOLDS]
        """A member in each column, so that a cell's values lie together."""

    def _keep(self, fold: int, rows: Array) -> None:
        self._columns[fold] = np.ascontiguousarray(np.hstack([self._columns[fold], rows.T]))

    def among(self, cells: Array, folds: Sequence[int] = FOLDS) -> Array:
        distinct, index = np.unique(cells, return_inverse=True)
        if distinct.size**2 < OVERLAP * cells.size * cells.shape[1] and distinct.size <= SCATTERED:
            values, index = np.hstack([self._columns[fold][distinct] for fold in folds]), index.reshape(cells.shape)
            return (values @ values.T).take(distinct.size * index[:, :, None] + index[:, None])
        scatter = np.zeros((*cells.shape, cells.shape[1]))
        for fold in folds:
            step = max(1, GATHERED // (cells.shape[1] * max(self.counts[fold], 1)))
            for start in range(0, len(cells), step):
                values = self._columns[fold][cells[start : start + step]]
                scatter[start : start + step] += values @ values.transpose(0, 2, 1)
        return scatter

    def between(self, rows: Array, columns: Array, folds: Sequence[int] = FOLDS) -> Array:
        return np.add.reduce([(self._columns[fold][rows] @ self._columns[fold].T)[:, columns] for fold in folds])

    def _factor(self, folds: Sequence[int]) -> Array:
        factor = np.hstack([self._columns[fold] for fold in folds])
        factor *= self.unit(folds)[:, None]
        return factor


def empty_pool(mean: Array) -> Pool:
    """The kind of pool that suits a state."""
    return Scatters(mean) if mean.size <= SCATTERED else Members(mean)
