"""The Kalman update of one time, for a forecast covariance that is an ensemble's, tapered, plus the model error's.

With the members' anomalies X and their predictions Y, each over sqrt(N - 1), and a taper C,

    S = C o (Y'Y) + H Q H' + R,    increment = (C o (X'Y) + Q H') inv(S) innovation.

Q is used whole, so it has no sampling error. S is never formed: conjugate gradients need only its products.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..background.roots import Root
from ..core.memory import require_memory
from ..core.runs import Array, Matrix
from ..localisation.kernels import Kernel, Tiles
from ..observations.data import Data

ITERATIONS = 3000
"""The most of conjugate gradients, which is enough for errors a thousandth of the forecast's spread."""


class Noise(NamedTuple):
    """The model error of one interval, and how the observations see it."""

    root: Root
    observe: Matrix
    """H, with a column for each of the state's cells. Parameters follow those, and have no error."""

    def seen(self, errors: Array) -> Array:
        """H q for each row q."""
        return (self.observe @ errors[:, : self.observe.shape[1]].T).T

    def spread(self, weights: Array) -> Array:
        """Q H' w for each row w."""
        pulled = np.zeros((len(weights), self.root.size))
        pulled[:, : self.observe.shape[1]] = (self.observe.T @ weights.T).T
        return self.root.apply(self.root.adjoint(pulled))


class Innovations:
    """The covariance of one time's innovations, in whitened observations.

    Args:
        slopes: Y, with a row for each member.
        noise: None if no time has passed.
        data: the observations.
        taper: between the observations, or None.
    """

    def __init__(self, slopes: Array, noise: Noise | None, data: Data, taper: Tiles | None) -> None:
        self.slopes, self.noise, self.data, self.blocks = slopes, noise, data, None
        if taper is not None:
            what = f"A weak-constraint analysis of {data.values.size:,} observations with this reach"
            require_memory(taper.entries, what, "Shorten the localization, or thin the observations.")
            self.blocks = [(i, j, values * (slopes[:, i].T @ slopes[:, j])) for i, j, values in taper]

    def forecast(self, white: Array) -> Array:
        """The product of each row with the forecast's part of S."""
        weights = self.data.whiten_adjoint(white)
        total = np.zeros_like(weights) if self.noise is None else self.noise.seen(self.noise.spread(weights))
        if self.blocks is None:
            total += weights @ self.slopes.T @ self.slopes
        for rows, columns, block in self.blocks or ():
            total[:, rows] += weights[:, columns] @ block.T
        return self.data.whiten(total)

    def solve(self, targets: Array, shares: Array, variance: Array, tolerance: float) -> tuple[Array, bool]:
        """The weights inv(S) target for each row, and whether they were reached.

        Args:
            targets: whitened innovations.
            shares: the factor on each whitened observation, from a robust error model.
            variance: about the diagonal of the forecast's part, to precondition with.
            tolerance: the length of a residual that may be left. It bounds the error in posterior standard deviations.
        """

        def product(rows: Array) -> Array:
            return rows + shares * self.forecast(shares * rows)

        solved, reached = _conjugate_gradients(product, shares * targets, 1 + shares**2 * variance, tolerance)
        return shares * solved, reached


def _conjugate_gradients(
    product: Callable[[Array], Array], targets: Array, diagonal: Array, tolerance: float
) -> tuple[Array, bool]:
    """Preconditioned, for each row at once."""
    solved, residuals = np.zeros_like(targets), targets.copy()
    directions, sizes = np.zeros_like(targets), np.ones(len(targets))
    for _ in range(ITERATIONS):
        rows = np.flatnonzero(np.linalg.norm(residuals, axis=1) > tolerance)
        if rows.size == 0:
            return solved, True
        eased = residuals[rows] / diagonal
        size = np.einsum("ij,ij->i", eased, residuals[rows])
        directions[rows] = eased + (size / sizes[rows])[:, None] * directions[rows]
        images, sizes[rows] = product(directions[rows]), size
        lengths = (size / np.einsum("ij,ij->i", directions[rows], images))[:, None]
        solved[rows] += lengths * directions[rows]
        residuals[rows] -= lengths * images
    return solved, False


def increments(
    members: Array, slopes: Array, weights: Array, kernel: Kernel | None, positions: Array | None
) -> tuple[Array, float]:
    """(C o (X'Y)) w for each row w, and the share of the squared correlations in it that is not sampling noise.

    N members show a squared correlation of 1 / (N - 1) where there is none.
    """
    anomalies = (members - members.mean(axis=0)) / np.sqrt(len(members) - 1)
    variances = [np.sum(rows**2, axis=0) for rows in (anomalies, slopes)]
    if kernel is None or positions is None:
        return weights @ slopes.T @ anomalies, 1.0
    tiles: Iterable[tuple[Array, Array, Array]] = Tiles(kernel, kernel.points, positions)
    inverses = [np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0) for variance in variances]
    total, squares, pairs = np.zeros((len(weights), members.shape[1])), 0.0, 0.0
    for cells, near, taper in tiles:
        cross = taper * (anomalies[:, cells].T @ slopes[:, near])
        total[:, cells] = weights[:, near] @ cross.T
        squares += inverses[0][cells] @ cross**2 @ inverses[1][near]
        pairs += (inverses[0][cells] > 0) @ taper**2 @ (inverses[1][near] > 0)
    return total, max(1 - pairs / (len(members) - 1) / squares, 0.0) if squares > 0 else 0.0
