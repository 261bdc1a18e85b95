"""Covariances with local support, solved in observation space.

With B = C o (X'X), for a correlation kernel C and modes X (an ensemble's anomalies, or the one
mode `std`), every step is a combination of the columns of B at a few *sites*:

    x = b + sum_e X_e o (C c_e),    with the squared norm  sum_e c_e' C c_e.

For an interpolation, the sites are the cells that it reads, and the linearisation is exact. For any
other model they are the observations' own positions, and one run for each member linearises it,
on the assumption that an observation senses the state nearby (Houtekamer and Mitchell 2001).
A control holds c and C c side by side, so that inner products need no pass over C.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg.lapack import dtbtrs
from scipy.spatial import cKDTree

from ..background.roots import EnsembleRoot
from ..core.memory import require_memory
from ..core.runs import Array, Context, Runs
from ..inversion.posteriors import Posterior, sample_spread
from ..localisation.kernels import Kernel, Tiles
from ..problem.flat import Point, Task
from .jacobians import Linearisation
from .probing import Differences, Source


class Sites:
    """Where the covariance is needed, and the map `reads` from values there to whitened observations.

    `reads` is None where the sites are the observations themselves. Observations are ordered by
    their distance from an outlying one, which makes their covariance banded.
    """

    def __init__(self, kernel: Kernel, points: Array, positions: Array, reads: Any, cells: Array | None) -> None:
        self.kernel, self.points, self.reads, self.cells = kernel, points, reads, cells
        outlier = positions[np.linalg.norm(positions - positions[0], axis=1).argmax()]
        distance = np.linalg.norm(positions - outlier, axis=1)
        self.order = np.argsort(distance, kind="stable")
        reach = kernel.support * kernel.length
        if reads is not None:
            rows, columns = reads.nonzero()
            reach += 2 * np.linalg.norm(points[columns] - positions[rows], axis=1).max()
        distance = distance[self.order]
        self.band = int((np.searchsorted(distance, distance + reach, "right") - np.arange(distance.size)).max())
        tree = cKDTree(positions[self.order])
        if self.band * distance.size < 2**26 and tree.count_neighbors(tree, reach) < 2**22:
            self.band = 1 + int(
                np.diff(tree.query_pairs(reach, output_type="ndarray")).max(initial=0)
            )  # no wider than needed
        self.blocks: dict[int, Array] | None = {} if self.band * distance.size < 2**22 and reads is None else None
        """The kernel's blocks along the band, where they are few enough to keep."""
        require_memory(
            3 * self.band * distance.size,
            f"A localised analysis of {distance.size:,} observations with this reach",
            "Shorten the localization or correlation length, thin the observations, or use localization=None.",
        )
        self.among, self.state = Tiles(kernel, points, points), Tiles(kernel, kernel.points, points)

    @cached_property
    def regions(self) -> float:
        """About how many independent analyses the taper splits the sites into."""
        return len(self.points) ** 2 / sum(float(block.sum()) for *_, block in self.among)


def whitened(task: Task, matrix: Any) -> Any:
    """R^(-1/2) times a sparse matrix."""
    if task.data.blocks:
        return scipy.sparse.csr_array(task.data.whiten(matrix.toarray().T).T)
    return scipy.sparse.csr_array(scipy.sparse.diags(1 / task.data.std) @ matrix)


def observation_sites(task: Task, kernel: Kernel, positions: Array | None = None) -> Sites:
    """Sites at the observations' own positions."""
    positions = task.positions if positions is None else positions
    assert positions is not None
    reads = whitened(task, scipy.sparse.identity(len(positions))) if task.data.blocks else None
    return task.sites or Sites(kernel, positions, positions, reads, None)


