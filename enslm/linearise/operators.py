"""The sparse Jacobian of an observation operator that has no derivatives of its own.

It calls the operator alone, never the model. The ways are tried from the cheapest: the matrix that served last,
footprints from a few dozen random moves, and a move for each cell.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from ..core.errors import InputError
from ..core.runs import Array, stream
from ..grids.layout import Layout
from .footprints import CLOSE, EXACT, PROBES, PROGRESS, Pursuit, cell_points
from .jacobians import PIECE
from .supplied import CENTRAL_STEP


class OperatorSlopes:
    """Central differences, with each cell's `scale` for its unit."""

    def __init__(self, states: Layout) -> None:
        self.points = cell_points(states, states.size)
        self.latest: scipy.sparse.csr_array | None = None

    def __call__(self, predict: Callable[[Array], Array], x: Array, scale: Array) -> scipy.sparse.csr_array:
        """The Jacobian at `x` of `predict`, which takes rows of states."""
        scale = np.where(scale > 0, scale, scale.max() or 1.0)

        def slopes_along(moves: Array) -> Array:
            offsets = CENTRAL_STEP * scale * moves
            slopes = (predict(x + offsets) - predict(x - offsets)) / (2 * CENTRAL_STEP)
            if not np.isfinite(slopes).all():
                raise InputError(
                    "The operator is NaN or infinite next to the estimate. Give it as Forward(jvp=, vjp=)."
                )
            return slopes

        rng = stream(0, "operator")
        moves = rng.uniform(-1, 1, (2, x.size))
        slopes = slopes_along(moves)
        if self.latest is not None and self.latest.shape[0] == slopes.shape[1]:
            miss = (self.latest @ (scale * moves).T).T - slopes
            if (np.linalg.norm(miss, axis=0) <= EXACT * np.linalg.norm(slopes, axis=0)).all():
                return self.latest

        pursuit, worst = Pursuit(self.points, slopes.shape[1]), math.inf
        for total in (total for total in PROBES if total <= x.size / 2):
            more = rng.uniform(-1, 1, (total - len(moves), x.size))
            moves, slopes = np.vstack([moves, more]), np.vstack([slopes, slopes_along(more)])
            matrix, left = pursuit(moves, slopes)
            before, worst = worst, left.max()
            if worst <= EXACT or PROGRESS * before < worst <= CLOSE:  # what more moves do not remove is rounding
                break
        else:
            piece = max(PIECE // x.size, 1)
            units = (np.eye(min(piece, x.size - k), x.size, k) for k in range(0, x.size, piece))
            matrix = scipy.sparse.vstack([scipy.sparse.csr_array(slopes_along(rows)) for rows in units]).T
        self.latest = scipy.sparse.csr_array(matrix @ scipy.sparse.diags(1 / scale))
        return self.latest
