"""The background term of a state that was not reached through the controls."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr

from ..core.runs import Array
from .composite import BlockRoot
from .roots import DiagonalRoot, Root


class BackgroundCost:
    """|x - b|^2_B / 2: half the squared length of the shortest control that gives x - b."""

    def __init__(self, root: Root) -> None:
        self.root, self.weight = root, root.inverse_std
        self.parts = [BackgroundCost(part) for part in root.parts] if isinstance(root, BlockRoot) else []
        self.whiten: Array | None = None
        if not self.parts and not isinstance(root, DiagonalRoot) and root.rank <= 2500:
            pieces = np.array_split(np.arange(root.rank), 1 + root.rank * root.size // 2**24)
            gram = np.concatenate([root.adjoint(root.columns(piece) * self.weight**2) for piece in pieces])
            lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300)) if root.principal else np.ones(root.rank)
            values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
            keep = values > 1e-12 * values[-1]
            vectors = vectors[:, keep] / lengths[:, None]
            self.whiten = vectors / values[keep] @ vectors.T

    def controls(self, offsets: Array) -> Array:
        """The shortest control of each row."""
        root, weight = self.root, self.weight
        if isinstance(root, BlockRoot):
            return np.hstack([part.controls(offsets[:, span]) for part, span in zip(self.parts, root.cells)])
        if self.whiten is not None:
            return root.adjoint(offsets * weight**2) @ self.whiten
        if isinstance(root, DiagonalRoot):
            return offsets * weight
        products = (lambda z: weight * root.apply(z)), (lambda x: root.adjoint(weight * x))
        operator = LinearOperator((root.size, root.rank), *products, dtype=float)
        # The length grows towards its limit, so stopping early can only understate it.
        return np.array([lsmr(operator, offset * weight, maxiter=300)[0] for offset in offsets])

    def __call__(self, offset: Array) -> float:
        return 0.5 * float(np.sum(self.controls(offset[None]) ** 2))
