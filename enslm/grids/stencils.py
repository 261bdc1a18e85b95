"""Interpolation stencils along one axis, on a curvilinear grid, and among scattered cells."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from ..core.errors import InputError
from ..core.runs import Array
from .coordinates import on_sphere

EDGE = 1e-3
"""How far outside a grid, in cells, a point still counts as on its edge."""
SINGLE_ROUNDING = 2.5e-7
"""Two units in the last place of single precision, as a share of the value."""
SNAP_LEAST, SNAP_MOST = 1e-12, 0.01
"""In cells: bounds on how far a point is moved onto a node that it misses by rounding."""
SAME_NODE = 1e-6
"""As a share of the period: nodes this close are one, such as the longitudes 0 and 360."""
ORDINARY_GAP = 1.5
"""In cells. A seam of one cell closes a circle and a seam of two lacks a column, so the line is drawn between."""
REACH = 0.75
"""In cells. No point of a square cell is more than 0.71 from its centre."""
MESH_CELLS = 100
"""Fewer scattered cells than this are taken for stations, whose spacing says nothing of their reach."""
STATION_REACH = 10.0
"""In km: how far from a station a point still belongs to it."""
ON_CENTRE = 0.01
"""In km: a point this near the centre of a curvilinear cell needs no quadrilateral."""
NEWTON_STEPS = 6
"""A parallelogram needs one step, and the error is squared by each."""
NEWTON_MISS = 1e-3
"""In cells: the miss within which Newton's method has found a point."""


class Stencil(NamedTuple):
    """How each point is interpolated."""

    cells: Array
    """(point, corner)."""
    weight: Array
    """(point, corner), with rows that sum to one."""
    inside: Array
    """Whether each point lies inside the grid."""


def along_axis(name: object, nodes: Array, points: Array, period: float | None = None) -> Stencil:
    """Linear interpolation on an axis in any order, which may wrap around with `period`."""
    # Single-precision nodes are a little off the decimal values that a table holds.
    rounding = SINGLE_ROUNDING * np.abs(nodes).max() if nodes.dtype == np.float32 else 0.0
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
    snap = np.minimum(rounding / gap + SNAP_LEAST, SNAP_MOST)
    t = np.where(np.abs(t - t.round()) <= snap, t.round(), t)
    return Stencil(order[np.stack([left, left + 1], 1)], np.stack([1 - t, t], 1), inside)


def _unwrap(nodes: Array, period: float) -> tuple[Array, Array]:
    """Sort periodic nodes, starting after their widest gap. The circle is closed if that gap is an ordinary one."""
    wrapped = nodes % period
    order = np.argsort(wrapped, kind="stable")
    gaps = np.diff(wrapped[order], append=wrapped[order[0]] + period)
    order = order[gaps > SAME_NODE * period] if gaps.size > 1 else order  # a repeated end column counts once
    gaps = np.diff(wrapped[order], append=wrapped[order[0]] + period)
    order = np.roll(order, -1 - int(gaps.argmax()))
    line = wrapped[order[0]] + (wrapped[order] - wrapped[order[0]]) % period
    if gaps.size > 2 and gaps.max() <= ORDINARY_GAP * np.sort(gaps)[-2]:
        return np.append(order, order[0]), np.append(line, line[0] + period)
    return order, line


def by_label(nodes: Array, points: Array) -> Stencil:
    """Exact matches on an axis of names."""
    index = pd.Index(nodes.astype(str)).get_indexer(pd.Index(points.astype(str)))
    return Stencil(np.maximum(index, 0)[:, None], np.ones((index.size, 1)), index >= 0)


def scattered(lat: Array, lon: Array, at: Array) -> Stencil:
    """The nearest cell of a mesh, or a station within reach. `at` holds positions on the sphere."""
    cells = on_sphere(lat, lon)
    known = np.flatnonzero(np.isfinite(cells[:, 0]))
    tree = cKDTree(cells[known])
    distance, nearest = tree.query(at)
    reach = STATION_REACH
    if known.size >= MESH_CELLS:
        to_third_neighbour = tree.query(tree.data[nearest], k=4)[0][:, -1]
        reach = REACH * to_third_neighbour
    return Stencil(known[nearest, None], np.ones((len(at), 1)), distance <= reach)


def curvilinear(lat: Array, lon: Array, at: Array) -> Stencil:
    """Bilinear interpolation in the quadrilateral of cell centres that holds each point."""
    rows, columns = lat.shape
    cells = on_sphere(lat, lon)
    spacing = np.linalg.norm(cells[:, 1] - cells[:, 0], axis=-1)
    seam = np.linalg.norm(cells[:, -1] - cells[:, 0], axis=-1)
    wraps = columns > 3 and np.nanmedian(seam) <= ORDINARY_GAP * np.nanmedian(spacing)
    cells = cells.reshape(-1, 3)
    known = np.flatnonzero(np.isfinite(cells[:, 0]))
    distance, nearest = cKDTree(cells[known]).query(at)
    nearest = known[nearest]
    row, column = np.divmod(nearest, columns)

    index = np.repeat(nearest[:, None], 4, axis=1)
    weight = np.tile([1.0, 0, 0, 0], (len(at), 1))
    inside = distance < ON_CENTRE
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
        beside = row * columns + (column + 1) % columns
        inside |= distance <= REACH * np.linalg.norm(cells[beside] - cells[nearest], axis=1)
    return Stencil(index, weight, inside)


def _invert_bilinear(corners: Array, at: Array) -> tuple[Array, Array, Array]:
    """Newton's method for the place of each point in its quadrilateral, seen in the point's tangent plane.

    With the point at 0 of the complex plane, it solves origin + s along + t across + s t twist = 0.
    Returns s, t, and whether the point lies in the quadrilateral.
    """
    up = at / np.linalg.norm(at, axis=1, keepdims=True)
    east = np.cross(np.eye(3)[np.abs(up).argmin(axis=1)], up)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    flat = np.einsum("pck,pk->cp", corners, east) + 1j * np.einsum("pck,pk->cp", corners, np.cross(up, east))
    origin, along, across = flat[0], flat[1] - flat[0], flat[2] - flat[0]
    twist = flat[0] - flat[1] - flat[2] + flat[3]
    s, t = np.full((2, len(at)), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(NEWTON_STEPS):
            miss = origin + s * along + t * across + s * t * twist
            ds, dt = along + t * twist, across + s * twist
            area = (ds.conj() * dt).imag
            s, t = s - (miss.conj() * dt).imag / area, t - (ds.conj() * miss).imag / area
        within = np.maximum(np.abs(s - 0.5), np.abs(t - 0.5)) <= 0.5 + EDGE
        converged = np.abs(miss) <= NEWTON_MISS * np.abs(along)
    same_hemisphere = np.einsum("pk,pk->p", corners[:, 0], up) > 0
    return np.clip(s, 0, 1), np.clip(t, 0, 1), within & converged & same_hemisphere
