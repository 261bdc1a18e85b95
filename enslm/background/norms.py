"""The background term of a state that was not reached through the controls."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr

from ..core.runs import Array
from .composite import BlockRoot
from .learning.roots import LearntRoot
from .roots import DENSE, PIECE, DiagonalRoot, Root

CUTOFF = 1e-12
"""The share of the Gram matrix's largest eigenvalue below which one is too near rounding to divide by."""
ITERATIONS = 300
"""Of LSMR, for a root too large to invert. The length grows towards its limit, so stopping can only understate it."""


class BackgroundCost:
    """|x - b|^2_B / 2: half the squared length of the shortest control that gives x - b.

    With W = diag(1 / std), that control is z = (L' W^2 L)^+ L' W^2 (x - b).
    """

    def __init__(self, root: Root) -> None:
        self.root, self.weight = root, root.inverse_std
        self.parts = [BackgroundCost(part) for part in root.parts] if isinstance(root, BlockRoot) else []
        invertible = not self.parts and not isinstance(root, DiagonalRoot | LearntRoot) and root.rank <= DENSE
        self.inverse_gram = _inverse_gram(root) if invertible else None

    def controls(self, offsets: Array) -> Array:
        """The shortest control of each row."""
        root, weight = self.root, self.weight
        if isinstance(root, BlockRoot):
            return np.hstack([part.controls(offsets[:, span]) for part, span in zip(self.parts, root.cells)])
        if self.inverse_gram is not None:
            return root.adjoint(offsets * weight**2) @ self.inverse_gram
        if isinstance(root, LearntRoot):
            return root.whiten(offsets)
        if isinstance(root, DiagonalRoot):
            return offsets * weight
        products = (lambda z: weight * root.apply(z)), (lambda x: root.adjoint(weight * x))
        operator = LinearOperator((root.size, root.rank), *products, dtype=float)
        return np.array([lsmr(operator, offset * weight, maxiter=ITERATIONS)[0] for offset in offsets])

    def __call__(self, offset: Array) -> float:
        return 0.5 * float(np.sum(self.controls(offset[None]) ** 2))


def _inverse_gram(root: Root) -> Array:
    """(L' W^2 L)^+."""
    pieces = np.array_split(np.arange(root.rank), 1 + root.rank * root.size // (2 * PIECE))
    gram = np.concatenate([root.adjoint(root.columns(piece) * root.inverse_std**2) for piece in pieces])
    # Principal modes are independent, however short. Scaled to one length, none is lost to the cutoff.
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300)) if root.principal else np.ones(root.rank)
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    keep = values > CUTOFF * values[-1]
    vectors = vectors[:, keep] / lengths[:, None]
    return vectors / values[keep] @ vectors.T
