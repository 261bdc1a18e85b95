"""The few places at which a localised analysis needs the covariance."""

from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.spatial import cKDTree

from ..core.memory import require_memory
from ..core.runs import Array
from ..observations.data import Data
from .kernels import Kernel, Tiles

TAPER_VALUES = 10**9
"""The most taper values, some seconds of work, that one pass over the state may take for an exact interpolation."""
SMALL_BAND, FEW_PAIRS = 2**26, 2**22
"""Below these sizes, the pairs of near observations are listed to find the narrowest band."""


class Sites:
    """Where the covariance is needed, and the map `reads` from values there to whitened observations.

    `reads` is None where the sites are the observations themselves, and `cells` unless they are cells
    of the state. Observations are ordered by their distance from an outlying one, which makes their
    covariance banded.
    """

    def __init__(
        self, kernel: Kernel, points: Array, positions: Array, reads: scipy.sparse.csr_array | None, cells: Array | None
    ) -> None:
        self.kernel, self.points, self.reads, self.cells = kernel, points, reads, cells
        reach, positions = kernel.support * kernel.length, kernel.spatial(positions)
        if reads is not None:
            rows, columns = reads.nonzero()
            reach += 2 * np.linalg.norm(kernel.spatial(points)[columns] - positions[rows], axis=1).max()
        self.order, self.band = _banded_order(positions, reach)
        entries = self.band * len(positions)
        self.blocks: dict[int, Array] | None = {} if entries < FEW_PAIRS and reads is None else None
        """The kernel's blocks along the band, where they are few enough to keep."""
        require_memory(
            3 * entries,
            f"A localised analysis of {len(positions):,} observations with this reach",
            "Shorten the localization or correlation length, thin the observations, or use localization=None.",
        )
        self.among, self.state = Tiles(kernel, points, points), Tiles(kernel, kernel.points, points)

    @cached_property
    def regions(self) -> float:
        """About how many independent analyses the taper splits the sites into."""
        return len(self.points) ** 2 / sum(float(block.sum()) for *_, block in self.among)


def _banded_order(positions: Array, reach: float) -> tuple[Array, int]:
    """An order of the positions, and how far apart in it two that are within reach can stand."""
    outlier = positions[np.linalg.norm(positions - positions[0], axis=1).argmax()]
    distance = np.linalg.norm(positions - outlier, axis=1)
    order = np.argsort(distance, kind="stable")
    distance = distance[order]
    band = int((np.searchsorted(distance, distance + reach, "right") - np.arange(distance.size)).max())
    tree = cKDTree(positions[order])
    if band * distance.size < SMALL_BAND and tree.count_neighbors(tree, reach) < FEW_PAIRS:
        pairs = tree.query_pairs(reach, output_type="ndarray")
        band = 1 + int(np.diff(pairs).max(initial=0))
    return order, band


def _whitened(data: Data, matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """R^(-1/2) times a sparse matrix."""
    if data.blocks:
        return scipy.sparse.csr_array(data.whiten(matrix.toarray().T).T)
    return scipy.sparse.csr_array(scipy.sparse.diags(1 / data.std) @ matrix)


def observation_sites(kernel: Kernel, positions: Array, data: Data) -> Sites:
    """Sites at the observations' own positions."""
    reads = _whitened(data, scipy.sparse.identity(len(positions))) if data.blocks else None
    return Sites(kernel, positions, positions, reads, None)


def interpolation_sites(kernel: Kernel, matrix: scipy.sparse.csr_array, data: Data) -> Sites:
    """The cells that an interpolation reads, if that is affordable, and else the places that it interpolates to."""
    cells = np.unique(matrix.indices)
    weights, points = matrix[:, cells], kernel.points[cells]
    positions = weights @ points
    sites = Sites(kernel, points, positions, _whitened(data, weights), cells)
    affordable = sites.state.entries <= TAPER_VALUES or cells.size <= len(positions)
    return sites if affordable else observation_sites(kernel, positions, data)
