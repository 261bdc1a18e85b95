"""Where cells lie for the purpose of learning: by their array indices, in units that the draws themselves give.

A step along an axis counts for as much as it lowers the correlation. So the vertical needs no width of its own, and an
axis that wraps around is found to, whatever its coordinates say. Only a mesh is placed by its coordinates.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ...core.runs import Array, stream
from ...grids.geometry import Geometry
from ...grids.layout import Field, Layout
from .pool import Pool

PAIRS = 300
"""The adjacent pairs of cells from which an axis is judged."""
SEAM_GAP, SEAM_SHARE, SIGNIFICANT = 3.0, 0.5, 3.0
"""The ends of an axis meet if their correlation is within this factor of the adjacent cells' gap from one, is this
share of theirs, and is so many standard errors."""
LEAST_STEP = 1e-3
"""Cells that agree entirely still lie apart."""
SCALARS = 8
TIE = 1e-9


class Axis(NamedTuple):
    """One dimension of the state."""

    points: Array
    """A row for each cell: its place on a line, on a circle, or in the space of a mesh."""
    name: Hashable | None = None
    """The dimension, if cells can be shifted along it."""
    length: int = 1
    closed: bool = False


class Lattice:
    """The axes of a state's fields. Fields that have no dimension in common lie far apart."""

    def __init__(self, layout: Layout, pool: Pool) -> None:
        self.fields = [field for field in layout.fields if field.size]
        self._cell_at = [_cell_at(field) for field in self.fields]
        lengths = {dim: size for field in self.fields for dim, size in field.labels.sizes.items() if size > 1}
        mesh, points = _mesh(self.fields)
        self.axes = [
            _scaled_mesh(points, pool) if dim == mesh else self._index_axis(dim, length, pool)
            for dim, length in lengths.items()
        ]
        self.extent = max((float(np.ptp(axis.points, axis=0).max()) for axis in self.axes), default=0.0) or 1.0
        few = [np.arange(f.span.start, f.span.stop) for f in self.fields if f.size <= SCALARS < layout.size / 8]
        self.scalars = np.concatenate([np.empty(0, int), *few])[:SCALARS]
        """The cells of parameters beside the fields, which may bear on every other cell."""
        islands = _islands(self.fields)
        if islands.any() or not self.axes:
            self.axes.append(Axis(3 * self.extent * islands[:, None]))
        points = np.hstack([axis.points for axis in self.axes])
        # Equal distances would be ranked by their last bits, which differ between machines.
        self.points = points + TIE * self.extent * stream(0, "ties").random(points.shape)

    def _indices(self, dim: Hashable) -> Array:
        """Each cell's index along a dimension, or zero in a field without it."""
        parts = []
        for field in self.fields:
            dims = field.labels.dims
            grid = np.indices(field.shape, sparse=True)[dims.index(dim)] if dim in dims else 0
            parts.append(field.compress(np.broadcast_to(grid, field.shape)))
        return np.concatenate(parts)

    def shifted(self, axis: Axis, step: int) -> Array:
        """For each cell, the one that lies `step` further along an axis, or -1 if there is none."""
        parts = []
        for field, cell_at in zip(self.fields, self._cell_at):
            if axis.name in field.labels.dims:
                k = field.labels.dims.index(axis.name)
                cell_at = np.roll(cell_at, -step, k)
                if not axis.closed:
                    cell_at.swapaxes(0, k)[slice(-step, None) if step > 0 else slice(-step)] = -1
            parts.append(field.compress(cell_at))
        return np.concatenate(parts)

    def _index_axis(self, dim: Hashable, length: int, pool: Pool) -> Axis:
        index = self._indices(dim)
        following = self.shifted(Axis(index, dim, length, closed=True), 1)
        paired = (following >= 0) & (following != np.arange(index.size))

        def correlation(where: Array) -> float:
            return _mean_correlation(pool, np.flatnonzero(paired & where), following)

        step = _step(correlation(index < length - 1))
        seam, ends = correlation(index == length - 1), correlation((index == 0) | (index == length - 2))
        evident = seam > max(SEAM_SHARE * ends, SIGNIFICANT / math.sqrt(pool.count))
        if not (length > 3 and evident and 1 - seam < SEAM_GAP * (1 - ends)):
            return Axis(step * index[:, None], dim, length)
        angle, radius = 2 * np.pi * index / length, step * length / (2 * np.pi)
        return Axis(radius * np.column_stack([np.cos(angle), np.sin(angle)]), dim, length, closed=True)


def _cell_at(field: Field) -> Array:
    """The place in the flat state of each entry of a field's array, or -1 where it is masked."""
    return field.expand(np.arange(field.span.start, field.span.stop), fill=-1).astype(int)


def _islands(fields: list[Field]) -> Array:
    """For each cell, the number of the first field that shares a dimension with its own."""
    dims = [set(field.labels.dims) for field in fields]
    first = [next((k for k, other in enumerate(dims) if other & own), me) for me, own in enumerate(dims)]
    return np.repeat(first, [field.size for field in fields])


def _mesh(fields: list[Field]) -> tuple[Hashable | None, Array]:
    """The dimension along which several spatial coordinates vary together, if there is one, and the cells' points."""
    geometry = Geometry(fields)
    names = geometry.names if geometry else []
    dims = {dim for field in fields for name in names if name in field.labels.coords for dim in field.labels[name].dims}
    if len(names) < 2 or len(dims) != 1:
        return None, np.empty(0)
    return dims.pop(), np.nan_to_num(geometry.points)


def _scaled_mesh(points: Array, pool: Pool) -> Axis:
    distinct, cells = np.unique(points, axis=0, return_index=True)
    if len(distinct) < 2:
        return Axis(points)
    gaps, nearest = cKDTree(distinct).query(distinct, k=2)
    following = np.zeros(len(points), int)
    following[cells] = cells[nearest[:, 1]]
    return Axis(points * _step(_mean_correlation(pool, cells, following)) / np.median(gaps[:, 1]))


def _mean_correlation(pool: Pool, cells: Array, following: Array) -> float:
    """Between some cells and those that follow them."""
    unit = pool.unit()
    cells = cells[(unit[cells] > 0) & (unit[following[cells]] > 0)]
    cells = cells[:: 1 + cells.size // PAIRS]
    pairs = np.column_stack([cells, following[cells]])
    return float(np.abs(np.mean(pool.among(pairs)[:, 0, 1] * unit[pairs].prod(axis=1)))) if cells.size else 0.0


def _step(correlation: float) -> float:
    """The RMS difference between two standardised cells with this correlation."""
    return max(math.sqrt(2 * max(1 - correlation, 0)), LEAST_STEP)
