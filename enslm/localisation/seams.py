"""Find out from the members which axes of a plain array wrap around."""

from collections.abc import Hashable

import numpy as np

from ..core.runs import Array
from ..grids.geometry import Geometry
from .relations import unit_anomalies

LAGS = 3
"""Cells up to this far apart are compared, since a chaotic model may relate the second neighbour most."""
SHORTEST = 4 * LAGS
"""A shorter axis has ends that are near each other anyway, and is left open."""
LINES, STARTS = 64, 32
"""The most lines along an axis that are sampled, and the most places within each."""
ALIKE = 0.3
"""An axis is open if its ends are related by less than this share of what neighbours within it are.
Closing an open one costs less than cutting a ring, so the doubt goes that way."""


def seam_evidence(geometry: Geometry, members: Array) -> Array:
    """For each axis, the mean squared correlation beyond its noise of near cells: across the ends, and within."""
    evidence = np.zeros((len(geometry.axes), 2))
    for row, dim in zip(evidence, geometry.axes):
        field = next(field for field in geometry.fields if dim in field.labels.dims)
        size = field.labels.sizes[dim]
        if size < SHORTEST:
            continue
        cells = field.expand(np.arange(field.span.start, field.span.stop), fill=-1).astype(int)
        lines = np.moveaxis(cells, field.labels.get_axis_num(dim), -1).reshape(-1, size)
        lines = lines[:: max(1, len(lines) // LINES)]
        for lag in range(1, LAGS + 1):
            across, within = np.arange(size - lag, size), np.arange(0, size - lag, max(1, size // STARTS))
            row += [_excess(members, lines[:, starts], lines[:, (starts + lag) % size]) for starts in (across, within)]
    return evidence


def _excess(members: Array, first: Array, second: Array) -> float:
    both = (first >= 0) & (second >= 0)
    squares = np.sum(unit_anomalies(members[:, first[both]]) * unit_anomalies(members[:, second[both]]), axis=1) ** 2
    return float(np.mean(squares[squares > 0] - 1 / (len(members) - 1))) if squares.any() else 0.0


def wrapping(geometry: Geometry, evidence: Array) -> dict[Hashable, float | None]:
    """The period of each axis, or None, from the sum of such evidence."""
    sizes = {dim: size for template in reversed(geometry.templates) for dim, size in template.sizes.items()}
    return {
        dim: float(sizes[dim]) if sizes[dim] >= SHORTEST and across >= ALIKE * within else None
        for dim, (across, within) in zip(geometry.axes, evidence)
    }