def find_sites(task: Task, kernel: Kernel) -> Sites:
    """The cells that an interpolation reads, if that is affordable, and else the observations' positions."""
    if task.matrix is None:
        return observation_sites(task, kernel)
    cells = np.unique(task.matrix.indices)
    matrix, points = task.matrix[:, cells], kernel.points[cells]
    positions = matrix @ points
    sites = Sites(kernel, points, positions, whitened(task, matrix), cells)
    affordable = sites.state.entries <= 10**9 or cells.size <= len(positions)
    return sites if affordable else observation_sites(task, kernel, positions)


class Dual(Linearisation):
    """A in terms of the modes' values `seen` at the sites."""

    def __init__(self, sites: Sites, seen: Array) -> None:
        self.sites, self.seen = sites, seen
        self._factor: tuple[float, Array] | None = None

    def _observe(self, values: Array) -> Array:
        return values if self.sites.reads is None else self.sites.reads @ values

    def scatter(self, d: Array) -> Array:
        """From whitened observations to the sites, along the first axis."""
        return d if self.sites.reads is None else self.sites.reads.T @ d

    def dot(self, a: Array, b: Array) -> float:
        return float(a[: self.seen.size] @ b[self.seen.size :])

    def apply(self, s: Array) -> Array:
        return self._observe(np.einsum("ij,ij->j", self.seen, s[self.seen.size :].reshape(self.seen.shape)))

    def adjoint(self, d: Array) -> Array:
        control = np.zeros((2, *self.seen.shape))
        control[0] = self.seen * self.scatter(d)
        for rows, columns, block in self.sites.among:
            control[1][:, rows] = control[0][:, columns] @ block.T
        return control.ravel()

    def _covariance(self, rows: Array, columns: Array) -> Array:
        """A block of A A'."""
        sites = self.sites
        if sites.reads is not None:
            left, right = sites.reads[rows], sites.reads[columns]
            rows, columns = np.unique(left.indices), np.unique(right.indices)
        kept = {} if sites.blocks is None else sites.blocks
        if rows[0] not in kept:
            kept[rows[0]] = sites.kernel.between(sites.points[rows], sites.points[columns])
        block = self.seen[:, rows].T @ self.seen[:, columns]
        block *= kept[rows[0]]
        return block if sites.reads is None else (right[:, columns] @ (left[:, rows] @ block).T).T

    @cached_property
    def _banded(self) -> Array:
        """A A' in LAPACK's lower band storage."""
        order, band = self.sites.order, self.sites.band
        storage = np.empty((order.size, band))
        for start in range(0, order.size, 128):
            rows = order[start : start + 128]
            block, columns = np.zeros((rows.size, rows.size + band)), order[start : start + rows.size + band]
            block[:, : columns.size] = self._covariance(rows, columns)
            skewed = (block.strides[0] + block.strides[1], block.strides[1])
            storage[start : start + 128] = np.lib.stride_tricks.as_strided(block, (rows.size, band), skewed)
        return storage.T

    def factor(self, shift: float) -> Array:
        """The banded Cholesky factor of shift I + A A'."""
        if self._factor is None or self._factor[0] != shift:
            self._factor = None
            matrix = self._banded.copy(order="F")
            matrix[0] += shift + 1e-14 * matrix[0]
            self._factor = shift, scipy.linalg.cholesky_banded(matrix, True, True, False)
        return self._factor[1]

    def solve(self, d: Array, shift: float) -> Array:
        """(shift I + A A')^-1 d, along the first axis."""
        order, solution = self.sites.order, np.empty_like(d)
        solution[order] = scipy.linalg.cho_solve_banded((self.factor(shift), True), d[order], check_finite=False)
        return solution

    def step(self, pull: Array, d: Array, shift: float) -> Array:
        return -(pull + self.adjoint(self.solve(shift * d - self.apply(pull), shift))) / shift

    def shrink(self, images: Array, shift: float) -> Array:
        """The site weights of Andrews' (1968) square-root update, for members with these whitened images."""
        order, factor = self.sites.order, self.factor(shift)
        diagonal = factor[0].copy()
        factor[0] += math.sqrt(shift)
        half = dtbtrs(factor, images.T[order], uplo="L")[0]
        factor[0] = diagonal
        weights = np.empty_like(half)
        weights[order] = dtbtrs(factor, half, uplo="L", trans="T")[0]
        return self.scatter(weights)


