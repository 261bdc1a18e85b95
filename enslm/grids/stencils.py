"""Interpolation stencils along one axis, on a curvilinear grid, and among scattered cells.

Each function returns the indices of the cells around every point, their weights, and whether the
point lies inside the grid.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from ..core.errors import InputError
from ..core.runs import Array
from .coordinates import on_sphere

EDGE = 1e-3
"""How far outside a grid, in cells, a point still counts as on its edge."""


class Stencil(NamedTuple):
    cells: Array
    weight: Array
    inside: Array


def along_axis(name: object, nodes: Array, points: Array, period: float | None = None) -> Stencil:
    """Linear interpolation on an axis in any order, which may wrap around with `period`."""
    # Single-precision nodes are a little off the decimal values that a table holds.
    rounding = 2.5e-7 * np.abs(nodes).max() if nodes.dtype == np.float32 else 0.0
    nodes = nodes.astype(float)
    if not np.isfinite(nodes).all():
        raise InputError(f"The coordinate {name!r} has missing values, so points cannot be placed along it.")
    if period is None:
        order = np.argsort(nodes, kind="stable")
        line = nodes[order]
        if (np.diff(line) == 0).any():
            raise InputError(f"The coordinate {name!r} repeats a value, so points cannot be placed along it.")
    else:
        order, line = _unwrap(nodes, period)
        margin = EDGE * (line[1] - line[0]) if line.size > 1 else 0.0
        points = (points - line[0] + margin) % period + line[0] - margin
    if line.size == 1:
        return Stencil(np.zeros((points.size, 1), int), np.ones((points.size, 1)), np.isclose(points, line[0]))
    left = np.clip(np.searchsorted(line, points) - 1, 0, line.size - 2)
    gap = line[left + 1] - line[left]
    t = (points - line[left]) / gap
    inside = (t >= -EDGE) & (t <= 1 + EDGE)
    t = np.clip(np.nan_to_num(t), 0, 1)
    t = np.where(np.abs(t - t.round()) <= np.minimum(rounding / gap + 1e-12, 0.01), t.round(), t)
    return Stencil(order[np.stack([left, left + 1], 1)], np.stack([1 - t, t], 1), inside)


def _unwrap(nodes: Array, period: float) -> tuple[Array, Array]:
    """Sort periodic nodes, starting after their widest gap. The circle is closed if that gap is an ordinary one."""
    wrapped = nodes % period
    order = np.argsort(wrapped, kind="stable")
    gaps = np.diff(wrapped[order], append=wrapped[order[0]] + period)
    order = order[gaps > 1e-6 * period] if gaps.size > 1 else order  # a repeated end column counts once
    gaps = np.diff(wrapped[order], append=wrapped[order[0]] + period)
    order = np.roll(order, -1 - int(gaps.argmax()))
    line = wrapped[order[0]] + (wrapped[order] - wrapped[order[0]]) % period
    if gaps.size > 2 and gaps.max() <= 1.5 * np.sort(gaps)[-2]:
        return np.append(order, order[0]), np.append(line, line[0] + period)
    return order, line


def by_label(nodes: Array, points: Array) -> Stencil:
    """Exact matches on an axis of names."""
    index = pd.Index(nodes.astype(str)).get_indexer(pd.Index(points.astype(str)))
    return Stencil(np.maximum(index, 0)[:, None], np.ones((index.size, 1)), index >= 0)


def scattered(lat: Array, lon: Array, at: Array) -> Stencil:
    """The nearest cell of a mesh, or a station within 10 km. `at` holds positions on the sphere."""
    cells = on_sphere(lat, lon)
    known = np.flatnonzero(np.isfinite(cells[:, 0]))
    tree = cKDTree(cells[known])
    distance, nearest = tree.query(at)
    reach = 10.0 if known.size < 100 else 0.75 * tree.query(tree.data[nearest], k=4)[0][:, -1]
    return Stencil(known[nearest, None], np.ones((len(at), 1)), distance <= reach)


def curvilinear(lat: Array, lon: Array, at: Array) -> Stencil:
    """Bilinear interpolation in the quadrilateral of cell centres that holds each point."""
    rows, columns = lat.shape
    cells = on_sphere(lat, lon)
    spacing = np.linalg.norm(cells[:, 1] - cells[:, 0], axis=-1)
    seam = np.linalg.norm(cells[:, -1] - cells[:, 0], axis=-1)
    wraps = columns > 3 and np.nanmedian(seam) <= 1.5 * np.nanmedian(spacing)
    cells = cells.reshape(-1, 3)
    known = np.flatnonzero(np.isfinite(cells[:, 0]))
    distance, nearest = cKDTree(cells[known]).query(at)
    nearest = known[nearest]
    row, column = np.divmod(nearest, columns)

    index = np.repeat(nearest[:, None], 4, axis=1)
    weight = np.tile([1.0, 0, 0, 0], (len(at), 1))
    inside = distance < 0.01
    # On a sheared grid the nearest centre need not be a corner, so the next ring is tried too.
    shifts = sorted(
        ((i, j) for i in range(-2, 2) for j in range(-2, 2)), key=lambda s: np.hypot(s[0] + 0.5, s[1] + 0.5)
    )
    for down, across in shifts:
        i, j = row + down, column + across
        todo = np.flatnonzero(~inside & (i >= 0) & (i < rows - 1) & (wraps | ((j >= 0) & (j < columns - 1))))
        i, j = i[todo, None] + [0, 0, 1, 1], (j[todo, None] + [0, 1, 0, 1]) % columns
        corners = i * columns + j
        s, t, found = _invert_bilinear(cells[corners], at[todo])
        todo, s, t = todo[found], s[found], t[found]
        index[todo], inside[todo] = corners[found], True
        weight[todo] = np.stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t], axis=1)
    if wraps:  # a global grid has a fold or a pole where no quadrilateral lies
        inside |= distance <= 0.75 * np.linalg.norm(
            cells[row * columns + (column + 1) % columns] - cells[nearest], axis=1
        )
    return Stencil(index, weight, inside)


def _invert_bilinear(corners: Array, at: Array) -> tuple[Array, Array, Array]:
    """Newton's method for the place of each point in its quadrilateral, seen in the point's tangent plane."""
    up = at / np.linalg.norm(at, axis=1, keepdims=True)
    east = np.cross(np.eye(3)[np.abs(up).argmin(axis=1)], up)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    flat = np.einsum("pck,pk->cp", corners, east) + 1j * np.einsum("pck,pk->cp", corners, np.cross(up, east))
    origin, along, across, twist = (
        flat[0],
        flat[1] - flat[0],
        flat[2] - flat[0],
        flat[0] - flat[1] - flat[2] + flat[3],
    )
    s, t = np.full((2, len(at)), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(6):
            miss = origin + s * along + t * across + s * t * twist
            ds, dt = along + t * twist, across + s * twist
            area = (ds.conj() * dt).imag
            s, t = s - (miss.conj() * dt).imag / area, t - (ds.conj() * miss).imag / area
        found = (np.maximum(np.abs(s - 0.5), np.abs(t - 0.5)) <= 0.5 + EDGE) & (np.abs(miss) <= 1e-3 * np.abs(along))
    found &= np.einsum("pk,pk->p", corners[:, 0], up) > 0
    return np.clip(s, 0, 1), np.clip(t, 0, 1), found
