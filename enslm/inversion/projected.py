"""Posterior members from a tangent and an adjoint, in as few calls as will do.

With orthonormal rows U in the space of the whitened observations, W = U A is the Jacobian of the combinations U y.
Assimilating those alone turns a prior member z into x = (I + W'W)^(-1/2) z. The part of A x that lies outside U
is what has not been assimilated, so it joins U, until little is left. This is the block Lanczos approximation of the
symmetric root. It starts from the vectors that the estimate's solves have paid for, and members share what they find.
"""

import math

import numpy as np

from ..core.quadratic import thin_svd
from ..core.runs import Array
from ..linearise.jacobians import ColumnJacobian, ProductJacobian
from ..linearise.krylov import KrylovJacobian, capacity

LEFT = 0.2
"""What may be left of a member's image, as a share of the assimilated part. Spreads are then within about 5%."""
INDEPENDENT = 1e-6
"""The share of the largest singular value below which a combination of known pairs is too near rounding to use."""


class Projection:
    """The rows U, and W."""

    def __init__(self, products: ProductJacobian, rows: Array, pulled: Array) -> None:
        self.products, self.rows, self.pulled = products, rows, pulled

    @classmethod
    def learnt_by(cls, jacobian: KrylovJacobian) -> "Projection":
        """From the steps' own products."""
        products = jacobian.products
        if jacobian.longest is None:
            return cls(products, np.empty((0, products.data.values.size)), np.empty((0, products.root.rank)))
        images, pulled = jacobian.longest.pairs()
        left, sigma, rows = thin_svd(images)
        keep = sigma > INDEPENDENT * sigma[0]
        return cls(products, rows[keep], (left[:, keep] / sigma[keep]).T @ pulled)

    @property
    def jacobian(self) -> ColumnJacobian:
        """W."""
        return ColumnJacobian(self.pulled.T, self.products.root.rank)

    def shrunk(self, z: Array) -> Array:
        """(I + W'W)^(-1/2) z, by the eigenvectors of the small matrix W W'."""
        values, vectors = np.linalg.eigh(self.pulled @ self.pulled.T)
        root = np.sqrt(1 + np.maximum(values, 0))
        return z - ((z @ self.pulled.T @ vectors) / (root * (1 + root))) @ vectors.T @ self.pulled

    def missing(self, members: Array) -> Array:
        """Orthonormal rows for what U lacks of these posterior members' images. None if little is left."""
        images = self.products.apply(members)
        inside = images @ self.rows.T
        allowed = LEFT**2 * max(float(np.sum(inside**2)), len(members) * LEFT**2)
        outside = images - inside @ self.rows
        if np.sum(outside**2) <= allowed:
            return images[:0]
        _, sigma, rows = thin_svd(outside - (outside @ self.rows.T) @ self.rows)
        from_here_on = np.cumsum(sigma[::-1] ** 2)[::-1]
        return rows[(from_here_on > allowed / 2) & (sigma > INDEPENDENT * sigma[0])]

    def extended_for(self, z: Array, most: float = math.inf) -> "Projection | None":
        """With all the rows that these prior members need. None if that takes more than `most`."""
        projection = self
        while len(rows := projection.missing(projection.shrunk(z))):
            if len(projection.rows) + len(rows) > min(most, rows.shape[1]):
                return None
            pulled = np.vstack([projection.pulled, self.products.adjoint(rows)])
            projection = Projection(self.products, np.vstack([projection.rows, rows]), pulled)
        return projection


def projected_members(jacobian: KrylovJacobian, controls: Array) -> tuple[Array, Projection] | None:
    """Posterior members from prior ones, and the last projection. None if even one member's would not fit in memory.

    The first member shows how many rows each needs, and so how many members can be served at once.
    """
    products, known = jacobian.products, Projection.learnt_by(jacobian)
    most = capacity(products)
    if (shared := known.extended_for(controls[:1], most)) is None:
        return None
    all_fit = min(products.root.rank, products.data.values.size) <= most
    together = (
        len(controls) if all_fit else max((most - len(shared.rows)) // max(len(shared.rows) - len(known.rows), 1), 1)
    )
    members = []
    for group in np.array_split(controls, math.ceil(len(controls) / together)):
        if (projection := shared.extended_for(group)) is None:
            return None
        members.append(projection.shrunk(group))
    assert projection is not None
    return np.vstack(members), projection
