"""The taper of Gaspari and Cohn (1999): a piecewise polynomial that looks like a Gaussian and reaches zero."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.runs import Array
from .kernels import Shape


def gaspari_cohn(r: Array) -> Array:
    """Their equation (4.10) at `r` half-widths, as a sum of two clipped pieces so that it needs no branch."""
    near, far = np.minimum(r, 1.0), np.minimum(np.maximum(r, 1.0), 2.0)
    rest = (2 - far) * (2 - far)
    outer = rest * rest * (far * far + 2 * far - 0.5) / (12 * far)
    return 19 / 24 + near * near * (-5 / 3 + near * (5 / 8 + near * (0.5 - near / 4))) + outer


@dataclass(frozen=True)
class GaspariCohn(Shape):
    """One at no distance, and zero from two half-widths."""

    @property
    def support(self) -> float:
        return 2.0

    def __call__(self, r: Array) -> Array:
        return gaspari_cohn(r)

    def in_bulk(self, rows: Array, columns: Array) -> Array:
        return _compiled()(np.ascontiguousarray(rows), np.ascontiguousarray(columns.T))


@functools.cache
def _compiled() -> Callable[[Array, Array], Array]:
    """The distances and their taper in one pass."""
    import numba

    shape = numba.njit(error_model="numpy", fastmath=True)(gaspari_cohn)

    @numba.njit(error_model="numpy", fastmath=True, nogil=True)
    def taper(rows: Array, columns: Array) -> Array:
        block = np.zeros((rows.shape[0], columns.shape[1]))
        for i in range(rows.shape[0]):
            line = block[i]
            for axis in range(rows.shape[1]):
                here, there = rows[i, axis], columns[axis]
                for j in range(line.size):
                    line[j] += (there[j] - here) ** 2
            for j in range(line.size):
                line[j] = shape(np.sqrt(line[j]))
        return block

    return taper