class Local(Source):
    """Linearises with one run for each member of an ensemble, or with none for an interpolation."""

    name = "local"
    advice = (
        "The observations may sense more than their surroundings: widen the localization, or use route='directions'."
    )

    def __init__(self, task: Task, context: Context, sites: Sites, step: float | None = None) -> None:
        super().__init__(task, context, step)
        self.sites, self.root = sites, task.prior.root
        self.faithful = sites.cells is not None
        if not self.faithful:
            self.tolerance = 0.02 * math.sqrt(task.data.values.size)
        self.count = self.root.rank if isinstance(self.root, EnsembleRoot) else 1
        self.members = Differences(task, context, step)
        self.samples = self.count if task.matrix is None else 0

    def modes_at(self, cells: Array) -> Array:
        """X at some cells."""
        return self.root.modes_at(cells) if isinstance(self.root, EnsembleRoot) else self.root.std[None, cells]

    def origin(self) -> Array:
        return np.zeros(2 * self.count * len(self.sites.points))

    def latent(self, z: Array) -> Array:
        latent = self.task.prior.mean.copy()
        if z.any():
            weights = z[: z.size // 2].reshape(self.count, -1).T.copy()
            for cells, columns, block in self.sites.state:
                latent[cells] += np.einsum("ij,ji->i", block @ weights[columns], self.modes_at(cells))
        return latent

    def linearise(self, point: Point, previous: Any, j: int) -> Runs[Dual]:
        task, sites = self.task, self.sites
        if task.matrix is None:
            seen = (yield from self.members.linearise(point, None, j)).images
            return Dual(sites, seen if sites.reads is None else task.data.colour(seen))
        cells = np.unique(task.matrix.indices)
        seen = self.modes_at(cells) * task.prior.transform.slope(point.latent)[cells]
        if sites.cells is None:
            seen = (task.matrix[:, cells] @ seen.T).T
        return Dual(sites, seen if sites.reads is not None else seen / task.data.std)

    def posterior(self, linear: Dual, point: Point, rng: np.random.Generator, precision: float = 1.0) -> Posterior:
        """Members by a square-root update. The spread is exact where that is affordable, and else the members'."""
        task, root, tiles = self.task, self.root, self.sites.state
        controls = task.prior.controls(task.members, rng)
        controls /= math.sqrt(precision)
        anomalies = root.apply(controls)
        if isinstance(root, EnsembleRoot):
            images = linear._observe((controls @ linear.seen).T).T
        else:
            slope = task.prior.transform.slope(point.latent)
            images = task.data.whiten(np.stack([task.matrix @ (slope * member) for member in anomalies]))
        before, weights, width = sample_spread(anomalies), linear.shrink(images, precision), task.data.values.size

        work = sum(len(cells) * len(near) ** 2 for cells, near in tiles.pairs)
        exact = task.reports and work <= 1e11 and max(width, len(self.sites.points) / 2) <= 3000
        probes = np.eye(width) if exact else rng.choice([-1.0, 1.0], (width, 16)) / 4
        inverse = precision * linear.solve(probes, precision)
        signal = width - float(np.sum(probes * inverse))
        inverse = linear.scatter(linear.scatter(inverse).T) if exact else inverse
        variance = root.std**2
        for cells, columns, block in tiles:
            cross = self.modes_at(cells).T @ linear.seen[:, columns]
            cross *= block
            anomalies[:, cells] -= (cross @ weights[columns]).T
            if exact:
                variance[cells] -= np.einsum("ij,ij->i", cross @ inverse[np.ix_(columns, columns)], cross)
        if exact:
            return Posterior(anomalies, np.sqrt(np.maximum(variance, 0)), signal)
        ratio = np.divide(sample_spread(anomalies), before, out=np.zeros_like(before), where=before > 0)
        return Posterior(anomalies, ratio * root.std, signal)
