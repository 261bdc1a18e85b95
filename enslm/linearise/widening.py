"""Observation errors widened by what a regression leaves unexplained: I + W in whitened misfits.

W is a diagonal plus the outer products of some residuals, so no m by m matrix is formed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.runs import Array


class Residuals(NamedTuple):
    """Rows whose mean outer product is a part of W, once it is shrunk towards its diagonal."""

    rows: Array
    shrinkage: float


class Widening:
    """A map T with T'T = inv(I + W)."""

    def __init__(self, parts: Sequence[Residuals]) -> None:
        self.parts = parts
        diagonal = 1 + sum(part.shrinkage * np.mean(part.rows**2, axis=0) for part in parts)
        self.scale = 1 / np.sqrt(diagonal)
        rows = np.vstack([part.rows * np.sqrt((1 - part.shrinkage) / len(part.rows)) for part in parts])
        self.rows = rows * self.scale
        # With S S' = U diag(v) U' for these rows S, the inverse root of I + S'S is I - S' U diag(g(v)) U' S.
        values, self.vectors = np.linalg.eigh(self.rows @ self.rows.T)
        root = np.sqrt(1 + np.maximum(values, 0))
        self.gains = 1 / (root * (1 + root))
        self.log_determinant = float(np.sum(np.log(diagonal)) + 2 * np.sum(np.log(root)))

    def __call__(self, misfits: Array) -> Array:
        """T along the last axis."""
        scaled = misfits * self.scale
        return scaled - (scaled @ self.rows.T @ self.vectors * self.gains) @ self.vectors.T @ self.rows
